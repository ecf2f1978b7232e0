"""The shrunken start: a heuristic for plateaus that has nothing to do with third order."""

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.curvature.interface import cost
from ahom_jax.method import rounding
from ahom_jax.method.state import Problem, State

_HALVINGS = 16


def shrink_start(problem: Problem, state: State) -> State:
    """Move to the lowest of x/2, x/4, ... if f falls there by more than its tangent predicts.

    That cannot happen if f is convex along the ray, so an ordinary start is kept. It does
    happen where large weights saturate a model and the gradient has nothing to say.
    """
    point = state.point

    def halve(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        factor = jnp.exp2(-index.astype(point.x.dtype))
        value = problem.objective.value(point.x * factor)
        return select((value < best[1]) & jnp.isfinite(value), (factor, value), best)

    unchanged = jnp.ones_like(point.value), point.value
    factor, value = jax.lax.fori_loop(jnp.int32(1), jnp.int32(_HALVINGS + 1), halve, unchanged)
    tangent = jnp.maximum(0, (1 - factor) * point.grad.dot(point.x))
    moved = point.value - value > tangent + rounding.value_noise(problem, point)
    state = state.remember(cost(values=_HALVINGS))
    shrunk = state.remember(steps=state.memory.steps + 1)._replace(
        point=point._replace(x=point.x * factor, value=value),
        stale=jnp.bool_(True),
        owes_step=jnp.bool_(True),
    )
    return select(moved, shrunk, state)
