"""What follows once a solution of the optimality conditions has been judged."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import faces, verdict
from ahom_jax.constraints.interior.iterate import COLD
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.report import Report
from ahom_jax.constraints.rounds import End
from ahom_jax.constraints.state import Onward, Round, State
from ahom_jax.constraints.verdict import Answer, Cone, Fall
from ahom_jax.core.control import either, first, select
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision
from ahom_jax.method.rules import Rule

_MOST_REPEATS = 3
"""The times that rounds may lead back to a point which fails its test, before they end."""
_OF_THE_FALL = 1e-3
"""To get inside, steps that go on from a lower point give up about this share of its lead."""
_RIVALS_GRADIENTS = 500
"""The augmented Lagrangian solves most small problems within this budget."""
_MOST_EQUATIONS = 16
"""A penalty on more, as on a trajectory's, is usually too ill-conditioned for that budget."""


def after_judging(constrained: Constrained, state: State, end: End) -> tuple[State, Onward]:
    state, cone, fall = _with_its_cone_searched(constrained, state)
    answer = verdict.judged(constrained, state.report, end.verdict, cone)
    state, is_lower = _keep_the_better_answer(
        constrained, state, answer, has_a_way_down=fall.is_proof
    )
    if state.interior and constrained.is_dense:
        is_cornered = _is_held_against_concavity(constrained, state.report)
        state = state._replace(has_corners=state.has_corners | is_cornered)
    fall = select(fall.exists, fall, _fall_to_the_lowest(constrained, state))

    # A flat point gets one round of rivals, as it would without constraints.
    is_settled = (state.best.is_isolated | (not constrained.problem.has_kicks)) & ~fall.exists
    is_over = (state.best.success & is_settled) | (state.repeats >= _MOST_REPEATS)
    is_over |= ~is_lower & ~fall.exists & (state.best.success | (state.rivals_budget > 0))
    following = either(is_over, _ended(constrained, state), state)
    if state.interior:  # a slope that is left shows that the steps ended too soon
        is_early = (answer.certificate.order == 0) & (state.setbacks == 0)
        resumed = state._replace(
            kind=jnp.int32(Round.INTERIOR),
            interior=state.interior.tightened(),
            setbacks=jnp.int32(1),
        )
        following, is_over = either(is_early, resumed, following), is_over | is_early
    return following, _down(constrained, fall, only_if=~is_over)


def after_escaping(constrained: Constrained, state: State, end: End) -> tuple[State, Onward]:
    depth = state.report.value - state.inner.iterate.point.value
    has_fallen = end.has_moved & (depth > _least_depth(constrained, state))
    onward = _down(constrained, Fall.none(end.x)._replace(depth=depth), only_if=has_fallen)
    return either(has_fallen, state, _ended(constrained, state)), onward


def _with_its_cone_searched(
    constrained: Constrained, state: State
) -> tuple[State, Cone | None, Fall]:
    """And the fall that this method follows. That takes a stored Jacobian."""
    none = Fall.none(state.x)
    if not constrained.is_dense:
        return state, None, none
    cone, values = faces.searched(constrained, state.report, wanted=state.is_a(Round.JUDGE))
    record = state.inner.record.plus(Work(values=values))
    state = state._replace(inner=state.inner._replace(record=record))
    return (
        state,
        cone,
        select(cone.is_concave | constrained.problem.options.escape, cone.fall, none),
    )


def _is_held_against_concavity(constrained: Constrained, report: Report) -> Array:
    """Whether the Lagrangian is concave along the equations, so that only inequalities and bounds
    make the point a minimum. Their barrier hides that from the steps. Such a problem usually has
    a minimum in each of several corners."""
    assert constrained.condenser and report.geometry
    (lower, upper), eps = constrained.box, constrained.problem.eps
    hessian, rows = report.geometry.hessian, report.geometry.inward[: len(report.rows)]
    size = 1 + jnp.linalg.norm(hessian)
    stiff, is_frozen = size / eps**0.5, (upper - lower).blocks[0] == 0
    factor, _ = constrained.condenser.condensed(
        hessian,
        diagonal=jnp.where(is_frozen, stiff, size * eps**0.25),
        rows=rows,
        weights=jnp.where(constrained.is_equation, stiff, 0),
    )
    return ~factor.is_definite


