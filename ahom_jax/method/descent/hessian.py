"""The Hessian at a point, also where autodiff fails on it."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method.descent.opening import HessianSource
from ahom_jax.method.problem import Problem, Start


class Formed(NamedTuple):
    """The point as the derivatives saw it, and H in its `Curvature`'s own form. That may
    also give a preconditioner, once the metric is known."""

    point: Point
    hessian: Any
    preconditioner: Any = None


def formed_at(
    problem: Problem, start: Start, point: Point, source: HessianSource, *, last_unit: Vector
) -> tuple[Formed, Work]:
    """Where the gradient is infinite on a bound, as that of x log x is, derivatives are taken a
    rounding error inside. Autodiff can also give 0 / 0 for the Hessian alone, as it does for
    abs(z)**2 at 0, or for (c / x)**1.5 where c is 0. Differences of gradients then stand in."""
    x, region, objective = point.x, problem.region, problem.objective
    ulps = abs(x).map(jnp.maximum, abs(start.x)) * (2 * problem.eps)
    # Differences need a size for a variable at 0: the move that would undo the whole fall.
    height = abs(point.value) + abs(start.value - point.value)
    size = abs(x) + last_unit * jnp.sqrt(height)
    there, product = objective.linearize(region.beside(x, point.grad, ulps), size=size)
    point = point._replace(grad=region.resolved(x, point.grad, there.grad))
    formed, work = source.form(problem, point, product)
    if objective.exact:
        formed = problem.curvature.mended(formed, objective.differences(point, size))
    return Formed(point, formed), work
