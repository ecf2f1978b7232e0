"""The solve: descend, keep the lower point, probe it and examine it, while there is a candidate."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import either, loop, select, when
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision, rounding, run_off
from ahom_jax.method.descent.descend import Descent, descend
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.method.descent.model import Model
from ahom_jax.method.escape import rivals, schedule
from ahom_jax.method.escape.cone import Lowest, lowest_curvature
from ahom_jax.method.escape.examine import Candidate, Findings, examine
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.escape.probe import Cubic, probe
from ahom_jax.method.paper import published
from ahom_jax.method.problem import Problem, Start, Stream
from ahom_jax.method.record import Record
from ahom_jax.method.rounding import Rounding
from ahom_jax.method.verdict.status import Verdict, is_isolated, is_out_of_gradients, judge


class State(NamedTuple):
    """All that a solve starts from, or goes on from after a pause.

    Attributes:
        start, iterate, record: As named. Only x is known of the point until it `has_begun`.
        may_shrink: Whether a shrunken start is still to be considered.
        rounding: How far the return to narrower dtypes has got, if there is to be one.
    """

    start: Start
    iterate: Iterate
    record: Record
    has_begun: Array
    may_shrink: Array
    rounding: Rounding | None


class _Search(NamedTuple):
    """What one round leaves for the next.

    Attributes:
        start, may_shrink, rounding: As in a `State`.
        best: The descent that found the incumbent, with the record of the whole solve.
        cubic, lowest: The directions that were probed there.
        findings: What the scans have shown of it.
        candidate: Where the next descent begins.
        is_first: Whether that candidate is the caller's own point.
        is_rounding, is_going_on: Whether it is the incumbent, rounded or after a look around.
    """

    start: Start
    may_shrink: Array
    rounding: Rounding | None
    best: Descent
    cubic: Cubic
    lowest: Lowest
    findings: Findings
    candidate: Candidate
    is_first: Array
    is_rounding: Array
    is_going_on: Array

    @property
    def incumbent(self) -> Incumbent:
        point, model = self.best.iterate.point, self.best.model
        return Incumbent(point, model, self.cubic, self.lowest, self.findings.error)

    @property
    def last_ray(self) -> Array:
        """The one that gave the candidate."""
        return self.findings.next_ray - 1


class _Attempt(NamedTuple):
    """A descent from a candidate, the ray that gave that, and whether it ended in a tie."""

    descent: Descent
    ray: Array
    is_tied: Array


def solve(problem: Problem, state: State) -> tuple[State, Verdict]:
    def advance(search: _Search) -> _Search:
        now = rounding.in_phase(problem, search.rounding)
        search, attempt = _descend_from_the_candidate(now, state, search)
        search = _keep_the_lower_point(now, search, attempt)
        best = search.best
        ended = best.ended & ~is_out_of_gradients(now, best)
        is_crawling = ended & run_off.is_due_a_look(now, search.start, best.iterate, best.record)
        search = _probe(now, search, wanted=ended & attempt.descent.leads & ~is_crawling)
        search = _examine(now, search, attempt, descent_ended=ended, is_crawling=is_crawling)
        return _round_if_it_is_over(problem, search, attempt)

    def is_going(search: _Search) -> Array:
        has_budget = search.best.record.gradients_left(problem) > 0
        return search.candidate.found & (has_budget | search.is_first | search.is_rounding)

    end = loop(is_going, advance, _unbegun(problem, state))
    last = problem if end.rounding is None else replace(problem, is_stored=True)
    verdict, work = judge(last, end.start, end.best, end.incumbent, end.findings)
    if end.rounding:
        verdict = verdict._replace(is_isolated=verdict.is_isolated & end.rounding.is_isolated)
    paused = State(
        start=end.start,
        iterate=end.best.iterate,
        record=end.best.record.plus(work),
        has_begun=jnp.bool_(True),
        may_shrink=end.may_shrink,
        rounding=end.rounding,
    )
    return paused, verdict


def _unbegun(problem: Problem, state: State) -> _Search:
    x, no, zero = state.iterate.point.x, jnp.bool_(False), state.iterate.sigma * 0
    model, none = Model.blank(problem, x), jnp.int32(0)
    return _Search(
        start=state.start,
        may_shrink=state.may_shrink,
        rounding=state.rounding,
        best=Descent(state.iterate, model, state.record, ended=no, leads=no, tries=none),
        cubic=Cubic.blank(x),
        lowest=Lowest(x.zeros(), zero),
        findings=Findings.none(next_ray=none, error=zero),
        candidate=Candidate(x, found=problem.region.is_valid, is_lower=no),
        is_first=jnp.bool_(True),
        is_rounding=no,
        is_going_on=no,
    )


def _descend_from_the_candidate(
    problem: Problem, state: State, search: _Search
) -> tuple[_Search, _Attempt]:
    """That is at first the caller's own point, and later an escape or a rival."""
    is_resumed = search.is_first & state.has_begun
    is_new_start = search.is_first & ~state.has_begun
    point = select(is_resumed, state.iterate.point, problem.at(search.candidate.x))
    here = Start(point.x, point.value, point.grad.dot(point.x), search.start.is_x0)
    start = select(is_new_start, here, search.start)
    callers = state.iterate._replace(point=point)
    iterate = select(search.is_first, callers, Iterate.at(problem, point))
    has_leapt = (search.last_ray == schedule.LEAP) & ~search.is_going_on
    look_at = run_off.next_look(search.best.record.steps, has_leapt=has_leapt)
    iterate = iterate._replace(
        look_at=jnp.where(is_resumed, iterate.look_at, look_at),
        has_drifted=search.best.iterate.has_drifted,
    )

    has_escaped = search.candidate.is_lower & (point.value < search.best.iterate.point.value)
    takes_over = has_escaped | search.is_going_on
    tries = rivals.tries(problem, search.last_ray, search.best.record.steps)
    if search.rounding:
        takes_over |= search.is_rounding & rounding.will_do(start, point, search.rounding.tried)
        tries = jnp.where(search.is_rounding, 0, tries)
        # Descent has failed to gain more, so it goes on only if a tolerance is no longer met.
        idle = 1 if problem.has_absolute_tol else problem.curvature.patience
        settled = iterate._replace(idle=jnp.int32(idle), error=search.best.iterate.error)
        iterate = select(search.is_rounding, settled, iterate)
    work = Work(values=~is_resumed, gradients=~is_resumed, escapes=_counts_as_an_escape(search))
    record = search.best.record.plus(work, stepped=has_escaped).with_row(
        problem, point, sigma=iterate.sigma, wanted=takes_over | is_new_start, moved=has_escaped
    )
    unbegun = Descent(
        iterate,
        # The budget may end before there is a new model, and the verdict still looks for tails.
        Model.blank(problem, point.x)._replace(stiffness=search.best.model.stiffness),
        record,
        ended=jnp.bool_(False),
        leads=search.is_first | takes_over,
        tries=tries,
    )
    contest = rivals.Challenge.from_ray(problem, start, search.incumbent, search.last_ray)
    method = published.descend if problem.is_published else descend
    descent = method(problem, start, unbegun, contest)
    attempt = _Attempt(descent, search.last_ray, is_tied=contest.is_level(descent.iterate.point))
    return search._replace(start=start), attempt


