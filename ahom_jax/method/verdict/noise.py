"""The real rounding error of f, measured."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import repeat, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State
from ahom_jax.method.verdict.precision import ULPS

_SAMPLES = 6
"""Twice the largest of so many is rarely exceeded."""


def measure(
    problem: Problem, state: State, x: Vector, wanted: Array, used: Array | int = 0
) -> tuple[Point, Array, Array]:
    """If `wanted`: the point at x, the rounding error of f there, and the gradients that it took.

    Over a few units in the last place the trapezoid rule is exact, so all else is noise. `used`
    gradients are not yet in the state's counts.
    """
    spread = (abs(x) * problem.x_eps * ULPS).where(state.model.live(state.point))

    def sample(k: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        draw = draws.normal_like(problem.seed(state.memory.steps, 5, k), x)
        near = problem.at(x + draw * spread * jnp.minimum(k, 1).astype(x.dtype))
        centre = select(k == 0, near, carry[0])
        error = near.value - centre.value - (near.grad + centre.grad).dot(near.x - centre.x) / 2
        return centre, jnp.where(jnp.isfinite(error), jnp.maximum(carry[1], abs(error)), carry[1])

    left = problem.limits.max_gradients - state.memory.counts.gradients - used
    count = jnp.where(wanted, jnp.minimum(_SAMPLES + 1, left), 0)
    return *repeat(count, sample, (state.point, jnp.zeros_like(state.point.value))), count
