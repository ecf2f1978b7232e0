"""The solve: descend, keep the lower point, probe it and examine it, while there is a candidate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import either, loop, select, when
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision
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
from ahom_jax.method.verdict.status import Verdict, is_out_of_gradients, judge


class State(NamedTuple):
    """All that a solve starts from, or goes on from after a pause.

    Attributes:
        start, iterate, record: As named. Only x is known of the point until it `has_begun`.
        may_shrink: Whether a shrunken start is still to be considered.
    """

    start: Start
    iterate: Iterate
    record: Record
    has_begun: Array
    may_shrink: Array


class _Search(NamedTuple):
    """What one round leaves for the next.

    Attributes:
        start, may_shrink: As in a `State`.
        best: The descent that found the incumbent, with the record of the whole solve.
        cubic, lowest: The directions that were probed there.
        findings: What the scans have shown of it.
        candidate: Where the next descent begins.
        is_first: Whether that candidate is the caller's own point.
    """

    start: Start
    may_shrink: Array
    best: Descent
    cubic: Cubic
    lowest: Lowest
    findings: Findings
    candidate: Candidate
    is_first: Array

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
        search, attempt = _descend_from_the_candidate(problem, state, search)
        search = _keep_the_lower_point(problem, search, attempt)
        ended = search.best.ended & ~is_out_of_gradients(problem, search.best)
        search = _probe(problem, search, wanted=ended & attempt.descent.leads)
        return _examine(problem, search, attempt, descent_ended=ended)

    def is_going(search: _Search) -> Array:
        has_budget = search.best.record.gradients_left(problem) > 0
        return search.candidate.found & (has_budget | search.is_first)

    end = loop(is_going, advance, _unbegun(problem, state))
    verdict, work = judge(problem, end.start, end.best, end.incumbent, end.findings)
    record = end.best.record.plus(work)
    return State(end.start, end.best.iterate, record, jnp.bool_(True), end.may_shrink), verdict


def _unbegun(problem: Problem, state: State) -> _Search:
    x, no, zero = state.iterate.point.x, jnp.bool_(False), state.iterate.sigma * 0
    model, none = Model.blank(problem, x), jnp.int32(0)
    return _Search(
        start=state.start,
        may_shrink=state.may_shrink,
        best=Descent(state.iterate, model, state.record, ended=no, leads=no, tries=none),
        cubic=Cubic.blank(x),
        lowest=Lowest(x.zeros(), zero),
        findings=Findings.none(next_ray=none, error=zero),
        candidate=Candidate(x, found=problem.region.is_valid, is_lower=no),
        is_first=jnp.bool_(True),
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

    has_escaped = search.candidate.is_lower & (point.value < search.best.iterate.point.value)
    work = Work(values=~is_resumed, gradients=~is_resumed, escapes=_counts_as_an_escape(search))
    record = search.best.record.plus(work, stepped=has_escaped).with_row(
        problem, point, sigma=iterate.sigma, wanted=has_escaped | is_new_start, moved=has_escaped
    )
    unbegun = Descent(
        iterate,
        Model.blank(problem, point.x),
        record,
        ended=jnp.bool_(False),
        leads=search.is_first | has_escaped,
        tries=rivals.tries(problem, search.last_ray, record.steps),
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
    return ~search.is_first & (ray != schedule.SHRUNK) & ~is_plain_descent


def _keep_the_lower_point(problem: Problem, search: _Search, attempt: _Attempt) -> _Search:
    """A descent that leads is the new incumbent. Of any other, only the work is kept."""
    descent = attempt.descent
    won, counts = descent.leads, descent.record.counts
    escapes = jnp.where(won, counts.escapes, search.best.record.counts.escapes)
    record = descent.record._replace(counts=counts._replace(escapes=escapes))
    best = either(won, descent._replace(record=record), search.best._replace(record=record))

    # An adapter's update has no later chance to try a shrunken start, but a pause has.
    is_last_chance = (record.steps >= problem.limits.pause_steps) & problem.is_update
    shrinks_now = search.may_shrink & (best.ended | is_last_chance)
    first_ray = jnp.where(shrinks_now, schedule.SHRUNK, schedule.CUBIC).astype(jnp.int32)
    rounding = precision.rounding(problem, best.iterate.point.value)
    afresh = Findings.none(first_ray, error=jnp.maximum(best.iterate.error, rounding))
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
    problem: Problem, search: _Search, attempt: _Attempt, *, descent_ended: Array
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
    )
    best = search.best._replace(record=record)
    return search._replace(best=best, findings=findings, candidate=candidate)
