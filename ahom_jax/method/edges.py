"""Edges that are no bounds: the variables that cannot move without making f infinite or NaN."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method.problem import Problem

_MOST_PROBES = 256
"""Enough for 128 edges side by side, or for six scattered among a million variables."""


def blocked(problem: Problem, point: Point, move: Vector, wanted: Array) -> tuple[Vector, Work]:
    """Which entries of `move` leave the region where f is finite, by bisection on their range."""
    index = point.x.indices()

    def probe(carry: tuple[Array, Array, Vector, Array]) -> tuple[Array, Array, Vector, Array]:
        first, width, found, probes = carry
        tried = index.map(lambda i: (i >= first) & (i < first + width))
        finite = jnp.isfinite(problem.objective.value(problem.admit(point.x + move.where(tried))))
        known = finite | (width == 1)
        found |= tried.map(lambda tried: tried & known & ~finite)
        first = jnp.where(known, first + width, first)
        return first, jnp.where(finite, 2 * width, (width + 1) // 2), found, probes + 1

    size, none = point.x.size, index.map(lambda i: i < 0)
    start = jnp.where(wanted, jnp.int32(0), size), jnp.int32(size), none, jnp.int32(0)
    *_, found, probes = loop(lambda c: (c[0] < size) & (c[3] < _MOST_PROBES), probe, start)
    return found, Work(values=probes)
