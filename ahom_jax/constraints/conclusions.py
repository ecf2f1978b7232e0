"""What follows from each kind of round that calls the method."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import faces, verdict
from ahom_jax.constraints.interior.iterate import COLD
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.penalty import Penalty
from ahom_jax.constraints.rounds import End
from ahom_jax.constraints.state import MOST_SETBACKS, Round, State
from ahom_jax.constraints.verdict import Answer, Fall
from ahom_jax.core import draws
from ahom_jax.core.control import either, first, select, switch
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision
from ahom_jax.method.rules import Rule
from ahom_jax.result import Status

_NEAR = 0.1
"""Newton's method is tried once no row is this many of its scales from its limit."""
_MOST_REPEATS = 3
"""The times that rounds may lead back to a point which fails its test, before they end."""
_OF_THE_FALL = 1e-3
"""To get inside, steps that go on from a lower point give up about this share of its lead."""
_RIVALS_GRADIENTS = 500
"""The augmented Lagrangian solves most small problems within this budget."""


def concluded(constrained: Constrained, state: State, end: End) -> tuple[State, Array]:
    """The state for the next round, and whether Newton's method should first try to finish."""
    constrained = replace(constrained, opening=end.opening)
    state = state._replace(opening=end.opening)
    state = state.having_seen(constrained, end.x, end.value, end.rows, terms=end.terms)
    conclusions = {
        Round.OPEN: _after_opening,
        Round.DESCEND: _after_descending,
        Round.JUDGE: _after_judging,
        Round.ESCAPE: _after_escaping,
        Round.RESTORE: _after_restoring,
    }
    is_interior = state.interior is not None and state.setbacks < MOST_SETBACKS
    is_descent = (
        state.is_a(Round.ESCAPE)
        & end.has_moved
        & (~jnp.bool_(is_interior) | _has_diverged(state, end))
    )
    is_descent |= state.is_a(Round.DESCEND)
    kind = first((is_descent, Round.DESCEND), otherwise=state.kind)
    following, fall = switch(
        kind, *(partial(c, constrained, state, end) for c in conclusions.values())
    )
    following = _going_on_from(constrained, following, fall)
    is_near = state.penalty.size(end.violations) < _NEAR
    return following, is_descent & ~_has_diverged(state, end) & is_near


def _going_on_from(constrained: Constrained, state: State, fall: Fall) -> State:
    """From a lower point, if there is one. An infinite depth means that nothing is known of it."""
    gaps = constrained.x0.size + len(constrained.lower)
    push = _OF_THE_FALL * fall.depth / constrained.opening.gain / gaps**0.5
    push = jnp.clip(push, constrained.problem.eps**precision.BARELY, COLD)
    return either(fall.exists, state._replace(x=fall.x).going_on(constrained, push=push), state)


def _cold(state: State, *, only_if: Array) -> Fall:
    return Fall.none(state.x)._replace(depth=jnp.where(only_if, jnp.inf, 0).astype(state.x.dtype))


def _after_opening(constrained: Constrained, state: State, end: End) -> tuple[State, Fall]:
    problem, point = constrained.problem, state.inner.iterate.point
    has_steps_left = state.inner.record.has_steps_left(problem)
    # Interior steps first move off the bounds, and meet the rows if f is not finite until then.
    may_recover = jnp.all(jnp.isfinite(end.rows)) & has_steps_left & (state.interior is not None)
    may_recover &= jnp.any(end.violations != 0) | problem.region.touching(end.x).any()
    is_sound = point.finite | (may_recover & (state.setbacks < MOST_SETBACKS))
    opened = state._replace(
        penalty=Penalty.first(gain=end.opening.gain, slopes=end.slopes, violations=end.violations),
        status=first((~is_sound, Status.NONFINITE), otherwise=Status.RUNNING),
    )
    # A norm has no derivative at a start of zero, and its NaN spreads even if its row is slack.
    is_on_a_kink = jnp.isfinite(point.value) & ~point.finite & (state.rounds == 0) & has_steps_left
    nudge = draws.like(jnp.uint32(0), end.x) * constrained.sizes(end.x) * problem.eps**0.5
    nudged = state._replace(x=problem.region.clip(end.x + nudge))
    return either(is_on_a_kink, nudged, opened), _cold(state, only_if=is_sound & ~is_on_a_kink)


