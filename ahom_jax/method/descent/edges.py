"""Edges that are no bounds: the variables that cannot move and keep f and g finite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop, quotient
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method.problem import Problem

_MOST_VALUES = 256
"""Enough for 128 edges side by side, or for six scattered among a million variables."""


class _Bisection(NamedTuple):
    """The variables before `first` are known. The next trial moves `width` of them from there."""

    first: Array
    width: Array
    found: Vector
    values: Array


def blocked(problem: Problem, point: Point, move: Vector, *, budget: Array) -> tuple[Vector, Work]:
    """Which entries of `move` leave the region where f and g are finite, by bisection."""
    index, size = point.x.indices(), point.x.size

    def try_range(last: _Bisection) -> _Bisection:
        tried = index.map(lambda i: (i >= last.first) & (i < last.first + last.width))
        is_finite = problem.at(point.x + move.where(tried)).finite
        is_known = is_finite | (last.width == 1)
        return _Bisection(
            first=jnp.where(is_known, last.first + last.width, last.first),
            width=jnp.where(is_finite, 2 * last.width, quotient(last.width + 1, 2)),
            found=last.found | tried.map(lambda tried: tried & is_known & ~is_finite),
            values=last.values + 1,
        )

    unbegun = _Bisection(
        first=jnp.int32(0),
        width=jnp.int32(size),
        found=index.map(lambda i: i < 0),
        values=jnp.int32(0),
    )
    most = jnp.minimum(budget, _MOST_VALUES)
    end = loop(lambda now: (now.first < size) & (now.values < most), try_range, unbegun)
    return end.found, Work(values=end.values, gradients=end.values)
