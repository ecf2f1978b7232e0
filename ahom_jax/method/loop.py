"""The pure init/step pair, and the loop over it."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import when
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import cost
from ahom_jax.method import rounding
from ahom_jax.method.certificate import unexamined
from ahom_jax.method.examine import abandon, examine
from ahom_jax.method.published import examine_published
from ahom_jax.method.sarp import sarp, starting_sigma
from ahom_jax.method.secant import secant_steps
from ahom_jax.method.shrink import shrink_start
from ahom_jax.method.state import STALLED, Memory, Problem, State, code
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
        state = _record(when(state.stale, partial(_expand, problem), state))
        if problem.report is not None:
            problem.report(state)
        if problem.options.shrink_start:
            first = (state.memory.steps == 0) & (problem.max_steps > 0) & state.running
            state = when(first & (state.point.x.norm() > 0), partial(shrink_start, problem), state)
        return when(~state.stale & ~_due(problem, state), partial(_advance, problem), state)

    state = jax.lax.while_loop(descending, descend, state)
    turn = examine_published if problem.published else examine
    abandoned = ~state.stale & _abandoned(problem, state)
    state = when(~state.stale & ~abandoned, partial(turn, problem), state)
    if problem.curvature.rank < state.point.x.size:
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
    idle = state.memory.idle >= (1 if problem.follow_floor else STALLED)
    return over | (~state.owes_step & (state.settled | idle))


def _settled(problem: Problem, state: State) -> Array:
    """Whether the model sees a second-order point, from which a Newton step would gain little.

    In a flat valley the gradient can meet its tolerance while f is still far from the bottom.
    """
    point, model = state.point, state.model
    noise = model.noise(problem.eps)
    g = model.vectors.project(point.grad)
    gain = g @ (g / jnp.maximum(jnp.abs(model.values), noise)) / 2
    # Also settle the leading digits of a small f, unless it is on its way to zero.
    size, tol = jnp.abs(point.value), problem.tol[0]
    worthwhile = (gain > tol / 10) | ((gain > tol * size) & (gain < size / 4))
    worthwhile &= (state.memory.idle == 0) & problem.options.probe
    convex = model.values[0] >= -jnp.maximum(problem.tol[1], noise)
    return (point.grad_norm <= problem.tol[0]) & convex & ~worthwhile


def _opening(problem: Problem, state: State) -> Array:
    """Whether this is a first step that does without a Hessian, and leaves it to secant steps."""
    first = (state.memory.steps == 0) & (problem.max_steps > 0)
    return first & (state.point.grad_norm > problem.tol[0]) & problem.opens_without_hessian


def _abandoned(problem: Problem, state: State) -> Array:
    """Whether a large solve ends far from a stationary point, where no curvature is measured."""
    steps = state.memory.steps
    over = ~state.running | ((steps >= problem.max_steps) & (steps > 0))
    large = problem.curvature.rank < state.point.x.size
    return over & ~(state.point.grad_norm <= problem.tol[0]) & large


def _expand(problem: Problem, state: State) -> State:
    """Evaluate the point and build its curvature model."""
    point, hessian = problem.objective.linearize(state.point.x)
    point = point._replace(value=jnp.where(jnp.isfinite(point.x.norm()), point.value, jnp.nan))
    state = state.remember(cost(values=1, gradients=1))._replace(
        point=point,
        stale=jnp.bool_(False),
        norms=None if state.norms is None else jnp.full_like(state.norms, -1),
    )
    state = state.conclude(
        (rounding.unbounded(point), Status.UNBOUNDED), (~point.finite, Status.NONFINITE)
    )

    def build(state: State) -> State:
        sigma = starting_sigma(2, point, None, state.memory.sigma)
        model, spent = problem.curvature.model(hessian, point.grad, sigma)
        return state.remember(spent)._replace(model=model)

    def guess(state: State) -> State:
        return state._replace(model=problem.curvature.blank(point.grad))

    if problem.opens_without_hessian:
        state = when(_opening(problem, state), guess, state)
    state = when(~_opening(problem, state) & ~_abandoned(problem, state), build, state)
    return state._replace(settled=_settled(problem, state))


def _advance(problem: Problem, state: State) -> State:
    """One step: SARp, then the quasi-Newton steps that reuse its model."""
    start, memory = state.point, state.memory
    taken = sarp(problem, start, state.model, memory.sigma)
    point, spent = taken.point, taken.spent
    if problem.secant_steps:
        point, more = secant_steps(problem, start, taken, state.model)
        spent += more

    fell = start.value - point.value > rounding.value_noise(problem, start)
    futile = taken.accepted & (point.grad_norm > 0.9 * start.grad_norm)
    idle = jnp.where(fell, 0, memory.idle + futile.astype(jnp.int32))
    # A step without a Hessian says nothing about sigma, nor that a better model would be stuck.
    opening = _opening(problem, state)
    state = state.remember(
        spent,
        steps=memory.steps + 1,
        sigma=jnp.where(opening, memory.sigma, taken.sigma),
        idle=jnp.where(opening, 0, jnp.where(taken.stuck, STALLED, idle)),
    )
    return state._replace(point=point, stale=taken.accepted | opening, owes_step=jnp.bool_(False))


def _record(state: State) -> State:
    """Write the current step into the history, if there is one."""
    point, memory = state.point, state.memory
    if memory.history is None:
        return state
    escapes = memory.counts[-1].astype(point.x.dtype)
    row = jnp.stack([point.value, point.grad_norm, memory.sigma, memory.kappa, escapes])
    return state.remember(history=memory.history.at[memory.steps].set(row))
