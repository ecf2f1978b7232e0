"""`minimize` and `certify`."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraint import Constraint
from ahom_jax.driver.derivatives import implicit, optimality
from ahom_jax.driver.inputs.prefixes import numpy_for
from ahom_jax.driver.inputs.settings import DEFAULT_MAX_STEPS, examining
from ahom_jax.driver.running.job import Job
from ahom_jax.driver.running.meshes import on_auto_axes
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.driver.running.results import as_trees, with_clues
from ahom_jax.jax_compat.modes import transformed
from ahom_jax.options import Options
from ahom_jax.result import Certificate


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    has_aux: bool = False,
    tol: Any = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    options: Options = Options(),
    key: Array | None = None,
    history: bool | Literal["moves"] = False,
    progress: bool = False,
    bounds: tuple[Any, Any] | None = None,
    max_gradients: int | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    l1: Any = None,
) -> Any:
    """Minimise `fun(x, *args)` from `x0`, to a third-order critical point.

    Works plainly and under `jit`, `vmap`, `grad` and `jvp`. It solves the function as it is at
    the time of the call. A plain call on a CPU starts without compiling; see `Options.compile`.

    Args:
        fun: A JAX function that returns a real scalar.
        x0: The start: any pytree of real or complex arrays or numbers.
        args: Further arguments. Anything but a tuple is one argument.
        has_aux: Whether `fun` returns `(value, aux)`.
        tol: One tolerance, or three: on the gradient's norm, on negative eigenvalues, and on
            chi3. They are absolute. By default the solve goes on until nothing measurable is
            left to gain, whatever the units.
        max_steps: The step budget.
        options: The method's settings.
        key: A JAX key for the random directions. `None` is a fixed seed.
        history: `True` records each step in `Result.history`, and "moves" each accepted move.
        progress: Whether to show a live progress bar.
        bounds: `(lower, upper)`, each `None`, a number or a pytree prefix of `x0`. `fun` is never
            evaluated outside them. Equal bounds freeze a parameter.
        max_gradients: A budget that can end the solve within a step, with no certificate. A
            matrix-free search for the lowest eigenvalue spends it too, at one for each product.
        constraints: A `Constraint` or a list of them. The start need not meet them.
        l1: Weights, as a number or a pytree prefix of `x0`, which add sum(weights * |x|) to f.
            Entries that the penalty holds at zero are exactly zero. `fun` then includes it, and
            `grad` is the least subgradient.

    Returns:
        A `Result`, which with constraints also has `multipliers` and `violation`. Numerical
        failures are statuses and never raise.

    Example:
        >>> import ahom_jax
        >>> result = ahom_jax.minimize(lambda x: x**3 / 3 + x**4 / 4, 0.0)
        >>> round(float(result.x), 4), int(result.certificate.order)
        (-1.0, 3)

    Reference:
        Zhu, Han and Jiang, "An Adaptive High Order Method for Finding Third-Order Critical
        Points of Nonconvex Optimization", arXiv:2008.04191.
    """

    def solve(x0: Any, rest: tuple[Any, ...]) -> Any:
        job = prepare(
            fun,
            x0,
            rest[0],
            tol=tol,
            options=options,
            key=key,
            bounds=rest[1],
            constraints=rest[2],
            l1=rest[3],
            has_aux=has_aux,
            max_steps=max_steps,
            max_gradients=max_gradients,
            history=history,
            progress=progress,
        )
        outcome = job.run()
        if not transformed(job.inputs):
            return with_clues(job, outcome.result)
        rules = optimality if job.inputs.row_limits else implicit
        return with_clues(job, rules.differentiable(job, outcome))

    return on_auto_axes(solve, x0, (args, bounds, constraints, l1))


def certify(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    tol: Any = None,
    options: Options = Options(),
    key: Array | None = None,
    bounds: tuple[Any, Any] | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    l1: Any = None,
) -> Certificate:
    """Say whether `x` is first-, second- or third-order critical, and if not, which way is down.

    This is the examination that ends `minimize`, and the arguments are the same. Order 3 is
    not a proof of a minimum: -x**4 has order 3 at 0.

    Example:
        >>> import ahom_jax
        >>> certificate = ahom_jax.certify(lambda x: x**3, 0.0)
        >>> int(certificate.order), float(certificate.direction)
        (2, -1.0)
    """

    def judge(x: Any, rest: tuple[Any, ...]) -> Certificate:
        job = prepare(
            fun,
            x,
            rest[0],
            tol=tol,
            options=examining(options),
            key=key,
            bounds=rest[1],
            constraints=rest[2],
            l1=rest[3],
            stored=True,
        )
        return _unless_outside(job, as_trees(job, job.run().result).certificate)

    return on_auto_axes(judge, x, (args, bounds, constraints, l1))


def _unless_outside(job: Job, certificate: Certificate) -> Certificate:
    """The examination is of the nearest point within the bounds, which must not pass for x."""
    parts, bounds = job.inputs.parts, job.inputs.bounds
    if bounds is None:
        return certificate
    xp = numpy_for((parts, bounds, certificate))
    triples = ([xp.asarray(each) for each in triple] for triple in zip(parts, *bounds, strict=True))
    is_inside = ~xp.stack([((x < low) | (x > high)).any() for x, low, high in triples]).any()
    return certificate._replace(order=jnp.asarray(xp.asarray(certificate.order) * is_inside))
