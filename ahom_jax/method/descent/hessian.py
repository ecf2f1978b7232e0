"""The Hessian at a point, taken beside it where autodiff fails on the point itself."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Operator, Point
from ahom_jax.core.vector import Vector
from ahom_jax.method.problem import Problem, Start


class Hessian(NamedTuple):
    """The point as the derivatives saw it, v -> H v, and H in its `Curvature`'s own form."""

    point: Point
    product: Operator
    formed: Any


def linearized(
    problem: Problem, start: Start, point: Point, *, last_unit: Vector, was_nan: Array
) -> tuple[Point, Operator]:
    """Autodiff can give 0 / 0 just where descent lands: at the answer of abs(z - c)**2, or on the
    bound of x log x. So if the last Hessian `was_nan`, or the gradient is infinite on a bound,
    derivatives are taken a rounding error away."""
    x, region = point.x, problem.region
    ulps = abs(x).map(jnp.maximum, abs(start.x)) * (2 * problem.eps)
    beside = region.beside(x, point.grad, ulps, everywhere=was_nan)
    # Differences need a size for a variable at 0: the move that would undo the whole fall.
    height = abs(point.value) + abs(start.value - point.value)
    there, product = problem.objective.linearize(beside, size=abs(x) + last_unit * jnp.sqrt(height))
    return point._replace(grad=region.resolved(x, point.grad, there.grad)), product