def _counts_as_an_escape(search: _Search) -> Array:
    """A fall along the gradient does so only from beside a degenerate point."""
    ray = search.last_ray
    is_plain_descent = schedule.follows_the_gradient(ray) & ~search.cubic.weak
    is_incumbent = search.is_first | search.is_rounding | search.is_going_on
    return ~is_incumbent & (ray != schedule.SHRUNK) & ~is_plain_descent


def _keep_the_lower_point(problem: Problem, search: _Search, attempt: _Attempt) -> _Search:
    """A descent that leads is the new incumbent. Of any other, only the work is kept."""
    descent = attempt.descent
    won, counts = descent.leads, descent.record.counts
    escapes = jnp.where(won, counts.escapes, search.best.record.counts.escapes)
    record = descent.record._replace(counts=counts._replace(escapes=escapes))
    best = either(won, descent._replace(record=record), search.best._replace(record=record))

    # An adapter's update has no later chance to try a shrunken start, but a pause has.
    is_last_chance = (record.steps >= problem.limits.pause_steps) & problem.is_update
    is_crawling = run_off.is_due_a_look(problem, search.start, best.iterate, record)
    has_ended = best.ended & ~is_crawling
    shrinks_now = search.may_shrink & (has_ended | is_last_chance)
    first_ray = jnp.where(shrinks_now, schedule.SHRUNK, schedule.SHRUNK + 1).astype(jnp.int32)
    point = best.iterate.point
    least_error = precision.rounding(problem, point.value)
    least_error += precision.storage_error(problem, point, best.model.spectrum)
    fall = search.best.iterate.point.value - point.value
    least_error = jnp.maximum(least_error, precision.remembered(search.findings.error, fall))
    afresh = Findings.none(first_ray, error=jnp.maximum(best.iterate.error, least_error))
    after_a_tie = schedule.after_a_tie(attempt.ray)
    next_ray = jnp.where(attempt.is_tied, after_a_tie, search.findings.next_ray)
    return search._replace(
        best=best,
        findings=select(won, afresh, search.findings._replace(next_ray=next_ray)),
        may_shrink=search.may_shrink & ~shrinks_now,
        is_first=jnp.bool_(False),
    )


