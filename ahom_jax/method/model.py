"""The model of f at a point: a metric, the spectrum in it, and what a Newton step promises."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.objective import Operator, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Search, Spectrum, Work
from ahom_jax.method import precision
from ahom_jax.method.problem import MANY, Origin, Problem
from ahom_jax.method.tally import Tally

_LEAK = 100
"""How much of the steepest slope an eigenvector's error can carry into a flat one, in eps."""
_POLISHES = 5
"""The solves that sharpen an estimate of the lowest eigenvalue share what descent has cost."""
_SHORTEST = 1000
"""A guessed step is at most as long as x, and at least this many times shorter."""


class Model(NamedTuple):
    """A step s has length |s / unit|, so the scaled Hessian has entries of about 1.

    Attributes:
        unit: The unit of each variable.
        free: The same for the variables in the spectrum, and 0 for those that are held.
        spectrum: The scaled Hessian on them.
        slopes: The scaled gradient along its vectors, or 0 where that is only rounding error.
        gain: The fall in f that a Newton step predicts.
        excess: The part of that gain which does not vanish when x is rounded.
        size: The length of x itself.
    """

    unit: Vector
    free: Vector
    spectrum: Spectrum
    slopes: Array
    gain: Array
    excess: Array
    size: Array

    @classmethod
    def blank(cls, problem: Problem, x: Vector) -> "Model":
        zero, rank = jnp.zeros((), x.dtype), problem.curvature.rank
        values = jnp.zeros(rank, x.dtype)
        spectrum = Spectrum(values, x.zeros(rank), jnp.bool_(True), zero, jnp.bool_(False))
        return cls(x.zeros(), x.zeros(), spectrum, values, zero, zero, zero)

    def lattice(self, problem: Problem) -> Array:
        """How much f can change at a minimum when every variable is rounded."""
        return (problem.eps * self.size) ** 2

    def along(self, weights: Array) -> Vector:
        """The move that has these coordinates in the spectrum's vectors."""
        return self.spectrum.vectors.combine(weights) * self.free

    def parts(self, move: Vector) -> Array:
        """The inverse of `along`."""
        return self.spectrum.vectors.project((move / self.unit).where(self.free))


class Hessian(NamedTuple):
    """The Hessian in its curvature's form, with the point as it saw it."""

    point: Point
    product: Operator
    formed: Any
    work: Work


def hessian_at(
    problem: Problem, origin: Origin, point: Point, last: Model, moved: Array, guessed: Any = False
) -> Hessian:
    """Autodiff can give 0 / 0 just where descent lands: at the answer of abs(z - c)**2, or on the
    bound of x log x. Derivatives are then taken a rounding error away.

    One that is `guessed` is the multiple of the identity that would take f to 0 in one step.
    """
    x, region = point.x, problem.region
    ulps = abs(x).map(jnp.maximum, abs(origin.x)) * (2 * problem.eps)
    beside = region.beside(x, point.grad, ulps, ~last.spectrum.finite & moved)
    fall = abs(point.value) + abs(origin.value - point.value)
    there, product = problem.objective.linearize(beside, abs(x) + last.unit * jnp.sqrt(fall))
    point = point._replace(grad=region.resolved(x, point.grad, there.grad))
    if guessed is False:
        return Hessian(point, product, *problem.curvature.form(product, x))
    slope, size = problem.slope(point).safe_norm(), origin.sizes(x).safe_norm()
    level = slope * jnp.clip(slope / (2 * abs(point.value)), 1 / size, _SHORTEST / size)
    formed = problem.curvature.form_unless(guessed, level, product, x)
    return Hessian(point, product, *formed)


