"""The shrunken start: whether a descent from nearer the origin is worth its cost.

On a plateau, such as that of saturated units, f is lower toward the origin than its slope predicts.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.method import precision
from ahom_jax.method.escape.scan import Scan
from ahom_jax.method.problem import Problem, Start

_DEEP_FALL = 100
"""An f that has fallen to this share of itself did not start on a plateau."""


@jax.jit
def fell_little(start: Start, point: Point) -> Array:
    return (abs(point.value) > abs(start.value) / _DEEP_FALL) | (point.value < 0)


@jax.jit
def may_be_a_plateau(start: Start, point: Point) -> Array:
    """Whether descent leaves room for that: f has not fallen far, and the slope toward the origin
    was too gentle to account for its fall."""
    fall = start.value - point.value
    is_gentle = start.radial_slope <= jnp.maximum(2 * fall, abs(start.value))
    return fell_little(start, point) & is_gentle


def value_to_beat(problem: Problem, start: Start, point: Point, *, has_run_off: Array) -> Array:
    """Once x has run off, the lowest shrunken start is worth a try even if it is above x0."""
    usual = jnp.where(may_be_a_plateau(start, point), start.value, point.value)
    return jnp.where(has_run_off, -precision.lowest_value(problem), usual)


def is_promising(start: Start, point: Point, scanned: Scan, *, has_run_off: Array) -> Array:
    """A plateau must show itself, by a value below the tangent at x0."""
    is_below_the_tangent = (
        start.value - scanned.point.value > (1 - scanned.near) * start.radial_slope
    )
    return scanned.fell & (is_below_the_tangent | has_run_off | ~may_be_a_plateau(start, point))
