"""Derivatives of a solve with respect to its operands, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cg import conjugate_gradients
from ahom_jax.driver.context import matmul_precision
from ahom_jax.driver.solver import Run, Solver
from ahom_jax.result import Result


def differentiable(solver: Solver, run: Run, operands: list[Any]) -> Result:
    """The result of `run`, with `x`, `fun` and `aux` differentiable in `operands`.

    At a minimiser g(x, p) = 0, so dx = -H^-1 (dg/dp) dp, and df = (df/dp) dp. Both rules call
    differentiable functions, which gives higher derivatives. A derivative that the theorem does
    not give is NaN: all of them after a failed solve, and that of x where H is singular.
    """
    traced, result = solver.traced, run.result
    precision = solver.spec.options.precision

    @jax.custom_jvp
    def argmin(x: Vector, valid: Array, operands: list[Any]) -> Vector:
        return x

    def argmin_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
        x, (_, valid, operands) = argmin(*primals), primals
        with matmul_precision(precision):
            pushed = _push(
                lambda p: traced.objective(p).at(x).grad,
                operands,
                tangents[2],
                traced.autodiff.mode,
            )
            _, hessian = traced.objective(operands).linearize(x)
            moved = jax.lax.custom_linear_solve(
                hessian, pushed, lambda op, b: _solve(solver, op, b), symmetric=True
            )
        return x, moved * -_poison(valid, x.dtype)

    @jax.custom_jvp
    def minimum(value: Array, x: Vector, valid: Array, operands: list[Any]) -> Array:
        return value

    def minimum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        _, x, valid, operands = primals
        with matmul_precision(precision):
            pushed = _push(
                lambda p: traced.objective(p).value(x), operands, tangents[3], traced.autodiff.mode
            )
        return minimum(*primals), pushed * _poison(valid, x.dtype)

    argmin.defjvp(argmin_jvp, symbolic_zeros=True)
    minimum.defjvp(minimum_jvp, symbolic_zeros=True)
    x = argmin(traced.layout.pack(result.x, solver.flat), result.success & run.isolated, operands)
    leaves = traced.layout.unpack(x)
    with matmul_precision(precision):
        aux = traced.evaluate(leaves, operands)[1] if jax.tree.leaves(result.aux) else result.aux
    return result._replace(x=leaves, fun=minimum(result.fun, x, result.success, operands), aux=aux)


def _poison(valid: Array, dtype: Any) -> Array:
    return jnp.where(valid, 1, jnp.nan).astype(dtype)


def _push(fn: Callable[[list[Any]], Any], operands: list[Any], tangents: list, mode: str) -> Any:
    """The derivative of `fn` along the tangents that are not zero, in a form that transposes."""
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
    at = {i: operands[i] for i in moving}

    def restricted(changed: dict[int, Any]) -> Any:
        return fn([changed.get(i, operand) for i, operand in enumerate(operands)])

    if mode == "mixed" or not moving:
        return jax.jvp(restricted, (at,), (moving,))[1]
    # With one autodiff mode only, the whole Jacobian serves both directions.
    jacobian = (jax.jacrev if mode == "reverse" else jax.jacfwd)(restricted)(at)
    return jax.tree.map(
        lambda rows: sum(jnp.tensordot(rows[i], t, jnp.ndim(t)) for i, t in moving.items()),
        jacobian,
        is_leaf=lambda node: isinstance(node, dict),
    )


def _solve(solver: Solver, hessian: Operator, b: Vector) -> Vector:
    """H^-1 b for a positive definite H, or NaN if an iterative solve does not converge."""
    if solver.curvature.exact:
        spectrum, _ = solver.curvature.model(hessian, b.zeros(), jnp.zeros((), b.dtype))
        return spectrum.vectors.combine(spectrum.vectors.project(b) / spectrum.values)
    limit = solver.spec.options.max_products
    solved = conjugate_gradients(hessian, 0, b, 10 * solver.traced.eps, limit)
    return solved.vector * _poison(solved.converged, b.dtype)
