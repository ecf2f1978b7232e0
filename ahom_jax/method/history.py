"""The record of a solve."""

import jax.numpy as jnp

from ahom_jax.method.problem import Problem
from ahom_jax.method.state import Log, State


def record(problem: Problem, state: State) -> State:
    """Write the current point into its row, which is the last if the rows have run out."""
    if state.log is None:
        return state
    point, memory, (rows, moves) = state.point, state.memory, state.log
    grad_norm = problem.region.projected(point.x, point.grad).safe_norm()
    escapes = memory.counts.escapes.astype(rows.dtype)
    row = jnp.stack([point.value, grad_norm, memory.sigma, memory.kappa, escapes])
    index = jnp.minimum(memory.steps if moves is None else moves, len(rows) - 1)
    return state._replace(
        log=Log(rows.at[index].set(jnp.where(state.astray, rows[index], row)), moves)
    )
