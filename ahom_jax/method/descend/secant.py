"""The SECANT phase: quasi-Newton steps after a SARp step, at a gradient each."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import first, loop, select
from ahom_jax.curvature.interface import Work
from ahom_jax.method.history import record
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State, Why
from ahom_jax.method.verdict import precision

_ARMIJO = 1e-4
_WILD = -10
"""A trial that rose by this many times the predicted fall says nothing about the point it left."""
_AIM = 1.5
"""The power of eps at which the gain ends a run. Past it, a gradient buys little."""
_DETOUR_STEPS = 60
"""Enough to show if a detour leads anywhere: see the kick in docs/method.md."""


def walk(problem: Problem, state: State) -> State:
    """Follow the secant memory while f falls. Ends MOVED, SPENT or PAUSED.

    Backtracking shares the one loop with the steps, so a gradient costs one test of a loop
    condition, and `vmap` lanes never wait for each other's line searches.
    """
    limits = problem.limits
    usual: Any = problem.options.secant_steps
    if usual is None:
        steps = jnp.where(state.astray, 0, state.memory.steps)
        usual = problem.curvature.secant_steps(state.model.spectrum, steps)
    budget = jnp.where(state.astray, jnp.maximum(_DETOUR_STEPS, usual), usual)
    last = jnp.minimum(limits.max_gradients, limits.pause_gradients)

    def outcome(state: State) -> Array:
        return first(
            (_is_spent(problem, state), Why.SPENT),
            (state.step.trials >= budget, Why.MOVED),
            otherwise=Why.PAUSED,
        )

    def attempt(state: State) -> State:
        state = record(problem, _attempt(problem, state))
        return state.because(outcome(state))

    def going(state: State) -> Array:
        return state.ended(Why.PAUSED) & (state.memory.counts.gradients < last)

    moved = state.ended(Why.MOVED, Why.PAUSED)  # by SARp, or before a pause
    return loop(going, attempt, state.because(first((moved, outcome(state)), otherwise=state.why)))


def _attempt(problem: Problem, state: State) -> State:
    point, step, secant = state.point, state.step, state.step.secant
    assert secant is not None
    length = (secant.direction / state.model.unit).norm()
    wanted = jnp.minimum(step.share, step.radius / length)
    x, share = secant.trial(problem.region, point.x, wanted)
    trial = problem.at(x)
    fall, noise = precision.decrease(problem, state, point, trial, step.noise)
    linear = point.grad.dot(point.x - trial.x)
    achieved = jnp.where(linear > 0, fall / linear, 0)
    accepted = achieved >= _ARMIJO
    secant, learnt = secant.learn(problem.region, point, trial, share, accepted, achieved > _WILD)
    end = select(accepted, trial, point)

    # Without positive curvature along the move, only its length can adapt.
    scaled = jnp.where(accepted, 4, jnp.clip(0.5 / (1 - achieved), 0.1, 0.5)) * share
    radius = jnp.where(learnt, share * length / 2, step.radius)
    lower = end.value < step.mark_value - jnp.maximum(noise, precision.rounding(problem, end.value))
    progress = lower | (accepted & (secant.slope < step.mark_slope / 2))
    blocked = accepted & (share < wanted)
    # Toward a degenerate zero of f convergence is linear, and a new Hessian would do no better.
    free = (achieved > 0.6) & (jnp.abs(end.value) < 2 / 3 * jnp.abs(point.value)) & ~state.astray
    step = step._replace(
        noise=noise,
        secant=secant,
        share=jnp.where(learnt, 1, scaled),
        radius=jnp.where(accepted, jnp.maximum(step.radius, 2 * share * length), radius),
        trials=first(
            (blocked, jnp.iinfo(jnp.int32).max), (free, step.trials), otherwise=step.trials + 1
        ),
        failures=jnp.where(progress, 0, step.failures + jnp.where(linear > 0, 1, 2)),
        mark_value=jnp.where(progress, end.value, step.mark_value),
        mark_slope=jnp.where(progress, secant.slope, step.mark_slope),
    )
    return state._replace(point=end, step=step).remember(Work(1, 1)).counted(moved=accepted)


def _is_spent(problem: Problem, state: State) -> Array:
    """Whether the run has converged, as far as its own memory can tell, or has stalled."""
    point, step, secant = state.point, state.step, state.step.secant
    assert secant is not None
    spent = (step.failures >= secant.patience) | ~(secant.slope > 0)
    spent |= point.value < precision.lowest(point.value)
    if problem.floor:
        spent |= secant.slope <= precision.aim(problem, state, _AIM)
    if not (problem.floor and problem.options.unit_free):
        # A step from within tolerance is in a flat valley, which needs a lower target.
        start, tol = state.model.grad_norm, problem.tol[0]
        grad = problem.region.projected(point.x, point.grad)
        spent |= grad.norm() <= jnp.where(start <= tol, start / 100, tol)
    return spent
