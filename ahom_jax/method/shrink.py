"""The shrunken start: a heuristic for plateaus that has nothing to do with third order."""

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.core.control import select
from ahom_jax.curvature.interface import cost
from ahom_jax.method import rounding
from ahom_jax.method.state import Problem, State

_HALVINGS = 16


def shrink_start(problem: Problem, state: State) -> State:
    """Move to one of x/2, x/4, ... if f is lower there and the start is out of scale.

    A start is out of scale if f falls by more than its tangent predicts, as where large weights
    saturate a model, or if f falls a hundredfold. An ordinary start is kept. x shrinks only
    until f is within a tenth of its lowest value, since the origin is a saddle of many models.
    """
    point = state.point
    factors = jnp.asarray(0.5 ** np.arange(1, _HALVINGS + 1), point.x.dtype)
    values = jax.lax.map(lambda factor: problem.objective.value(point.x * factor), factors)
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    lowest = jnp.min(values)
    chosen = jnp.argmax(values <= lowest + jnp.minimum(jnp.abs(lowest), point.value - lowest) / 10)
    factor, value = factors[chosen], values[chosen]

    tangent = jnp.maximum(0, (1 - factor) * point.grad.dot(point.x))
    needed = jnp.minimum(tangent, 100 * jnp.abs(value)) + rounding.value_noise(problem, point)
    moved = point.value - value > needed
    state = state.remember(cost(values=_HALVINGS))
    shrunk = state.remember(steps=state.memory.steps + 1)._replace(
        point=point._replace(x=point.x * factor, value=value),
        stale=jnp.bool_(True),
        owes_step=jnp.bool_(True),
    )
    return select(moved, shrunk, state)
