"""One step: the model at the point, SARp's step from it, and the run of trials that follows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.curvature.secant import Primer, Secant
from ahom_jax.method import precision
from ahom_jax.method.descent import edges, metric
from ahom_jax.method.descent.hessian import Formed, formed_at
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.method.descent.model import Model, build_model
from ahom_jax.method.descent.opening import MEASURED, HessianSource
from ahom_jax.method.descent.quasi_newton import Plan, Run, Stage, run_trials
from ahom_jax.method.paper import sarp
from ahom_jax.method.problem import Problem, Start, Stream
from ahom_jax.method.record import Record
from ahom_jax.method.rules import Rule

_SCOUTING_TRIALS = 60
"""The quasi-Newton steps that show where a rival leads, or that solve an easy problem unaided."""
_TINY = 4
"""Below this many variables a Hessian is nearly as cheap as a gradient, and a surer guide."""
_VISIBLE = 10
"""A step of this many times the length that changes f by its error is sure to show."""
_BELOW_NOISE = 256
"""An unresolved eigenvalue is taken to be this far below the noise. It may be farther, and too
short a move along it would teach the secant memory nothing."""
_PAST_THE_EDGE = 10
"""An edge is sought this many radii ahead, since the failed trials have shrunk the radius."""


class Position(NamedTuple):
    """An iterate, the last model that was built, and the record so far."""

    iterate: Iterate
    model: Model
    record: Record


def with_new_model(
    problem: Problem, start: Start, last: Position, source: HessianSource = MEASURED
) -> tuple[Position, Formed]:
    """Form the step's only Hessian, and from it the metric and the model."""
    iterate, record = last.iterate, last.record
    formed, forming = formed_at(problem, start, iterate.point, source, last_unit=last.model.unit)
    point = formed.point

    is_fresh, seed = iterate.is_fresh(problem), problem.seed(record.steps, Stream.METRIC)
    own, sampling = metric.own_stiffness(problem, formed, iterate.stiffness, seed=seed)
    stiffness = metric.running_stiffness(problem, own, iterate.stiffness, afresh=is_fresh)
    radius = jnp.where(is_fresh, _radius_from_value(start, iterate), iterate.radius)
    radius = jnp.where(record.has_steps_left(problem), radius, 0)  # no step, so no limit on one
    unit = metric.units(problem, start, point, stiffness, radius)

    # The last model is the one that is judged. Leaving a variable out would hide its curvature.
    held = iterate.held.map(lambda held: held & ~iterate.is_stalled(problem))
    is_brief = (iterate.idle == 0) & problem.has_secant_steps
    model, formed, building = build_model(
        problem,
        formed,
        unit=unit,
        stiffness=own,
        held=held,
        sigma=iterate.sigma,
        brief=is_brief,
        has_drifted=iterate.has_drifted,
        last_shift=iterate.shift,
    )
    shift = formed.preconditioner and formed.preconditioner.shift
    iterate = iterate._replace(point=point, stiffness=stiffness, shift=shift)
    return Position(iterate, model, record.plus(forming).plus(sampling).plus(building)), formed


