"""The ladder: f along a ray, at every length from its rounding error up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision
from ahom_jax.method.model import Model
from ahom_jax.method.problem import Problem

_RATIO, _RUNGS = 4.0, 96
"""The rungs span 10^57, from below any rounding error to beyond any sensible unit."""
_BOTTOM, _LEVEL = 1.005, 1.2
"""The ratios within which bisection places the bottom of a fall, and a set rise."""


class Ray(NamedTuple):
    """The points `base + t * direction`.

    Attributes:
        first, last: The first t to try, and the largest. With `last` = 0 there is none.
        rise: How far f may rise, beyond its noise.
        seeks: Whether the aim is to find where f has risen that far, and not only a fall.
        toll: What each unit of t must earn for a fall to count.
    """

    base: Vector
    direction: Vector
    first: Array
    last: Array
    rise: Array
    seeks: Array
    toll: Array


class Climb(NamedTuple):
    """What the ladder has found.

    Attributes:
        low: The farthest rung that is not too far: the bottom, if f fell.
        short, long: The t of that rung, and the least that is too far.
        change: The rise in f at `long`, or at `low` if there is none.
        fell: Whether f is lower at `low` by more than its error at both ends.
        live: The variables on which f was seen to depend.
        noise, rungs: The error in f, and the gradients taken.
    """

    low: Point
    short: Array
    long: Array
    change: Array
    fell: Array
    live: Vector
    noise: Array
    rungs: Array


def climb(
    problem: Problem, point: Point, model: Model, ray: Ray, noise: Array, budget: Array
) -> Climb:
    """Go out by factors of four until f rises or a fall has passed its bottom, then bisect."""
    lattice = model.lattice(problem)
    toll = ray.toll + precision.cancellation(
        problem, point.value, (ray.direction / model.unit).norm()
    )

    def rung(last: Climb) -> Climb:
        # While f has not stirred, even a term of degree 8 cannot reach the rise in a longer stride.
        silent = ray.seeks & (abs(last.change) <= last.noise + toll * last.short)
        stride = last.short * jnp.where(silent, problem.eps**-0.125, _RATIO)
        outward = jnp.where(last.short > 0, jnp.minimum(stride, ray.last), ray.first)
        inward = jnp.where(
            last.short > 0, jnp.sqrt(last.short) * jnp.sqrt(last.long), last.long / _RATIO
        )
        t, low = jnp.where(last.long < jnp.inf, inward, outward), last.low
        trial = problem.at(ray.base + ray.direction * t)
        slopes = low.grad.dot(low.x - trial.x), trial.grad.dot(low.x - trial.x)
        shown = precision.noise_between(low.value, trial.value, slopes, lattice)
        noise = jnp.where(last.fell | ray.seeks, last.noise, jnp.fmax(last.noise, shown))
        change = trial.value - point.value
        fell = -change > 2 * noise + toll * t
        # A dip that is shallower than the rise allowed may be a saddle's, with more beyond it.
        uphill = (slopes[1] * (t - last.short) < 0) & ((-change > ray.rise) | (last.long < jnp.inf))
        past = (trial.value > low.value + noise) | uphill & (last.short > 0) | ~fell
        risen = change > ray.rise + precision.SPREAD * noise + lattice * model.spectrum.sizes[-1]
        near = jnp.isfinite(change) & jnp.isfinite(slopes[1]) & ~jnp.where(last.fell, past, risen)
        return Climb(
            select(near, trial, low),
            jnp.where(near, t, last.short),
            jnp.where(near, last.long, t),
            jnp.where(near & (last.long < jnp.inf), last.change, change),
            last.fell | near & fell,
            last.live | trial.grad.map(lambda g: g != 0),
            noise,
            last.rungs + 1,
        )

    def going(now: Climb) -> Array:
        close = jnp.where(now.fell, _BOTTOM, _LEVEL) * now.short >= now.long
        onward = jnp.where(
            now.long < jnp.inf, (now.fell | ray.seeks) & ~close, now.short < ray.last
        )
        return (
            onward
            & (now.rungs < jnp.minimum(_RUNGS, budget))
            & (now.low.value > precision.lowest(noise))
        )

    zero, live = jnp.zeros_like(noise), point.grad.map(lambda g: g != 0)
    start = Climb(point, zero, zero + jnp.inf, zero, jnp.bool_(False), live, noise, jnp.int32(0))
    return loop(going, rung, start)
