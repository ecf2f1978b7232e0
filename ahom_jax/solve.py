"""`minimize` and `certify`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ahom_jax.driver.checks import DEFAULT_MAX_STEPS, checked_limits, checked_options
from ahom_jax.driver.finish import as_stored, as_trees, examine
from ahom_jax.driver.implicit import differentiable
from ahom_jax.driver.meshes import on_auto_axes
from ahom_jax.driver.solver import NEVER, Solver, Spec
from ahom_jax.driver.tracing import trace, transformed
from ahom_jax.options import Options
from ahom_jax.result import Certificate, Result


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
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Minimise `fun(x, *args)` from `x0`, to a third-order critical point.

    Works plainly and under `jit`, `vmap`, `grad` and `jvp`. As with `jit`, `fun` is traced once
    for each set of shapes, so pass data that changes through `args`.

    Args:
        fun: A JAX function that returns a real scalar.
        x0: The start: any pytree of real arrays or numbers.
        args: Further arguments. Anything but a tuple is one argument.
        has_aux: Whether `fun` returns `(value, aux)`.
        tol: One tolerance, or three: on the gradient's norm, on negative eigenvalues, and on
            chi3. The default is 1e-6, raised in float32 to the rounding floor.
        max_steps: The step budget.
        options: The method's settings.
        key: A JAX key for the random directions. `None` is a fixed seed.
        history: Whether to record each step in `Result.history`.
        progress: Whether to show a live progress bar.

    Returns:
        A `Result`. Numerical failures are statuses and never raise.

    Example:
        >>> import ahom_jax
        >>> result = ahom_jax.minimize(lambda x: x**3 / 3 + x**4 / 4, 0.0)
        >>> round(float(result.x), 4), int(result.certificate.order)
        (-1.0, 3)

    Reference:
        Zhu, Han and Jiang, "An Adaptive High Order Method for Finding Third-Order Critical
        Points of Nonconvex Optimization", arXiv:2008.04191.
    """

    def solve(x0: Any, args: Any) -> Result:
        traced, leaves, operands = trace(fun, x0, args, has_aux, checked_options(options).precision)
        limits = checked_limits(tol, max_steps, key, traced.layout.dtype)
        if history and isinstance(limits.max_steps, jax.core.Tracer):
            raise TypeError("With history=True, max_steps sets a shape and cannot be traced.")
        rows = int(limits.max_steps) + 1 if history else 0
        solver = Solver.of(traced, Spec(options, tol is None, history_rows=rows, progress=progress))
        leaves = traced.layout.widen(leaves)

        if transformed():
            start, fixed, limits = jax.lax.stop_gradient((leaves, operands, limits))
            run = solver.run(start, fixed, limits, solver.initial, np.int32(NEVER))
            result = differentiable(solver, as_stored(solver, run, fixed, limits), operands)
        else:
            # Processes must agree on where to pause, which their clocks would not.
            stride = NEVER if jax.process_count() > 1 else None
            for run in solver.runs(leaves, operands, limits, stride):  # noqa: B007
                pass
            result = as_stored(solver, run, operands, limits).result
        return as_trees(solver, result)

    return on_auto_axes(solve, x0, args)


def certify(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    tol: Any = None,
    options: Options = Options(),
    key: Array | None = None,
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

    def judge(x: Any, args: Any) -> Certificate:
        traced, leaves, operands = trace(fun, x, args, False, checked_options(options).precision)
        limits = checked_limits(tol, 0, key, traced.layout.dtype)
        solver = Solver.of(traced, Spec(options, tol is None))
        leaves, operands, limits = jax.lax.stop_gradient((leaves, operands, limits))
        return as_trees(solver, examine(solver, leaves, operands, limits).result).certificate

    return on_auto_axes(judge, x, args)