def _has_diverged(state: State, end: End) -> Array:
    """Whether the merit function has no lower bound at this penalty, or none near the rows."""
    return (end.verdict.status == Status.UNBOUNDED.value) | state.penalty.is_too_weak(end.gaps)


def _after_descending(constrained: Constrained, state: State, end: End) -> tuple[State, Fall]:
    has_crawled = end.verdict.status == Status.MAX_STEPS.value
    has_crawled &= state.is_a(Round.DESCEND)
    penalty = state.penalty.after(end.gaps, end.slopes, is_met=end.is_met, has_crawled=has_crawled)
    accepted = state._replace(
        kind=first((penalty.is_stuck, Round.RESTORE), otherwise=Round.DESCEND),
        x=end.x,
        multipliers=end.multipliers,
        penalty=penalty,
        run_off=end.verdict.run_off,
    )
    # An escape diverges because its merit holds only nearby. Holding x would keep it at the saddle.
    stronger = select(state.is_a(Round.ESCAPE), state.penalty.raised(), state.penalty.held_back())
    retried = state._replace(kind=jnp.int32(Round.DESCEND), penalty=stronger)
    has_f_fallen = end.value < state.inner.iterate.point.value / 2  # and not only another term
    is_unbounded = (end.verdict.status == Status.UNBOUNDED.value) & has_f_fallen
    is_unbounded &= end.is_nearly_feasible
    unbounded = after_running_off(constrained, state._replace(x=end.x), Status.UNBOUNDED)
    following = either(_has_diverged(state, end), retried, accepted)
    return either(is_unbounded, unbounded, following), Fall.none(state.x)


def after_running_off(constrained: Constrained, state: State, status: Array | Status) -> State:
    """Far out, rounding hides rows that disagree. So they must have been met nearer in."""
    return state._replace(
        kind=jnp.int32(Round.RESTORE),
        x=select(state.is_feasible, state.x, constrained.x0),
        run_off=constrained.way_out(state.x),
        status=first((state.is_feasible, status), otherwise=Status.RUNNING),
    )


def _after_judging(constrained: Constrained, state: State, end: End) -> tuple[State, Fall]:
    problem, best, report = constrained.problem, state.best, state.report
    cone, fall = None, Fall.none(state.x)
    if constrained.is_dense:
        cone, values = faces.searched(constrained, report, wanted=state.is_a(Round.JUDGE))
        fall = select(cone.is_concave | problem.options.escape, cone.fall, fall)
        record = state.inner.record.plus(Work(values=values))
        state = state._replace(inner=state.inner._replace(record=record))
    answer = verdict.judged(constrained, report, end.verdict, cone)

    error = verdict.error_in_f(constrained, report)
    tie = precision.rounding(problem, answer.value, precision.BARELY) + error
    is_lower = ~best.is_feasible | (answer.value < best.value - tie)
    has_higher_order = answer.certificate.order > best.certificate.order
    is_surer = has_higher_order & (answer.value <= best.value + tie)
    state = state._replace(
        kind=first((is_lower, Round.ESCAPE), otherwise=Round.DESCEND),
        penalty=select(is_lower, state.penalty, state.penalty.raised()),
        best=either(is_lower | is_surer, answer, best),
        repeats=state.repeats + (~is_lower).astype(jnp.int32),
        setbacks=jnp.where(is_lower, state.setbacks, MOST_SETBACKS),
        rivals_budget=jnp.where(is_lower, 0, state.rivals_budget),
    )
    fall = select(fall.exists, fall, _fall_to_the_lowest(constrained, state))
    # A flat point gets one round of rivals, as it would without constraints.
    is_settled = (state.best.is_isolated | (not problem.has_kicks)) & ~fall.exists
    is_over = (state.best.success & (is_settled | ~is_lower)) | (state.repeats >= _MOST_REPEATS)
    is_over |= ~is_lower & (state.rivals_budget > 0)
    following = either(is_over, _ended(constrained, state), state)
    if state.interior:  # a slope that is left shows that the steps ended too soon
        is_early = (answer.certificate.order == 0) & (state.setbacks == 0)
        resumed = state._replace(
            kind=jnp.int32(Round.INTERIOR),
            interior=state.interior.tightened(),
            setbacks=jnp.int32(1),
        )
        following, is_over = either(is_early, resumed, following), is_over | is_early
    return following, select(is_over, Fall.none(state.x), fall)


