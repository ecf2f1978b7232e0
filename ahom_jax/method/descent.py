"""Descent: build a model at the point, and take a step on it."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import when
from ahom_jax.core.objective import Point
from ahom_jax.curvature.interface import cost
from ahom_jax.method import rounding
from ahom_jax.method.sarp import Sarp, sarp, starting_sigma
from ahom_jax.method.secant import secant_steps
from ahom_jax.method.state import Problem, State, patience
from ahom_jax.result import Status


def expand(problem: Problem, state: State) -> State:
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
        negligible = problem.tol[0] / 1000 if problem.options.probe else 0
        model, spent = problem.curvature.model(hessian, point.grad, sigma, negligible)
        return state.remember(spent)._replace(model=model)

    def guess(state: State) -> State:
        return state._replace(model=problem.curvature.blank(point.grad))

    if problem.opens_without_hessian:
        state = when(_opening(problem, state), guess, state)
    state = when(~_opening(problem, state) & ~is_abandoned(problem, state), build, state)
    return state._replace(settled=_settled(problem, state), hasty=_hasty(problem, state))


def advance(problem: Problem, state: State) -> State:
    """One step: SARp, then the quasi-Newton steps that reuse its model."""
    start, memory = state.point, state.memory
    taken = sarp(problem, start, state.model, memory.sigma)
    point, spent = taken.point, taken.spent
    if problem.secant_steps:
        point, more = secant_steps(problem, start, taken, state.model)
        spent += more

    idle = _idle(problem, state, taken, point)
    # A step without a Hessian says nothing about sigma, nor that a better model would be stuck.
    opening = _opening(problem, state)
    state = state.remember(
        spent,
        steps=memory.steps + 1,
        sigma=jnp.where(opening, memory.sigma, taken.sigma),
        idle=jnp.where(opening, 0, jnp.where(taken.stuck, patience(problem.curvature), idle)),
    )
    return state._replace(point=point, stale=taken.accepted | opening, owes_step=jnp.bool_(False))


def is_abandoned(problem: Problem, state: State) -> Array:
    """Whether a large solve ends far from a stationary point, where no curvature is measured."""
    steps = state.memory.steps
    over = ~state.running | ((steps >= problem.max_steps) & (steps > 0))
    return over & ~(state.point.grad_norm <= problem.tol[0]) & problem.curvature.partial


def _idle(problem: Problem, state: State, taken: Sarp, end: Point) -> Array:
    """The count of idle steps after one that ended at `end`.

    Along a kink, f can fall by a little more than its rounding error for ever. The mark of it
    is a regulariser that dwarfs the Hessian and still does not relax.
    """
    start, memory = state.point, state.memory
    fall = start.value - end.value
    fell = fall > rounding.value_noise(problem, start)
    slight = fall < problem.eps**0.5 * jnp.abs(start.value)
    crawled = slight & (taken.shift > 1000 * state.model.scale)
    futile = taken.accepted & (end.grad_norm > 0.9 * start.grad_norm)
    futile &= ~fell | (taken.sigma >= memory.sigma)
    return jnp.where(fell & ~crawled, 0, memory.idle + futile.astype(jnp.int32))


def _hasty(problem: Problem, state: State) -> Array:
    """Whether the model may show a way out, and so save a search for the lowest eigenvalues."""
    allowed = problem.curvature.partial and problem.options.escape and problem.options.probe
    going = state.running & (state.memory.steps < problem.max_steps)
    return going & (state.point.grad_norm > 0) & allowed


def _opening(problem: Problem, state: State) -> Array:
    """Whether this is a first step that does without a Hessian, and leaves it to secant steps."""
    first = (state.memory.steps == 0) & (problem.max_steps > 0)
    return first & (state.point.grad_norm > problem.tol[0]) & problem.opens_without_hessian


def _settled(problem: Problem, state: State) -> Array:
    """Whether the model sees a second-order point, from which a Newton step would gain little.

    In a flat valley the gradient can meet its tolerance while f is still far from the bottom.
    """
    point, model = state.point, state.model
    noise = model.noise(problem.eps)
    g = model.vectors.project(point.grad)
    gain = g @ (g / jnp.maximum(jnp.abs(model.values), noise)) / 2
    size, tol = jnp.abs(point.value), problem.tol[0]
    worthwhile = gain > tol / 10
    if not problem.curvature.partial:
        # Also settle the leading digits of a small f, unless it is on its way to zero. A subspace
        # sees too little of the gain to tell.
        worthwhile |= (gain > tol * size) & (gain < size / 4)
    worthwhile &= (state.memory.idle == 0) & problem.options.probe
    convex = model.values[0] >= -jnp.maximum(problem.tol[1], noise)
    return (point.grad_norm <= problem.tol[0]) & convex & ~worthwhile
