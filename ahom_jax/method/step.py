"""One step of descent: a model at the point, and SARp's walk from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Primer
from ahom_jax.method import edges, precision, sarp
from ahom_jax.method import model as models
from ahom_jax.method.model import Hessian, Model
from ahom_jax.method.problem import Origin, Problem
from ahom_jax.method.tally import Tally
from ahom_jax.method.walk import ARRIVED, Walk, walk

_TRIALS = 60
"""The secant steps that show where a rival start leads, or solve an easy problem unaided."""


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


def is_fresh(problem: Problem, course: Course) -> Array:
    """Whether the metric, the reach and sigma start afresh: at first, and after an idle step."""
    return (course.reach == 0) | (not problem.options.unit_free)


def survey(
    problem: Problem, origin: Origin, course: Course, tally: Tally, last: Model,
    guessed: Any = False,
) -> tuple[Hessian, Course, Model, Tally]:  # fmt: skip
    """The only Hessian, and the model that it gives."""
    hessian = models.hessian_at(problem, origin, course.point, last, tally.steps > 0, guessed)
    fresh = is_fresh(problem, course)
    reach = jnp.where(fresh, _opening_reach(origin, course), course.reach)
    seed = problem.seed(tally.steps, 2)
    reach = jnp.where(tally.has_steps_left(problem), reach, 0)
    stiffness, unit, work = models.metric(
        problem, origin, hessian, course.stiffness, fresh, reach, seed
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
    first = _first_reach(problem, point, model, _opening_reach(origin, course))
    reach = jnp.where(course.reach > 0, course.reach, first)
    step, work = sarp.step(problem, point, model, course.sigma, reach)
    budget: Any = options.secant_steps
    if budget is None:
        budget = problem.curvature.secant_steps(model.spectrum, jnp.where(ahead, tally.steps, 0))
        budget = jnp.maximum(budget, jnp.where(~ahead | guessed, _TRIALS, 0))
    kept = course.learnt, course.reach > 0
    primer = Primer(model.spectrum, model.slopes, model.unit, model.free, step.shift, *kept)
    budget, secant = jnp.where(stays, -1, budget).astype(jnp.int32), problem.secant.primed(primer)
    ceiling = jnp.where(ahead & origin.is_start, origin.value, jnp.inf)
    tally = tally.plus(work, stepped=ahead & ~stays)
    reach = jnp.maximum(step.length, reach) if sarp.is_fitted(problem) else step.length
    # Matrix-free, a guess serves to leave a wall, which it does whether or not it fits.
    on_probation = problem.curvature.complete and guessed
    walked = walk(
        problem, point, model, step, secant, reach, budget, ceiling, tally, ahead, on_probation
    )

    progress = _is_progress(problem, point, model, walked)
    afresh, move = ~progress & options.fit_sigma, walked.heading(step)
    beyond = move * (10 * walked.reach / (move / model.unit).norm())
    held, work = edges.blocked(
        problem, walked.point, beyond, afresh & ~stays & jnp.isfinite(beyond.largest())
    )
    # The paper counts each rejected trial as a step, and the next one is shorter.
    retries = ~walked.moved & ~stays & (step.length > problem.eps * model.size)
    retries &= not options.fit_sigma
    # A fitted sigma comes from the reach, but an adapter's state has room only for sigma.
    refitted = sarp.is_fitted(problem) and not problem.updates
    sigma = jnp.zeros_like(reach) if refitted else sarp.next_sigma(problem, step, walked.reach)
    course = Course(
        walked.point,
        course.stiffness,
        select(progress, course.held, held),
        jnp.where(
            afresh | guessed | (walked.left == ARRIVED) & sarp.is_fitted(problem), 0, walked.reach
        ),
        jnp.where(stays, course.sigma, jnp.where(afresh, 0, sigma)),
        jnp.where(progress | retries | guessed, 0, course.idle + 1),
        jnp.where(progress, 0, jnp.maximum(course.noise, walked.noise)),
        walked.secant.lasting,
    )
    return walked, course, walked.tally.plus(work)


def _opening_reach(origin: Origin, course: Course) -> Array:
    """Before there is a reach, f itself says how long a step might be. It is 0 if that failed."""
    return jnp.where((course.idle == 0) & origin.is_start, jnp.sqrt(abs(course.point.value)) / 2, 0)


def _first_reach(problem: Problem, point: Point, model: Model, opening: Array) -> Array:
    """The length of the step that treats each variable on its own, or else one that f can show.
    The metric keeps x near only within the `opening` reach, so that is tried first."""
    spectrum = model.spectrum
    blur = precision.rounding(problem, point.value) + model.lattice(problem)
    softest = jnp.where(spectrum.convex, spectrum.sizes[0], abs(spectrum.values[0]))
    shown = jnp.minimum(10 * jnp.sqrt(blur / softest), jnp.where(opening > 0, opening, jnp.inf))
    return jnp.maximum(jnp.linalg.norm(model.slopes), shown)


def _is_progress(problem: Problem, point: Point, model: Model, walked: Walk) -> Array:
    """Whether f fell measurably or, where it could not, the gradient halved."""
    fall, value = point.value - walked.point.value, point.value
    crawl = precision.is_crawl(problem, value, fall, model.gain)
    noise = jnp.minimum(walked.noise, problem.eps**0.5 * abs(value) + model.lattice(problem))
    before, after = ((problem.slope(p) * model.unit).norm() for p in (point, walked.point))
    rounding = precision.rounding(problem, value)
    cancellation = precision.cancellation(problem, value, model.size)
    blind = model.gain < precision.SPREAD * (noise + rounding) + cancellation
    halved = blind & (after < before / 2) & (fall > -precision.SPREAD * rounding - noise)
    return (fall > jnp.maximum(noise, rounding)) & ~crawl | halved
