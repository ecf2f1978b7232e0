"""One step: the model at the point, SARp's step from it, and the run of trials that follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Primer, Secant, Work
from ahom_jax.method import precision, run_off
from ahom_jax.method.descent import edges, metric
from ahom_jax.method.descent.hessian import Hessian, hessian_at
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.method.descent.model import Model, build_model
from ahom_jax.method.descent.opening import MEASURED, HessianSource
from ahom_jax.method.descent.quasi_newton import Plan, Run, Stage, run_trials
from ahom_jax.method.paper import sarp
from ahom_jax.method.problem import Problem, Start, Stream
from ahom_jax.method.record import Record

_SCOUTING_TRIALS = 60
"""The quasi-Newton steps that show where a rival leads, or that solve an easy problem unaided."""
_OVERTIME_TRIALS = 60
"""With only 20, many runs still stop just short of the end, and need the extra Hessian."""
_VISIBLE = 10
"""A step of this many times the length that changes f by its error is sure to show."""
_SLIGHT_IN_A_PLUNGE = 1e-6
"""A share of f that float32 can hardly show."""
_ON_A_TAIL = 1 / 8
"""The share by which a step after a stall may make a variable on a tail grow."""
_PAST_THE_EDGE = 10
"""An edge is sought this many radii ahead, since the failed trials have shrunk the radius."""


class Position(NamedTuple):
    """An iterate, the last model that was built, and the record so far."""

    iterate: Iterate
    model: Model
    record: Record


def with_new_model(
    problem: Problem, start: Start, last: Position, source: HessianSource = MEASURED
) -> tuple[Position, Hessian]:
    """Form the step's only Hessian, and from it the metric and the model."""
    iterate, record = last.iterate, last.record
    hessian, forming = hessian_at(problem, start, iterate.point, source, last_unit=last.model.unit)
    point = hessian.point

    is_fresh, seed = iterate.is_fresh(problem), problem.seed(record.steps, Stream.METRIC)
    own, sampling = metric.own_stiffness(problem, hessian, iterate.stiffness, seed=seed)
    stiffness = metric.running_stiffness(problem, own, iterate.stiffness, afresh=is_fresh)
    radius = jnp.where(is_fresh, _radius_from_value(start, iterate), iterate.radius)
    radius = jnp.where(record.has_steps_left(problem), radius, 0)  # no step, so no limit on one
    unit = metric.units(problem, start, point, stiffness, radius)

    is_brief = (iterate.idle == 0) & problem.has_secant_steps
    model, building = build_model(
        problem,
        hessian,
        unit=unit,
        stiffness=own,
        held=iterate.held,
        sigma=iterate.sigma,
        brief=is_brief,
        has_drifted=iterate.has_drifted,
    )
    iterate = iterate._replace(point=point, stiffness=stiffness)
    return Position(iterate, model, record.plus(forming).plus(sampling).plus(building)), hessian


def take_step(
    problem: Problem,
    start: Start,
    here: Position,
    *,
    leads: Array,
    stays: Array,
    source: HessianSource = MEASURED,
) -> tuple[Position, Run]:
    """One SARp step with its quasi-Newton run. If it `stays`, an idle one that does nothing.

    Only the steps of a descent that `leads` are counted.
    """
    iterate, model, record = here
    point = iterate.point
    radius = jnp.where(iterate.radius > 0, iterate.radius, _fresh_radius(problem, start, here))
    step, solving = sarp.step(problem, point, model, sigma=iterate.sigma, radius=radius)
    plan = Plan(
        point=point,
        model=model,
        step=step,
        source=source,
        error=iterate.error,
        ceiling=jnp.where(leads & start.is_x0, start.value, jnp.inf),
        leads=leads,
        overtime=_overtime(problem, model, leads),
        has_drifted=iterate.has_drifted,
    )
    run = run_trials(
        problem,
        plan,
        secant=_primed(problem, here, step),
        radius=_first_trials_radius(problem, start, here, step, radius),
        budget=_secant_budget(problem, here, leads, source),
        wanted=~stays,
        record=record.plus(solving, stepped=leads & ~stays),
    )

    has_fallen, has_levelled = _progress(problem, start, point, model, run)
    progressed = has_fallen | has_levelled
    restarts = ~progressed & problem.options.fit_sigma
    blocked, probing = _blocked_by_edges(problem, model, step, run, wanted=restarts & ~stays)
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
        look_at=iterate.look_at,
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
    return jnp.maximum(jnp.linalg.norm(model.slopes), visible)


