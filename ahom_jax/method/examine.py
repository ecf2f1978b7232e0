"""The examination of the best point: climb its rays in turn until one gives a new start."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision, rays
from ahom_jax.method.ladder import climb
from ahom_jax.method.problem import Origin, Problem
from ahom_jax.method.rays import Place
from ahom_jax.method.tally import Tally

_FAR = 30
"""A variable that has grown this many times, and ended on the flat, may have run off."""


class Findings(NamedTuple):
    """What the ladders have shown of a point.

    Attributes:
        next_ray: The first that is still to be climbed.
        changes, lengths: For each ray, the real fall in f as a negative number and how far out it
            was, or else the first clear rise. Both are 0 where nothing was tried.
        noise: The error in f.
    """

    next_ray: Array
    changes: Array
    lengths: Array
    noise: Array

    @classmethod
    def none(cls, next_ray: Array, noise: Array) -> "Findings":
        blank = jnp.zeros(rays.COUNT, noise.dtype)
        return cls(next_ray, blank, blank, noise)

    def fell(self, ray: int) -> Array:
        return self.changes[ray] < 0


class Lead(NamedTuple):
    """A new start, if one was `found`. It may be known to be `lower` than the best point."""

    x: Vector
    found: Array
    lower: Array


def is_level(problem: Problem, place: Place, findings: Findings) -> Array:
    """Whether nothing measurable is left to gain from the gradient."""
    model, noise = place.model, findings.noise
    explained = model.gain <= precision.SPREAD * (noise + model.lattice(problem))
    # A crawl is not followed, and within the rounding of x it refutes nothing either.
    fall = -jnp.fmin(findings.changes[rays.NEWTON], findings.changes[rays.VALLEY])
    crawl = precision.is_crawl(problem, place.point.value, fall, model.excess)
    falls = (fall > 0) & ~(crawl & (fall < model.lattice(problem)))
    return ((model.excess <= noise) | explained) & ~falls


def is_isolated(problem: Problem, place: Place) -> Array:
    """Whether the model alone shows a nondegenerate minimum, so the cubic ray will do."""
    model = place.model
    stationary = (model.excess <= place.noise) & problem.floor
    if problem.absolute:
        stationary |= problem.slope(place.point).safe_norm() <= problem.tol[0]
    return stationary & model.spectrum.definite & ~place.cubic.weak & problem.objective.exact


def examine(
    problem: Problem, origin: Origin, place: Place, findings: Findings, tally: Tally, ended: Array
) -> tuple[Findings, Lead, Tally]:
    """Go on from the next ray. Where descent has not `ended`, only the shrunken start is tried."""
    options, (point, model, cubic, *_) = problem.options, place
    may_move, escapes = tally.has_steps_left(problem), options.escape and options.probe
    flat = (~model.spectrum.definite | cubic.unsettled) & model.spectrum.finite
    end = jnp.where(
        flat & may_move, rays.COUNT if escapes and options.kick else rays.INWARD + 1, rays.OUTWARD
    )
    end = jnp.where(ended, jnp.where(is_isolated(problem, place), rays.BEND, end), rays.CUBIC)
    ran_off = flat & ((point.x / origin.sizes(origin.x)).largest() > _FAR)

    def next_ray(carry: tuple[Findings, Lead, Tally]) -> tuple[Findings, Lead, Tally]:
        findings, _, tally = carry
        k, here = findings.next_ray, place._replace(noise=findings.noise)
        ray = rays.ray(problem, origin, here, k, problem.seed(tally.steps, 6))
        shrinks = k == rays.SHRUNK
        wanted = ~shrinks | may_move & (ran_off | _may_be_saturated(origin, point))
        budget = jnp.where(wanted, tally.gradients_left(problem), 0)
        # Once x has run off, the lowest point of that ray is worth a try even if it is above x0.
        bar = jnp.where(ran_off, -precision.lowest(point.value), origin.value)
        foot = point._replace(value=jnp.where(shrinks, bar, point.value))
        climbed = climb(problem, foot, model, ray, findings.noise, budget)

        low, fell = climbed.low, climbed.fell & ~shrinks
        # x0 is on a plateau if f falls by more than its tangent predicts.
        saturated = origin.value - low.value > (1 - climbed.short) * origin.slope
        landed = (climbed.short > 0) & ((climbed.long < jnp.inf) | ~ray.seeks)
        kicks = (k >= rays.INWARD) & landed & (escapes and options.kick)
        follows = fell & (
            escapes or ((k != rays.CUBIC) & (k < rays.OUTWARD) & (not problem.published))
        )
        follows &= ~precision.is_crawl(problem, point.value, point.value - low.value, model.excess)
        x = low.x.map(lambda new, old, live: jnp.where(live, new, old), point.x, climbed.live)
        found = (
            jnp.where(shrinks, climbed.fell & (saturated | ran_off), follows | kicks)
            & may_move
            & x.differs(point.x)
        )

        this = (jnp.arange(rays.COUNT, dtype=jnp.int32) == k) & ~shrinks
        findings = Findings(
            k + 1,
            jnp.where(
                this,
                jnp.where(fell, low.value - point.value, abs(climbed.change)),
                findings.changes,
            ),
            jnp.where(this, jnp.where(fell, climbed.short, climbed.long), findings.lengths),
            jnp.where((k > rays.SHRUNK) & (k <= rays.NEWTON), climbed.noise, findings.noise),
        )
        return findings, Lead(x, found, fell), tally.plus(Work(climbed.rungs, climbed.rungs))

    def going(carry: tuple[Findings, Lead, Tally]) -> Array:
        return (carry[0].next_ray < end) & ~carry[1].found

    no = jnp.bool_(False)
    return loop(going, next_ray, (findings, Lead(point.x, no, no), tally))


def _may_be_saturated(origin: Origin, point: Point) -> Array:
    """Whether descent leaves room for a plateau at x0: f has not fallen a hundredfold, and the
    slope toward the origin was too gentle to account for its fall."""
    modest = (abs(point.value) > abs(origin.value) / 100) | (point.value < 0)
    return modest & (
        origin.slope <= jnp.maximum(2 * (origin.value - point.value), abs(origin.value))
    )
