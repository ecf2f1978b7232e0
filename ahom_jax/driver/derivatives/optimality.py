"""Derivatives with constraints: the implicit function theorem on the optimality conditions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ahom_jax.constraints import tangent
from ahom_jax.constraints.jacobian import linearized
from ahom_jax.constraints.merit import Constrained
from ahom_jax.core.control import varying_like
from ahom_jax.core.vector import Vector
from ahom_jax.driver.derivatives.implicit import nan_unless, on_bounds, push
from ahom_jax.driver.running.constrained import ConstrainedSolver
from ahom_jax.driver.running.job import Job
from ahom_jax.driver.running.program import Inputs, Outcome
from ahom_jax.jax_compat.modes import matmul_precision, quiet


def differentiable(job: Job, outcome: Outcome) -> Any:
    """The result, with `x`, `fun`, `aux` and the multipliers differentiable.

    The active rows and bounds stay active, so with L the Lagrangian, H dx + J^T dm = -d(grad L) and
    J dx = d(limits - rows), while df is the derivative of L. Dependent rows have no unique
    multipliers, and moving one of them may leave nothing feasible, so those derivatives are NaN.
    """
    result: Any = outcome.result
    found = result.x, result.multipliers, result.fun
    facts = result.success, result.success & outcome.is_isolated, *outcome.active_set
    fixed = jax.lax.stop_gradient(job.inputs)
    data = job.inputs.operands, job.inputs.bounds, job.inputs.row_limits
    with quiet():
        parts, multipliers, value, aux = job.solver.staged(_with_derivatives)(
            found, facts, data, fixed._replace(operands=[], bounds=None, row_limits=None)
        )
    return result._replace(x=parts, multipliers=multipliers, fun=value, aux=aux)


def _with_derivatives(solver: ConstrainedSolver, *inputs: Any) -> Any:
    (parts, multipliers, value), facts, data, rest = solver.widen(inputs)
    rows = jnp.concatenate([leaf.ravel() for leaf in multipliers])
    x, rows = _argmin(solver)((solver.pack(parts), rows), facts, data, rest)
    value = _minimum(solver)(value, (x, rows), facts, data, rest)
    parts, dtype = solver.layout.unpack(x), solver.given.layout.dtype
    with matmul_precision(solver.spec.options.precision):
        aux = solver.aux(parts, data[0]) if solver.given.aux_avals else []
    found = parts, solver.function.split_rows(rows), value
    return *jax.tree.map(lambda leaf: leaf.astype(dtype), found), aux


def _constrained(solver: ConstrainedSolver, data: Any, rest: Inputs) -> Constrained:
    return solver.constrained(rest._replace(operands=data[0], bounds=data[1], row_limits=data[2]))


def _argmin(solver: ConstrainedSolver) -> Callable[..., tuple[Vector, Array]]:
    """The identity on x and the multipliers, with the derivative of a solution."""

    @jax.custom_jvp
    def argmin(solution: Any, facts: Any, data: Any, rest: Inputs) -> tuple[Vector, Array]:
        return solution

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        (x, multipliers), (_, facts, data, rest) = argmin(*primals), primals
        _, is_isolated, active, unit, is_independent = facts
        with matmul_precision(solver.spec.options.precision), varying_like(primals):
            constrained = _constrained(solver, data, rest)
            lagrangian = constrained.lagrangian(multipliers)
            if not lagrangian.exact:  # the NaN must still depend on the tangents, to be transposed
                change = _change_in_f(solver, constrained, (x, multipliers), facts, tangents[2])
                return (x, multipliers), (x * change * jnp.nan, multipliers * change * jnp.nan)

            def gradient(operands: list[Any]) -> Vector:
                return replace(constrained, operands=operands).lagrangian(multipliers).at(x).grad

            pushed = push(gradient, data[0], tangents[2][0], mode=_mode(constrained))
            gaps = _change_in_gaps(constrained, (x, multipliers), facts, tangents[2])
            point, hessian = lagrangian.linearize(x)
            free, carried = on_bounds(solver, x, point.grad, data[1], tangents[2][1])
            if _moves(tangents[2][1]):
                carried *= nan_unless(is_independent, x.dtype)
                pushed += hessian(carried)
                gaps += linearized(constrained, x)[2].push(carried)
            b = pushed.where(free), jnp.where(active, gaps, 0)
            # JAX can transpose the solve only if every part of b depends on the tangents.
            nothing = 0 * (b[0].sum() + b[1].sum())
            b = jax.tree.map(lambda part: part + nothing, b)
            move, change = _solved(
                constrained, (x, multipliers), b, active, solver.pack(unit), free
            )
        valid = nan_unless(is_isolated, x.dtype)
        unique = nan_unless(is_isolated & is_independent, x.dtype)
        return (x, multipliers), ((carried - move) * valid, -change * unique)

    argmin.defjvp(rule, symbolic_zeros=True)
    return argmin


def _solved(
    constrained: Constrained, solution: Any, b: Any, active: Array, unit: Vector, free: Vector
) -> tuple[Vector, Array]:
    """The inverse of [[H, J^T], [J, 0]] on the free variables and the active rows, times b."""
    x, multipliers = solution

    def conditions(x: Vector, multipliers: Array) -> tuple[Vector, Array]:
        grad = constrained.lagrangian(multipliers).at(x).grad
        return grad.where(free), jnp.where(active, constrained.at(x)[1], 0)

    def matrix(v: tuple[Vector, Array]) -> tuple[Vector, Array]:
        within = v[0].where(free), jnp.where(active, v[1], 0)
        if _mode(constrained) == "reverse":  # it is symmetric
            return jax.vjp(conditions, x, multipliers)[1](within)
        return jax.jvp(conditions, (x, multipliers), within)[1]

    def solve(_: Any, b: tuple[Vector, Array]) -> tuple[Vector, Array]:
        lagrangian, jacobian = constrained.lagrangian(multipliers), linearized(constrained, x)[2]
        norms = jacobian.norms(unit)
        system = tangent.system(
            constrained,
            tangent.formed(constrained, lagrangian, *lagrangian.linearize(x)),
            jacobian,
            factors=jnp.where(active & (norms > 0), 1 / norms, 0),
            unit=unit,
            free=unit.where(free),
        )
        move, change, converged = system.solve(*b)
        sign = -nan_unless(converged, x.dtype)
        return move * sign, change * sign

    return jax.lax.custom_linear_solve(matrix, b, solve, symmetric=True)


def _minimum(solver: ConstrainedSolver) -> Callable[..., Array]:
    """The identity on f, with the derivative of a minimum."""

    @jax.custom_jvp
    def minimum(value: Array, solution: Any, facts: Any, data: Any, rest: Inputs) -> Array:
        return value

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        _, solution, facts, data, rest = primals
        with matmul_precision(solver.spec.options.precision):
            constrained = _constrained(solver, data, rest)
            change = _change_in_f(solver, constrained, solution, facts, tangents[3])
        return minimum(*primals), change * nan_unless(facts[0], change.dtype)

    minimum.defjvp(rule, symbolic_zeros=True)
    return minimum


def _change_in_f(
    solver: ConstrainedSolver, constrained: Constrained, solution: Any, facts: Any, tangents: Any
) -> Array:
    (x, multipliers), is_independent, region = solution, facts[-1], constrained.problem.region
    change = push(
        lambda operands: constrained.evaluate(x, operands)[0],
        constrained.operands,
        tangents[0],
        mode=_mode(constrained),
    )
    change += multipliers @ _change_in_gaps(constrained, solution, facts, tangents)
    if _moves(tangents[1]):
        grad = constrained.lagrangian(multipliers).at(x).grad
        bounds = [solver.layout.unpack(getattr(region, side)) for side in ("lower", "upper")]
        free, carried = on_bounds(solver, x, grad, (bounds[0], bounds[1]), tangents[1])
        pressed = grad.where(free.map(jnp.logical_not))
        change += pressed.dot(carried) * nan_unless(is_independent, x.dtype)
    return change


def _change_in_gaps(constrained: Constrained, solution: Any, facts: Any, tangents: Any) -> Array:
    """That in each row less its active limit. If dependent rows do change, it is NaN."""
    (x, multipliers), active, is_independent = solution, facts[2], facts[-1]

    def gaps(data: list[Any]) -> Array:
        *operands, lower, upper = data
        limit = jnp.where(multipliers > 0, upper, lower)
        rows = constrained.evaluate(x, operands)[1]
        return _valid_if(is_independent, jnp.where(active, rows - limit, 0))

    data = [*constrained.operands, constrained.lower, constrained.upper]
    return push(gaps, data, [*tangents[0], *tangents[2]], mode=_mode(constrained))


@jax.custom_jvp
def _valid_if(is_valid: Array, value: Array) -> Array:
    """`value`, whose derivative is otherwise NaN. JAX skips the rule if nothing moves it."""
    return value


_valid_if.defjvps(None, lambda t, _, is_valid, value: t * nan_unless(is_valid, value.dtype))


def _moves(tangents: Any) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def _mode(constrained: Constrained) -> str:
    return constrained.problem.objective.derivatives.autodiff.mode
