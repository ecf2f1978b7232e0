"""The solve: descend, keep the lower point, examine it, and go on while that gives a new start."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import either, first, loop, select, when
from ahom_jax.core.objective import Point
from ahom_jax.curvature.interface import Work
from ahom_jax.method import certificate, precision, published, rays
from ahom_jax.method.cone import lowest_curvature
from ahom_jax.method.descend import TIED, Descent, descend
from ahom_jax.method.examine import Findings, Lead, examine
from ahom_jax.method.model import Model
from ahom_jax.method.probe import Cubic, probe
from ahom_jax.method.problem import Origin, Problem
from ahom_jax.method.rays import Place
from ahom_jax.method.step import Course
from ahom_jax.method.tally import Tally
from ahom_jax.result import Certificate, Status

_KICK_STEPS = 2
"""One undoes the kick in the stiff terms, and then a model sees the rest."""
_SHRUNK_STEPS = 20
"""The least for a shrunken start, and what a kick gets where there are no secant steps."""


class State(NamedTuple):
    """All that a solve starts from, or goes on from after a pause.

    Attributes:
        origin, course, tally: As named. Only x is known of the point until it has `begun`.
        shrinks: Whether a shrunken start is still to be considered.
    """

    origin: Origin
    course: Course
    tally: Tally
    begun: Array
    shrinks: Array


class Outcome(NamedTuple):
    """`isolated` says if the point is near a minimiser that moves smoothly with the data."""

    state: State
    status: Array
    certificate: Certificate
    isolated: Array


class _Round(NamedTuple):
    """The best point and what is known of it. The `opening` descent is the caller's own."""

    origin: Origin
    best: Descent
    cubic: Cubic
    bend: tuple
    findings: Findings
    lead: Lead
    opening: Array
    shrinks: Array

    def place(self) -> Place:
        point, model = self.best.course.point, self.best.model
        return Place(point, model, self.cubic, self.bend, self.findings.noise, point.x.zeros())


def solve(problem: Problem, state: State) -> Outcome:
    run = published.descend if problem.published else descend

    def attempt(last: _Round) -> _Round:
        origin, start = _set_out(problem, state, last)
        k = last.findings.next_ray - 1
        end = run(problem, origin, start, partial(_race, problem, origin, last.place(), k))
        won, tally = end.ahead, end.tally
        escapes = jnp.where(won, tally.counts.escapes, last.best.tally.counts.escapes)
        tally = tally._replace(counts=tally.counts._replace(escapes=escapes))
        best = either(won, end._replace(tally=tally), last.best._replace(tally=tally))
        point, model = best.course.point, best.model
        ended = best.ended & ~_is_spent(problem, best)

        def look(_: tuple) -> tuple:
            cubic, work = probe(problem, point, model, problem.seed(tally.steps, 1))
            bend = lowest_curvature(problem, point, model, problem.seed(tally.steps, 4))
            return cubic, bend, work.products

        cubic, bend, products = when(won & ended, look, (last.cubic, last.bend, jnp.int32(0)))
        noise = jnp.maximum(best.course.noise, precision.rounding(problem, point.value))
        # An adapter's update has no later chance to try a shrunken start, but a pause has.
        leaving = (tally.steps >= problem.limits.pause_steps) & problem.updates
        shrinks = last.shrinks & (best.ended | leaving)
        anew = Findings.none(jnp.where(shrinks, rays.SHRUNK, rays.CUBIC).astype(jnp.int32), noise)
        following = jnp.where(end.tries == TIED, rays.after_tie(k), k + 1)
        findings = select(won, anew, last.findings._replace(next_ray=following))
        inward = select(k == rays.FARTHER - 1, end.course.point.x, point.x) - point.x
        place = Place(point, model, cubic, bend, findings.noise, inward)
        tally = tally.plus(Work(products=products))
        findings, lead, tally = examine(problem, origin, place, findings, tally, ended)
        best, shrinks = best._replace(tally=tally), last.shrinks & ~shrinks
        return _Round(origin, best, cubic, bend, findings, lead, jnp.bool_(False), shrinks)

    def going(now: _Round) -> Array:
        return now.lead.found & ((now.best.tally.gradients_left(problem) > 0) | now.opening)

    x, no, zero = state.course.point.x, jnp.bool_(False), state.course.sigma * 0
    blank = Descent(state.course, state.tally, Model.blank(problem, x), no, no, jnp.int32(0))
    start = _Round(
        state.origin, blank, Cubic.blank(x), (x.zeros(), zero), Findings.none(jnp.int32(0), zero),
        Lead(x, problem.region.is_valid, no), ~no, state.shrinks,
    )  # fmt: skip
    return _conclude(problem, loop(going, attempt, start))


