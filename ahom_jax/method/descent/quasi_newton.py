"""The run of trials after a model: SARp's step, its retries, then quasi-Newton steps.

They share one loop, so a gradient costs one test of a loop condition, and `vmap` lanes never wait
for each other's line searches.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import first, loop, packed_loop, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.curvature.secant import Move, Secant
from ahom_jax.method import precision
from ahom_jax.method.descent.model import Model
from ahom_jax.method.descent.opening import HessianSource
from ahom_jax.method.paper import sarp
from ahom_jax.method.precision import Tangents
from ahom_jax.method.problem import Problem
from ahom_jax.method.record import Record
from ahom_jax.method.rules import Rule

_ARMIJO = 1e-4
"""The share of its predicted fall that a quasi-Newton step must achieve."""
_WILD = -10
"""A trial that rose by this many times the tangent's fall says nothing about the point it left."""
_GROWTH = 4
"""Without positive curvature along a move only its length can adapt, by this factor."""
_ARRIVAL_POWER = 1.5
"""The power of eps at which the gain ends a run. Past it, a gradient buys little."""
_VALLEY_DROP = 100
"""A run from within the tolerance is in a flat valley, and must cut the gradient this much more."""
_LINEAR_ACHIEVED, _LINEAR_RATE = 0.6, 2 / 3
"""Toward a degenerate zero of f, a step achieves over this share of its tangent's fall, and leaves
under this share of f."""
_ENDGAME_POWER = 0.25
"""A gain below this power of eps, as a share of f, is about two Newton steps from rounding."""


class Stage(enum.IntEnum):
    """What a run is doing, or why it has stopped. A budget or a lack of progress also stops it."""

    REFUTED = enum.auto()
    """Stopped, since the first trials have shown that a guessed Hessian does not fit."""
    NO_STEP = enum.auto()
    """Stopped, since there was no step to take, or SARp's only trial was rejected."""
    SARP = enum.auto()
    """Trying SARp's step, ever shorter."""
    SECANT = enum.auto()
    """Taking quasi-Newton steps. In this stage and those below, x has moved."""
    WITHIN_TOL = enum.auto()
    """Stopped, since the gradient meets the user's tolerance."""
    ARRIVED = enum.auto()
    """Stopped, since the secant memory sees nothing left to gain."""
    DRIFTED = enum.auto()
    """Stopped, since it sees only what the rounding of the data has left."""


class Plan(NamedTuple):
    """What stays fixed during a run.

    Attributes:
        point, model, step: Where it sets out, the model there, and SARp's step from that.
        source: Where the model's Hessian came from.
        error: That which earlier steps have shown in f.
        ceiling: Rounding may let f creep up, but not past this.
        leads: Whether this descent holds the lowest point, so that its moves enter the history.
        finishing_trials: Those beyond its budget that it may take in the endgame.
        has_drifted: As in an `Iterate`.
    """

    point: Point
    model: Model
    step: sarp.Step
    source: HessianSource
    error: Array
    ceiling: Array
    leads: Array
    finishing_trials: Array | int
    has_drifted: Any


class Run(NamedTuple):
    """Where a run has got to.

    Attributes:
        point: The last point accepted.
        secant: The quasi-Newton memory.
        share: How much of its direction to try next, unless `radius` shortens it.
        radius: The longest move allowed, in the metric.
        error: The largest error seen in f.
        trials_left: The quasi-Newton trials still in its budget.
        misses: The trials since one made progress.
        stage: A `Stage`.
        record: With the gradients counted.
    """

    point: Point
    secant: Secant
    share: Array
    radius: Array
    error: Array
    trials_left: Array
    misses: Array
    stage: Array
    record: Record

    @property
    def moved(self) -> Array:
        return self.stage >= Stage.SECANT.value

    def direction(self, step: sarp.Step) -> Vector:
        return select(self.moved, self.secant.direction, step.move)

    def is_at(self, stage: Stage) -> Array:
        return self.stage == stage.value


class _Trial(NamedTuple):
    """A trial point, judged.

    Attributes:
        point, tangents: The point, and what the gradients say of the move to it.
        share, length: The share of the direction that was taken, and the direction's length.
        fall, error: The fall in f, and the largest error seen in f so far.
        rho, achieved: That fall over the model's, and over the tangent's.
        accepted: Whether to move there.
        is_drift: Whether the secant memory proposed it only for the rounding of the data.
    """

    point: Point
    tangents: Tangents
    share: Array
    length: Array
    fall: Array
    error: Array
    rho: Array
    achieved: Array
    accepted: Array
    is_drift: Array


