"""The SEARCH phase: the lowest eigenvalues, where the model saw only a subspace."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Search
from ahom_jax.method.descend.model import linearize
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State
from ahom_jax.method.verdict import precision

_LAST_RESORT = 6
"""Idle steps after which negative curvature has had its chance to lead somewhere."""


def is_wanted(problem: Problem, state: State) -> Array:
    """Whether the point may be stationary, so that a full search is worth its cost."""
    model = state.model
    slight = model.excess <= precision.rounding(problem, state.point.value, 0.75)
    slight |= precision.is_explained(problem, state)
    return (model.grad_norm <= problem.tol[0]) | (slight & problem.floor)


def search(problem: Problem, state: State) -> State:
    point, model, memory = state.point, state.model, state.memory
    unit, bilinear = model.free, problem.objective.third(point.x)

    def third(u: Vector, v: Vector) -> Vector:
        return bilinear(u * unit, v * unit) * unit

    wanted = is_wanted(problem, state)
    spectrum, converged, work = problem.curvature.lowest(
        linearize(problem, state)[1],
        Search(
            third,
            problem.region.projected(point.x, point.grad) * unit,
            unit,
            problem.tol[1],
            problem.floor and problem.options.unit_free,
            wanted,
            (memory.idle >= _LAST_RESORT) | (memory.steps >= problem.limits.max_steps),
            problem.seed(memory.steps, 0),
        ),
    )
    newton, gain, excess = precision.forecast(problem, point, spectrum, model.live(point))
    # Each subspace gives a lower bound on the gain.
    gain, excess = jnp.maximum(gain, model.gain), jnp.maximum(excess, model.excess)
    model = model._replace(spectrum=spectrum, newton=newton, gain=gain, excess=excess)
    return (
        state._replace(model=model)
        .remember(work)
        .found(searched=converged, sought=wanted, measured=jnp.bool_(False))
    )