def _race(
    problem: Problem, origin: Origin, best: Place, k: Array, point: Point, noise: Array
) -> tuple[Array, Array]:
    """Whether a descent from ray k is below the best point, beyond the error at both ends, or
    level with it. A tie that only noise could excuse shows nothing."""
    model, move = best.model, point.x - best.point.x
    level = rays.kick_level(problem, origin, best, k)
    margin = jnp.maximum(2 * (best.noise + model.lattice(problem)), problem.eps**0.75 * level)
    growth = jnp.maximum((point.x / model.unit).norm() - (best.point.x / model.unit).norm(), 0)
    error = precision.cancellation(problem, point.value, growth)
    # A rough metric overstates that, and rounding cannot halve a sum of squares.
    error = jnp.where(point.value >= 0, jnp.minimum(error, best.point.value / 2), error)
    if problem.absolute:
        error += problem.tol[0] * move.norm()
    noise = jnp.minimum(noise, problem.eps**0.5 * abs(point.value))
    fall = best.point.value - point.value
    return fall > margin + error + 2 * noise, abs(fall) <= problem.eps**0.75 * level


def _set_out(problem: Problem, state: State, last: _Round) -> tuple[Origin, Descent]:
    """The descent from the lead: at first the caller's own, later an escape or a rival."""
    opening, best, k = last.opening, last.best, last.findings.next_ray - 1
    resumed = opening & state.begun
    point = select(resumed, state.course.point, problem.at(last.lead.x))
    here = last.origin._replace(x=point.x, value=point.value, slope=point.grad.dot(point.x))
    origin = select(opening & ~state.begun, here, last.origin)
    course = select(opening, state.course._replace(point=point), Course.at(problem, point))

    escaped = last.lead.lower & (point.value < best.course.point.value)
    # A fall along the gradient is an escape only from beside a degenerate point.
    counts = (k != rays.SHRUNK) & ((k != rays.NEWTON) & (k != rays.VALLEY) | last.cubic.weak)
    tally = best.tally.plus(Work(~resumed, ~resumed, escapes=counts & ~opening), stepped=escaped)
    tally = tally.recorded(problem, point, course.sigma, escaped | opening & ~resumed, escaped)
    tries = _KICK_STEPS if problem.walks else _SHRUNK_STEPS
    most = jnp.where(k == rays.SHRUNK, jnp.maximum(tally.steps, _SHRUNK_STEPS), tries)
    model = Model.blank(problem, point.x)
    return origin, Descent(course, tally, model, jnp.bool_(False), opening | escaped, most)


def _is_spent(problem: Problem, best: Descent) -> Array:
    """Whether `max_gradients` has run out, or has cut short the search of the spectrum."""
    cut = best.ended & ~best.model.spectrum.whole & (best.tally.products_left(problem) <= 0)
    return cut | (best.tally.gradients_left(problem) <= 0)


def _conclude(problem: Problem, end: _Round) -> Outcome:
    """The certificate and the status. A point is judged only if its examination was finished."""
    best, place = end.best, end.place()
    point, spectrum, tally = place.point, place.model.spectrum, best.tally
    over, spent = ~tally.has_steps_left(problem), _is_spent(problem, best)
    # Measuring the curvature of a large problem can cost more than the solve that ran out.
    abandoned = over & (tally.steps > 0) & ~spectrum.whole
    judged = best.ended & ~spent & ~abandoned
    verdict, work = certificate.issue(
        problem, end.origin, place, end.findings, judged, problem.seed(tally.steps, 3)
    )
    passed = certificate.is_success(problem, verdict)
    if problem.published:
        verdict, passed, more = published.audit(
            problem, best, place, end.findings, verdict, passed, judged
        )
        work = work.plus(more)
    status = first(
        (~problem.region.is_valid, Status.INVALID),
        (precision.is_unbounded(problem, end.origin, point), Status.UNBOUNDED),
        (~point.finite, Status.NONFINITE),
        (passed, Status.CONVERGED),
        (spent, Status.MAX_STEPS),
        (~best.ended, Status.RUNNING),
        (~spectrum.finite & ((verdict.order > 0) | ~over), Status.NONFINITE),
        ((verdict.order > 0) & ~spectrum.whole & spectrum.convex, Status.UNCERTIFIED),
        (over, Status.MAX_STEPS),
        otherwise=Status.PRECISION_LIMIT,
    )
    isolated = (
        passed & spectrum.definite & ~place.cubic.unsettled & ~certificate.cornered(problem, place)
    )
    state = State(end.origin, best.course, tally.plus(work), jnp.bool_(True), end.shrinks)
    return Outcome(state, status, verdict, isolated)
