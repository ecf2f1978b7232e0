"""Variables that have run off so far that rounding in f hides where they are going.

A likelihood in exp(x) is a difference of ever larger terms. Far out its values, slopes and
curvatures are all partly rounding error, so no ray can be read, and any test may pass by chance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import repeat
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision, run_off
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.problem import Problem, Start
from ahom_jax.method.rules import Rule

_SAMPLES = 8
"""Out there f takes only a few values, so a few samples can look convex by chance."""
_FARTHER, _MORE_SAMPLES = 100, 32
"""Rounding error is a sawtooth, which within one tooth looks like a kink. So where descent has met
a large error, the nudges start this many times longer, and there are more of them."""
_NEXT_NUDGE = -0.8
"""Each is to the other side, and shorter."""
_FAR_ABOVE = 1000
"""Noise counts if it is this many times what ordinary cancellation or the curvature could show."""
_CONFIRMS = 10
"""Roughness within this factor of that shows that an error which descent has met is no kink's."""


class Sunk(NamedTuple):
    """The `way` that those variables ran, or zero, and whether f has no digit left."""

    way: Vector
    is_lost: Array


def sunk_in_noise(
    problem: Problem, start: Start, incumbent: Incumbent, *, wanted: Array
) -> tuple[Sunk, Work]:
    """This takes a whole spectrum. And in float32 any weak parameter would look so; there the
    message names the directions that are hidden."""
    point, share = incumbent.point, problem.eps**0.5
    if problem.is_single or not problem.curvature.tuning.is_always_whole:
        return Sunk(point.x.zeros(), is_lost=jnp.bool_(False)), Work()
    has_doubled = run_off.growth(start, point.x).map(lambda times: times > 2)
    is_suspect = problem.under(Rule.MEASURED_NOISE, wanted & has_doubled.any())
    height = abs(start.value) + abs(point.value)
    curved = (share * incumbent.model.length(point.x)) ** 2
    least = _FAR_ABOVE * (problem.eps**precision.BARELY * height + curved)
    has_met_noise = incumbent.error > least
    samples = jax.lax.select(has_met_noise, np.int32(_MORE_SAMPLES), np.int32(_SAMPLES))
    samples *= is_suspect.astype(jnp.int32)
    longest = jax.lax.select(has_met_noise, *np.array([_FARTHER * share, share], least.dtype))
    noise = precision.SPREAD * _roughness(problem, point, share=longest, samples=samples)
    # A nudge may change only the smallest terms that cancel, where descent has seen them all.
    error = jnp.maximum(noise, incumbent.error)
    noise = jnp.where(noise > least / _CONFIRMS, error, noise)
    is_noisy = noise > least
    model = incumbent.model.with_eigenpairs(is_noisy)
    far_out = incumbent._replace(model=model, error=noise).far_out(problem, start)
    is_lost = error > height + least
    if problem.origin is None:  # where f has cancelled to 0, only a Hessian of pure noise shows it
        of_the_run = precision.x_rounding(problem, model.length(point.x.where(has_doubled)))
        is_lost |= (of_the_run > height) & jnp.isfinite(of_the_run)  # a blank model has no lengths
    is_lost &= is_suspect
    is_sunk = far_out.map(lambda far, doubled: (far & is_noisy) | (doubled & is_lost), has_doubled)
    return Sunk(point.x.where(is_sunk).map(jnp.sign), is_lost), Work(values=samples)


class _Side(NamedTuple):
    """The rise above the tangent at the last sample on one side of x, and the `worst` flaw yet."""

    rise: Array
    worst: Array


def _roughness(problem: Problem, point: Point, *, share: Array, samples: Array) -> Array:
    """How far f is from convex when x is nudged by a `share` of itself, which changes each rounding
    but little else. A kink at a minimum is convex. A jump is on one side, so the calmer counts."""

    def sample(_: Array, last: tuple[Array, _Side, _Side]) -> tuple[Array, _Side, _Side]:
        nudge, this_side, other_side = last
        x = problem.region.clip(point.x + point.x * nudge)
        rise = problem.objective.value(x) - point.value - point.grad.dot(x - point.x)
        above_the_chord = rise - _NEXT_NUDGE**2 * this_side.rise
        worst = jnp.maximum(this_side.worst, jnp.maximum(above_the_chord, -rise))
        return _NEXT_NUDGE * nudge, other_side, _Side(rise, worst)

    zero = jnp.zeros_like(point.value)
    unseen = _Side(rise=jnp.full_like(zero, jnp.inf), worst=zero)
    _, one, other = repeat(samples, sample, (share, unseen, unseen))
    calmer = jnp.minimum(one.worst, other.worst)
    return jnp.where(jnp.isfinite(calmer), calmer, 0)  # a pole or an edge is no noise
