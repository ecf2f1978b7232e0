"""The model of f at a point: the Hessian in the metric, and what a Newton step promises."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import quotient
from ahom_jax.core.objective import Bilinear, Operator, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Factor, Hessian, Purpose, Search, Work
from ahom_jax.curvature.spectrum import Spectrum
from ahom_jax.method import precision
from ahom_jax.method.descent.hessian import Formed
from ahom_jax.method.digits import HasDigits
from ahom_jax.method.problem import Problem, Stream
from ahom_jax.method.record import Record
from ahom_jax.method.rules import Rule

_LEAK = 100
"""How much of the steepest slope an eigenvector's error can carry into a flat one, in eps."""
_BEYOND_CHANCE = 1 / 2
"""Noise explains so much of f in under one fit in a thousand, from about twenty rows."""
_POLISHING_SOLVES = 5
"""The solves that sharpen an estimate of the lowest eigenvalue share what descent has cost."""


class Model(NamedTuple):
    """A step s has length |s / unit|, so the scaled Hessian has entries of about 1.

    Attributes:
        unit: The unit of each variable.
        free: The same for the variables in the model, and 0 for those that are left out.
        grad, hessian: The scaled derivatives on the free variables.
        slopes: That gradient along the spectrum's vectors, or 0 where it is only rounding error.
        gain: The fall in f that a Newton step predicts.
        net_gain: The part of that gain which does not vanish when x is rounded.
        size: The length of x itself.
        stiffness: sqrt|H_ii| for each variable, or infinity on a bound that holds it. Unlike the
            metric, this has no memory of where the variable was stiffer.
        has_drifted: As in an `Iterate`.
    """

    unit: Vector
    free: Vector
    grad: Vector
    hessian: Hessian
    slopes: Array
    gain: Array
    net_gain: Array
    size: Array
    stiffness: Vector
    has_drifted: Any

    @classmethod
    def blank(cls, problem: Problem, x: Vector) -> "Model":
        rank = problem.curvature.rank
        zero, zeros, nowhere = jnp.zeros((), x.dtype), jnp.zeros(rank, x.dtype), x.zeros()
        return cls(
            unit=nowhere,
            free=nowhere,
            grad=nowhere,
            hessian=problem.curvature.blank(x),
            slopes=zeros,
            gain=zero,
            net_gain=zero,
            size=zero,
            stiffness=nowhere,
            has_drifted=jnp.bool_(False) if problem.is_widened else None,
        )

    @property
    def spectrum(self) -> Spectrum:
        return self.hessian.spectrum

    def with_eigenpairs(self, wanted: Array) -> "Model":
        return self._replace(hessian=self.hessian.with_eigenpairs(wanted))

    def on_real_slopes(self, factor: Factor, values: Array) -> Factor:
        """The factor with these eigenvalues, but without the modes that have no real slope."""
        return factor.with_eigenvalues(jnp.where(self.slopes == 0, jnp.inf, values))

    @property
    def newton_factor(self) -> Factor:
        """It divides by the sizes of the eigenvalues, so that a Newton step goes downhill."""
        return self.on_real_slopes(self.hessian.factor(), self.spectrum.sizes)

    def x_rounding(self, problem: HasDigits) -> Array:
        return precision.x_rounding(problem, self.size)

    def error_along(self, problem: Problem, value: Array, move: Vector) -> Array:
        """The error in f that this move adds, so that no smaller fall is real."""
        error = precision.cancellation(problem, value, self.length(move))
        if not problem.is_widened:
            return error
        is_flat = _may_be_flat(problem, self.spectrum, self.has_drifted)
        flat_length = jnp.linalg.norm(jnp.where(is_flat, self.coordinates(move), 0))
        return error + precision.least_slope(problem, value) * flat_length

    @jax.jit
    def error_in_curvature(self, move: Vector) -> Array:
        """What the rounding of the Hessian can change f by, over this move. A variable with no
        curvature adds none, whatever its unit."""
        own = (move * self.stiffness).where(self.free)
        return self.spectrum.noise * jnp.minimum(own.norm(), self.length(move)) ** 2 / 2

    @jax.jit
    def length(self, move: Vector) -> Array:
        return (move / self.unit).norm()

    @jax.jit
    def along(self, coordinates: Array) -> Vector:
        """The move that has these coordinates in the spectrum's vectors."""
        return self.spectrum.vectors.combine(coordinates) * self.free

    @jax.jit
    def coordinates(self, move: Vector) -> Array:
        """The inverse of `along`."""
        return self.spectrum.vectors.project((move / self.unit).where(self.free))


def scaled_third(problem: Problem, point: Point, model: Model) -> Bilinear:
    """(u, v) -> T(u, v, .) in the metric, on the free variables."""
    free = model.free
    return lambda u, v: problem.objective.third(point.x)(u * free, v * free) * free


def scaled_cubic(problem: Problem, point: Point, model: Model) -> Operator:
    """The same for u -> T(u, u, .)."""
    return lambda u: problem.objective.cubic(point.x)(u * model.free) * model.free


