"""The round of interior steps, and what follows from the way that they end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import conclusions
from ahom_jax.constraints.interior.barrier import Barrier
from ahom_jax.constraints.interior.iterate import Phase
from ahom_jax.constraints.interior.local import measured
from ahom_jax.constraints.interior.step import step
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.newton import Guess
from ahom_jax.constraints.penalty import Penalty
from ahom_jax.constraints.state import MOST_SETBACKS, Round, State
from ahom_jax.core.control import either, first, loop, select
from ahom_jax.curvature.interface import Work
from ahom_jax.method.rules import Rule
from ahom_jax.result import Status


class Ended(NamedTuple):
    """The state, f at its point, and the `guess` of a solution from there."""

    state: State
    value: Array
    guess: Guess


def run(constrained: Constrained, state: State, *, wanted: Array) -> Ended:
    """Until the steps end, a budget runs out, or it is time to pause."""
    problem, before = constrained.problem, state.inner.record

    def advance(last: Ended) -> Ended:
        state, iterate = last.state, last.state.interior
        assert iterate
        local, work = measured(constrained, Barrier.of(constrained), iterate)
        iterate, guess, trials = step(local)
        point, x = local.lagrangian, iterate.x(constrained)
        record = state.inner.record.plus(work).plus(Work(values=trials))
        record = record.with_row(
            problem, point, sigma=iterate.shift, wanted=record.steps > 0, moved=True
        )
        if problem.report:
            problem.report(point, record, jnp.bool_(True))
        terms = abs(local.jacobian) @ abs(local.x)
        state = state.having_seen(constrained, point.x, local.value, local.rows, terms=terms)
        inner = state.inner._replace(record=record.plus(stepped=x.differs(point.x)))
        state = state._replace(inner=inner, interior=iterate, x=x, multipliers=iterate.multipliers)
        return Ended(state, local.value, guess)

    def is_going(now: Ended) -> Array:
        assert now.state.interior
        record = now.state.inner.record
        is_due_a_pause = record.counts.gradients >= problem.limits.pause_gradients
        is_due_a_pause &= record.steps > before.steps
        return (
            wanted
            & now.state.interior.is_going
            & _has_budget(constrained, now.state)
            & ~is_due_a_pause
        )

    blank = Guess(state.x, state.multipliers, unit=state.x)
    return loop(is_going, advance, Ended(state, state.opening.value, blank))


def is_paused(constrained: Constrained, state: State) -> Array:
    assert state.interior
    return state.is_a(Round.INTERIOR) & state.interior.is_going & _has_budget(constrained, state)


def _has_budget(constrained: Constrained, state: State) -> Array:
    problem, record = constrained.problem, state.inner.record
    return record.has_steps_left(problem) & (record.gradients_left(problem) > 0)


def concluded(constrained: Constrained, ended: Ended) -> State:
    """What follows, unless Newton's method finishes from the guess."""
    state, iterate, problem = ended.state, ended.state.interior, constrained.problem
    assert iterate
    state = state._replace(setbacks=state.setbacks + 1)
    solved = state._replace(
        kind=first((state.interior_steps_serve, Round.INTERIOR), otherwise=Round.DESCEND),
        interior=iterate.tightened(),
    )
    blocked = state._replace(kind=jnp.int32(Round.RESTORE))
    is_unbounded = constrained.is_unbounded(state.x, ended.value)
    status = first((is_unbounded, Status.UNBOUNDED), otherwise=Status.PRECISION_LIMIT)
    diverged = conclusions.after_running_off(constrained, state, status)
    stuck = state.from_x0(constrained)
    # A start that was judged or tried already, or at which f is not finite, has nothing to offer.
    is_spent = state.best.is_feasible | (state.setbacks > MOST_SETBACKS)
    is_spent |= ~jnp.isfinite(state.opening.value)
    stuck = stuck._replace(
        x=select(is_spent, select(state.lowest.exists, state.lowest.x, state.x), stuck.x)
    )
    # Steps meet their rows only at the end, so `lowest` knows nothing of how far a crawl has got.
    penalty = Penalty.first(gain=iterate.gain, slopes=iterate.scales, violations=0 * iterate.scales)
    crawled = stuck._replace(x=state.x, penalty=penalty)
    stuck = either(is_spent & iterate.is_in(Phase.CRAWLING), crawled, stuck)

    following = either(iterate.is_in(Phase.BLOCKED), blocked, stuck)
    following = either(iterate.is_in(Phase.DIVERGED), diverged, following)
    following = either(iterate.is_in(Phase.SOLVED) | iterate.is_going, solved, following)
    has_no_value = ~iterate.is_going & ~jnp.isfinite(ended.value) & ~state.lowest.exists
    may_fall_back = problem.under(Rule.PENALTY_FALLBACK, jnp.bool_(True))
    status = first(
        (has_no_value & ~state.is_feasible & iterate.is_in(Phase.BLOCKED), Status.INFEASIBLE),
        (has_no_value, Status.NONFINITE),
        (following.is_a(Round.DESCEND) & ~may_fall_back, Status.PRECISION_LIMIT),
        otherwise=following.status,
    )
    best = following.best._replace(x=select(has_no_value, state.x, following.best.x))
    return following._replace(status=status, best=best)
