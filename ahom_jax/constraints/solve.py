"""The constrained solve: one call of the method in each round, and Newton's steps between rounds.

A round minimises an augmented Lagrangian. Newton's method then tries to finish from there. A point
that it reaches is judged on an exact merit function, and left if that shows a way down.
"""

import enum
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import tolerance, verdict
from ahom_jax.constraints.jacobian import linearized
from ahom_jax.constraints.merit import Constrained, Terms, lagrangian_terms
from ahom_jax.constraints.newton import Report, polish
from ahom_jax.constraints.penalty import Penalty
from ahom_jax.constraints.verdict import Answer
from ahom_jax.core import draws
from ahom_jax.core.box import is_ordered
from ahom_jax.core.control import either, first, loop, select, switch
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision
from ahom_jax.method import solve as method
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.method.problem import Problem
from ahom_jax.method.verdict.status import Verdict
from ahom_jax.result import Status

_MOST_ROUNDS = 60
_ROUND_STEPS = 200
"""A round that takes more steps than this is crawling, and new multipliers will serve it better."""
_ESCAPE_STEPS = 3
"""The exact merit function holds only nearby, so descent on it is kept short."""
_NEAR = 0.1
"""Newton's method is tried once no row is this many of its scales from its limit."""
_MOST_REPEATS = 3
"""The times that rounds may lead back to a point which fails its test, before they end."""


class Round(enum.IntEnum):
    """What a round does."""

    OPEN = 0
    """Evaluates the start, for the first penalty."""
    DESCEND = enum.auto()
    """Minimises the augmented Lagrangian."""
    JUDGE = enum.auto()
    """Examines a solution of the optimality conditions, and takes no step."""
    ESCAPE = enum.auto()
    """Tries to leave one that is a saddle, or is flat."""
    RESTORE = enum.auto()
    """Minimises the violation alone."""


class State(NamedTuple):
    """What one round leaves for the next.

    Attributes:
        inner: The method's state. Until it has begun, its x is where the next round starts.
        kind, rounds, steps: The next `Round`, how many have ended, and the steps that they took.
        x, multipliers, penalty: The last estimates that were accepted.
        report: Of the last solution of the optimality conditions.
        best: The lowest feasible point that was judged, or else the least violation.
        repeats: The times that a judged point was no lower than that.
        run_off: As in the last descent's verdict.
        status: `RUNNING` until the end.
    """

    inner: method.State
    kind: Array
    rounds: Array
    steps: Array
    x: Vector
    multipliers: Array
    penalty: Penalty
    report: Report
    best: Answer
    repeats: Array
    run_off: Vector
    status: Array

    @classmethod
    def at(cls, constrained: Constrained, inner: method.State) -> "State":
        x, rows, none = constrained.x0, jnp.zeros_like(constrained.lower), jnp.int32(0)
        one = jnp.ones((), x.dtype)
        return cls(
            inner=inner,
            kind=jnp.int32(Round.OPEN),
            rounds=none,
            steps=none,
            x=x,
            multipliers=rows,
            penalty=Penalty.first(gain=one, slopes=rows, violations=rows),
            report=Report.blank(constrained),
            best=Answer.unjudged(x, rows, violation=one * jnp.inf),
            repeats=none,
            run_off=x.zeros(),
            status=jnp.int32(Status.RUNNING),
        )

    def is_a(self, *kinds: Round) -> Array:
        return jnp.any(self.kind == jnp.array(kinds, jnp.int32))


class _End(NamedTuple):
    """Where a round ended.

    Attributes:
        x, value, verdict, has_moved: The method's outcome, with f itself as the value.
        violations, gaps: The rows' distances from their limits, and the same with complementarity.
        multipliers: The first-order estimates.
        slopes: How much each row changes when the variables change by their own sizes.
        unit: The round's metric.
        allowed: The violations that are only rounding.
        is_nearly_feasible: Whether the rows hold to half the digits, as descent alone can manage.
    """

    x: Vector
    value: Array
    verdict: Verdict
    has_moved: Array
    violations: Array
    gaps: Array
    multipliers: Array
    slopes: Array
    unit: Vector
    allowed: Array
    is_nearly_feasible: Array

    @property
    def is_met(self) -> Array:
        return jnp.all(abs(self.gaps) <= self.allowed)