def _probe(problem: Problem, search: _Search, *, wanted: Array) -> _Search:
    """Find the directions of the cubic term and of the lowest curvature, once for each point."""
    point, model, steps = search.best.iterate.point, search.best.model, search.best.record.steps

    def look(_: tuple) -> tuple[Cubic, Lowest, Array]:
        cubic, work = probe(problem, point, model, problem.seed(steps, Stream.ATN))
        lowest = lowest_curvature(problem, point, model, problem.seed(steps, Stream.CONE))
        return cubic, lowest, work.products

    known = search.cubic, search.lowest, jnp.int32(0)
    cubic, lowest, products = when(wanted, look, known)
    best = search.best._replace(record=search.best.record.plus(Work(products=products)))
    return search._replace(best=best, cubic=cubic, lowest=lowest)


def _examine(
    problem: Problem,
    search: _Search,
    attempt: _Attempt,
    *,
    descent_ended: Array,
    is_crawling: Array,
) -> _Search:
    end, x = attempt.descent.iterate.point.x, search.best.iterate.point.x
    findings, candidate, record = examine(
        problem,
        search.start,
        search.incumbent,
        findings=search.findings,
        record=search.best.record,
        inward_end=select(attempt.ray == schedule.NEAR_INWARD, end, x),
        descent_ended=descent_ended,
        is_crawling=is_crawling,
    )
    best = search.best._replace(record=record)
    is_going_on = is_crawling & ~candidate.found
    candidate = select(is_going_on, Candidate(x, is_going_on, is_lower=jnp.bool_(False)), candidate)
    return search._replace(
        best=best, findings=findings, candidate=candidate, is_going_on=is_going_on
    )


def _round_if_it_is_over(problem: Problem, search: _Search, attempt: _Attempt) -> _Search:
    """When the unrounded search has ended, and not only paused, its point is the last candidate."""
    if search.rounding is None:
        return search
    best, (tried, was_isolated) = search.best, search.rounding
    point = best.iterate.point
    is_spent = is_out_of_gradients(rounding.in_phase(problem, search.rounding), best)
    has_failed = ~point.finite | precision.is_unbounded(problem, search.start, point)
    is_over = is_spent | (~search.candidate.found & (best.ended | has_failed))
    x = rounding.rounded(problem, search.start, point.x, way=tried + 1)
    # The gradient that was kept back is spent even on an exact point, so that the budget runs out.
    is_needed = x.differs(point.x) | (is_spent & (best.record.gradients_left(problem) > 0))
    is_due = (tried == 0) & is_over & is_needed & jnp.isfinite(point.value)
    is_due |= search.is_rounding & ~attempt.descent.leads
    return search._replace(
        candidate=select(is_due, Candidate(x, is_due, is_lower=jnp.bool_(False)), search.candidate),
        may_shrink=search.may_shrink & ~is_due,
        rounding=Rounding(
            tried=tried + is_due.astype(jnp.int32),
            is_isolated=jnp.where(tried == 0, is_isolated(problem, search.incumbent), was_isolated),
        ),
        is_rounding=is_due,
    )
