"""The walk: a SARp trial, its retries and the secant trials after it, at a gradient each.

They share one loop, so a gradient costs one test of a loop condition, and `vmap` lanes never wait
for each other's line searches.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Secant, Work
from ahom_jax.method import precision, sarp
from ahom_jax.method.model import Model
from ahom_jax.method.problem import Problem
from ahom_jax.method.tally import Tally

ARRIVED = -2
"""The secant memory sees nothing left to gain."""
REFUTED = -3
"""The first trials have shown that a model on probation does not fit."""
_PROBATION = 2
"""One trial checks the scale of a guessed Hessian along g, and one that it serves across g too."""
_ARMIJO = 1e-4
_WILD = -10
"""A trial that rose by this many times the predicted fall says nothing about the point it left."""
_AIM = 1.5
"""The power of eps at which the gain ends a walk. Past it, a gradient buys little."""


class Walk(NamedTuple):
    """Where a walk has got to.

    Attributes:
        point: The last point accepted.
        secant: The quasi-Newton memory.
        share: How much of its direction to try next, unless `reach` shortens it.
        reach: The longest move allowed, in the metric.
        noise: The largest error seen in f.
        moved: Whether a trial was accepted.
        left: The trials still allowed, or `ARRIVED` or `REFUTED`.
        misses: The trials since one made progress.
        tally: With the gradients counted.
    """

    point: Point
    secant: Secant
    share: Array
    reach: Array
    noise: Array
    moved: Array
    left: Array
    misses: Array
    tally: Tally

    def heading(self, step: sarp.Step) -> Vector:
        return select(self.moved, self.secant.direction, step.move)


def walk(
    problem: Problem, point: Point, model: Model, step: sarp.Step, secant: Secant, reach: Array,
    budget: Array, ceiling: Array, tally: Tally, counted: Array, on_probation: Any = False,
) -> Walk:  # fmt: skip
    """Try `step`, then follow `secant` while f falls, for `budget` trials after the first accepted.

    Rounding may let f creep up, but not past the `ceiling`. Moves enter the history if `counted`.
    """
    options, region = problem.options, problem.region
    patience = secant.patience if options.fit_sigma or problem.walks else 1
    # A step from within tolerance is in a flat valley, which needs a lower target.
    slope = problem.slope(point).norm()
    enough = jnp.where(slope <= problem.tol[0], slope / 100, problem.tol[0])
    spent_before = tally.counts.gradients

    def attempt(last: Walk) -> Walk:
        here, move = last.point, last.heading(step)
        length = (move / model.unit).norm()
        x, share = last.secant.trial(
            region, here.x, move, jnp.minimum(last.share, last.reach / length), last.moved
        )
        trial = problem.at(x)
        slopes = here.grad.dot(here.x - trial.x), trial.grad.dot(here.x - trial.x)
        fall, noise = _fall(problem, model, here, trial, slopes, last.noise, ceiling)
        bend = (
            jnp.where(last.moved, slopes[0] * jnp.minimum(share, 1), 2 * step.bend * share**2) / 2
        )
        predicted = (
            jnp.maximum(slopes[0] - bend, slopes[0] / 2) if region.bounded else slopes[0] - bend
        )
        rho, achieved = jnp.where(predicted > 0, fall / predicted, -1), fall / abs(slopes[0])
        accepted = rho >= jnp.where(last.moved, _ARMIJO, options.eta1)
        end, moved = select(accepted, trial, here), last.moved | accepted

        usable = last.moved & (achieved > _WILD)
        secant, learnt = last.secant.learn(region, here, trial, share, accepted, usable)
        reach = share * length * sarp.stretch(problem, rho, accepted, achieved)
        if problem.walks:
            reach = jnp.where(accepted, jnp.maximum(last.reach, reach), reach)
        # Without positive curvature along the move, only its length can adapt.
        onward = jnp.where(accepted & last.moved & ~learnt, 4 * share, 1)

        levelled = (slopes[1] ** 2 < slopes[0] ** 2 / 4) & (secant.slope < last.secant.slope / 2)
        progress = accepted & (
            (fall > precision.rounding(problem, end.value)) | levelled | ~last.moved
        )
        # Toward a degenerate zero of f convergence is linear, and a new Hessian would do no better.
        free = (
            (achieved > 0.6) & (abs(end.value) < 2 / 3 * abs(here.value)) & counted & problem.walks
        )
        left = last.left - (moved & ~free).astype(jnp.int32)
        spent = ~(secant.slope > 0) | (end.value < precision.lowest(end.value))
        if problem.floor:
            size = model.size + jnp.sqrt(abs(point.value - end.value))  # x may have set out from 0
            spent |= secant.slope <= precision.aim(problem, end.value, size, _AIM)
        if problem.absolute:
            left = jnp.where(moved & (problem.slope(end).norm() <= enough), -1, left)
        left = jnp.where(moved & spent, ARRIVED, left)
        left = jnp.where(~moved & (not options.fit_sigma), -1, left)
        if on_probation is not False:
            fits = accepted & (problem.slope(trial).norm() < problem.slope(here).norm())
            early = last.tally.counts.gradients < spent_before + _PROBATION
            left = jnp.where(on_probation & early & ~fits, REFUTED, left)
        tally = last.tally.plus(Work(1, 1)).recorded(
            problem, end, step.sigma, counted & accepted, True
        )
        misses = jnp.where(progress, 0, last.misses + 1)
        return Walk(end, secant, onward, reach, noise, moved, left, misses, tally)

    def going(now: Walk) -> Array:
        return (now.left >= 0) & (now.misses < patience) & (now.tally.gradients_left(problem) > 0)

    start = Walk(
        point, secant, jnp.ones_like(reach), reach, jnp.zeros_like(reach), jnp.bool_(False),
        jnp.where(step.length > 0, budget, -1), jnp.int32(0), tally,
    )  # fmt: skip
    return loop(going, attempt, start)


def _fall(
    problem: Problem, model: Model, here: Point, trial: Point, slopes: tuple[Array, Array],
    noise: Array, ceiling: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """f(here) - f(trial), or -inf if the trial is unusable, and the `noise` seen so far.

    Near a solution the difference of two values is noise while gradients are still accurate. So
    if the slopes at both ends say that the move cannot change f measurably, the trapezoid rule on
    them takes over.
    """
    measured, span = here.value - trial.value, abs(slopes[0]) + abs(slopes[1])
    noise = jnp.fmax(
        noise, precision.noise_between(here.value, trial.value, slopes, model.lattice(problem))
    )
    blur = precision.rounding(problem, here.value) + precision.cancellation(
        problem, here.value, model.size / precision.ULPS
    )
    blur = jnp.maximum(blur, jnp.minimum(noise, problem.eps**0.5 * abs(here.value)))
    blind = (span <= blur) & (abs(measured) <= precision.SPREAD * blur)
    # The gradient may overflow where f is low enough to end the solve.
    finite = jnp.isfinite(trial.value) & (
        jnp.isfinite(span) | (trial.value < precision.lowest(span))
    )
    fall = jnp.where(blind, (slopes[0] + slopes[1]) / 2, measured)
    return jnp.where(finite & (trial.value <= ceiling), fall, -jnp.inf), noise
