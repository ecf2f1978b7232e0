"""Descent: a model and a walk, again and again, until nothing is left to gain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Primer
from ahom_jax.method import edges, precision, sarp
from ahom_jax.method import model as models
from ahom_jax.method.model import Hessian, Model
from ahom_jax.method.problem import Origin, Problem
from ahom_jax.method.tally import Tally
from ahom_jax.method.walk import Walk, walk

_SETTLED = 1.25
"""The power of eps at which the gain ends descent. A walk aims lower, so it usually gets there."""
_RIVAL_TRIALS = 60
"""The secant steps in each step of a descent that is still behind: enough to see where it leads."""
_OPENING_TRIALS = 100
"""Those of a first step without a Hessian: enough for an easy problem."""
_DEAR = 16
"""From this many variables, a Hessian costs about as much as solving an easy problem."""


class Course(NamedTuple):
    """What one step leaves for the next.

    Attributes:
        point: Where it ended.
        stiffness: The running maximum of sqrt|H_ii|.
        held: The variables that an edge of f stopped.
        reach, sigma: The next step's limit and weight. Either is 0 if it is to be derived afresh.
        idle: Steps without progress since the last one with.
        noise: The error in f that those steps showed.
        learnt: What the secant memory keeps from one model to the next, if anything.
    """

    point: Point
    stiffness: Vector
    held: Vector
    reach: Array
    sigma: Array
    idle: Array
    noise: Array
    learnt: Any

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "Course":
        x, zero = point.x, jnp.zeros_like(point.value)
        held = x.map(lambda block: jnp.zeros(block.shape, bool))
        return cls(point, x.zeros(), held, zero, zero, jnp.int32(0), zero, problem.secant.lasting)


class Descent(NamedTuple):
    """How far a descent has got.

    Attributes:
        course, tally: As named.
        model: The last model.
        ended: Whether that model is of the point, and no further step is to follow from it.
        ahead: Whether this is the lowest point so far. Only then do its steps count.
        tries: The steps that it may still take while it is behind.
    """

    course: Course
    tally: Tally
    model: Model
    ended: Array
    ahead: Array
    tries: Array


def descend(
    problem: Problem, origin: Origin, start: Descent, overtakes: Callable[[Point, Array], Array]
) -> Descent:
    """Step until the point is stationary or stalled, a budget runs out, or it is time to pause.

    `overtakes(point, noise)` says if a descent that is behind has got below the best point.
    """

    def step(last: Descent) -> Descent:
        course, tally, ahead = last.course, last.tally, last.ahead
        guessed = _may_guess(problem, origin, course, tally)
        hessian, course, model, tally = survey(problem, origin, course, tally, last.model, guessed)
        measured = jnp.logical_not(guessed)
        over = ~tally.has_steps_left(problem) & ahead
        stalled = course.idle >= problem.curvature.patience
        # An old metric makes a variable that has softened look flat, which would hide its gain.
        trusted = is_fresh(problem, last.course) | (model.spectrum.definite & model.spectrum.whole)
        wanted = is_settled(problem, course, model) & trusted | (stalled | over) & is_near(
            problem, course, model
        )
        model, work = models.searched(problem, hessian, model, wanted & ahead & measured, tally)
        settled = is_settled(problem, course, model) & measured
        retry = ~model.spectrum.finite & last.model.spectrum.finite & (tally.steps > 0)
        ended = (settled & trusted & ~retry) | stalled | over

        walked, course, tally = take_step(
            problem, origin, course, model, tally.plus(work), ahead, ended | settled, guessed
        )
        course = select(ended, course._replace(idle=last.course.idle), course)
        overtook = ~ahead & overtakes(course.point, walked.noise)
        tally = tally.plus(stepped=overtook).recorded(
            problem, course.point, course.sigma, ahead | overtook, overtook
        )
        if problem.report:
            problem.report(course.point, tally, ahead | overtook)
        return Descent(course, tally, model, ended, ahead | overtook, last.tries - 1)

    return loop(lambda now: is_going(problem, origin, now, start.tally), step, start)


def _may_guess(problem: Problem, origin: Origin, course: Course, tally: Tally) -> Any:
    """Whether the first step goes without a Hessian: where that costs many gradients, an easy
    problem needs only the one that certifies it. A start that is nearly level gets it at once."""
    options, point = problem.options, course.point
    adapts = options.unit_free and options.fit_sigma and options.secant_steps is None
    if not (adapts and point.x.size >= _DEAR) or problem.updates:
        return False
    steep = abs(problem.slope(point)).dot(origin.sizes(point.x)) > problem.eps**0.25 * abs(
        point.value
    )
    if problem.absolute:
        steep &= problem.slope(point).safe_norm() > problem.tol[0]
    return (
        steep & (tally.counts.gradients == 1) & (tally.steps == 0) & tally.has_steps_left(problem)
    )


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


def is_fresh(problem: Problem, course: Course) -> Array:
    """Whether the metric, the reach and sigma start afresh: at first, and after an idle step."""
    return (course.reach == 0) | (not problem.options.unit_free)


def survey(
    problem: Problem,
    origin: Origin,
    course: Course,
    tally: Tally,
    last: Model,
    guessed: Any = False,
) -> tuple[Hessian, Course, Model, Tally]:
    """The only Hessian, and the model that it gives."""
    hessian = models.hessian_at(problem, origin, course.point, last, tally.steps > 0, guessed)
    fresh = is_fresh(problem, course)
    # Before there is a reach, f itself says how long a step might be.
    opening = jnp.where(
        (course.idle > 0) | ~origin.is_start, 0, jnp.sqrt(abs(course.point.value)) / 2
    )
    stiffness, unit, work = models.metric(
        problem,
        origin,
        hessian,
        course.stiffness,
        fresh,
        jnp.where(fresh, opening, course.reach),
        problem.seed(tally.steps, 2),
    )
    brief = (course.idle == 0) & problem.walks
    model, more = models.build(problem, hessian, unit, course.held, course.sigma, brief)
    course = course._replace(point=hessian.point, stiffness=stiffness)
    return hessian, course, model, tally.plus(hessian.work).plus(work).plus(more)


def take_step(
    problem: Problem, origin: Origin, course: Course, model: Model, tally: Tally, ahead: Array,
    stays: Array, guessed: Any = False,
) -> tuple[Walk, Course, Tally]:  # fmt: skip
    """One SARp step with its secant steps. If it `stays`, an idle one that does nothing."""
    point, options = course.point, problem.options
    reach = jnp.where(course.reach > 0, course.reach, _first_reach(problem, point, model))
    step, work = sarp.step(problem, point, model, course.sigma, reach)
    budget: Any = options.secant_steps
    if budget is None:
        budget = problem.curvature.secant_steps(model.spectrum, jnp.where(ahead, tally.steps, 0))
        budget = jnp.maximum(
            budget, jnp.where(guessed, _OPENING_TRIALS, jnp.where(ahead, 0, _RIVAL_TRIALS))
        )
    secant = problem.secant.primed(
        Primer(
            model.spectrum,
            model.slopes,
            model.unit,
            model.free,
            step.shift,
            course.learnt,
            course.reach > 0,
        )
    )
    ceiling = jnp.where(ahead & origin.is_start, origin.value, jnp.inf)
    tally = tally.plus(work, stepped=ahead & ~stays)
    reach = jnp.maximum(step.length, reach) if sarp.is_fitted(problem) else step.length
    walked = walk(
        problem, point, model, step, secant, reach,
        jnp.where(stays, -1, budget).astype(jnp.int32), ceiling, tally, ahead,
    )  # fmt: skip

    progress = _is_progress(problem, point, model, walked)
    afresh, move = ~progress & options.fit_sigma, walked.heading(step)
    beyond = move * (10 * walked.reach / (move / model.unit).norm())
    held, work = edges.blocked(problem, walked.point, beyond, afresh & ~stays)
    # The paper counts each rejected trial as a step, and the next one is shorter.
    retries = (
        ~walked.moved & ~stays & (step.length > problem.eps * model.size) & (not options.fit_sigma)
    )
    sigma = (
        jnp.zeros_like(reach)
        if sarp.is_fitted(problem) and not problem.updates
        else sarp.next_sigma(problem, step, walked.reach)
    )
    course = Course(
        walked.point,
        course.stiffness,
        select(progress, course.held, held),
        jnp.where(afresh | guessed, 0, walked.reach),
        jnp.where(stays, course.sigma, jnp.where(afresh, 0, sigma)),
        jnp.where(progress | retries | guessed, 0, course.idle + 1),
        jnp.where(progress, 0, jnp.maximum(course.noise, walked.noise)),
        walked.secant.lasting,
    )
    return walked, course, walked.tally.plus(work)


def _first_reach(problem: Problem, point: Point, model: Model) -> Array:
    """The length of the step that treats each variable on its own, if f can show that."""
    spectrum, blur = (
        model.spectrum,
        precision.rounding(problem, point.value) + model.lattice(problem),
    )
    softest = jnp.where(spectrum.convex, spectrum.sizes[0], abs(spectrum.values[0]))
    return jnp.maximum(jnp.linalg.norm(model.slopes), 10 * jnp.sqrt(blur / softest))


def _is_progress(problem: Problem, point: Point, model: Model, walked: Walk) -> Array:
    """Whether f fell measurably or, where it could not, the gradient halved."""
    fall, value = point.value - walked.point.value, point.value
    crawl = precision.is_crawl(problem, value, fall, model.gain)
    noise = jnp.minimum(walked.noise, problem.eps**0.5 * abs(value) + model.lattice(problem))
    before, after = ((problem.slope(p) * model.unit).norm() for p in (point, walked.point))
    rounding = precision.rounding(problem, value)
    blind = model.gain < precision.SPREAD * (noise + rounding) + precision.cancellation(
        problem, value, model.size
    )
    halved = blind & (after < before / 2) & (fall > -precision.SPREAD * rounding - noise)
    return (fall > jnp.maximum(noise, rounding)) & ~crawl | halved


def is_near(problem: Problem, course: Course, model: Model) -> Array:
    """Whether the point may be stationary."""
    blur = (
        course.noise
        + precision.rounding(problem, course.point.value, 0.75)
        + model.lattice(problem)
    )
    near = (model.excess <= precision.SPREAD * blur) & problem.floor
    if problem.absolute:
        near |= problem.slope(course.point).safe_norm() <= problem.tol[0]
    return near


def is_settled(problem: Problem, course: Course, model: Model) -> Array:
    """Whether a Newton step would gain too little to try. The ladder sees to the rest."""
    value, spectrum, tired = course.point.value, model.spectrum, course.idle > 0
    exact = model.excess <= precision.aim(problem, value, model.size, _SETTLED)
    exact |= tired & (
        model.excess
        <= jnp.maximum(precision.rounding(problem, value), course.noise) + model.lattice(problem)
    )
    settled = exact & problem.floor
    if problem.absolute:
        tol, bend, _ = problem.tol
        # In a flat valley the gradient can meet its tolerance while f is still far from the bottom.
        # Also settle the leading digits of a small f, unless it is on its way to zero.
        worthwhile = (model.gain > tol / 10) | (model.gain > tol * abs(value)) & (
            model.gain < abs(value) / 4
        ) & problem.curvature.complete
        worthwhile &= ~tired & ~exact & problem.options.probe
        settled |= (problem.slope(course.point).safe_norm() <= tol) & ~worthwhile
        if not problem.options.probe:
            settled &= spectrum.convex | (spectrum.values[0] >= -bend * model.unit.largest() ** 2)
    return settled