def run_trials(
    problem: Problem,
    plan: Plan,
    *,
    secant: Secant,
    radius: Array,
    budget: Array,
    wanted: Array,
    record: Record,
) -> Run:
    """Try SARp's step, then follow `secant` while f falls, for a `budget` of further trials."""
    patience = secant.patience if problem.options.fit_sigma or problem.has_secant_steps else 1
    target = _gradient_target(problem, plan.point)

    def advance(last: Run) -> Run:
        trial = _try_next(problem, plan, last)
        point = select(trial.accepted, trial.point, last.point)
        secant, share = _learn(problem, last, trial)
        moved = last.moved | trial.accepted
        is_charged = moved & ~_is_converging_linearly(problem, plan, last, trial, point)
        is_refuted = plan.source.is_refuted(
            problem, last.point, trial.point, accepted=trial.accepted, record=last.record
        )
        stage = first(
            (is_refuted, Stage.REFUTED),
            (~moved, Stage.SARP if problem.options.fit_sigma else Stage.NO_STEP),
            (trial.is_drift, Stage.DRIFTED),
            (_has_arrived(problem, plan, point, secant), Stage.ARRIVED),
            (problem.has_absolute_tol and _meets(problem, point, target), Stage.WITHIN_TOL),
            otherwise=Stage.SECANT,
        )
        record = last.record.plus(Work(values=1, gradients=1)).with_row(
            problem, point, sigma=plan.step.sigma, wanted=plan.leads & trial.accepted, moved=True
        )
        return Run(
            point=point,
            secant=secant,
            share=share,
            radius=_next_radius(problem, last.radius, trial),
            error=trial.error,
            trials_left=last.trials_left - is_charged.astype(jnp.int32),
            misses=jnp.where(_is_progress(problem, last, trial, secant), 0, last.misses + 1),
            stage=stage,
            record=record,
        )

    def is_going(now: Run) -> Array:
        least = jnp.where(_is_in_the_endgame(problem, now), -plan.finishing_trials, 0)
        has_budget = (now.trials_left >= least) & (now.record.gradients_left(problem) > 0)
        return (
            (now.is_at(Stage.SARP) | now.is_at(Stage.SECANT)) & has_budget & (now.misses < patience)
        )

    unbegun = Run(
        point=plan.point,
        secant=secant,
        share=jnp.ones_like(radius),
        radius=radius,
        error=jnp.zeros_like(radius),
        trials_left=budget,
        misses=jnp.int32(0),
        stage=first((wanted & (plan.step.length > 0), Stage.SARP), otherwise=Stage.NO_STEP),
        record=record,
    )
    with jax.named_scope("trials"):
        return (packed_loop if problem.is_on_a_gpu else loop)(is_going, advance, unbegun)


def _try_next(problem: Problem, plan: Plan, last: Run) -> _Trial:
    """Step 2 of the paper's Algorithm 2, for either kind of direction."""
    here, direction = last.point, last.direction(plan.step)
    length = plan.model.length(direction)
    allowed = jnp.minimum(last.share, last.radius / length)
    x, share = last.secant.trial(problem.region, here.x, direction, allowed, is_own=last.moved)
    there = problem.at(x)
    tangents = Tangents.between(here, there)

    # Along its own direction, a quasi-Newton model's curvature equals its slope.
    secant_term = tangents.near * jnp.minimum(share, 1) / 2
    predicted = tangents.near - jnp.where(last.moved, secant_term, plan.step.curved * share**2)
    if problem.region.bounded:  # a step that a bound cut short meets less of the curvature
        predicted = jnp.maximum(predicted, tangents.near / 2)
    fall, error = _fall(problem, plan, last, there, tangents, predicted=predicted)
    rho = jnp.where(predicted > 0, fall / predicted, -1)
    is_drift = last.moved & _is_drift(problem, plan, here, tangents.near, length=share * length)
    return _Trial(
        point=there,
        tangents=tangents,
        share=share,
        length=length,
        fall=fall,
        error=error,
        rho=rho,
        achieved=fall / abs(tangents.near),
        accepted=(rho >= jnp.where(last.moved, _ARMIJO, problem.options.eta1)) & ~is_drift,
        is_drift=is_drift,
    )


def _is_drift(problem: Problem, plan: Plan, here: Point, gain: Array, *, length: Array) -> Array:
    """A whole spectrum has left such directions out of the memory already."""
    if plan.has_drifted is None:
        return jnp.bool_(False)
    is_whole = problem.curvature.tuning.is_always_whole
    is_blind = problem.under(Rule.DRIFT, plan.source.or_guessed(jnp.bool_(not is_whole)))
    is_wary = plan.has_drifted | is_whole  # a Hessian is soon to follow
    slope = abs(gain) / length
    return is_blind & precision.is_drift(
        problem, here.value, slope=slope, length=length, is_wary=is_wary
    )