def take_step(
    problem: Problem,
    start: Start,
    here: Position,
    *,
    leads: Array,
    stays: Array,
    source: HessianSource = MEASURED,
    preconditioner: Any = None,
) -> tuple[Position, Run]:
    """One SARp step with its quasi-Newton run. If it `stays`, an idle one that does nothing.

    Only the steps of a descent that `leads` are counted.
    """
    iterate, model, record = here
    point = iterate.point
    radius = jnp.where(iterate.radius > 0, iterate.radius, _fresh_radius(problem, start, here))
    step, solving = sarp.step(
        problem, point, model, sigma=iterate.sigma, radius=radius, wanted=~stays
    )
    plan = Plan(
        point=point,
        model=model,
        step=step,
        source=source,
        error=iterate.error,
        ceiling=jnp.where(leads & start.is_x0, start.value, jnp.inf),
        leads=leads,
        finishing_trials=_finishing_trials(problem, model, leads),
        has_drifted=iterate.has_drifted,
    )
    run = run_trials(
        problem,
        plan,
        secant=_primed(problem, here, step, preconditioner),
        radius=jnp.maximum(step.length, radius) if problem.fits_sigma_to_radius else step.length,
        budget=_secant_budget(problem, here, leads, source),
        wanted=~stays,
        record=record.plus(solving, stepped=leads & ~stays),
    )

    has_fallen, has_levelled = _progress(problem, point, model, run)
    progressed = has_fallen | has_levelled
    restarts = ~progressed & problem.options.fit_sigma
    blocked, probing = _blocked_by_edges(
        problem, model, step, run, wanted=problem.under(Rule.EDGES, restarts & ~stays)
    )
    is_idle = ~source.or_guessed(progressed | (~stays & _will_retry(problem, model, step, run)))
    sigma = jnp.where(restarts, 0, _next_sigma(problem, step, run))
    following = Iterate(
        point=run.point,
        stiffness=iterate.stiffness,
        held=select(progressed, iterate.held, blocked),
        radius=_next_radius(problem, run, restarts=source.or_guessed(restarts)),
        sigma=jnp.where(stays, iterate.sigma, sigma),
        idle=jnp.where(is_idle, iterate.idle + 1, 0),
        error=_lasting_error(problem, iterate, run, has_fallen=has_fallen),
        learnt=run.secant.lasting,
        shift=iterate.shift,
        check_at=iterate.check_at,
        has_drifted=None
        if iterate.has_drifted is None
        else iterate.has_drifted | run.is_at(Stage.DRIFTED),
    )
    return Position(following, model, run.record.plus(probing)), run


def _radius_from_value(start: Start, iterate: Iterate) -> Array:
    """Before there is a radius, f itself says how long a step might be. It is 0 if that failed."""
    is_untried = (iterate.idle == 0) & start.is_x0
    return jnp.where(is_untried, jnp.sqrt(abs(iterate.point.value)) / 2, 0)


def _fresh_radius(problem: Problem, start: Start, here: Position) -> Array:
    """The length of the step that treats each variable on its own, or else one that f can show.

    The metric keeps x near only within the radius that it was built for, so that is tried first.
    """
    model, spectrum = here.model, here.model.spectrum
    error = precision.rounding(problem, here.iterate.point.value) + model.x_rounding(problem)
    softest = jnp.where(spectrum.convex, spectrum.sizes[0], abs(spectrum.values[0]))
    built_for = _radius_from_value(start, here.iterate)
    limit = jnp.where(built_for > 0, built_for, jnp.inf)
    visible = jnp.minimum(_VISIBLE * jnp.sqrt(error / softest), limit)
    # `slopes` are clear of rounding error, but need eigenvectors, which a definite H may lack.
    slope = jnp.where(spectrum.definite, model.grad.norm(), jnp.linalg.norm(model.slopes))
    return jnp.maximum(slope, problem.under(Rule.VISIBLE_STEP, visible, otherwise=0))


def _next_radius(problem: Problem, run: Run, *, restarts: Array) -> Array:
    """A run that has arrived needs a fresh metric too, or a flat minimum would cost two models."""
    has_arrived = (run.stage >= Stage.ARRIVED.value) & problem.fits_sigma_to_radius
    return jnp.where(restarts | problem.under(Rule.FRESH_METRIC, has_arrived), 0, run.radius)


def _lasting_error(problem: Problem, iterate: Iterate, run: Run, *, has_fallen: Array) -> Array:
    """What a run has shown counts at its end only if f was of the same size all along."""
    value = run.point.value
    fall, seen = iterate.point.value - value, jnp.maximum(iterate.error, run.error)
    kept = jnp.where(fall < abs(value), precision.credible(problem, run.error, value), 0)
    return jnp.where(has_fallen, kept, seen)


def _next_sigma(problem: Problem, step: sarp.Step, run: Run) -> Array:
    """A fitted sigma comes from the radius, but an adapter's state has room only for sigma."""
    if problem.fits_sigma_to_radius and not problem.is_update:
        return jnp.zeros_like(step.sigma)
    return sarp.next_sigma(problem, step, run.radius)


