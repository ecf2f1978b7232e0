"""The scan: f along a ray, at every length from its rounding error up."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision
from ahom_jax.method.descent.model import Model
from ahom_jax.method.precision import Tangents
from ahom_jax.method.problem import Problem
from ahom_jax.method.rules import Rule

_RATIO, _MOST_SAMPLES = 4.0, 96
"""The samples span 10^57, from below any rounding error to beyond any sensible unit."""
_HIGHEST_DEGREE = 8
"""While f has not stirred, a stride is as long as a term of this degree can safely take."""
_BOTTOM_RATIO, _RISE_RATIO = 1.005, 1.2
"""The ratios within which bisection places the bottom of a fall, and a set rise."""


class Line(NamedTuple):
    """The points `base + t * direction`.

    Attributes:
        first, last: The first t to try, and the largest. With `last` = 0 there is none.
        rise: How far f may rise, beyond its error.
        seeks_rise: Whether the aim is to find where f has risen that far, and not only a fall.
        least_slope: How much f must fall for each unit of t, for the fall to count.
        is_jump: Whether it leaps from the point, so that the slope there says nothing of its end.
        leaves_a_pole: Whether the curvature is far less along it, so that the metric overstates it.
    """

    base: Vector
    direction: Vector
    first: Array
    last: Array
    rise: Array
    seeks_rise: Array
    least_slope: Array
    is_jump: Array
    leaves_a_pole: Any = False


class Scan(NamedTuple):
    """What the samples have shown.

    Attributes:
        point: The farthest sample that is not too far: the bottom, if f fell.
        near, far: The t of that sample, and the least t that is too far, or infinity.
        change: The rise in f at `far`, or at `near` if there is none.
        fell: Whether f is lower at `point` by more than its error at both ends.
        matters: The variables on which f was seen to depend, by a slope or by a curvature.
        error, samples: The error in f, and the gradients taken.
    """

    point: Point
    near: Array
    far: Array
    change: Array
    fell: Array
    matters: Vector
    error: Array
    samples: Array

    @property
    def is_bracketed(self) -> Array:
        return self.far < jnp.inf


def scan(
    problem: Problem, point: Point, model: Model, line: Line, *, error: Array, budget: Array
) -> Scan:
    """Go out by factors of four until f rises or a fall has passed its bottom, then bisect."""
    x_rounding = model.x_rounding(problem)
    of_its_length = model.error_along(problem, point.value, line.direction)
    least_slope = line.least_slope + (
        jnp.where(line.leaves_a_pole, 0, of_its_length) if problem.region.bounded else of_its_length
    )
    # A flat mode may be concave by its rounding error, and a kick goes far enough to show that.
    false_curvature = jnp.where(line.seeks_rise, model.error_in_curvature(line.direction), 0)

    def sample(last: Scan) -> Scan:
        t = _next_length(problem, line, last, least_slope)
        trial = problem.at(line.base + line.direction * t)
        tangents = Tangents.between(last.point, trial)
        value = last.point.value
        shown = precision.error_shown(value, value - trial.value, tangents, x_rounding)
        # Long moves, past a fall, toward a set rise or from a pole, would pass for error.
        is_long = last.fell | line.seeks_rise
        is_long = is_long | line.leaves_a_pole if problem.region.bounded else is_long
        error = jnp.where(is_long, last.error, jnp.fmax(last.error, shown))

        change = trial.value - point.value
        fell = -change > 2 * error + (least_slope + false_curvature * t) * t
        slopes_up = _slopes_up(line, last, t=t, change=change, tangents=tangents)
        is_past_bottom = (trial.value > value + error) | slopes_up | ~fell
        has_risen = change > (
            line.rise + precision.SPREAD * error + x_rounding * model.spectrum.sizes[-1]
        )
        is_too_far = jnp.where(last.fell, is_past_bottom, has_risen)
        is_false = precision.is_unsupported(value - trial.value, tangents, expected=error)
        is_too_far |= problem.under(Rule.UNSUPPORTED_FALL, is_false & ~line.is_jump)
        is_near = jnp.isfinite(change) & jnp.isfinite(tangents.far) & ~is_too_far
        return Scan(
            point=select(is_near, trial, last.point),
            near=jnp.where(is_near, t, last.near),
            far=jnp.where(is_near, last.far, t),
            change=jnp.where(is_near & last.is_bracketed, last.change, change),
            fell=last.fell | (is_near & fell),
            matters=last.matters.map(lambda known, grad: known | (grad != 0), trial.grad),
            error=error,
            samples=last.samples + 1,
        )

    def is_going(now: Scan) -> Array:
        is_placed = jnp.where(now.fell, _BOTTOM_RATIO, _RISE_RATIO) * now.near >= now.far
        needs_bisection = (now.fell | line.seeks_rise) & ~is_placed
        is_unfinished = jnp.where(now.is_bracketed, needs_bisection, now.near < line.last)
        has_budget = now.samples < jnp.minimum(_MOST_SAMPLES, budget)
        return is_unfinished & has_budget & (now.point.value > precision.lowest_value(problem))

    zero = jnp.zeros_like(error)
    unbegun = Scan(
        point=point,
        near=zero,
        far=jnp.full_like(zero, jnp.inf),
        change=zero,
        fell=jnp.bool_(False),
        matters=point.grad.map(lambda grad, curved: (grad != 0) | (curved > 0), model.stiffness),
        error=error,
        samples=jnp.int32(0),
    )
    return loop(is_going, sample, unbegun)


def _next_length(problem: Problem, line: Line, last: Scan, least_slope: Array) -> Array:
    is_silent = line.seeks_rise & (abs(last.change) <= last.error + least_slope * last.near)
    stride = jnp.where(is_silent, problem.eps ** (-1 / _HIGHEST_DEGREE), _RATIO)
    has_begun = last.near > 0
    outward = jnp.where(has_begun, jnp.minimum(last.near * stride, line.last), line.first)
    between = jnp.where(has_begun, jnp.sqrt(last.near) * jnp.sqrt(last.far), last.far / _RATIO)
    return jnp.where(last.is_bracketed, between, outward)


def _slopes_up(line: Line, last: Scan, *, t: Array, change: Array, tangents: Tangents) -> Array:
    """Whether f is rising again at t. A dip that is shallower than the rise allowed may be a
    saddle's, with more beyond it, so that does not count until the bottom is bracketed."""
    is_rising = tangents.far * (t - last.near) < 0
    return is_rising & ((-change > line.rise) | last.is_bracketed) & (last.near > 0)