def metric(
    problem: Problem,
    origin: Origin,
    hessian: Hessian,
    earlier: Vector,
    fresh: Array,
    reach: Array,
    seed: Array,
) -> tuple[Vector, Vector, Work]:
    """The stiffness, which is sqrt|H_ii| or the `earlier` one if that was more, and the units.

    As in MINPACK, the running maximum keeps a variable that reaches a plateau from running off
    along it. Nor may a long `reach`, which a steep fall in other variables earned, carry one far
    beyond its own size. Where f has no curvature, a unit is what changes f by about itself.
    """
    point = hessian.point
    if not problem.options.unit_free:
        return earlier, earlier.map(jnp.ones_like), Work()
    here, work = problem.curvature.stiffness(hessian.formed, earlier, seed)
    stiffness = here.map(
        lambda d, old: jnp.clip(old, d, jnp.where(d > 0, d / problem.eps, jnp.inf)),
        select(fresh, earlier.zeros(), earlier),
    )
    level = jnp.sqrt(jnp.where(point.value == 0, 1, abs(point.value)))
    least = jnp.sqrt(problem.eps * abs(point.value))
    if not problem.curvature.complete:
        # Many variables share a step. Units that followed their sizes would slow L-BFGS threefold.
        reach /= max(1.0, point.x.size / MANY) ** 0.5

    def unit(d: Array, size: Array, g: Array) -> Array:
        sloped = jnp.maximum(jnp.sqrt(abs(g)) / jnp.sqrt(size), problem.eps**0.5 * level / size)
        guess = jnp.where(g == 0, level / size, sloped)
        d = jnp.where(d > 0, jnp.maximum(d, least / jnp.maximum(size, 1)), guess)
        d = jnp.maximum(d, reach / size)
        return jnp.where(jnp.isfinite(d) & jnp.isfinite(1 / d), 1 / d, 1)

    return stiffness, stiffness.map(unit, origin.sizes(point.x), point.grad), work


def build(
    problem: Problem, hessian: Hessian, unit: Vector, held: Vector, sigma: Array, brief: Array
) -> tuple[Model, Work]:
    """The model without the variables that are `held`, or that the gradient presses on a bound."""
    point = hessian.point
    pinned = problem.region.pinned(
        point.x, point.grad, unit, precision.rounding(problem, point.value)
    )
    free = unit - unit.where(held if pinned is None else held | pinned)
    spectrum, work = problem.curvature.spectrum(
        hessian.formed, free, problem.slope(point) * free, sigma, brief
    )
    return _forecast(problem, point, unit, free, spectrum), work


def searched(
    problem: Problem, hessian: Hessian, model: Model, wanted: Array, tally: Tally
) -> tuple[Model, Work]:
    """The model with the lowest eigenvalues in it if `wanted`, where it saw only a subspace."""
    point, free = hessian.point, model.free

    def third(u: Vector, v: Vector) -> Vector:
        return problem.objective.third(point.x)(u * free, v * free) * free

    grad, lenient = problem.slope(point) * free, not problem.absolute
    seed = problem.seed(tally.steps, 0)
    left = tally.products_left(problem)
    polish = jnp.where(tally.steps > 0, tally.counts.gradients // _POLISHES, left)
    search = Search(third, grad, free, problem.tol[1], lenient, seed, left, polish)
    spectrum, work = problem.curvature.lowest(
        hessian.product, model.spectrum, search, wanted & (search.budget > 0)
    )
    if spectrum is model.spectrum:
        return model, work
    found = _forecast(problem, point, model.unit, free, spectrum)
    # Each subspace gives a lower bound on the gain.
    gain, excess = jnp.maximum(found.gain, model.gain), jnp.maximum(found.excess, model.excess)
    return found._replace(gain=gain, excess=excess), work


def _forecast(
    problem: Problem, point: Point, unit: Vector, free: Vector, spectrum: Spectrum
) -> Model:
    """Along a symmetry the slope is rounding error, and following it would only make x drift.

    Each variable is excused only its own rounding, so a stiff one cannot hide a soft one, and
    only where f is convex, since no minimum lies between neighbouring numbers beside a pole.
    """
    grad = problem.slope(point)
    g = spectrum.vectors.project((grad * free).where(free))
    size = (point.x / unit).where(free).norm()
    error = precision.cancellation(problem, point.value, 1) + _LEAK * problem.eps * jnp.max(abs(g))
    g = jnp.where(spectrum.flat & (abs(g) <= error), 0, g)
    s = g / spectrum.sizes
    gain, newton = jnp.sum(g * s) / 2, spectrum.vectors.combine(s)
    beyond = newton.where(abs(newton * free).map(jnp.greater, abs(point.x) * problem.x_eps * 0.5))
    excess = jnp.minimum(gain, spectrum.sizes[-1] * beyond.dot(beyond) / 2)
    # A variable that is held counts for what a step along its own axis would gain.
    own = (
        abs(problem.region.limited(point.x, -grad * unit * unit, 1) * grad).where(unit - free).sum()
    )
    return Model(unit, free, spectrum, g, gain + own, excess + own, size)
