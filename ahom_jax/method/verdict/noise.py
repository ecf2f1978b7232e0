"""Variables that have run off so far that rounding in f hides where they are going.

A likelihood in exp(x) is a difference of ever larger terms. Far out its values, slopes and
curvatures are all partly rounding error, so no ray can be read, and any test may pass by chance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import first, repeat
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision, run_off
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.problem import Problem, Start

_SAMPLES = 6
"""Out there f takes only a few values, so one nudge often leaves it as it was."""
_NEXT_NUDGE = -0.8
"""Each is to the other side, and of another length."""
_UNEXPLAINED = 1000
"""Noise counts if it is this many times what a kink or the curvature could show over a nudge."""


class Sunk(NamedTuple):
    """The `way` that those variables ran, or zero, and whether f has no digit left."""

    way: Vector
    is_lost: Array


def sunk_in_noise(
    problem: Problem, start: Start, incumbent: Incumbent, *, wanted: Array
) -> tuple[Sunk, Work]:
    """This takes a whole spectrum. And in float32 any weak parameter would look so; there the
    message names the directions that are hidden."""
    point, share = incumbent.point, problem.eps**precision.BARELY
    if problem.is_single or not problem.curvature.complete:
        return Sunk(point.x.zeros(), is_lost=jnp.bool_(False)), Work()
    has_doubled = run_off.growth(start, point.x).map(lambda times: times > 2)
    is_suspect = wanted & has_doubled.any()
    samples = first((is_suspect, _SAMPLES), otherwise=0)
    noise = precision.SPREAD * _surprise(problem, point, share=share, samples=samples)
    height = abs(start.value) + abs(point.value)
    least = _UNEXPLAINED * (share * height + (share * incumbent.model.size) ** 2)
    is_noisy = noise > least
    far_out = incumbent._replace(error=noise).far_out(problem, start)
    # Where all has cancelled no nudge shows anything, but descent has seen the error.
    error = jnp.where(is_noisy, jnp.maximum(noise, incumbent.error), incumbent.error)
    is_lost = is_suspect & (error > height + least)
    is_sunk = far_out.map(lambda far, doubled: (far & is_noisy) | (doubled & is_lost), has_doubled)
    return Sunk(point.x.where(is_sunk).map(jnp.sign), is_lost), Work(values=samples)


def _surprise(problem: Problem, point: Point, *, share: float, samples: Array) -> Array:
    """How far f departs from its tangent when x is nudged by a `share` of itself, which changes
    each rounding but little else. A jump in f shows on one side only, so the calmer side counts."""

    def sample(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        nudge, this_side, other_side = last
        x = problem.region.clip(point.x + point.x * nudge)
        surprise = problem.objective.value(x) - point.value - point.grad.dot(x - point.x)
        return _NEXT_NUDGE * nudge, other_side, jnp.maximum(this_side, abs(surprise))

    zero = jnp.zeros_like(point.value)
    return jnp.minimum(*repeat(samples, sample, (zero + share, zero, zero))[1:])
