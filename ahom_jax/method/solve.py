"""The solve: descend, keep the lower point, probe it and examine it, while there is a candidate."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import either, loop, select, when
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision, rounding, run_off
from ahom_jax.method.descent.descend import Descent, descend
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.method.descent.model import Model
from ahom_jax.method.escape import rivals
from ahom_jax.method.escape.cone import Lowest, lowest_curvature
from ahom_jax.method.escape.examine import Candidate, Findings, Origin, examine
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.escape.probe import Cubic, probe
from ahom_jax.method.escape.situation import Situation, needs_eigenpairs
from ahom_jax.method.escape.table import Kind, Ray, is_of, is_of_degree
from ahom_jax.method.paper import published
from ahom_jax.method.problem import Problem, Start, Stream
from ahom_jax.method.record import Record
from ahom_jax.method.rounding import Rounding
from ahom_jax.method.verdict.direction import way_to_infinity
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
    """What one pass leaves for the next.

    Attributes:
        start, may_shrink, rounding: As in a `State`.
        best: The descent that found the incumbent, with the record of the whole solve.
        cubic, lowest: The directions that were probed there.
        findings: What the scans have shown of it.
        candidate: Where the next descent begins.
    """

    start: Start
    may_shrink: Array
    rounding: Rounding | None
    best: Descent
    cubic: Cubic
    lowest: Lowest
    findings: Findings
    candidate: Candidate

    @property
    def incumbent(self) -> Incumbent:
        point, model = self.best.iterate.point, self.best.model
        return Incumbent(point, model, self.cubic, self.lowest, self.findings.error)

    @property
    def last_ray(self) -> Array:
        """The number of the one that gave the candidate, if one did."""
        return self.findings.next_ray - 1


def solve(problem: Problem, state: State) -> tuple[State, Verdict]:
    def advance(search: _Search) -> _Search:
        now = rounding.in_phase(problem, search.rounding)
        search, descent = _descend_from_the_candidate(now, state, search)
        must_round_again = search.candidate.is_from(Origin.ROUNDING) & ~descent.leads
        search = _keep_the_lower_point(now, search, descent)
        best = search.best
        has_ended = best.ended & ~is_out_of_gradients(now, best)
        is_interrupted = has_ended & run_off.is_due_a_check(
            now, search.start, best.iterate, best.record
        )
        search = _probe(now, search, wanted=has_ended & descent.leads & ~is_interrupted)
        search = _examine(now, search, descent, has_ended=has_ended, is_interrupted=is_interrupted)
        if search.rounding:
            way, x = _way_to_infinity(now, search), search.best.iterate.point.x
            search = search._replace(rounding=search.rounding.with_run_off(way, search.start, x))
        return _round_if_it_is_over(problem, search, again=must_round_again)

    def is_going(search: _Search) -> Array:
        candidate, has_budget = search.candidate, search.best.record.gradients_left(problem) > 0
        needs_no_budget = candidate.is_from(Origin.CALLER) | candidate.is_from(Origin.ROUNDING)
        return (candidate.exists & has_budget) | needs_no_budget

    end = loop(is_going, advance, _unbegun(problem, state))
    last = problem if end.rounding is None else replace(problem, is_stored=True)
    way = end.rounding.run_off if end.rounding else _way_to_infinity(problem, end)
    verdict, work = judge(last, end.start, end.best, end.incumbent, end.findings, by_the_rays=way)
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
    x, no, zero = state.iterate.point.x, jnp.bool_(False), jnp.zeros_like(state.iterate.sigma)
    model, none = Model.blank(problem, x), jnp.int32(0)
    return _Search(
        start=state.start,
        may_shrink=state.may_shrink,
        rounding=state.rounding,
        best=Descent(state.iterate, model, state.record, ended=no, leads=no, tries=none),
        cubic=Cubic.blank(x),
        lowest=Lowest(x.zeros(), zero),
        findings=Findings.none(next_ray=none, error=zero),
        candidate=Candidate.at(x, Origin.CALLER, only_if=problem.region.is_valid),
    )


def _descend_from_the_candidate(
    problem: Problem, state: State, search: _Search
) -> tuple[_Search, Descent]:
    """That is at first the caller's own point, and later an escape or a rival."""
    candidate, best = search.candidate, search.best
    is_callers = candidate.is_from(Origin.CALLER)
    is_resumed, is_new_start = is_callers & state.has_begun, is_callers & ~state.has_begun
    point = select(is_resumed, state.iterate.point, problem.at(candidate.x))
    origin = point.x if problem.origin is None else problem.origin
    here = Start(origin, point.value, point.grad.dot(point.x), search.start.is_x0)
    start = select(is_new_start, here, search.start)
    iterate = select(is_callers, state.iterate._replace(point=point), Iterate.at(problem, point))
    iterate = iterate._replace(
        check_at=jnp.where(is_resumed, iterate.check_at, run_off.next_check(best.record.steps)),
        has_drifted=best.iterate.has_drifted,
    )

    has_escaped = candidate.is_from(Origin.FALL) & (point.value < best.iterate.point.value)
    takes_over = has_escaped | candidate.is_from(Origin.INTERRUPTED)
    tries = jnp.where(
        candidate.is_from_a_ray, rivals.tries(problem, search.last_ray, best.record.steps), 0
    )
    if search.rounding:
        is_rounded = candidate.is_from(Origin.ROUNDING)
        takes_over |= is_rounded & rounding.will_do(start, point, search.rounding.tried)
        # Descent has failed to gain more, so it goes on only if a tolerance is no longer met.
        idle = 1 if problem.has_absolute_tol else problem.curvature.tuning.patience
        # The error where descent ended says nothing of x0, and may be so large as to excuse all.
        error = jnp.where(search.rounding.tried == rounding.START, 0, best.iterate.error)
        settled = iterate._replace(idle=jnp.int32(idle), error=error)
        iterate = select(is_rounded, settled, iterate)
    work = Work(values=~is_resumed, gradients=~is_resumed, escapes=_counts_as_an_escape(search))
    record = best.record.plus(work, stepped=has_escaped).with_row(
        problem, point, sigma=iterate.sigma, wanted=takes_over | is_new_start, moved=has_escaped
    )
    unbegun = Descent(
        iterate,
        # The budget may end before there is a new model, and the verdict still looks for tails.
        Model.blank(problem, point.x)._replace(stiffness=best.model.stiffness),
        record,
        ended=jnp.bool_(False),
        leads=is_callers | takes_over,
        tries=tries,
    )
    is_a_kick = candidate.is_from_a_ray & is_of(search.last_ray, Kind.KICK)
    contest = rivals.Challenge(problem, search.incumbent, tie=candidate.tie, is_a_kick=is_a_kick)
    method = published.descend if problem.is_published else descend
    return search._replace(start=start), method(problem, start, unbegun, contest)