def _fall_to_the_lowest(constrained: Constrained, state: State) -> Fall:
    """The steps may have passed a lower feasible point on their way, or have begun at one."""
    depth, least = state.best.value - state.lowest.value, _least_depth(constrained, state)
    return Fall(state.lowest.x, jnp.where(depth > least, depth, 0), is_proof=jnp.bool_(True))


def _after_escaping(constrained: Constrained, state: State, end: End) -> tuple[State, Fall]:
    depth = state.report.value - state.inner.iterate.point.value
    has_fallen = end.has_moved & (depth > _least_depth(constrained, state))
    fall = Fall.none(end.x)._replace(depth=jnp.where(has_fallen, depth, 0))
    return either(has_fallen, state, _ended(constrained, state)), fall


def _least_depth(constrained: Constrained, state: State) -> Array:
    """A fall that is worth going on from."""
    height = abs(state.report.value) + constrained.opening.gain
    error = verdict.error_in_f(constrained, state.report)
    return precision.SPREAD * error + precision.rounding(
        constrained.problem, height, precision.BARELY
    )


def _ended(constrained: Constrained, state: State) -> State:
    """Or, if the problem may be concave, with a rival from x0 to come. The augmented
    Lagrangian lets f fall before it meets the rows, so it often finds another minimum."""
    problem = constrained.problem
    ended = state._replace(status=state.final_status(is_over=jnp.bool_(True)))
    if state.interior is None:
        return ended
    # From a start that is flat and stationary already, the steps have seen nothing of the problem.
    is_unexplored = (state.interior.steps <= 1) & ~state.best.is_isolated
    has_a_rival = (state.interior.has_met_concavity | is_unexplored) & problem.options.shrink_start
    has_a_rival = problem.under(Rule.PENALTY_RIVAL, has_a_rival)
    is_due = (has_a_rival | problem.under(Rule.PENALTY_FALLBACK, ~state.best.success)) & (
        state.setbacks < MOST_SETBACKS
    )
    is_due &= jnp.isfinite(constrained.opening.value)
    is_due &= state.inner.record.has_steps_left(problem)
    budget = state.inner.record.counts.gradients + _RIVALS_GRADIENTS
    rival = from_x0(constrained, state)._replace(
        rivals_budget=jnp.where(state.best.is_feasible, budget, 0)
    )
    return either(is_due, rival, ended)


def from_x0(constrained: Constrained, state: State) -> State:
    """By the augmented Lagrangian."""
    return state._replace(
        kind=jnp.int32(Round.DESCEND),
        x=constrained.x0,
        multipliers=jnp.zeros_like(state.multipliers),
        penalty=state.penalty._replace(level=state.penalty.base),
        setbacks=jnp.int32(MOST_SETBACKS),
    )


def _after_restoring(constrained: Constrained, state: State, end: End) -> tuple[State, Fall]:
    """A least violation is only local, so the start gets a turn before the rows are given up."""
    violation = jnp.linalg.norm(end.violations / state.penalty.scales)
    is_second_turn = jnp.isfinite(state.best.value)
    is_nearer = ~state.best.is_feasible & (violation < state.best.value)
    best = either(is_nearer, Answer.unjudged(end.x, end.multipliers, violation), state.best)
    failed = state._replace(x=constrained.x0, best=best)
    failed = failed._replace(status=failed.final_status(is_over=is_second_turn))
    restored = state._replace(
        x=end.x,
        multipliers=end.multipliers,
        penalty=state.penalty.restored(end.violations),
        is_feasible=state.is_feasible | end.is_nearly_feasible,
    )
    goes_on = end.is_nearly_feasible | (end.verdict.status == Status.MAX_STEPS.value)
    return either(goes_on, restored, failed), _cold(restored, only_if=goes_on)
