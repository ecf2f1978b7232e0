"""`profile`: asymmetric intervals, from refits."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ahom_jax.constraint import Constraint
from ahom_jax.driver.inputs.layout import Layout, Tree
from ahom_jax.driver.inputs.prefixes import chosen_entries
from ahom_jax.driver.inputs.settings import DEFAULT_MAX_STEPS, checked_options
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.driver.running.strategy import DENSE_UP_TO
from ahom_jax.jax_compat.modes import transformed
from ahom_jax.options import Options
from ahom_jax.profiles.intervals import Intervals
from ahom_jax.profiles.parameter import NEGLIGIBLE, LowerPoint, Profile
from ahom_jax.profiles.refits import Refit, Refitter
from ahom_jax.profiles.search import Reason
from ahom_jax.result import Status
from ahom_jax.tables import Entries
from ahom_jax.uncertainty import Covariance, covariance

_QUIET_SECONDS = 3
"""Work that is done sooner shows no bar."""


def profile(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    of: Any = None,
    sigmas: float = 1.0,
    bounds: tuple[Any, Any] | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    *,
    options: Options = Options(),
    progress: bool = True,
) -> Intervals:
    """Profile-likelihood intervals of a negative log-likelihood around its minimiser `x`.

    Each chosen parameter is moved, and the others refitted, until f has risen by sigmas^2 / 2. The
    loop is in Python, so it cannot run under `jit`, `vmap` or `grad`.

    Args:
        fun, args, bounds, constraints, options: As for `minimize`.
        x: The fitted parameters.
        of: Booleans, as a pytree prefix of x, that choose parameters. `None` chooses all.
        sigmas: The width: 1 for 68%, or 1.96 for 95%.
        progress: Whether work that takes over three seconds shows a bar.

    Example:
        >>> import jax.numpy as jnp, ahom_jax
        >>> intervals = ahom_jax.profile(lambda rate: rate - 3 * jnp.log(rate), 3.0)
        >>> round(float(intervals.lower), 2), round(float(intervals.upper), 2)
        (1.58, 5.08)
    """
    if transformed((x, args, bounds, constraints)):
        raise TypeError("profile loops in Python: call it outside jit, vmap and grad.")
    if np.ndim(sigmas) or not 0 < sigmas < math.inf:
        raise ValueError(f"sigmas must be a positive number, not {sigmas!r}.")
    tree, parts, _ = Tree.split(x)
    layout = Layout.of(parts)
    chosen = chosen_entries(of, tree, layout)

    job = prepare(
        fun,
        x,
        args,
        options=checked_options(options),
        bounds=_as_a_box(bounds),
        constraints=constraints,
        max_steps=DEFAULT_MAX_STEPS,
        widens_any_size=True,
    )
    refitter = Refitter(job.sparse_if_it_pays() if job.is_on_trial else job)

    def spread_at(best: Refit) -> Covariance:
        """A whole matrix also shows how the other parameters follow each one."""
        return covariance(
            fun,
            refitter.as_a_tree(best.x),
            args,
            bounds=bounds,
            constraints=constraints,
            arithmetic=options.arithmetic,
            of=None if layout.size <= DENSE_UP_TO else of,
            sparsity=options.sparsity,
        )

    return _intervals(refitter, chosen, spread_at, sigmas=float(sigmas), progress=progress)


def _as_a_box(bounds: Any) -> Any:
    """Equal bounds freeze a parameter, so the refits need bounds even if the user has none."""
    is_a_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    has_none = bounds is None or (is_a_pair and bounds[0] is None and bounds[1] is None)
    return (-math.inf, math.inf) if has_none else bounds


def _intervals(
    refitter: Refitter,
    chosen: np.ndarray,
    spread_at: Callable[[Refit], Covariance],
    *,
    sigmas: float,
    progress: bool,
) -> Intervals:
    from tqdm.auto import tqdm

    x, aim = refitter.as_a_tree(refitter.start), sigmas**2 / 2
    entries, (lower, upper) = Entries(x), np.full((2, len(refitter.start)), np.nan)

    def none(message: str, better: Refit | None = None) -> Intervals:
        nowhere = refitter.as_a_tree(np.full_like(lower, np.nan))
        point = better and refitter.as_a_tree(better.x)
        return Intervals(nowhere, nowhere, x, sigmas, better=point, message=message, _curves=())

    if (outside := np.flatnonzero(refitter.stored(refitter.start) != refitter.start)).size:
        return none(f"x is NaN or outside its bounds in {entries.listed(outside)}.")
    best = refitter.fitted(refitter.start)
    if best.status != Status.CONVERGED:
        return none(f"x is no minimum, and a fit from it failed. {refitter.message(best)}")
    fall = refitter.value(refitter.stored(refitter.start), best.multipliers) - best.value
    if not abs(fall) <= NEGLIGIBLE * aim:
        fault = f"is no minimum, or only a local one: a fit from it is lower by {fall:.3g}"
        fault = "is no minimum, or violates a constraint" if refitter.has_rows else fault
        return none(f"x {fault}. Profile from `.better`.", best)

    spread, curves, message = spread_at(best), [], ""
    errors, trends, eps = entries.of(spread.stderr), _trends(spread), refitter.eps
    bar = tqdm(chosen, "Profiles", leave=False, delay=_QUIET_SECONDS, disable=not progress)
    try:
        for i in map(int, bar):
            one = Profile(refitter, best, i, aim=aim, trend=trends(i))
            lower[i], upper[i], curve = one.traced(errors[i], eps=eps[i])
            curves.append(curve)
            if one.failure and Reason.FAILURE in curve.reasons:
                where = f"{entries.name(i)} = {one.failure.x[i]:.7g}"
                message = (
                    f"The refit at {where} failed. If f is not defined there, bound that "
                    f"parameter. The solver said: {refitter.message(one.failure)}"
                )
    except LowerPoint as found:
        better = refitter.fitted(found.refit.x)
        return none(
            f"A refit along {entries.name(found.position)} found a lower minimum, by "
            f"{best.value - better.value:.3g}. Profile from `.better`.",
            better,
        )
    finally:
        bar.close()
    low, high = map(refitter.as_a_tree, (lower, upper))
    return Intervals(low, high, x, sigmas, better=None, message=message, _curves=tuple(curves))


def _trends(spread: Covariance) -> Callable[[int], np.ndarray]:
    """The regression of all parameters on one, or zero where that is not known."""
    size = len(Entries(spread.x).of(spread.x))
    matrix = np.asarray(spread.matrix, float) if np.shape(spread.matrix) == (size, size) else None

    def trend(position: int) -> np.ndarray:
        if matrix is None or not 0 < matrix[position, position] < math.inf:
            return np.zeros(size)
        return np.nan_to_num(matrix[position] / matrix[position, position], posinf=0, neginf=0)

    return trend
