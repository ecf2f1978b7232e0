"""The rounds that call the method: what each minimises, and what is measured where it ends."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import tolerance, verdict
from ahom_jax.constraints.jacobian import SparseMatrix, linearized
from ahom_jax.constraints.merit import Constrained, Terms, lagrangian_terms
from ahom_jax.constraints.opening import Opening
from ahom_jax.constraints.state import Round, State
from ahom_jax.core.box import Box
from ahom_jax.core.control import first, select
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Curvature
from ahom_jax.curvature.sparse.matrix import Parts
from ahom_jax.method import solve as method
from ahom_jax.method.problem import Problem
from ahom_jax.method.verdict.status import Verdict

_ROUND_STEPS = 200
"""A round that takes more steps than this is crawling, and new multipliers will serve it better."""
_ESCAPE_STEPS = 3
"""The exact merit function holds only nearby, so descent on it is kept short."""


class End(NamedTuple):
    """Where a round ended.

    Attributes:
        x, value, rows, terms: The point, f and the rows there, and the size of each row's terms.
        verdict, has_moved: The method's outcome.
        violations, gaps: The rows' distances from their limits, and the same with complementarity.
        multipliers: The first-order estimates.
        slopes: How much each row changes when the variables change by their own sizes.
        unit: The round's metric.
        allowed: The violations that are only rounding.
        is_nearly_feasible: Whether the rows hold to half the digits, as descent alone can manage.
        has_a_limit_ahead: Whether a row would stop x from going on outward.
        opening: That of the solve, which the first round measures.
    """

    x: Vector
    value: Array
    rows: Array
    terms: Array
    verdict: Verdict
    has_moved: Array
    violations: Array
    gaps: Array
    multipliers: Array
    slopes: Array
    unit: Vector
    allowed: Array
    is_nearly_feasible: Array
    has_a_limit_ahead: Array
    opening: Opening

    @property
    def is_met(self) -> Array:
        return jnp.all(abs(self.gaps) <= self.allowed)


def run(constrained: Constrained, state: State) -> tuple[State, End]:
    """Until the method ends or pauses."""
    terms = _terms(constrained, state)
    inner, outcome = method.solve(_problem(constrained, state, terms), state.inner)
    state = state._replace(inner=inner)
    return state, _measured(constrained, state, terms, outcome)


def gradient_budget(constrained: Constrained, state: State) -> Array:
    most = constrained.problem.limits.max_gradients
    return jnp.where(state.rivals_budget > 0, jnp.minimum(state.rivals_budget, most), most)


def _terms(constrained: Constrained, state: State) -> Terms:
    plain = lagrangian_terms(state.multipliers, state.x, is_dense=constrained.is_dense)
    is_restoring, weights = state.is_a(Round.RESTORE), state.penalty.weights
    pull = jnp.where(is_restoring, 0, state.penalty.pull)
    augmented = plain._replace(
        weight=jnp.where(is_restoring, 0, plain.weight),
        multipliers=jnp.where(is_restoring, 0, state.multipliers),
        penalties=weights,
        lower=constrained.lower,
        upper=constrained.upper,
        pull=constrained.sizes(state.x).map(lambda size: jnp.sqrt(pull) / size),
    )
    exact = verdict.exact_terms(constrained, state.report, _exact_penalties(state))
    terms = select(state.is_a(Round.JUDGE, Round.ESCAPE), exact, augmented)
    return select(state.is_a(Round.OPEN), plain, terms)


def _exact_penalties(state: State) -> Array:
    """With no slopes for its multipliers, the merit function is convex only for a stiff penalty.
    That leaves no room to escape along a curved row, so it serves only to judge."""
    weights, stiffness, norms = (
        state.penalty.weights,
        state.report.stiffness,
        state.report.held.norms,
    )
    if stiffness is None:
        return weights
    is_stiffened = state.is_a(Round.JUDGE) & state.report.held.active & (norms > 0)
    return jnp.where(is_stiffened, jnp.maximum(weights, stiffness / norms / norms), weights)


def curvature_of(constrained: Constrained, terms: Terms) -> Curvature:
    """For the merit function with these terms."""
    if constrained.sparse is None:
        return constrained.problem.curvature
    return replace(constrained.sparse, parts_at=partial(_sparse_parts, constrained, terms))


def _sparse_parts(constrained: Constrained, terms: Terms, x: Vector) -> Parts:
    """The merit function's Hessian, with J kept apart so that a dense row fills nothing."""
    _, rows, jacobian = linearized(constrained, x)
    assert constrained.sparse and isinstance(jacobian, SparseMatrix)
    acts, gaps = terms.acts(rows, terms.multipliers), terms.gaps(rows, terms.multipliers)
    forces = jnp.where(acts, terms.multipliers + terms.penalties * gaps, 0)
    lagrangian = lagrangian_terms(forces, x, is_dense=False)._replace(weight=terms.weight)
    return Parts(
        hessian=constrained.sparse.entries(constrained.objective(lagrangian).linearize(x)[1], x),
        added=terms.pull.blocks[0] ** 2,
        rows=jacobian.matrix,
        weights=jnp.where(acts, terms.penalties, 0),
    )