def _primed(problem: Problem, here: Position, step: sarp.Step, preconditioner: Any) -> Secant:
    """Where a flat mode has no slope, x should not drift, so that mode is left out."""
    model, spectrum = here.model, here.model.spectrum
    unresolved = jnp.where(model.slopes == 0, jnp.inf, spectrum.noise / _BELOW_NOISE)
    sizes = jnp.where(spectrum.flat, unresolved, spectrum.sizes)
    primer = Primer(
        factor=step.factor.with_eigenvalues(sizes + step.shift),
        largest=spectrum.sizes[-1] + step.shift,
        unit=model.unit,
        free=model.free,
        lasting=here.iterate.learnt,
        keep=here.iterate.radius > 0,
        preconditioner=preconditioner,
    )
    return problem.secant.primed(primer)


def _secant_budget(problem: Problem, here: Position, leads: Array, source: HessianSource) -> Array:
    if problem.options.secant_steps is not None:
        return jnp.int32(problem.options.secant_steps)
    steps = jnp.where(problem.under(Rule.LONGER_RUNS, leads), here.record.steps, 0)
    usual = problem.curvature.secant_steps(here.model.spectrum, steps)
    n = here.iterate.point.x.size
    if n < _TINY:  # only gradients can learn a direction that the Hessian cannot see
        short = jnp.where(jnp.any(here.model.spectrum.flat), _SCOUTING_TRIALS, max(n - 1, 1))
        usual = problem.under(Rule.SHORT_RUNS, short, otherwise=usual)
    least = jnp.where(source.or_guessed(problem.under(Rule.SCOUTING, ~leads)), _SCOUTING_TRIALS, 0)
    return jnp.maximum(usual, least).astype(jnp.int32)


def _finishing_trials(problem: Problem, model: Model, leads: Array) -> Array | int:
    """Those that a run may add to its budget once it has nearly arrived, to save a Hessian. Where
    the last was not definite, a slight gain more often means a valley."""
    most = problem.curvature.tuning.finishing_trials
    if not most or problem.options.secant_steps is not None or problem.is_update:
        return 0
    return jnp.where(problem.under(Rule.FINISHING_TRIALS, leads & model.spectrum.definite), most, 0)


def _blocked_by_edges(
    problem: Problem, model: Model, step: sarp.Step, run: Run, *, wanted: Array
) -> tuple[Vector, Work]:
    direction = run.direction(step)
    move = direction * (_PAST_THE_EDGE * run.radius / model.length(direction))
    budget = jnp.where(wanted & jnp.isfinite(move.largest()), run.record.gradients_left(problem), 0)
    return edges.blocked(problem, run.point, move, budget=budget)


def _will_retry(problem: Problem, model: Model, step: sarp.Step, run: Run) -> Array | bool:
    """The paper counts a rejected trial as a step. That is no stall if a shorter one can move."""
    if problem.options.fit_sigma:
        return False
    return ~run.moved & (step.length > problem.eps * model.size)


def _progress(problem: Problem, before: Point, model: Model, run: Run) -> tuple[Array, Array]:
    """Whether f fell measurably, and whether it could not but the gradient halved."""
    value, fall = before.value, before.value - run.point.value
    x_rounding = model.x_rounding(problem)
    error = precision.credible(problem, run.error, value, margin=x_rounding)
    rounding = precision.rounding(problem, value)
    is_stagnant = precision.is_stagnant(
        problem, value, fall=fall, gain=model.gain, x_rounding=x_rounding
    )
    is_stagnant = problem.under(Rule.STAGNATION, is_stagnant)
    has_fallen = (fall > jnp.maximum(error, rounding)) & ~is_stagnant

    cancellation = precision.cancellation(problem, value, model.size)
    is_unmeasurable = model.gain < precision.SPREAD * (error + rounding) + cancellation
    old, new = ((problem.projected_grad(p) * model.unit).norm() for p in (before, run.point))
    has_not_risen = fall > -precision.SPREAD * rounding - error
    has_levelled = is_unmeasurable & (new < old / 2) & has_not_risen
    return has_fallen, problem.under(Rule.LEVELLING, has_levelled)
