"""The examination of the incumbent: scan its rays in turn until one gives a candidate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import first, loop
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision, run_off
from ahom_jax.method.escape import rays, schedule
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.escape.scan import Ray, Scan, scan
from ahom_jax.method.problem import Problem, Start, Stream
from ahom_jax.method.record import Record

_DEEP_FALL = 100
"""An f that has fallen to this share of itself did not start on a plateau."""


class Findings(NamedTuple):
    """What the scans have shown of a point.

    Attributes:
        next_ray: The first that is still to be scanned.
        changes, lengths: For each ray, the real fall in f as a negative number and how far out it
            was, or else the first clear rise. Both are 0 where nothing was tried.
        error: The error in f.
    """

    next_ray: Array
    changes: Array
    lengths: Array
    error: Array

    @classmethod
    def none(cls, next_ray: Array, error: Array) -> "Findings":
        blank = jnp.zeros(schedule.COUNT, error.dtype)
        return cls(next_ray, changes=blank, lengths=blank, error=error)

    def fell(self, ray: int) -> Array:
        return self.changes[ray] < 0


class Candidate(NamedTuple):
    """A point to descend from, if one was `found`. It may be known to be below the incumbent."""

    x: Vector
    found: Array
    is_lower: Array


class Examination(NamedTuple):
    findings: Findings
    candidate: Candidate
    record: Record


def examine(
    problem: Problem,
    start: Start,
    incumbent: Incumbent,
    *,
    findings: Findings,
    record: Record,
    inward_end: Vector,
    descent_ended: Array,
    is_crawling: Array,
) -> Examination:
    """Go on from the next ray. Until descent has ended, only the shrunken start is tried.

    A descent that `is_crawling` was broken off for the rays that follow a valley.
    """
    point, model = incumbent.point, incumbent.model
    may_move = record.has_steps_left(problem)
    is_flat = (~model.spectrum.definite | incumbent.cubic.unsettled) & model.spectrum.finite
    has_run_off = is_flat & run_off.has_gone_far(problem, start, point.x, record)
    suspects_a_plateau = _may_have_started_on_a_plateau(start, point)
    may_have_stopped_high = descent_ended & _fell_little(start, point)
    may_shrink = may_move & (has_run_off | suspects_a_plateau | may_have_stopped_high)
    # Once x has run off, the lowest shrunken start is worth a try even if it is above x0.
    to_beat = jnp.where(suspects_a_plateau, start.value, point.value)
    to_beat = jnp.where(has_run_off, -precision.lowest_value(problem), to_beat)
    may_follow = may_move & (has_run_off | is_crawling) & run_off.follows_valleys(problem)
    has_a_tail = incumbent.far_out(problem, start).any()
    is_extreme = incumbent.on_a_tail(problem, start).any() | run_off.has_vanished(start, point.x)
    has_sunk_into_noise = is_extreme & incumbent.is_noisy(problem)
    has_met_a_wall = model.net_gain > precision.SPREAD * incumbent.error
    end_of_rays = first(
        (~descent_ended, schedule.SHRUNK + 1),
        (is_crawling, schedule.LEAP + 1),
        # Along such a wall each ray finds a little more, without end.
        (run_off.may_meet_a_wall(start, point) & has_met_a_wall, schedule.SHRUNK + 1),
        (_is_nondegenerate(problem, incumbent) & ~has_a_tail, schedule.CUBIC + 1),
        (~((is_flat | has_a_tail) & (may_move | (record.steps > 0))), schedule.VALLEY + 1),
        # Without kicks the rays on either side of x are still needed, to say if it ran off.
        (is_flat & may_move & ~has_sunk_into_noise & _has_rivals(problem), schedule.COUNT),
        otherwise=schedule.BACK + 1,
    )
    seed = problem.seed(record.steps, Stream.KICKS)

    def try_next_ray(last: Examination) -> Examination:
        index = schedule.tried_for(
            last.findings.next_ray, is_single=problem.is_single, may_follow=may_follow
        )
        error = last.findings.error
        is_shrunk = index == schedule.SHRUNK
        known = incumbent._replace(error=error)
        ray = rays.chosen_ray(rays.Context(problem, start, known, inward_end, index, seed))
        base = point._replace(value=jnp.where(is_shrunk, to_beat, point.value))
        budget = jnp.where(may_shrink | ~is_shrunk, last.record.gradients_left(problem), 0)
        scanned = scan(problem, base, model, ray, error=error, budget=budget)

        fell = scanned.fell & ~is_shrunk & ~schedule.only_measures(index)
        # Noise that has shown itself may be larger far away, so a fall there must be confirmed.
        is_doubtful = known.is_noisy(problem) & schedule.starts_a_rival(index)
        is_promising = jnp.where(
            is_shrunk,
            scanned.fell & (_shows_a_plateau(start, scanned) | has_run_off | ~suspects_a_plateau),
            _is_an_escape(problem, incumbent, index, scanned)
            | _is_a_rival(problem, index, ray, scanned),
        )
        # A variable that f ignores stays where the user put it.
        x = scanned.matters.map(jnp.where, scanned.point.x, point.x)
        return Examination(
            _with_scan(last.findings._replace(next_ray=index), scanned, point, fell=fell),
            Candidate(x, is_promising & may_move & x.differs(point.x), fell & ~is_doubtful),
            last.record.plus(Work(values=scanned.samples, gradients=scanned.samples)),
        )

    def is_going(now: Examination) -> Array:
        return (now.findings.next_ray < end_of_rays) & ~now.candidate.found

    none = Candidate(point.x, found=jnp.bool_(False), is_lower=jnp.bool_(False))
    return loop(is_going, try_next_ray, Examination(findings, none, record))


def _is_nondegenerate(problem: Problem, incumbent: Incumbent) -> Array:
    """Whether the model alone shows a nondegenerate minimum, so the cubic ray will do."""
    model = incumbent.model
    is_stationary = (model.net_gain <= incumbent.error) & problem.default_tol
    if problem.has_absolute_tol:
        is_stationary |= problem.meets_gradient_tol(incumbent.point)
    is_curved = model.spectrum.definite & ~incumbent.cubic.weak
    return is_stationary & is_curved & problem.objective.exact


def _has_escapes(problem: Problem) -> bool:
    return problem.options.escape and problem.options.probe


def _has_rivals(problem: Problem) -> Any:
    """A point that was only rounded has met them already."""
    return problem.has_kicks and (problem.is_rounded is False or ~problem.is_rounded)


def _is_an_escape(problem: Problem, incumbent: Incumbent, index: Array, scanned: Scan) -> Array:
    """Whether the scan found a fall that this method follows. The published one follows none."""
    value, gain = incumbent.point.value, incumbent.model.net_gain
    is_stagnant = precision.is_stagnant(problem, value, fall=value - scanned.point.value, gain=gain)
    is_allowed = _has_escapes(problem) or (
        not problem.is_published and schedule.is_second_order(index)
    )
    return scanned.fell & ~is_stagnant & is_allowed & ~schedule.only_measures(index)


def _is_a_rival(problem: Problem, index: Array, ray: Ray, scanned: Scan) -> Array:
    """A kick along which f never rose by the set amount has found only a straight symmetry."""
    has_landed = (scanned.near > 0) & (scanned.is_bracketed | ~ray.seeks_rise)
    return schedule.starts_a_rival(index) & has_landed & _has_rivals(problem)


def _fell_little(start: Start, point: Point) -> Array:
    return (abs(point.value) > abs(start.value) / _DEEP_FALL) | (point.value < 0)


def _may_have_started_on_a_plateau(start: Start, point: Point) -> Array:
    """Whether descent leaves room for that: f has not fallen far, and the slope toward the origin
    was too gentle to account for its fall."""
    fall = start.value - point.value
    is_gentle = start.radial_slope <= jnp.maximum(2 * fall, abs(start.value))
    return _fell_little(start, point) & is_gentle


def _shows_a_plateau(start: Start, scanned: Scan) -> Array:
    """Whether f is lower at the shrunken start than the tangent at x0 predicts."""
    return start.value - scanned.point.value > (1 - scanned.near) * start.radial_slope


def _with_scan(findings: Findings, scanned: Scan, point: Point, *, fell: Array) -> Findings:
    """The shrunken start's ray does not pass through the point, so it says nothing of it."""
    index = findings.next_ray
    is_this = (jnp.arange(schedule.COUNT, dtype=jnp.int32) == index) & (index != schedule.SHRUNK)
    change = jnp.where(fell, scanned.point.value - point.value, abs(scanned.change))
    return Findings(
        next_ray=index + 1,
        changes=jnp.where(is_this, change, findings.changes),
        lengths=jnp.where(is_this, jnp.where(fell, scanned.near, scanned.far), findings.lengths),
        error=jnp.where(schedule.measures_the_error(index), scanned.error, findings.error),
    )
