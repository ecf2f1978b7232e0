"""The incumbent: the lowest point so far, with all that is known of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision, run_off
from ahom_jax.method.descent.model import Model
from ahom_jax.method.digits import Digits, HasDigits
from ahom_jax.method.escape.cone import Lowest
from ahom_jax.method.escape.probe import Cubic
from ahom_jax.method.problem import Problem, Start
from ahom_jax.method.rules import Rule

_AS_FLAT = 10
"""Eigenvalues within this factor of the smallest belong to the flat subspace."""


class Incumbent(NamedTuple):
    """A point, its model, the two directions that were probed there, and the error in f."""

    point: Point
    model: Model
    cubic: Cubic
    lowest: Lowest
    error: Array

    def resolution(self, problem: HasDigits) -> Array:
        """The least change in f that means anything: its error, and that of rounding x."""
        return self.error + self.model.x_rounding(problem)

    @property
    def is_flat(self) -> Array:
        """Whether the Hessian is singular, or a Newton step would take it well toward that."""
        spectrum = self.model.spectrum
        return (~spectrum.definite | self.cubic.unsettled) & spectrum.finite

    @property
    @jax.jit
    def flat_modes(self) -> Array:
        spectrum = self.model.spectrum
        return spectrum.values <= _AS_FLAT * spectrum.sizes[0]

    def noise(self, problem: Problem) -> Array:
        """The error of f itself. The cost of rounding x to its dtype puts nothing on a tail."""
        if problem.storage is None and problem.doubt is None:
            return self.error
        by_storage = precision.storage_error(problem, self.point, self.model.spectrum)
        return jnp.maximum(self.error - by_storage, precision.rounding(problem, self.point.value))

    def is_noisy(self, problem: Problem) -> Array:
        return precision.is_noisy(problem, self.noise(problem), self.point.value)

    @jax.jit
    def outward(self, start: Start) -> Array:
        """The coordinates of the way out, as far again as x is."""
        return self.model.coordinates(run_off.outward(start, self.point.x))

    def flat_part(self, problem: Problem, start: Start) -> Array:
        """The coordinates of x in the flat subspace, and in any mode that is on a tail."""
        level = run_off.tail_level(problem, self.noise(problem))
        return self._flat_part(start, jnp.where(self.has_faded(problem, start), jnp.inf, level))

    @jax.jit
    def _flat_part(self, start: Start, level: Array) -> Array:
        spectrum, coordinates = self.model.spectrum, self.outward(start)
        is_tail = spectrum.values * coordinates**2 <= level
        is_soft = spectrum.values[0] <= precision.DWARFS * spectrum.noise
        # Beside strong concavity, which on a tail is noise, every mode would count as flat.
        has_flat_modes = self.is_flat & is_soft & ~spectrum.is_strongly_concave
        return jnp.where(is_tail | (self.flat_modes & has_flat_modes), coordinates, 0)

    def on_a_tail(self, problem: Problem, start: Start) -> Vector:
        return run_off.on_a_tail(
            Digits(problem.eps, problem.given_eps),
            start,
            problem.region.unpenalised(self.point.x),
            self.model.stiffness,
            error=self.noise(problem),
            doubt=problem.curvature.tuning.stiffness_error,
        )

    def has_faded(self, problem: Problem, start: Start) -> Array:
        has_faded = run_off.has_faded(problem, start, self.point, self.model)
        return problem.under(Rule.FADING, has_faded)

    def far_out(self, problem: Problem, start: Start) -> Vector:
        """The variables on a tail, and those that have grown together until noise hides their
        curvature, as the two shapes of a beta distribution do."""
        level = run_off.tail_level(problem, self.noise(problem))
        is_noisy = problem.under(Rule.GROWN_TOGETHER, self.is_noisy(problem))
        together = self._grown_together(start, level, is_noisy)
        return self.on_a_tail(problem, start) | together

    @jax.jit
    def _grown_together(self, start: Start, level: Array, is_noisy: Array) -> Vector:
        shared = abs(self.model.along(self._flat_part(start, level)))
        return shared.map(lambda part, size: is_noisy & (part > size), start.sizes(start.x))

    def off_the_bounds(self, problem: Problem) -> Vector:
        """Each variable's own Newton step, where that is longer than its way back to a bound."""
        grad, stiffness = problem.projected_grad(self.point), self.model.stiffness
        move = (-grad / stiffness / stiffness).where(stiffness)
        return problem.region.leaving(self.point.x, self.point.grad, move)

    def with_tails(self, problem: Problem, start: Start, move: Vector) -> Vector:
        """The move, changed so that it doubles each variable that is on a tail."""
        return self.on_a_tail(problem, start).map(jnp.where, self.point.x, move)