def solve(constrained: Constrained, state: State) -> State:
    """Run rounds until there is a status, or the method pauses."""

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        before = carry[0]
        terms = _terms(constrained, before)
        inner, outcome = method.solve(_problem(constrained, before, terms), before.inner)
        state, is_paused = before._replace(inner=inner), outcome.status == Status.RUNNING.value
        end = _measured(constrained, state, terms, outcome)
        following = _after_the_round(constrained, state, end, wanted=~is_paused)
        return either(is_paused, state, following), is_paused

    def is_going(carry: tuple[State, Array]) -> Array:
        return (carry[0].status == Status.RUNNING.value) & ~carry[1]

    is_valid = jnp.all(is_ordered(constrained.lower, constrained.upper))
    status = first(
        (~(is_valid & constrained.problem.region.is_valid), Status.INVALID), otherwise=state.status
    )
    return loop(is_going, advance, (state._replace(status=status), jnp.bool_(False)))[0]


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
    exact = verdict.exact_terms(constrained, verdict.as_stored(constrained, state.report), weights)
    terms = select(state.is_a(Round.JUDGE, Round.ESCAPE), exact, augmented)
    return select(state.is_a(Round.OPEN), plain, terms)


def _problem(constrained: Constrained, state: State, terms: Terms) -> Problem:
    problem, begun = constrained.problem, state.steps
    steps = first(
        (state.is_a(Round.JUDGE), 0),
        (state.is_a(Round.ESCAPE), _ESCAPE_STEPS),
        otherwise=_ROUND_STEPS,
    )
    limits = problem.limits._replace(
        max_steps=begun + jnp.minimum(steps, problem.limits.max_steps - begun),
        max_gradients=jnp.where(state.is_a(Round.OPEN), 1, problem.limits.max_gradients),
    )
    objective, is_stored = constrained.objective(terms), state.is_a(Round.JUDGE)
    return replace(problem, objective=objective, limits=limits, is_stored=is_stored)


def _measured(constrained: Constrained, state: State, terms: Terms, outcome: Verdict) -> _End:
    x = state.inner.iterate.point.x
    value, rows, jacobian = linearized(constrained, x)
    unit = constrained.units(x, state.inner.iterate.stiffness, gain=state.penalty.level)
    linear = value, rows, jacobian
    allowed = tolerance.allowances(constrained, x, linear, unit=unit)[1]
    nearly = allowed + tolerance.left_by_descent(constrained, x, linear)
    violations, is_restoring = constrained.violations(rows), state.is_a(Round.RESTORE)
    multipliers = constrained.with_allowed_signs(terms.next_multipliers(x, rows))
    return _End(
        x=x,
        value=value,
        verdict=outcome,
        has_moved=state.inner.record.steps > state.steps,
        violations=violations,
        gaps=terms.gaps(rows, terms.multipliers_at(x)),
        multipliers=jnp.where(is_restoring, 0, multipliers),
        slopes=jacobian.norms(constrained.sizes(x)),
        unit=unit,
        allowed=allowed,
        is_nearly_feasible=jnp.all(abs(violations) <= nearly),
    )


def _after_the_round(constrained: Constrained, state: State, end: _End, *, wanted: Array) -> State:
    """Each kind of round has its own conclusion. Newton's method may then take over."""
    is_descent = state.is_a(Round.DESCEND) | (state.is_a(Round.ESCAPE) & end.has_moved)
    conclusions = {
        Round.OPEN: partial(_after_opening, constrained, state, end),
        Round.DESCEND: partial(_after_descending, constrained, state, end),
        Round.JUDGE: partial(_after_judging, constrained, state, end),
        Round.ESCAPE: partial(_after_a_fruitless_escape, state),
        Round.RESTORE: partial(_after_restoring, constrained, state, end),
    }
    kind = first((is_descent, Round.DESCEND), otherwise=state.kind)
    following = switch(kind, *(conclusions[each] for each in Round))
    is_accepted = is_descent & ~_has_diverged(state, end)
    is_near = state.penalty.size(end.violations) < _NEAR
    following = _with_newtons_steps(
        constrained, following, end, wanted=wanted & is_accepted & is_near
    )
    return _ready(constrained, following)


