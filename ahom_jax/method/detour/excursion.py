"""The DETOUR phase: keep the lower of two points, and set out from the next start."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import first, select
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import Detour, State, Why
from ahom_jax.method.verdict import noise
from ahom_jax.result import Status

STARTS = 6
"""The most starts in a detour."""


def plan(state: State, starts: Vector, margins: Array, count: Array) -> State:
    """Keep the point aside, to try the first `count` of `starts`, from the last of them."""
    no = jnp.bool_(False)
    detour = Detour(no, state.point, starts, margins, count, no, no)
    return state._replace(detour=detour)


def advance(problem: Problem, state: State) -> State:
    """Ends STARTED at a new start. After the last it ends ESCAPED if one won, or else STOOD."""
    detour, point = state.detour, state.point
    assert detour is not None
    fall = detour.anchor.value - point.value - detour.margins[detour.left]
    lower = (
        detour.active & point.finite & (fall > problem.tol[0] * (point.x - detour.anchor.x).norm())
    )
    # Far along a flat direction, large terms of f may cancel and leave their rounding error.
    _, error, samples = noise.measure(problem, state, point.x, lower)
    state = state.remember(Work(samples, samples))
    wins = lower & (fall > 2 * error)
    anchor, won = select(wins, point, detour.anchor), detour.won | wins

    refuting = state.status != Status.RUNNING.value  # then one way down is enough
    affordable = state.memory.counts.gradients < problem.limits.max_gradients
    # The first step undoes the kick in the stiff terms. Only then can a model see the rest.
    again = detour.active & refuting & ~won & ~detour.again & point.finite & affordable
    going = again | (detour.left > 0) & ~(won & refuting) & affordable
    left = jnp.where(again, detour.left, jnp.maximum(detour.left - 1, 0))
    start = select(again, point.x, problem.admit(detour.starts.row(left)))
    escaped = won & ~going
    state = state._replace(
        point=anchor._replace(x=select(going, start, anchor.x)),
        detour=detour._replace(active=going, anchor=anchor, left=left, again=again, won=won),
        status=jnp.where(escaped | ~affordable, Status.RUNNING.value, state.status),
    )
    zero = jnp.zeros_like(point.value)
    state = state.remember(
        Work(escapes=escaped & refuting), sigma=zero, idle=again.astype(jnp.int32)
    )
    why = first((going, Why.STARTED), (won, Why.ESCAPED), otherwise=Why.STOOD)
    return state.counted(stepped=escaped, moved=escaped).because(why)