def _problem(constrained: Constrained, state: State, terms: Terms) -> Problem:
    problem, begun, is_judged = constrained.problem, state.steps, state.is_a(Round.JUDGE)
    steps = first((is_judged, 0), (state.is_a(Round.ESCAPE), _ESCAPE_STEPS), otherwise=_ROUND_STEPS)
    limits = problem.limits._replace(
        max_steps=begun + jnp.minimum(steps, problem.limits.max_steps - begun),
        max_gradients=jnp.where(state.is_a(Round.OPEN), 1, gradient_budget(constrained, state)),
    )
    is_on_a_solution = state.report.is_feasible & ~state.x.differs(state.report.x)
    objective = constrained.objective(terms)
    if problem.region.bounded and constrained.is_dense:
        objective = replace(objective, region=_with_the_active_bounds_closed(constrained, state))
    return replace(
        problem,
        objective=objective,
        curvature=curvature_of(constrained, terms),
        limits=limits,
        is_stored=is_judged,
        doubt=jnp.where(is_on_a_solution, verdict.error_in_f(constrained, state.report), 0),
        origin=select(is_judged, constrained.x0, state.x),
    )


def _with_the_active_bounds_closed(constrained: Constrained, state: State) -> Box:
    """The method examines the active set. The search of the faces has the moves that leave it."""
    x = state.report.x
    is_closed = state.report.held.free.map(lambda unit: (unit == 0) & state.is_a(Round.JUDGE))
    is_closed |= state.report.held.idle_bounds.map(lambda idle: idle & state.is_a(Round.ESCAPE))
    return Box(*(is_closed.map(jnp.where, x, side) for side in constrained.box))


def _measured(constrained: Constrained, state: State, terms: Terms, outcome: Verdict) -> End:
    point = state.inner.iterate.point
    x, linear = point.x, linearized(constrained, point.x)
    value, rows, jacobian = linear
    opening = select(
        state.is_a(Round.OPEN), tolerance.opening(constrained, point, linear), state.opening
    )
    constrained = replace(constrained, opening=opening)
    unit = constrained.units(x, state.inner.iterate.stiffness, gain=state.penalty.level)
    allowed = tolerance.allowances(constrained, x, linear, unit=unit)[1]
    nearly = allowed + tolerance.left_by_descent(constrained, x, linear)
    violations, is_restoring = constrained.violations(rows), state.is_a(Round.RESTORE)
    multipliers = constrained.with_allowed_signs(terms.next_multipliers(x, rows))
    row_terms = jacobian.norms(abs(x))
    return End(
        x=x,
        value=value,
        rows=rows,
        terms=row_terms,
        verdict=outcome,
        has_moved=state.inner.record.steps > state.steps,
        violations=violations,
        gaps=terms.gaps(rows, terms.multipliers_at(x)),
        multipliers=jnp.where(is_restoring, 0, multipliers),
        slopes=jacobian.norms(constrained.sizes(x)),
        unit=unit,
        allowed=allowed,
        is_nearly_feasible=jnp.all(abs(violations) <= nearly),
        has_a_limit_ahead=constrained.has_a_limit_ahead(rates=jacobian.push(x), terms=row_terms),
        opening=opening,
    )