def _fall(
    problem: Problem, plan: Plan, last: Run, there: Point, tangents: Tangents, *, predicted: Array
) -> tuple[Array, Array]:
    """f(here) - f(there), or -inf if the trial is unusable, and the error seen in f so far.

    Near a solution the difference of two values is noise while gradients are still accurate. So
    if the tangents say that the move cannot change f measurably, the trapezoid rule takes over.
    """
    value, model, span = last.point.value, plan.model, tangents.span
    measured = value - there.value
    shown = precision.error_shown(value, measured, tangents, model.x_rounding(problem))
    error = jnp.fmax(last.error, shown)
    cancellation = precision.cancellation(problem, value, model.size / precision.ULPS)
    resolution = jnp.maximum(
        precision.rounding(problem, value) + cancellation, precision.credible(problem, error, value)
    )
    is_unmeasurable = (span <= resolution) & (abs(measured) <= precision.SPREAD * resolution)
    fall = jnp.where(problem.under(Rule.TRAPEZOID, is_unmeasurable), tangents.trapezoid, measured)

    # The gradient may overflow where f is low enough to end the solve.
    has_slope = jnp.isfinite(span) | (there.value < precision.lowest_value(problem))
    is_usable = jnp.isfinite(there.value) & has_slope & (there.value <= plan.ceiling)
    is_noisy = precision.is_noisy(problem, jnp.maximum(error, plan.error), value)
    # A secant memory that expects next to nothing is led to a cliff mostly by noise not yet seen.
    is_wary = is_noisy | problem.under(
        Rule.WARY_ENDGAME, last.moved & _is_in_the_endgame(problem, last)
    )
    is_false = precision.is_unsupported(fall, tangents, expected=predicted, is_noisy=is_wary)
    is_usable &= ~problem.under(Rule.UNSUPPORTED_FALL, is_false)
    return jnp.where(is_usable, fall, -jnp.inf), error


def _learn(problem: Problem, last: Run, trial: _Trial) -> tuple[Secant, Array]:
    """The memory after the trial, and the share of its new direction to try."""
    move = Move(
        start=last.point,
        end=trial.point,
        share=trial.share,
        accepted=trial.accepted,
        is_usable=last.moved & (trial.achieved > _WILD),
    )
    secant, has_learnt = last.secant.learn(problem.region, move)
    goes_farther = problem.under(Rule.EXTRAPOLATION, trial.accepted & last.moved & ~has_learnt)
    return secant, jnp.where(goes_farther, _GROWTH * trial.share, 1)


def _next_radius(problem: Problem, radius: Array, trial: _Trial) -> Array:
    """A short quasi-Newton step that succeeds is no reason to shrink it."""
    factor = sarp.radius_factor(
        problem, rho=trial.rho, achieved=trial.achieved, accepted=trial.accepted
    )
    suggested = trial.share * trial.length * factor
    if not problem.has_secant_steps:
        return suggested
    return jnp.where(trial.accepted, jnp.maximum(radius, suggested), suggested)


def _is_progress(problem: Problem, last: Run, trial: _Trial, secant: Secant) -> Array:
    """Whether f fell measurably or, where it could not, both the slope and the gain halved."""
    has_fallen = trial.fall > precision.rounding(problem, trial.point.value)
    has_levelled = trial.tangents.far**2 < trial.tangents.near**2 / 4
    has_levelled &= secant.slope < last.secant.slope / 2
    return trial.accepted & (has_fallen | problem.under(Rule.LEVELLING, has_levelled) | ~last.moved)


def _is_converging_linearly(
    problem: Problem, plan: Plan, last: Run, trial: _Trial, point: Point
) -> Array:
    """Toward a degenerate zero of f a new Hessian would do no better, so such trials are free."""
    is_shrinking = abs(point.value) < _LINEAR_RATE * abs(last.point.value)
    is_linear = (trial.achieved > _LINEAR_ACHIEVED) & is_shrinking
    return problem.under(Rule.FREE_TRIALS, is_linear & plan.leads & problem.has_secant_steps)


def _is_in_the_endgame(problem: Problem, run: Run) -> Array:
    """A new Hessian would finish at once, and another would be needed to judge where it did."""
    return run.secant.slope < problem.eps**_ENDGAME_POWER * abs(run.point.value)


def _has_arrived(problem: Problem, plan: Plan, point: Point, secant: Secant) -> Array:
    arrived = ~(secant.slope > 0) | (point.value < precision.lowest_value(problem))
    if not problem.default_tol:
        return arrived
    size = plan.model.size + jnp.sqrt(abs(plan.point.value - point.value))  # x may have begun at 0
    least = precision.negligible_gain(problem, point.value, size=size, power=_ARRIVAL_POWER)
    return arrived | (secant.slope <= least)


def _gradient_target(problem: Problem, point: Point) -> Array:
    norm = problem.projected_grad(point).norm()
    return jnp.where(norm <= problem.tol[0], norm / _VALLEY_DROP, problem.tol[0])


def _meets(problem: Problem, point: Point, target: Array) -> Array:
    return problem.projected_grad(point).norm() <= target