def _after_opening(constrained: Constrained, state: State, end: _End) -> State:
    problem, point, sizes = constrained.problem, state.inner.iterate.point, constrained.sizes(end.x)
    slope = abs(problem.projected_grad(point)).dot(sizes)
    # At a stationary start the slope is rounding error, and f itself is the only scale.
    gain = jnp.maximum(slope, problem.eps**0.25 * abs(point.value))
    opened = state._replace(
        kind=jnp.int32(Round.DESCEND),
        penalty=Penalty.first(gain=gain, slopes=end.slopes, violations=end.violations),
        status=first((~point.finite, Status.NONFINITE), otherwise=Status.RUNNING),
    )
    # A norm has no derivative at a start of zero, and its NaN spreads even if its row is slack.
    is_on_a_kink = jnp.isfinite(point.value) & ~point.finite & (state.rounds == 0)
    nudge = draws.like(jnp.uint32(0), end.x) * sizes * problem.eps**0.5
    nudged = state._replace(x=problem.region.clip(end.x + nudge))
    return either(is_on_a_kink & state.inner.record.has_steps_left(problem), nudged, opened)


def _has_diverged(state: State, end: _End) -> Array:
    """Whether the merit function has no lower bound at this penalty, or none near the rows."""
    return (end.verdict.status == Status.UNBOUNDED.value) | state.penalty.is_too_weak(end.gaps)


def _after_descending(constrained: Constrained, state: State, end: _End) -> State:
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
    unbounded = state._replace(x=end.x, status=jnp.int32(Status.UNBOUNDED))
    return either(is_unbounded, unbounded, either(_has_diverged(state, end), retried, accepted))


def _after_judging(constrained: Constrained, state: State, end: _End) -> State:
    problem, best = constrained.problem, state.best
    answer = verdict.judged(constrained, state.report, end.verdict, gain=state.penalty.base)
    error = verdict.error_in_f(constrained, state.report)
    tie = precision.rounding(problem, answer.value, precision.BARELY) + error
    is_lower = ~best.is_feasible | (answer.value < best.value - tie)
    has_higher_order = answer.certificate.order > best.certificate.order
    is_surer = has_higher_order & (answer.value <= best.value + tie)
    best = either(is_lower | is_surer, answer, best)
    repeats = state.repeats + (~is_lower).astype(jnp.int32)
    best = select(repeats >= _MOST_REPEATS, verdict.after_a_fruitless_search(best), best)
    # A flat point gets one round of rivals, as it would without constraints.
    is_final = best.success & (best.is_isolated | ~is_lower | (not problem.has_kicks))
    return state._replace(
        kind=first((is_lower, Round.ESCAPE), otherwise=Round.DESCEND),
        penalty=select(is_lower, state.penalty, state.penalty.raised()),
        best=best,
        repeats=repeats,
        status=_status_of(best, is_over=is_final | (repeats >= _MOST_REPEATS)),
    )


def _after_a_fruitless_escape(state: State) -> State:
    best = verdict.after_a_fruitless_search(state.best)
    return state._replace(best=best, status=_status_of(best, is_over=jnp.bool_(True)))


def _after_restoring(constrained: Constrained, state: State, end: _End) -> State:
    """A least violation is only local, so the start gets a turn before the rows are given up."""
    violation = jnp.linalg.norm(end.violations / state.penalty.scales)
    is_second_turn = jnp.isfinite(state.best.value)
    is_nearer = ~state.best.is_feasible & (violation < state.best.value)
    best = either(is_nearer, Answer.unjudged(end.x, end.multipliers, violation), state.best)
    failed = state._replace(
        x=constrained.x0, best=best, status=_status_of(best, is_over=is_second_turn)
    )
    restored = state._replace(
        kind=jnp.int32(Round.DESCEND),
        x=end.x,
        multipliers=end.multipliers,
        penalty=state.penalty.restored(end.violations),
    )
    is_met = end.is_nearly_feasible
    # Any point that is judged will be better than this one, but the rows are known to be feasible.
    witness = Answer.unjudged(end.x, end.multipliers, violation + jnp.inf)
    witness = witness._replace(is_feasible=jnp.bool_(True))
    restored = restored._replace(best=either(is_met & ~state.best.is_feasible, witness, state.best))
    return either(is_met | (end.verdict.status == Status.MAX_STEPS.value), restored, failed)


