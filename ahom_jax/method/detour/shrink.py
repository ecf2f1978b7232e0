"""The SHRINK phase: a second start for plateaus, which has nothing to do with third order."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import repeat
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method.detour.excursion import STARTS, plan
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State
from ahom_jax.method.verdict import precision

_HALVINGS = 16
"""Enough to bring weights of 10 on raw features of 1,000 out of saturation."""


def may_be_saturated(state: State) -> Array:
    """Whether the first step, if any, leaves room for a plateau: f has not fallen a
    hundredfold, and the slope toward the origin was too gentle to account for its fall."""
    origin, value = state.origin, state.point.value
    modest = (jnp.abs(value) > jnp.abs(origin.value) / 100) | (value < 0)
    gentle = origin.slope <= jnp.maximum(2 * (origin.value - value), jnp.abs(origin.value))
    return origin.untried & modest & gentle & (origin.x.largest() > 0)


def shrink(problem: Problem, state: State) -> State:
    """Plan a race between the user's start and one of x0/2, x0/4, ..., if x0 is on a plateau.

    It is if f falls by more than its tangent predicts, as where large weights saturate a model.
    x shrinks only until f is within a tenth of its lowest value, since the origin is a saddle of
    many models. Variables with no derivative near the origin are frozen or unused, and stay.
    """
    origin = state.origin
    factors = jnp.asarray(0.5 ** np.arange(_HALVINGS, 0, -1), origin.x.dtype)

    def shrunk(factor: Array, live: Vector) -> Vector:
        return origin.x.map(lambda x, live: jnp.where(live, x * factor, x), live)

    def rung(k: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        """The first gradient only finds the variables that count."""
        live, values = carry
        index = jnp.maximum(k - 1, 0)
        point = problem.at(shrunk(factors[index], live))
        live = live.map(lambda live, g: live & ((g != 0) | (k > 0)), point.grad)
        return live, values.at[index].set(jnp.where(point.finite, point.value, jnp.inf))

    left = problem.limits.max_gradients - state.memory.counts.gradients
    count = jnp.where(left > _HALVINGS, _HALVINGS + 1, 0).astype(jnp.int32)
    start = origin.x.map(lambda x: x != 0), jnp.full_like(factors, jnp.inf)
    live, values = repeat(count, rung, start)

    lowest = jnp.min(values)
    near = values <= lowest + jnp.minimum(jnp.abs(lowest), origin.value - lowest) / 10
    factor = jnp.max(jnp.where(near, factors, 0))
    tangent = jnp.maximum(0, (1 - factor) * origin.slope)
    noise = precision.rounding(problem, origin.value)
    saturated = origin.value - lowest > tangent + noise

    # The user's own descent gets a further step first, so that it loses only to a better start.
    starts = origin.x.zeros(STARTS).with_row(0, shrunk(factor, live)).with_row(1, state.point.x)
    state = state.remember(Work(count, count))._replace(
        origin=origin._replace(untried=jnp.bool_(False))
    )
    return plan(
        state, starts, jnp.full(STARTS, noise), jnp.where(saturated, 2, 0).astype(jnp.int32)
    )
