"""The pure init/step pair, and the loop over it."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import when
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method.certificate import unexamined
from ahom_jax.method.descent import advance, expand, is_abandoned
from ahom_jax.method.examine import abandon, examine
from ahom_jax.method.published import examine_published
from ahom_jax.method.shrink import shrink_start
from ahom_jax.method.state import Memory, Problem, State, code, patience
from ahom_jax.result import Status


def run(problem: Problem, x: Vector, memory: Memory, pause: Array) -> State:
    """Step until the solve ends, or until SARp moves x with `pause` or more steps taken."""
    state = jax.lax.while_loop(
        lambda state: state.running & ~_paused(problem, state, pause),
        lambda state: step(problem, state, pause),
        init(problem, x, memory),
    )
    return _record(state)


def init(problem: Problem, x: Vector, memory: Memory) -> State:
    """The state at x before anything is evaluated. `memory` is initial, or from a paused run."""
    rank, nan = problem.curvature.rank, jnp.full((), jnp.nan, x.dtype)
    aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.objective.evaluate, x)[1])
    return State(
        point=Point(x, nan, x.zeros(), nan, aux),
        memory=memory,
        status=jnp.asarray(code(Status.RUNNING)),
        certificate=unexamined(x.dtype, x.zeros()),
        isolated=jnp.bool_(False),
        model=problem.curvature.blank(x.zeros()),
        settled=jnp.bool_(False),
        hasty=jnp.bool_(False),
        stale=jnp.bool_(True),
        owes_step=(memory.steps == 0) & problem.published,
        norms=jnp.full(rank, -1, x.dtype) if problem.published else None,
    )


def step(problem: Problem, state: State, pause: Array) -> State:
    """Descend until an examination is due, then examine the point.

    Descent is an inner loop so that under `vmap` the lanes share their rare examinations.
    """

    def descending(state: State) -> Array:
        return (state.stale | ~_due(problem, state)) & ~_paused(problem, state, pause)

    def descend(state: State) -> State:
        state = _record(when(state.stale, partial(expand, problem), state))
        if problem.report is not None:
            problem.report(state)
        if problem.options.shrink_start:
            first = (state.memory.steps == 0) & (problem.max_steps > 0) & state.running
            state = when(first & (state.point.x.norm() > 0), partial(shrink_start, problem), state)
        return when(~state.stale & ~_due(problem, state), partial(advance, problem), state)

    state = _record(jax.lax.while_loop(descending, descend, state))
    turn = examine_published if problem.published else examine
    abandoned = ~state.stale & is_abandoned(problem, state)
    state = when(~state.stale & ~abandoned, partial(turn, problem), state)
    if problem.curvature.partial:
        state = when(abandoned, abandon, state)
    return state


def _paused(problem: Problem, state: State, pause: Array) -> Array:
    steps = state.memory.steps
    return state.stale & ~state.owes_step & (steps >= pause) & (steps < problem.max_steps)


def _due(problem: Problem, state: State) -> Array:
    """Whether to examine the point now. The default waits until SARp has nothing left to do."""
    over = ~state.running | (state.memory.steps >= problem.max_steps)
    if problem.published:
        return over | ~state.owes_step
    idle = state.memory.idle >= (1 if problem.follow_floor else patience(problem.curvature))
    return over | (~state.owes_step & (state.settled | idle))


def _record(state: State) -> State:
    """Write the current step into the history, if there is one."""
    point, memory = state.point, state.memory
    if memory.history is None:
        return state
    escapes = memory.counts[-1].astype(point.x.dtype)
    row = jnp.stack([point.value, point.grad_norm, memory.sigma, memory.kappa, escapes])
    return state.remember(history=memory.history.at[memory.steps].set(row))
