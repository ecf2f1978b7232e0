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
KEPT = 1 / 4
"""The share of x that a short inward kick keeps. That share of its move again keeps the square."""


def plan(state: State, starts: Vector, margins: Array, count: Array) -> State:
    """Keep the point aside, to try the first `count` of `starts`, from the last of them."""
    no = jnp.bool_(False)
    detour = Detour(no, state.point, starts, margins, count, jnp.int32(0), no)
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
    # Steps come in pairs: one undoes the kick in the stiff terms, and then a model sees the rest.
    # A pair that ends level, but far inward, is in a valley whose fall may show farther on.
    inward = (point.x / state.model.unit).norm() < (anchor.x / state.model.unit).norm() / 2
    farther = (detour.steps == 1) & (fall > -2 * detour.margins[detour.left]) & inward
    again = detour.active & refuting & ~won & point.finite & affordable
    again &= (detour.steps % 2 == 0) | farther
    going = again | (detour.left > 0) & ~(won & refuting) & affordable
    left = jnp.where(again, detour.left, jnp.maximum(detour.left - 1, 0))
    onward = select(farther, point.x + (point.x - anchor.x) * KEPT, point.x)
    start = problem.admit(select(again, onward, detour.starts.row(left)))
    steps = jnp.where(again, detour.steps + 1, 0)
    escaped = won & ~going
    state = state._replace(
        point=anchor._replace(x=select(going, start, anchor.x)),
        detour=detour._replace(active=going, anchor=anchor, left=left, steps=steps, won=won),
        status=jnp.where(escaped | ~affordable, Status.RUNNING.value, state.status),
    )
    zero = jnp.zeros_like(point.value)
    state = state.remember(
        Work(escapes=escaped & refuting), sigma=zero, idle=again.astype(jnp.int32)
    )
    why = first((going, Why.STARTED), (won, Why.ESCAPED), otherwise=Why.STOOD)
    return state.counted(stepped=escaped, moved=escaped).because(why)
