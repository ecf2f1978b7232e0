"""The feasible direction of lowest curvature, where a bound is active but holds nothing."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import repeat, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method.model import Model
from ahom_jax.method.problem import Problem

_STARTS, _STEPS = 16, 200
"""The search among feasible directions is NP-hard in general, so it is a heuristic of this size."""


def is_cornered(problem: Problem, point: Point, model: Model) -> Array | bool:
    """Whether some variable is on a bound that does not hold it."""
    return problem.region.bounded and problem.region.touching(point.x).where(model.free).any()


def lowest_curvature(
    problem: Problem, point: Point, model: Model, seed: Array
) -> tuple[Vector, Array]:
    """A move of length 1 in the metric, downhill if there is a slope, and the curvature along it.

    In a corner, projected power iteration starts from both signs of the lowest eigenvector and
    then from random vectors.
    """
    spectrum = model.spectrum
    best = spectrum.vectors.row(0) * jnp.where(model.slopes[0] > 0, -1, 1).astype(point.x.dtype)
    if not problem.region.bounded:
        return best * model.free, spectrum.values[0]
    top = spectrum.scale + spectrum.noise

    def iterate(k: Array, carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        """z <- (top - H) z, where H is taken to be `top` outside the subspace."""
        z, kept, lowest = carry
        run = k // _STEPS
        start = select(
            run < 2, best * (1 - 2 * run).astype(top.dtype), draws.like(draws.fold(seed, run), z)
        )
        z = problem.region.inward(
            point.x, select(k % _STEPS == 0, start, z).where(model.free)
        ).unit()
        image = spectrum.vectors.combine((top - spectrum.values) * spectrum.vectors.project(z))
        curvature = top - z.dot(image)
        return image, *select(curvature < lowest, (z, curvature), (kept, lowest))

    wanted = is_cornered(problem, point, model) & ~spectrum.convex
    start = best, best, jnp.where(wanted, jnp.inf, spectrum.values[0])
    _, best, lowest = repeat(jnp.where(wanted, _STARTS * _STEPS, 0), iterate, start)
    return best * model.free, lowest
