"""What follows from each kind of round that calls the method."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import judging
from ahom_jax.constraints.interior.iterate import COLD
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.penalty import Penalty
from ahom_jax.constraints.rounds import End
from ahom_jax.constraints.state import SLIGHT, Onward, Round, State
from ahom_jax.constraints.verdict import Answer
from ahom_jax.core import draws
from ahom_jax.core.control import either, first, select, switch
from ahom_jax.method import precision
from ahom_jax.result import Status

_NEAR = 0.1
"""Newton's method is tried once no row is this many of its scales from its limit."""


def concluded(constrained: Constrained, state: State, end: End) -> tuple[State, Array]:
    """The state for the next round, and whether Newton's method should first try to finish."""
    constrained = replace(constrained, opening=end.opening)
    state = state._replace(opening=end.opening)
    state = state.having_seen(constrained, end.x, end.value, end.rows, terms=end.terms)
    conclusions = {
        Round.OPEN: _after_opening,
        Round.DESCEND: _after_descending,
        Round.JUDGE: judging.after_judging,
        Round.ESCAPE: judging.after_escaping,
        Round.RESTORE: _after_restoring,
    }
    is_descent = state.is_a(Round.ESCAPE) & end.has_moved
    is_descent &= ~state.interior_steps_serve | _has_diverged(state, end)
    is_descent |= state.is_a(Round.DESCEND)
    kind = first((is_descent, Round.DESCEND), otherwise=state.kind)
    following, onward = switch(
        kind, *(partial(c, constrained, state, end) for c in conclusions.values())
    )
    following = either(onward.exists, following.going_on(constrained, onward), following)
    is_near = state.penalty.size(end.violations) < _NEAR
    return following, is_descent & ~_has_diverged(state, end) & is_near


def _after_opening(constrained: Constrained, state: State, end: End) -> tuple[State, Onward]:
    problem, point = constrained.problem, state.inner.iterate.point
    has_steps_left = state.inner.record.has_steps_left(problem)
    # A start at zero or on a bound is often on a pole or a kink, of a logarithm or a norm.
    is_nudged = ~point.finite & (state.rounds == 0) & has_steps_left
    nudge = (
        draws.like(jnp.uint32(0), end.x) * problem.region.fitted(constrained.sizes(end.x)) * COLD
    )
    nudge = problem.region.reflected(end.x, nudge)
    nudged = state._replace(x=problem.region.clip(end.x + nudge))

    # Interior steps first meet the rows, if f is not finite until then.
    may_recover = jnp.all(jnp.isfinite(end.rows)) & jnp.any(end.violations != 0)
    is_sound = point.finite | (may_recover & has_steps_left & state.interior_steps_serve)
    opened = state._replace(
        x=select(is_sound, state.x, constrained.x0),
        penalty=Penalty.first(gain=end.opening.gain, slopes=end.slopes, violations=end.violations),
        status=first((~is_sound, Status.NONFINITE), otherwise=Status.RUNNING),
    )
    return either(is_nudged, nudged, opened), Onward.cold(state.x, only_if=is_sound & ~is_nudged)


def _has_diverged(state: State, end: End) -> Array:
    """Whether the merit function has no lower bound at this penalty, or none near the rows."""
    return (end.verdict.status == Status.UNBOUNDED.value) | state.penalty.is_too_weak(end.gaps)


def _after_descending(constrained: Constrained, state: State, end: End) -> tuple[State, Onward]:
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
    is_too_low = end.value < precision.lowest_value(constrained.problem)
    is_unbounded &= end.is_nearly_feasible & (is_too_low | ~end.has_a_limit_ahead)
    unbounded = after_running_off(constrained, state._replace(x=end.x), Status.UNBOUNDED)
    following = either(_has_diverged(state, end), retried, accepted)
    return either(is_unbounded, unbounded, following), Onward.none(state.x)


def after_running_off(constrained: Constrained, state: State, status: Array | Status) -> State:
    """Far out, rounding hides rows that disagree. So they must have been met nearer in."""
    return state._replace(
        kind=jnp.int32(Round.RESTORE),
        x=select(state.is_feasible, state.x, constrained.x0),
        run_off=constrained.way_out(state.x),
        status=first((state.is_feasible, status), otherwise=Status.RUNNING),
    )


def _after_restoring(constrained: Constrained, state: State, end: End) -> tuple[State, Onward]:
    """A least violation is only local, so the start gets a turn before the rows are given up."""
    violation = jnp.linalg.norm(end.violations / state.penalty.scales)
    is_second_turn = jnp.isfinite(state.best.value)
    is_nearer = ~state.best.is_feasible & (violation < state.best.value)
    best = either(is_nearer, Answer.unjudged(end.x, end.multipliers, violation), state.best)
    failed = state._replace(x=constrained.x0, best=best)
    failed = failed._replace(status=failed.final_status(is_over=is_second_turn))
    # A restoration can drift along rows that disagree, to where their rounding hides the gap.
    is_gap_slight = jnp.all(abs(end.violations) <= SLIGHT * end.opening.scales)
    restored = state._replace(
        x=end.x,
        multipliers=end.multipliers,
        penalty=state.penalty.restored(end.violations),
        is_feasible=state.is_feasible | (end.is_nearly_feasible & is_gap_slight),
    )
    goes_on = end.is_nearly_feasible | (end.verdict.status == Status.MAX_STEPS.value)
    return either(goes_on, restored, failed), Onward.cold(end.x, only_if=goes_on, is_restored=True)