def _keep_the_better_answer(
    constrained: Constrained, state: State, answer: Answer, *, has_a_way_down: Array
) -> tuple[State, Array]:
    """And whether it is measurably lower. If not, the same steps would only lead back to it."""
    best, error = state.best, verdict.error_in_f(constrained, state.report)
    tie = precision.rounding(constrained.problem, answer.value, precision.BARELY) + error
    is_lower = ~best.is_feasible | (answer.value < best.value - tie)
    has_higher_order = answer.certificate.order > best.certificate.order
    # Where two points tie, a way down from one refutes the other.
    is_surer = (answer.value <= best.value + tie) & (has_higher_order | has_a_way_down)
    kept = state._replace(
        kind=first((is_lower, Round.ESCAPE), otherwise=Round.DESCEND),
        penalty=select(is_lower, state.penalty, state.penalty.raised()),
        best=either(is_lower | is_surer, answer, best),
        repeats=state.repeats + (~is_lower).astype(jnp.int32),
        setbacks=jnp.where(is_lower, state.setbacks, state.after_giving_way().setbacks),
        rivals_budget=jnp.where(is_lower, 0, state.rivals_budget),
    )
    return kept, is_lower


def _fall_to_the_lowest(constrained: Constrained, state: State) -> Fall:
    """The steps may have passed a lower feasible point on their way, or have begun at one."""
    depth, least = state.best.value - state.lowest.value, _least_depth(constrained, state)
    return Fall(state.lowest.x, jnp.where(depth > least, depth, 0), is_proof=jnp.bool_(True))


def _least_depth(constrained: Constrained, state: State) -> Array:
    """A fall that is worth going on from."""
    height = abs(state.report.value) + constrained.opening.modest.gain
    slight = precision.rounding(constrained.problem, height, precision.BARELY)
    return precision.SPREAD * verdict.error_in_f(constrained, state.report) + slight


def _down(constrained: Constrained, fall: Fall, *, only_if: Array) -> Onward:
    gaps = constrained.x0.size + len(constrained.lower)
    push = _OF_THE_FALL * fall.depth / constrained.opening.gain / gaps**0.5
    push = jnp.clip(push, constrained.problem.eps**precision.BARELY, COLD)
    return Onward(fall.x, exists=fall.exists & only_if, push=push, is_restored=jnp.bool_(False))


def _ended(constrained: Constrained, state: State) -> State:
    """Or, if other minima are likely, with a rival from x0 to come. The augmented
    Lagrangian lets f fall before it meets the rows, so it often finds another minimum."""
    problem, record = constrained.problem, state.inner.record
    ended = state._replace(status=state.final_status(is_over=jnp.bool_(True)))
    if state.interior is None:
        return ended
    # From a start that is flat and stationary already, the steps have seen nothing of the problem.
    is_unexplored = (state.interior.steps <= 1) & ~state.best.is_isolated
    has_a_rival = (state.has_corners | is_unexplored) & problem.options.shrink_start
    has_a_rival &= jnp.sum(constrained.is_equation, dtype=jnp.int32) <= _MOST_EQUATIONS
    is_due = problem.under(Rule.PENALTY_RIVAL, has_a_rival)
    is_due |= problem.under(Rule.PENALTY_FALLBACK, ~state.best.success)
    is_due &= state.interior_steps_serve & record.has_steps_left(problem)
    is_due &= jnp.isfinite(constrained.opening.value)
    budget = jnp.where(state.best.is_feasible, record.counts.gradients + _RIVALS_GRADIENTS, 0)
    return either(is_due, state.from_x0(constrained)._replace(rivals_budget=budget), ended)