def _counts_as_an_escape(search: _Search) -> Array:
    """A fall along the gradient does so only from beside a degenerate point."""
    is_plain_descent = is_of_degree(search.last_ray, 1) & ~search.cubic.weak
    return (
        search.candidate.is_from_a_ray & ~is_of(search.last_ray, Kind.RESTART) & ~is_plain_descent
    )


def _keep_the_lower_point(problem: Problem, search: _Search, descent: Descent) -> _Search:
    """A descent that leads is the new incumbent. Of any other, only the work is kept."""
    won, counts = descent.leads, descent.record.counts
    escapes = jnp.where(won, counts.escapes, search.best.record.counts.escapes)
    record = descent.record._replace(counts=counts._replace(escapes=escapes))
    is_credited = won & search.candidate.is_from_a_ray
    record = record.with_ray(search.last_ray, before=search.best.record, wanted=is_credited)
    best = either(won, descent._replace(record=record), search.best._replace(record=record))

    # An adapter's update has no later chance to try a shrunken start, but a pause has.
    is_last_chance = (record.steps >= problem.limits.pause_steps) & problem.is_update
    has_ended = best.ended & ~run_off.is_due_a_check(problem, search.start, best.iterate, record)
    shrinks_now = search.may_shrink & (has_ended | is_last_chance)
    first_ray = Ray.SHRUNK.number + (~shrinks_now).astype(jnp.int32)
    point = best.iterate.point
    least_error = precision.rounding(problem, point.value)
    least_error += precision.storage_error(problem, point, best.model.spectrum)
    afresh = Findings.none(first_ray, error=jnp.maximum(best.iterate.error, least_error))
    return search._replace(
        best=best,
        findings=select(won, afresh, search.findings),
        may_shrink=search.may_shrink & ~shrinks_now,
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
    problem: Problem, search: _Search, last: Descent, *, has_ended: Array, is_interrupted: Array
) -> _Search:
    is_wanted = is_interrupted | (
        has_ended & needs_eigenpairs(problem, search.start, search.incumbent)
    )
    model = search.best.model.with_eigenpairs(is_wanted)
    incumbent = search.incumbent._replace(model=model)
    now = Situation(
        problem,
        search.start,
        incumbent,
        search.best.record,
        has_ended=has_ended,
        is_interrupted=is_interrupted,
    )
    findings, candidate, record = examine(now, search.findings, rivals_end=last.iterate.point.x)
    going_on = Candidate.at(incumbent.point.x, Origin.INTERRUPTED, only_if=is_interrupted)
    return search._replace(
        best=search.best._replace(model=model, record=record),
        findings=findings,
        candidate=select(candidate.exists, candidate, going_on),
    )


def _way_to_infinity(problem: Problem, search: _Search) -> Vector:
    return way_to_infinity(problem, search.start, search.incumbent, search.findings)


def _round_if_it_is_over(problem: Problem, search: _Search, *, again: Array) -> _Search:
    """When the unrounded search has ended, and not only paused, its point is the last candidate."""
    if search.rounding is None:
        return search
    best, (tried, was_isolated, _) = search.best, search.rounding
    point = best.iterate.point
    is_spent = is_out_of_gradients(rounding.in_phase(problem, search.rounding), best)
    has_failed = ~point.finite | precision.is_unbounded(problem, search.start, point)
    is_over = is_spent | (~search.candidate.exists & (best.ended | has_failed))
    x = rounding.rounded(problem, search.start, point.x, way=tried + 1)
    # The gradient that was kept back is spent even on an exact point, so that the budget runs out.
    is_needed = x.differs(point.x) | (is_spent & (best.record.gradients_left(problem) > 0))
    is_due = (tried == 0) & is_over & is_needed & jnp.isfinite(point.value)
    is_due |= again
    return search._replace(
        candidate=select(is_due, Candidate.at(x, Origin.ROUNDING), search.candidate),
        may_shrink=search.may_shrink & ~is_due,
        rounding=search.rounding._replace(
            tried=tried + is_due.astype(jnp.int32),
            is_isolated=jnp.where(tried == 0, is_isolated(problem, search.incumbent), was_isolated),
        ),
    )