def _status_of(best: Answer, *, is_over: Array) -> Array:
    return first(
        (~is_over, Status.RUNNING),
        (best.success, Status.CONVERGED),
        (best.is_feasible, Status.PRECISION_LIMIT),
        otherwise=Status.INFEASIBLE,
    )


def _with_newtons_steps(
    constrained: Constrained, state: State, end: _End, *, wanted: Array
) -> State:
    """Together they count as one step. With none left, only the multipliers are fitted."""
    problem, record = constrained.problem, state.inner.record
    moves = record.has_steps_left(problem)
    guess = state.report._replace(
        x=end.x, multipliers=jnp.where(moves, end.multipliers, 0), unit=end.unit
    )
    budget = jnp.where(wanted, record.gradients_left(problem), 0)
    report, is_solved, steps = polish(constrained, guess, moves=moves, budget=budget)

    # Where Newton's method fails, as at a kink, the rounds themselves can still meet the rows.
    is_met = end.is_met & report.is_feasible
    is_due = (steps > 0) & (is_solved | is_met | (report.is_feasible & ~moves))
    work = Work(values=steps, gradients=steps, hessians=steps * constrained.is_dense)
    record = record.plus(work, stepped=is_due & report.x.differs(end.x))
    solved = state._replace(
        kind=jnp.int32(Round.JUDGE), x=report.x, multipliers=report.multipliers, report=report
    )
    return either(is_due, solved, state)._replace(inner=state.inner._replace(record=record))


def _ready(constrained: Constrained, state: State) -> State:
    """Start the method afresh for the next round, unless a budget has run out."""
    problem, inner = constrained.problem, state.inner
    record, rounds = inner.record, state.rounds + 1
    # A solve with no steps at all still descends once, for the metric in which it is judged.
    may_stand = state.is_a(Round.JUDGE) | (rounds == 1)
    is_spent = (record.gradients_left(problem) <= 0) | ~(record.has_steps_left(problem) | may_stand)
    status = first(
        (state.status != Status.RUNNING.value, state.status),
        ((is_spent | (rounds >= _MOST_ROUNDS)) & state.best.success, Status.CONVERGED),
        (is_spent, Status.MAX_STEPS),
        (rounds >= _MOST_ROUNDS, Status.PRECISION_LIMIT),
        otherwise=Status.RUNNING,
    )
    iterate = Iterate.at(problem, inner.iterate.point._replace(x=state.x))
    error = jnp.maximum(inner.iterate.error, verdict.error_in_f(constrained, state.report))
    is_on_a_solution = state.report.is_feasible & ~state.x.differs(state.report.x)
    inner = inner._replace(
        iterate=iterate._replace(error=jnp.where(is_on_a_solution, error, 0)),
        has_begun=jnp.bool_(False),
        may_shrink=(rounds == 1) & problem.options.shrink_start,
    )
    level = jnp.fmin(state.penalty.level, _highest_level(constrained, state))
    return state._replace(
        inner=inner,
        rounds=rounds,
        steps=record.steps,
        penalty=state.penalty._replace(level=level),
        status=status,
    )


def _highest_level(constrained: Constrained, state: State) -> Array:
    """Beyond it, rounding in the penalty would hide the slope of f, and any feasible point would
    pass for a solution. Until one has been found, meeting the rows comes first."""
    reach = (state.x / constrained.sizes(state.x)).largest()
    gain = jnp.where(state.best.is_feasible, abs(state.best.value) + state.penalty.base, jnp.inf)
    return gain / constrained.problem.eps**precision.BARELY / reach**2


def answer_of(state: State) -> Answer:
    """What to return: the best point if it is feasible or the least violation, or else the last."""
    has_ended_there = state.status == Status.INFEASIBLE.value
    is_kept = state.best.is_feasible & (state.status != Status.UNBOUNDED.value)
    x = select(state.status == Status.RUNNING.value, state.inner.iterate.point.x, state.x)
    last = Answer.unjudged(x, state.multipliers, state.best.value)
    return either(is_kept | has_ended_there, state.best, last)