def _first_trials_radius(
    problem: Problem, start: Start, here: Position, step: sarp.Step, radius: Array
) -> Array:
    """After a stall the radius is one that f could show. On a tail there is none, and a step of
    that length would carry the variable to where f overflows."""
    if not sarp.is_fitted(problem):
        return step.length
    x, error = here.iterate.point.x, precision.rounding(problem, here.iterate.point.value)
    on_a_tail = run_off.on_a_tail(
        start, x, here.model.stiffness, run_off.tail_level(problem, error)
    )
    growth = (step.move / x).map(lambda share: jnp.maximum(share, 0)).where(on_a_tail).largest()
    is_too_long = (here.iterate.idle > 0) & (growth > _ON_A_TAIL)
    return jnp.where(
        is_too_long, step.length * _ON_A_TAIL / growth, jnp.maximum(step.length, radius)
    )


def _next_radius(problem: Problem, run: Run, *, restarts: Array) -> Array:
    """A run that has arrived needs a fresh metric too, or a flat minimum would cost two models."""
    has_arrived = (run.stage >= Stage.ARRIVED.value) & sarp.is_fitted(problem)
    return jnp.where(restarts | has_arrived, 0, run.radius)


def _lasting_error(problem: Problem, iterate: Iterate, run: Run, *, has_fallen: Array) -> Array:
    """What a run has shown counts at its end only if f was of the same size all along."""
    value = run.point.value
    fall, seen = iterate.point.value - value, jnp.maximum(iterate.error, run.error)
    kept = jnp.maximum(run.error, precision.remembered(iterate.error, fall))
    kept = jnp.where(fall < abs(value), precision.credible(problem, kept, value), 0)
    return jnp.where(has_fallen, kept, seen)


def _next_sigma(problem: Problem, step: sarp.Step, run: Run) -> Array:
    """A fitted sigma comes from the radius, but an adapter's state has room only for sigma."""
    if sarp.is_fitted(problem) and not problem.is_update:
        return jnp.zeros_like(step.sigma)
    return sarp.next_sigma(problem, step, run.radius)


def _primed(problem: Problem, here: Position, step: sarp.Step) -> Secant:
    primer = Primer(
        spectrum=here.model.spectrum,
        slopes=here.model.slopes,
        unit=here.model.unit,
        free=here.model.free,
        shift=step.shift,
        lasting=here.iterate.learnt,
        keep=here.iterate.radius > 0,
    )
    return problem.secant.primed(primer)


def _secant_budget(problem: Problem, here: Position, leads: Array, source: HessianSource) -> Array:
    if problem.options.secant_steps is not None:
        return jnp.int32(problem.options.secant_steps)
    steps = jnp.where(leads, here.record.steps, 0)
    usual = problem.curvature.secant_steps(here.model.spectrum, steps)
    least = jnp.where(source.or_guessed(~leads), _SCOUTING_TRIALS, 0)
    return jnp.maximum(usual, least).astype(jnp.int32)


def _overtime(problem: Problem, model: Model, leads: Array) -> Array | int:
    """The trials that a run may add to its budget once it has nearly arrived, to save a dense
    Hessian. Where the last was not definite, a slight gain more often means a valley."""
    is_adaptive = problem.options.secant_steps is None and not problem.is_update
    if not (is_adaptive and problem.curvature.complete):
        return 0
    return jnp.where(leads & model.spectrum.definite, _OVERTIME_TRIALS, 0)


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


def _progress(
    problem: Problem, start: Start, before: Point, model: Model, run: Run
) -> tuple[Array, Array]:
    """Whether f fell measurably, and whether it could not but the gradient halved."""
    value, fall = before.value, before.value - run.point.value
    x_rounding = model.x_rounding(problem)
    error = precision.credible(problem, run.error, value, margin=x_rounding)
    rounding = precision.rounding(problem, value)
    is_stagnant = precision.is_stagnant(
        problem, value, fall=fall, gain=model.gain, x_rounding=x_rounding
    )
    # Against the wall that ends a plunge, the other variables can gain a little for ever.
    is_stagnant |= (fall < -_SLIGHT_IN_A_PLUNGE * value) & run_off.may_meet_a_wall(start, before)
    has_fallen = (fall > jnp.maximum(error, rounding)) & ~is_stagnant

    cancellation = precision.cancellation(problem, value, model.size)
    is_unmeasurable = model.gain < precision.SPREAD * (error + rounding) + cancellation
    old, new = ((problem.projected_grad(p) * model.unit).norm() for p in (before, run.point))
    has_not_risen = fall > -precision.SPREAD * rounding - error
    return has_fallen, is_unmeasurable & (new < old / 2) & has_not_risen
