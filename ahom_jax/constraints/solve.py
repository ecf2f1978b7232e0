"""The constrained solve: interior steps, Newton's method on their active set, and a verdict.

Where those steps cannot be taken or fail, rounds of an augmented Lagrangian stand in. A point that
Newton's method reaches is judged on an exact merit function, and left if a way down shows.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import conclusions, rounds, storage
from ahom_jax.constraints.interior import solve as interior
from ahom_jax.constraints.interior.iterate import Phase
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.newton import Guess, polish
from ahom_jax.constraints.state import Round, State
from ahom_jax.core.box import is_ordered
from ahom_jax.core.control import either, first, loop, when
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.result import Status

_MOST_ROUNDS = 60


class _Turn(NamedTuple):
    """A round that has ended or paused.

    Attributes:
        state: For what follows, unless Newton's method finishes.
        guess, is_near: Where that would start, and whether it should.
        is_met: Whether the round met the rows by itself, as it can at a kink.
        is_paused: As named.
    """

    state: State
    guess: Guess
    is_near: Array
    is_met: Array
    is_paused: Array


def solve(constrained: Constrained, state: State) -> State:
    """Run rounds until there is a status, or one of them pauses."""

    def advance(last: _Turn) -> _Turn:
        now = replace(constrained, opening=last.state.opening)
        is_interior = last.state.is_a(Round.INTERIOR)
        turn = last._replace(is_near=jnp.bool_(False))
        if constrained.condenser:
            turn = when(~is_interior, lambda turn: _with_the_method(now, turn.state), turn)
            turn = _with_interior_steps(now, turn, wanted=is_interior)
        else:
            turn = _with_the_method(now, turn.state)
        following = _ready(now, _with_newtons_steps(now, turn, setbacks=last.state.setbacks))
        return turn._replace(state=either(turn.is_paused, turn.state, following))

    def is_going(now: _Turn) -> Array:
        return (now.state.status == Status.RUNNING.value) & ~now.is_paused

    is_valid = jnp.all(is_ordered(constrained.lower, constrained.upper))
    status = first(
        (~(is_valid & constrained.problem.region.is_valid), Status.INVALID), otherwise=state.status
    )
    no, blank = jnp.bool_(False), Guess(state.x, state.multipliers, unit=state.x)
    unbegun = _Turn(state._replace(status=status), blank, is_near=no, is_met=no, is_paused=no)
    return loop(is_going, advance, unbegun).state


def _with_the_method(constrained: Constrained, state: State) -> _Turn:
    state, end = rounds.run(constrained, state)
    is_paused = end.verdict.status == Status.RUNNING.value
    following, is_near = conclusions.concluded(constrained, state, end)
    return _Turn(
        state=either(is_paused, state, following),
        guess=Guess(end.x, end.multipliers, end.unit),
        is_near=is_near & ~is_paused,
        is_met=end.is_met,
        is_paused=is_paused,
    )


def _with_interior_steps(constrained: Constrained, turn: _Turn, *, wanted: Array) -> _Turn:
    ended = interior.run(constrained, turn.state, wanted=wanted)
    state, inner, is_paused = (
        ended.state,
        ended.state.inner,
        interior.is_paused(constrained, ended.state),
    )
    assert state.interior
    iterate = inner.iterate._replace(point=inner.iterate.point._replace(x=state.x))
    paused = state._replace(inner=inner._replace(iterate=iterate, has_begun=jnp.bool_(True)))
    following = _Turn(
        state=either(is_paused, paused, interior.concluded(constrained, ended)),
        guess=ended.guess,
        is_near=state.interior.is_in(Phase.SOLVED),
        is_met=jnp.bool_(False),
        is_paused=is_paused,
    )
    return either(wanted, following, turn)


def _with_newtons_steps(constrained: Constrained, turn: _Turn, *, setbacks: Array) -> State:
    """Together they count as one step. With none left, only the multipliers are fitted."""
    (state, guess, *_), problem = turn, constrained.problem
    record = state.inner.record
    moves = record.has_steps_left(problem)
    guess = guess._replace(multipliers=jnp.where(moves | (record.steps > 0), guess.multipliers, 0))
    budget = jnp.where(turn.is_near, record.gradients_left(problem), 0)
    report, is_solved, steps = polish(constrained, guess, moves=moves, budget=budget)

    # Where Newton's method fails, as at a kink, the rounds themselves can still meet the rows.
    is_due = (steps > 0) & (is_solved | (report.is_feasible & (turn.is_met | ~moves)))
    work = Work(values=steps, gradients=steps, hessians=steps * int(constrained.is_stored))
    record = record.plus(work, stepped=is_due & report.x.differs(guess.x))
    report = storage.as_stored(constrained, report, inside=state.inside, wanted=is_due)
    solved = state._replace(
        kind=jnp.int32(Round.JUDGE),
        x=report.x,
        multipliers=report.multipliers,
        report=report,
        setbacks=setbacks,
        status=jnp.int32(Status.RUNNING),
    )
    return either(is_due, solved, state)._replace(inner=state.inner._replace(record=record))


def _ready(constrained: Constrained, state: State) -> State:
    """Start the method afresh for the next round, unless a budget has run out."""
    problem, inner = constrained.problem, state.inner
    record, count = inner.record, state.rounds + 1
    # A solve with no steps at all still descends once, for the metric in which it is judged.
    may_stand = state.is_a(Round.JUDGE) | (count == 1)
    is_spent = (record.gradients_left(problem) <= 0) | ~(record.has_steps_left(problem) | may_stand)
    is_over = record.counts.gradients >= rounds.gradient_budget(constrained, state)
    status = first(
        (state.status != Status.RUNNING.value, state.status),
        (is_spent & ~state.best.success, Status.MAX_STEPS),
        ((is_spent | is_over | (count >= _MOST_ROUNDS)) & state.best.success, Status.CONVERGED),
        (is_over | (count >= _MOST_ROUNDS), Status.PRECISION_LIMIT),
        otherwise=Status.RUNNING,
    )
    iterate = Iterate.at(problem, inner.iterate.point._replace(x=state.x))
    is_from_x0 = state.is_a(Round.DESCEND) & ~state.x.differs(constrained.x0)
    inner = inner._replace(
        iterate=iterate,
        has_begun=jnp.bool_(False),
        may_shrink=is_from_x0 & problem.options.shrink_start,
    )
    level = jnp.fmin(state.penalty.level, _highest_level(constrained, state))
    return state._replace(
        inner=inner,
        rounds=count,
        steps=record.steps,
        penalty=state.penalty._replace(level=level),
        status=status,
    )


def _highest_level(constrained: Constrained, state: State) -> Array:
    """Beyond it, rounding in the penalty would hide the slope of f, and any feasible point would
    pass for a solution. Until one has been judged, meeting the rows comes first."""
    reach = (state.x / constrained.sizes(state.x)).largest()
    gain = jnp.where(state.best.is_feasible, abs(state.best.value) + state.penalty.base, jnp.inf)
    return gain / constrained.problem.eps**precision.BARELY / reach**2