def build_model(
    problem: Problem,
    formed: Formed,
    *,
    unit: Vector,
    stiffness: Vector,
    held: Vector,
    sigma: Array,
    brief: Array,
    has_drifted: Any,
    last_shift: Any,
) -> tuple[Model, Formed, Work]:
    """The model without the variables that are `held`, or that the gradient presses on a bound."""
    point = formed.point
    rounding = precision.rounding(problem, point.value)
    pinned = problem.region.pinned(point.x, point.grad, unit, rounding)
    free = unit - unit.where(held if pinned is None else held | pinned)
    grad = problem.projected_grad(point) * free
    preconditioner, checking = problem.curvature.preconditioner(formed.hessian, free, last_shift)
    purpose = Purpose(
        grad,
        sigma,
        is_brief=brief,
        needs_eigenpairs=problem.is_published or not problem.fits_sigma_to_radius,
        preconditioner=preconditioner,
    )
    hessian, work = problem.curvature.scaled(formed.hessian, free, purpose)
    if pinned is not None:  # one on a tail has so long a unit that it can be pinned from afar
        is_held = pinned.map(jnp.logical_and, problem.region.touching(point.x))
        stiffness = is_held.map(lambda held, own: jnp.where(held, jnp.inf, own), stiffness)
    model = Model.blank(problem, point.x)._replace(
        unit=unit, free=free, hessian=hessian, stiffness=stiffness, has_drifted=has_drifted
    )
    formed = formed._replace(preconditioner=preconditioner)
    return moved_to(problem, model, point), formed, work.plus(checking)


def with_lowest_eigenvalues(
    problem: Problem, formed: Formed, model: Model, record: Record, *, wanted: Array
) -> tuple[Model, Work]:
    """A model that saw only the gradient's subspace cannot rule out negative curvature."""
    point, budget = formed.point, record.products_left(problem)
    for_each_solve = quotient(record.counts.gradients, _POLISHING_SOLVES)
    search = Search(
        cubic=scaled_cubic(problem, point, model),
        grad=problem.projected_grad(point) * model.free,
        unit=model.free,
        slack=problem.tol[1],
        lenient=not problem.has_absolute_tol,
        seed=problem.seed(record.steps, Stream.EIGENSEARCH),
        budget=budget,
        polish=jnp.where(record.steps > 0, for_each_solve, budget),
        x_eps=precision.storage_eps(problem),
        preconditioner=formed.preconditioner,
    )
    hessian, work = problem.curvature.made_whole(
        formed.hessian, model.hessian, search, wanted & (budget > 0)
    )
    if hessian is model.hessian:
        return model, work
    found = moved_to(problem, model._replace(hessian=hessian), point)
    # Each subspace gives a lower bound on the gain.
    gain = jnp.maximum(found.gain, model.gain)
    net_gain = jnp.maximum(found.net_gain, model.net_gain)
    return found._replace(gain=gain, net_gain=net_gain), work


def moved_to(problem: Problem, model: Model, point: Point) -> Model:
    """The same curvature with the gradient at this point, and what a Newton step then gains."""
    unit, free, spectrum = model.unit, model.free, model.spectrum
    grad = problem.projected_grad(point)
    scaled = (grad * free).where(free)
    slopes = _real_slopes(problem, point, spectrum, scaled, model.has_drifted)
    model = model._replace(grad=scaled, slopes=slopes)
    factor = model.newton_factor
    whitened = factor.whiten(scaled)
    gain = jnp.sum(whitened * whitened) / 2

    # Each variable is excused only its own rounding, so a stiff one cannot hide a soft one.
    move = factor.move(whitened)
    survives_rounding = abs(move * free).map(jnp.greater, abs(point.x) * problem.x_eps * 0.5)
    stored_move = move.where(survives_rounding)
    net_gain = jnp.minimum(gain, spectrum.sizes[-1] * stored_move.dot(stored_move) / 2)

    # A variable that is left out counts for what a step along its own axis would gain.
    own_move = problem.region.limited(point.x, -grad * unit * unit, times=1)
    left_out = abs(own_move * grad).where(unit - free).sum()
    size = (point.x / unit).where(free).norm()
    return model._replace(gain=gain + left_out, net_gain=net_gain + left_out, size=size)


def _real_slopes(
    problem: Problem, point: Point, spectrum: Spectrum, grad: Vector, has_drifted: Any
) -> Array:
    """Along a symmetry the slope is rounding error, and following it would only make x drift."""
    slopes = spectrum.vectors.project(grad)
    leaked = _LEAK * problem.eps * jnp.max(abs(slopes))
    error = precision.least_slope(problem, point.value) + leaked
    is_rounding = _may_be_flat(problem, spectrum, has_drifted) & (abs(slopes) <= error)
    if problem.is_widened and problem.curvature.tuning.is_always_whole:
        is_real = precision.explains(problem, spectrum, slopes, point.value) > _BEYOND_CHANCE
        is_rounding &= ~problem.under(Rule.LARGE_GAINS, is_real & (abs(slopes) > leaked))
    return jnp.where(problem.under(Rule.REAL_SLOPES, is_rounding), 0, slopes)


def _may_be_flat(problem: Problem, spectrum: Spectrum, has_drifted: Any) -> Array:
    """Once a drift has shown a flat mode, any vector of a subspace may hold a part of it."""
    if has_drifted is None or problem.curvature.tuning.is_always_whole:
        return spectrum.flat
    return spectrum.flat | has_drifted
