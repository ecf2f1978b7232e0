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
from ahom_jax.curvature.interface import Factor, Work
from ahom_jax.method.descent.model import Model
from ahom_jax.method.paper.atn import atn
from ahom_jax.method.problem import Problem

_PRODUCTS_IF_DEFINITE, _PRODUCTS_IF_FLAT = 3, 8
"""ATN's iterations. Where the Hessian is flat, T has the last word, and gets more."""
_UNSETTLED = 1 / 8
"""The ratio c |gamma| / lambda^2 tends to 0 at a nondegenerate minimum, and is 1/2 or more on the
way into a degenerate point. This divides the two."""


class Cubic(NamedTuple):
    """The Taylor terms along ATN's direction d.

    Attributes:
        direction: d, along which the cubic term falls. Its largest entry is 1.
        term, curvature: |T(d, d, d)| and d.H.d. `term` is NaN if T is.
        unsettled: Whether a Newton step would change that curvature by much.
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
        return cls(x.zeros(), term=zero, curvature=zero, unsettled=no, weak=no)

    @property
    def barrier(self) -> Array:
        """The multiple of d at which f is level again."""
        return 3 * self.curvature / self.term

    @property
    def strength(self) -> Array:
        """The cubic term along the unit vector."""
        return self.term / jnp.maximum(self.direction.norm(), 1) ** 3


def probe(problem: Problem, point: Point, model: Model, seed: Array) -> tuple[Cubic, Work]:
    spectrum, region, cubic = model.spectrum, problem.region, problem.objective.cubic(point.x)
    values = jnp.maximum(spectrum.values, spectrum.noise)
    factor, root = model.hessian.factor().with_eigenvalues(values), jnp.sqrt(values[0])
    # T is taken along directions of this size in the user's units, to keep it within range.
    size = model.free.largest()
    axes = model.free.over(size)

    def downhill(u: Array) -> Vector:
        return region.inward(point.x, factor.move(-root * u) * axes)

    def contract(u: Array) -> tuple[Array, Array]:
        d = downhill(u)
        if region.bounded:
            u = factor.coordinates((-d / axes).where(axes)) / root
        return u, root * factor.whiten((cubic(d) * axes).where(axes))

    u, term, products = atn(
        contract,
        _first_guess(problem, point, model, factor, seed),
        target=jnp.inf,
        max_products=jnp.where(spectrum.definite, _PRODUCTS_IF_DEFINITE, _PRODUCTS_IF_FLAT),
        signed=region.bounded,
    )

    # The terms are divided by one length at a time, since its powers may leave the dtype's range.
    scaled = factor.move(-root * u)
    direction = region.inward(point.x, scaled * axes)
    length = direction.largest()
    length = jnp.where(length > 0, length, 1)
    direction, term = direction.over(length), term / length / length / length
    curvature = values[0] * jnp.sum(u * u) / (length * size) / (length * size)

    newton_length = jnp.sqrt(2 * model.gain / curvature)  # at most |gamma| / lambda
    unsettled = newton_length / _UNSETTLED > curvature / term
    is_rounding_error = values[0] <= 2 * spectrum.noise * scaled.dot(scaled)
    weak = unsettled | is_rounding_error
    if problem.has_absolute_tol:
        weak |= curvature <= problem.tol[1] * direction.dot(direction)
    return Cubic(direction, term, curvature, unsettled, weak), Work(products=products)


def _first_guess(
    problem: Problem, point: Point, model: Model, factor: Factor, seed: Array
) -> Array:
    """A random vector plus the Newton step, which points straight at a degenerate point nearby."""
    newton = model.newton_factor.whiten(model.grad)
    guess = draws.uniform(seed, newton.shape, newton.dtype) / len(newton) ** 0.5
    guess += jnp.where(newton != 0, 2 * newton / jnp.max(abs(newton)), 0)
    if not problem.region.bounded:
        return guess
    return factor.coordinates(-problem.region.reflected(point.x, factor.move(-guess)))
