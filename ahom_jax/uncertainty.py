"""`covariance`: the errors of fitted parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from ahom_jax.constraint import Constraint
from ahom_jax.driver.errors.fit import Fault
from ahom_jax.driver.errors.program import MOST, errors_of
from ahom_jax.driver.inputs.layout import Layout, Tree
from ahom_jax.driver.inputs.prefixes import chosen_entries
from ahom_jax.driver.running.job import Job
from ahom_jax.driver.running.meshes import on_auto_axes
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.options import Options
from ahom_jax.pattern import Sparsity
from ahom_jax.tables import ROWS, Entries, table

_FAULTS = {
    Fault.NONE: "no chosen parameter is free",
    Fault.NO_MINIMUM: (
        "x is no minimum. The Hessian is indefinite or not finite here, or a constraint is violated"
    ),
    Fault.UNCONVERGED: (
        "conjugate gradients did not converge, since the Hessian is too ill-conditioned. If it is "
        "sparse, pass its pattern as `sparsity`"
    ),
    Fault.NO_FACTOR: "the pattern lacks entries of the Hessian. Find it again, or pass `of`",
    Fault.SLACK_ROWS: "the constraints are too ill-conditioned for all at once. Pass `of`",
    Fault.BAD_TERMS: "the terms or their gradients are not finite",
}
_ABOUT_F = 1.1
"""Terms whose sum is not within this factor of f are worth a word."""


class _Notes(NamedTuple):
    """What the table needs beyond the fields. It is no part of the interface."""

    chosen: Any
    fault: Any
    gain: Any
    terms_over_f: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Covariance:
    """The outcome of `covariance`, a pytree. Print it for a table.

    A parameter that the data do not identify has an infinite error, and one on a bound has NaN.
    Their covariances are NaN. If the Hessian is indefinite or not finite, everything is NaN, and
    the table says why.

    Attributes:
        matrix: The covariances of the chosen parameters, in the order of `ravel_pytree(x)`. It is
            `None` if there are over 5,000.
        stderr: Their standard errors, shaped like x. Those of the others are NaN.
        x: The point.
        in_float32: Whether the arithmetic was float32. An infinite error may then be only a lack
            of digits.
    """

    matrix: Any
    stderr: Any
    x: Any
    in_float32: Any = False
    _notes: Any = None

    def __repr__(self) -> str:
        if isinstance(self.in_float32, jax.core.Tracer) or np.ndim(self.in_float32):
            return f"Covariance(matrix={self.matrix!r}, stderr={self.stderr!r})"
        entries = Entries(self.x)
        values, errors = entries.of(self.x), entries.of(self.stderr)
        notes = self._notes or _Notes(np.arange(len(values)), Fault.NONE, gain=0, terms_over_f=1)
        chosen = np.asarray(notes.chosen)
        rows = (
            (entries.name(i), f"{values[i]:14.7g}", f"{errors[i]:12.4g}") for i in chosen[:ROWS]
        )
        lines = table(("parameter", "value", "std. error"), rows, count=len(chosen))
        if np.isnan(errors).all():
            return "\n".join([*lines, f"No errors: {_FAULTS[Fault(int(notes.fault))]}."])
        infinite = "Beyond float32's precision" if self.in_float32 else "Not identified"
        for title, test in (infinite, np.isinf), ("On a bound", np.isnan):
            if (positions := chosen[test(errors[chosen])]).size:
                lines.append(f"{title}: {entries.listed(positions)}")
        if self.in_float32 and np.isinf(errors).any():
            lines.append('With arithmetic="float64" it can tell whether the data identify them.')
        if notes.gain > 0:
            lines.append(f"x is not the minimum: a Newton step would lower f by {notes.gain:.3g}.")
        if notes.terms_over_f > _ABOUT_F or notes.terms_over_f < 1 / _ABOUT_F:
            lines.append(
                f"The terms add up to {notes.terms_over_f:.3g} times f. Unless they differ from it "
                "by a constant or a penalty, these errors are wrong."
            )
        return "\n".join(lines)


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: tuple[Any, Any] | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    arithmetic: Literal["auto", "given", "float64"] = "auto",
    of: Any = None,
    terms: Callable[..., Any] | None = None,
    sparsity: Sparsity | None = None,
) -> Covariance:
    """The inverse Hessian of a negative log-likelihood at its minimiser `x`, and standard errors.

    For a sum of m squares with n parameters, multiply the matrix by 2 f / (m - n).

    Args:
        fun, args, bounds, constraints: As for `minimize`. Errors are within the active ones.
        x: The fitted parameters. Over 5,000 need `of`, unless the model is sparse.
        arithmetic: As in `Options`, but "auto" widens a function of any cost.
        of: Booleans, as a pytree prefix of x, that choose parameters. The others are still free, so
            the errors are marginal.
        terms: `terms(x, *args)` gives one contribution to f for each independent observation or
            cluster. The errors are then sandwich errors, which hold even if the model is wrong.
        sparsity: As in `Options`.

    Example:
        >>> import jax.numpy as jnp, ahom_jax
        >>> def fun(mean, data):
        ...     return jnp.sum((data - mean) ** 2) / 2
        >>> float(ahom_jax.covariance(fun, 2.5, jnp.array([1.0, 2.0, 3.0, 4.0])).stderr)
        0.5
    """
    if terms is not None and not callable(terms):
        raise TypeError(f"terms must be a function of x and args, not {type(terms).__name__}.")
    tree, parts, _ = Tree.split(x)
    layout = Layout.of(parts)
    chosen = chosen_entries(of, tree, layout)
    if terms is not None and len(chosen) > MOST:
        raise ValueError(
            f"Sandwich errors are for at most {MOST} parameters, not {len(chosen)}. Choose some "
            "with `of`."
        )

    def invert(x: Any, rest: tuple[Any, Any, Any]) -> Covariance:
        def prepared(curvature: Any) -> Job:
            return prepare(
                fun if terms is None else partial(_with_terms, fun, terms),
                x,
                rest[0],
                options=Options(curvature=curvature, arithmetic=arithmetic, sparsity=sparsity),
                bounds=rest[1],
                constraints=rest[2],
                has_aux=terms is not None,
                widens_any_size=True,
            )

        may_be_dense = layout.size <= MOST and sparsity is None
        job = _job(prepared, may_be_dense=may_be_dense, is_whole=len(chosen) == layout.size)
        if len(chosen) > MOST and not job.inputs.structure:
            raise ValueError(
                f"No sparse Hessian was found, so covariance takes at most {MOST} parameters, not "
                f"{len(chosen)}. Choose those of interest with `of`, which leaves the others free. "
                "If jit hides the index arrays of a sparse model, pass `sparsity`."
            )
        found, rounded = job.apply(errors_of, chosen), job.solver.given.layout.round
        return Covariance(
            matrix=found.matrix,
            stderr=job.tree.join_tangent(rounded(found.stderr), job.fixed),
            x=job.tree.join(rounded(job.inputs.parts), job.fixed),
            in_float32=found.in_float32,
            _notes=_Notes(chosen, found.fault, found.gain, found.terms_over_f),
        )

    return on_auto_axes(invert, x, (args, bounds, constraints))


def _job(prepared: Callable[[str], Job], *, may_be_dense: bool, is_whole: bool) -> Job:
    """A whole matrix is as quickly found from eigenpairs, and those are surer than conjugate
    gradients. So only a sparse factor, for some of the parameters, is preferred to them."""
    if may_be_dense and is_whole:
        return prepared("dense")
    job = prepared("auto")
    job = job.sparse_if_it_pays() if job.is_on_trial else job
    is_matrix_free = not (job.inputs.structure or job.solver.complete)
    return prepared("dense") if may_be_dense and is_matrix_free else job


def _with_terms(fun: Any, terms: Any, x: Any, *args: Any) -> tuple[Any, Any]:
    leaves = jax.tree.leaves(terms(x, *args))
    are_real = all(jax.numpy.issubdtype(jax.numpy.result_type(t), np.floating) for t in leaves)
    if not are_real or sum(map(np.size, leaves)) < 2:
        raise ValueError(
            "terms must return an array of floats, with one entry for each observation or cluster. "
            "Leave out the last sum."
        )
    return fun(x, *args), leaves
