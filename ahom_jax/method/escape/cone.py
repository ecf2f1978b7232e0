"""The feasible direction of lowest curvature, where a bound is active but holds nothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import repeat, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method.descent.model import Model
from ahom_jax.method.problem import Problem
from ahom_jax.method.rules import Rule

_STARTS, _STEPS = 16, 200
"""The search among feasible directions is NP-hard in general, so it is a heuristic of this size."""


class Lowest(NamedTuple):
    """A move of length 1 in the metric, downhill if there is a slope, and its curvature."""

    direction: Vector
    curvature: Array

    @property
    def in_user_units(self) -> Array:
        length = self.direction.safe_norm()
        return self.curvature / length / length


def is_cornered(problem: Problem, point: Point, model: Model) -> Array:
    """Whether some variable is on a bound that does not hold it."""
    if not problem.region.bounded:
        return jnp.bool_(False)
    return problem.region.touching(point.x).where(model.free).any()


def lowest_curvature(problem: Problem, point: Point, model: Model, seed: Array) -> Lowest:
    """The lowest eigenvector or, in a corner, the best that projected power iteration finds.

    That starts from both signs of the eigenvector, and then from random vectors.
    """
    spectrum, region = model.spectrum, problem.region
    downhill = jnp.where(model.slopes[0] > 0, -1, 1).astype(point.x.dtype)
    eigenvector = spectrum.vectors.row(0) * downhill
    if not region.bounded:
        return Lowest(eigenvector * model.free, spectrum.values[0])
    top = spectrum.scale + spectrum.noise

    def iterate(count: Array, carry: tuple[Vector, Lowest]) -> tuple[Vector, Lowest]:
        """z <- (top - H) z, where H is taken to be `top` outside the subspace."""
        z, best = carry
        attempt = count // _STEPS
        signed = eigenvector * (1 - 2 * attempt).astype(top.dtype)
        first = select(attempt < 2, signed, draws.like(draws.fold(seed, attempt), z))
        z = region.inward(point.x, select(count % _STEPS == 0, first, z).where(model.free)).unit()
        image = spectrum.vectors.combine((top - spectrum.values) * spectrum.vectors.project(z))
        curvature = top - z.dot(image)
        return image, select(curvature < best.curvature, Lowest(z, curvature), best)

    wanted = problem.under(Rule.CONE, is_cornered(problem, point, model) & ~spectrum.convex)
    unbegun = eigenvector, Lowest(eigenvector, jnp.where(wanted, jnp.inf, spectrum.values[0]))
    _, best = repeat(jnp.where(wanted, _STARTS * _STEPS, 0), iterate, unbegun)
    return best._replace(direction=best.direction * model.free)
