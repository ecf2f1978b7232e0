"""The incumbent: the lowest point so far, with all that is known of it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision
from ahom_jax.method.descent.model import Model
from ahom_jax.method.escape.cone import Lowest
from ahom_jax.method.escape.probe import Cubic
from ahom_jax.method.problem import Problem, Start

_AS_FLAT = 10
"""Eigenvalues within this factor of the smallest belong to the flat subspace."""


class Incumbent(NamedTuple):
    """A point, its model, the two directions that were probed there, and the error in f."""

    point: Point
    model: Model
    cubic: Cubic
    lowest: Lowest
    error: Array

    def resolution(self, problem: Problem) -> Array:
        """The least change in f that means anything: its error, and that of rounding x."""
        return self.error + self.model.x_rounding(problem)

    @property
    def flat_modes(self) -> Array:
        spectrum = self.model.spectrum
        return spectrum.values <= _AS_FLAT * spectrum.sizes[0]

    def is_noisy(self, problem: Problem) -> Array:
        return precision.is_noisy(problem, self.error, self.point.value)

    def flat_part(self, problem: Problem) -> Array:
        """The coordinates of x in the flat subspace, and in any mode that is on a tail."""
        spectrum, coordinates = self.model.spectrum, self.model.coordinates(self.point.x)
        is_tail = spectrum.values * coordinates**2 <= self._tail_level(problem)
        # Beside strong concavity, which on a tail is noise, every mode would count as flat.
        has_flat_modes = ~spectrum.definite & ~spectrum.is_strongly_concave
        return jnp.where(is_tail | (self.flat_modes & has_flat_modes), coordinates, 0)

    def on_a_tail(self, problem: Problem, start: Start) -> Vector:
        """The variables that have grown, and are on a tail each on its own. The metric gives such
        a variable an eigenvalue like any other's, so the modes mix it with the rest."""
        level = self._tail_level(problem)
        return self.point.x.map(
            partial(_is_on_a_tail, level), self.model.heights, start.sizes(start.x)
        )

    def outward(self, problem: Problem, start: Start, coordinates: Array) -> Vector:
        """The move that has these coordinates, and doubles each variable that is on a tail."""
        move = self.model.along(coordinates)
        return self.on_a_tail(problem, start).map(jnp.where, self.point.x, move)

    def _tail_level(self, problem: Problem) -> Array:
        """exp(-x) sinks to eps at x = -log(eps), where x^2 f'' is log(eps)^2 times the error."""
        return (2 * np.log(problem.eps)) ** 2 * self.error


@jax.jit
def _is_on_a_tail(level: Array, x: Array, height: Array, size: Array) -> Array:
    return (abs(x) > size) & (height <= level)
