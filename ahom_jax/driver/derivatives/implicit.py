"""Derivatives of a solve with respect to its operands and bounds: the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ahom_jax.core.control import varying_like
from ahom_jax.core.objective import Objective, Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Curvature
from ahom_jax.driver.inputs.bounds import Bounds
from ahom_jax.driver.running.job import Job
from ahom_jax.driver.running.program import Outcome, Solver
from ahom_jax.jax_compat.modes import matmul_precision, quiet
from ahom_jax.result import Result


def differentiable(job: Job, outcome: Outcome) -> Result:
    """The outcome's result, with `x`, `fun` and `aux` differentiable in the operands and bounds.

    A variable on a bound moves with it. On the others g(x, p) = 0, so H dx = -(dg/dp) dp, and
    df = (df/dp) dp + g.dx. Both rules call differentiable functions, which gives higher
    derivatives. A derivative that the theorem does not give is NaN: all of them after a failed
    solve, and that of x where H is singular or not known exactly.
    """
    result, inputs = outcome.result, job.inputs
    is_smooth = result.success & outcome.is_isolated
    with quiet():
        parts, value, aux = job.solver.staged(_with_derivatives)(
            (result.x, result.fun, result.success, is_smooth),
            inputs.operands,
            inputs.bounds,
            inputs.structure,
        )
    return result._replace(x=parts, fun=value, aux=aux)


def _with_derivatives(solver: Solver, *inputs: Any) -> tuple[list[Array], Array, list[Any]]:
    """The rules work in the solver's own arithmetic, since a narrower H may be singular."""
    (parts, value, success, is_smooth), operands, bounds, structure = solver.widen(inputs)
    x = _argmin(solver)(solver.pack(parts), (is_smooth, structure), operands, bounds)
    parts, has_aux = solver.layout.unpack(x), bool(solver.given.aux_avals)
    with matmul_precision(solver.spec.options.precision):
        aux = solver.aux(parts, operands) if has_aux else []
    value = _minimum(solver)(value, x, success, operands, bounds)
    dtype = solver.given.layout.dtype
    return [part.astype(dtype) for part in parts], value.astype(dtype), aux


def _argmin(solver: Solver) -> Callable[..., Vector]:
    """The identity on x, with the derivative of a minimiser."""

    @jax.custom_jvp
    def argmin(x: Vector, facts: Any, operands: list[Any], bounds: Bounds | None) -> Vector:
        return x

    def rule(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
        x, (_, (valid, structure), operands, bounds) = argmin(*primals), primals
        *_, operand_tangents, bound_tangents = tangents
        with matmul_precision(solver.spec.options.precision), varying_like(primals):
            objective = solver.objective(x, operands)
            if not objective.exact:  # the NaN must still depend on the tangents, to be transposed
                change = _push(lambda p: _with(objective, p).value(x), objective, operand_tangents)
                return x, x * change * jnp.nan
            pushed = _push(lambda p: _with(objective, p).at(x).grad, objective, operand_tangents)
            point, hessian = objective.linearize(x)
            free, carried = on_bounds(solver, x, point.grad, bounds, bound_tangents)
            if bounds is not None:
                pushed = (pushed + hessian(carried)).where(free)
            moved = jax.lax.custom_linear_solve(
                lambda v: hessian(v.where(free)).where(free) + (v - v.where(free)),
                pushed,
                lambda op, b: _solve(solver.curvature(objective, structure), op, b),
                symmetric=True,
            )
        return x, (carried - moved) * nan_unless(valid, x.dtype)

    argmin.defjvp(rule, symbolic_zeros=True)
    return argmin


def _minimum(solver: Solver) -> Callable[..., Array]:
    """The identity on f, with the derivative of a minimum."""

    @jax.custom_jvp
    def minimum(value: Array, x: Vector, valid: Array, operands: list[Any], bounds: Any) -> Array:
        return value

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        _, x, valid, operands, bounds = primals
        *_, operand_tangents, bound_tangents = tangents
        with matmul_precision(solver.spec.options.precision):
            objective = solver.objective(x, operands)
            pushed = _push(lambda p: _with(objective, p).value(x), objective, operand_tangents)
            if bounds is not None:
                grad = objective.at(x).grad
                free, carried = on_bounds(solver, x, grad, bounds, bound_tangents)
                pushed += grad.where(free.map(jnp.logical_not)).dot(carried)
        return minimum(*primals), pushed * nan_unless(valid, x.dtype)

    minimum.defjvp(rule, symbolic_zeros=True)
    return minimum


def _with(objective: Objective, operands: list[Any]) -> Objective:
    return Objective(objective.derivatives, operands)


def nan_unless(valid: Array, dtype: Any) -> Array:
    return jnp.where(valid, 1, jnp.nan).astype(dtype)


def on_bounds(
    solver: Solver, x: Vector, grad: Vector, bounds: Bounds | None, tangents: Any
) -> tuple[Vector, Vector]:
    """Which variables are free, and how the bounds move the others."""
    if bounds is None:
        return x.map(lambda b: jnp.ones(b.shape, bool)), x.zeros()
    lower, upper = map(solver.pack, bounds)
    down, up = (
        solver.pack(
            [jnp.zeros(t.shape, x.dtype) if isinstance(t, SymbolicZero) else t for t in side]
        )
        for side in tangents
    )
    # A frozen variable follows the bound that it presses on.
    low = x.map(lambda x, g, lo, hi: (x == lo) & ((x != hi) | (g >= 0)), grad, lower, upper)
    high = x.map(lambda x, hi, low: (x == hi) & ~low, upper, low)
    return low.map(lambda low, high: ~(low | high), high), down.where(low) + up.where(high)


def _push(fn: Callable[[list[Any]], Any], objective: Objective, tangents: list) -> Any:
    return push(fn, objective.operands, tangents, mode=objective.derivatives.autodiff.mode)


def push(fn: Callable[[list[Any]], Any], operands: list[Any], tangents: list, *, mode: str) -> Any:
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


def _solve(curvature: Curvature, hessian: Operator, b: Vector) -> Vector:
    """H^-1 b for a positive definite H, in the metric that H itself gives."""
    stiffness, _ = curvature.stiffness(curvature.form(hessian, b)[0], b.zeros(), jnp.uint32(0))
    return curvature.solve(hessian, b, stiffness.map(lambda d: 1 / jnp.where(d > 0, d, 1)))
