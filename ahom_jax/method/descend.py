"""Descent: one step after another, until nothing is left to gain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop, select
from ahom_jax.core.objective import Point
from ahom_jax.method import model as models
from ahom_jax.method import precision
from ahom_jax.method.model import Model
from ahom_jax.method.problem import MANY, Origin, Problem
from ahom_jax.method.step import Course, is_fresh, survey, take_step
from ahom_jax.method.tally import Tally
from ahom_jax.method.walk import REFUTED

TIED = -1
"""A descent that has drawn level with the best point has found it again, or a copy of it."""
_SETTLED = 1.25
"""The power of eps at which the gain ends descent. A walk aims lower, so it usually gets there."""
_WALL = 10
"""Where f goes as a higher power of x than this, as between overlapping atoms, it is a wall."""


class Descent(NamedTuple):
    """How far a descent has got.

    Attributes:
        course, tally: As named.
        model: The last model.
        ended: Whether that model is of the point, and no further step is to follow from it.
        ahead: Whether this is the lowest point so far. Only then do its steps count.
        tries: The steps that it may still take while it is behind, or `TIED`.
    """

    course: Course
    tally: Tally
    model: Model
    ended: Array
    ahead: Array
    tries: Array


Race = Callable[[Point, Array], tuple[Array, Array]]
"""From a point and its noise to whether it is below the best point, and whether they are level."""


def descend(problem: Problem, origin: Origin, start: Descent, race: Race) -> Descent:
    """Step until the point is stationary or stalled, a budget runs out, or it is time to pause."""

    def step(last: Descent) -> Descent:
        course, tally, ahead = last.course, last.tally, last.ahead
        guessed = _may_guess(problem, origin, course, tally)
        hessian, course, model, tally = survey(problem, origin, course, tally, last.model, guessed)
        measured = jnp.logical_not(guessed)
        over = ~tally.has_steps_left(problem) & ahead
        stalled = course.idle >= problem.curvature.patience
        # An old metric makes a variable that has softened look flat, which would hide its gain.
        trusted = is_fresh(problem, last.course) | (model.spectrum.definite & model.spectrum.whole)
        trusted &= ~course.held.any()  # and so would a variable that is left out
        wanted = is_settled(problem, course, model) & trusted
        wanted |= (stalled | over) & is_near(problem, course, model)
        model, work = models.searched(problem, hessian, model, wanted & ahead & measured, tally)
        settled = is_settled(problem, course, model) & measured
        # A Hessian that is NaN gets a second try, a rounding error away.
        retry = ~model.spectrum.finite & last.model.spectrum.finite & (tally.steps > 0)
        ended = (settled & trusted & ~retry) | stalled | over

        walked, course, tally = take_step(
            problem, origin, course, model, tally.plus(work), ahead, ended | settled, guessed
        )
        if guessed is not False:  # moves made on a wrong guess would often choose a worse valley
            undone = last.course, last.tally._replace(counts=tally.counts)
            course, tally = select(walked.left == REFUTED, undone, (course, tally))
        course = select(ended, course._replace(idle=last.course.idle), course)
        lower, level = race(course.point, walked.noise)
        overtook = ~ahead & lower
        ahead, tally = ahead | overtook, tally.plus(stepped=overtook)
        tally = tally.recorded(problem, course.point, course.sigma, ahead, overtook)
        if problem.report:
            problem.report(course.point, tally, ahead)
        return Descent(course, tally, model, ended, ahead, jnp.where(level, TIED, last.tries - 1))

    return loop(lambda now: is_going(problem, origin, now, start.tally), step, start)


def _may_guess(problem: Problem, origin: Origin, course: Course, tally: Tally) -> Any:
    """Whether the first step goes without a Hessian: where that costs many gradients, an easy
    problem needs only the one that certifies it. A start that is nearly level gets it at once."""
    options, point = problem.options, course.point
    adapts = options.unit_free and options.fit_sigma and options.secant_steps is None
    if not (adapts and point.x.size >= MANY) or problem.updates:
        return False
    slope = problem.slope(point)
    steep = abs(slope).dot(origin.sizes(point.x)) > problem.eps**0.25 * abs(point.value)
    if not problem.curvature.complete:
        # A subspace is cheap. But the metric of a wall would be stale for most of a long walk.
        steep &= abs(slope).dot(abs(point.x)) > _WALL * abs(point.value)
    if problem.absolute:
        steep &= slope.safe_norm() > problem.tol[0]
    first = (tally.counts.gradients == 1) & (tally.steps == 0)
    return steep & first & tally.has_steps_left(problem)


def is_going(problem: Problem, origin: Origin, now: Descent, before: Tally) -> Array:
    point, tally = now.course.point, now.tally
    sound = point.finite & ~precision.is_unbounded(problem, origin, point)
    onward = jnp.where(now.ahead, ~is_paused(problem, now, before), now.tries > 0)
    return ~now.ended & sound & onward & (tally.gradients_left(problem) > 0)


def is_paused(problem: Problem, now: Descent, before: Tally) -> Array:
    """A solve pauses only after a step of its own that made progress, which changes no iterate."""
    tally, limits = now.tally, problem.limits
    due = (tally.steps >= limits.pause_steps) | (tally.counts.gradients >= limits.pause_gradients)
    return due & (tally.steps > before.steps) & (now.course.idle == 0) & ~now.ended


def is_near(problem: Problem, course: Course, model: Model) -> Array:
    """Whether the point may be stationary."""
    rounding = precision.rounding(problem, course.point.value, 0.75)
    blur = course.noise + rounding + model.lattice(problem)
    near = (model.excess <= precision.SPREAD * blur) & problem.floor
    if problem.absolute:
        near |= problem.slope(course.point).safe_norm() <= problem.tol[0]
    return near


def is_settled(problem: Problem, course: Course, model: Model) -> Array:
    """Whether a Newton step would gain too little to try. The ladder sees to the rest."""
    value, spectrum, tired = course.point.value, model.spectrum, course.idle > 0
    exact = model.excess <= precision.aim(problem, value, model.size, _SETTLED)
    noise = jnp.maximum(precision.rounding(problem, value), course.noise)
    exact |= tired & (model.excess <= noise + model.lattice(problem))
    settled = exact & problem.floor
    if problem.absolute:
        tol, bend, _ = problem.tol
        # In a flat valley the gradient can meet its tolerance while f is still far from the bottom.
        # Also settle the leading digits of a small f, unless it is on its way to zero.
        digits = (model.gain > tol * abs(value)) & (model.gain < abs(value) / 4)
        worthwhile = (model.gain > tol / 10) | digits & problem.curvature.complete
        worthwhile &= ~tired & ~exact & problem.options.probe
        settled |= (problem.slope(course.point).safe_norm() <= tol) & ~worthwhile
        if not problem.options.probe:
            settled &= spectrum.convex | (spectrum.values[0] >= -bend * model.unit.largest() ** 2)
    return settled
