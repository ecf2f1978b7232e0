"""The direction in which the cubic term best overcomes the curvature.

Along a direction with slope gamma, curvature lambda and cubic term -c, f rises over a barrier of
2 lambda^3 / (3 c^2), and is level again at 3 lambda / c. ATN runs in coordinates where H is the
identity, so it finds the lowest barrier, and prefers a flat direction to any other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method.atn import atn
from ahom_jax.method.model import Model
from ahom_jax.method.problem import Problem

_ITERATIONS = 3, 8
"""Of ATN: where the Hessian is definite, and where it is flat and T has the last word."""


class Cubic(NamedTuple):
    """The Taylor terms along ATN's direction d.

    Attributes:
        direction: d, along which the cubic term falls. Its largest entry is 1.
        term, curvature: |T(d, d, d)| and d.H.d. `term` is NaN if T is.
        unsettled: Whether a Newton step would change that curvature by much. The ratio
            c |gamma| / lambda^2 tends to 0 at a nondegenerate minimum, and is 1/2 or more on the
            way into a degenerate point.
        weak: Whether it is unsettled, or too slight to stand against the cubic term.
    """

    direction: Vector
    term: Array
    curvature: Array
    unsettled: Array
    weak: Array

    @classmethod
    def blank(cls, x: Vector) -> "Cubic":
        zero, no = jnp.zeros((), x.dtype), jnp.bool_(False)
        return cls(x.zeros(), zero, zero, no, no)

    @property
    def barrier(self) -> Array:
        return 3 * self.curvature / self.term

    @property
    def strength(self) -> Array:
        """The cubic term along the unit vector."""
        return self.term / jnp.maximum(self.direction.norm(), 1) ** 3


def probe(problem: Problem, point: Point, model: Model, seed: Array) -> tuple[Cubic, Work]:
    spectrum, region, third = model.spectrum, problem.region, problem.objective.third(point.x)
    stiff = jnp.maximum(spectrum.values, spectrum.noise)
    weights = jnp.sqrt(stiff[0] / stiff)
    # T is taken along directions of this size in the user's units, to keep it within range.
    size = model.free.largest()
    axes = model.free.over(size)

    def downhill(u: Array) -> Vector:
        return region.inward(point.x, spectrum.vectors.combine(-weights * u) * axes)

    def contract(u: Array) -> tuple[Array, Array]:
        d = downhill(u)
        if region.bounded:
            u = spectrum.vectors.project((-d / axes).where(axes)) / weights
        return u, weights * spectrum.vectors.project((third(d, d) * axes).where(axes))

    # On the way into a degenerate point, the Newton step points straight at it.
    g = model.slopes * weights
    start = draws.uniform(seed, g.shape, g.dtype) / len(g) ** 0.5
    start += jnp.where(g != 0, 2 * g / jnp.max(abs(g)), 0)
    if region.bounded:
        d = region.reflected(point.x, spectrum.vectors.combine(-weights * start))
        start = spectrum.vectors.project(-d) / weights
    iterations = jnp.where(spectrum.definite, *_ITERATIONS)
    u, term, products = atn(contract, start, jnp.inf, iterations, signed=region.bounded)

    direction = downhill(u)
    length = direction.largest()
    length = jnp.where(length > 0, length, 1)
    direction, term = direction.over(length), term / length / length / length
    curvature = stiff[0] * jnp.sum(u * u) / (length * size) / (length * size)
    unsettled = 8 * jnp.sqrt(2 * model.gain / curvature) > curvature / term
    weak = unsettled | (stiff[0] <= 2 * spectrum.noise * jnp.sum((weights * u) ** 2))
    if problem.absolute:
        weak |= curvature <= problem.tol[1] * direction.dot(direction)
    return Cubic(direction, term, curvature, unsettled, weak), Work(products=products)
