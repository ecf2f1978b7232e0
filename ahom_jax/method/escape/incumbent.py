"""The incumbent: the lowest point so far, with all that is known of it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.method.descent.model import Model
from ahom_jax.method.escape.cone import Lowest
from ahom_jax.method.escape.probe import Cubic
from ahom_jax.method.problem import Problem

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

    def flat_part(self, problem: Problem) -> Array:
        """The coordinates of x in the flat subspace, and on any tail that has sunk to the error.

        exp(-x) sinks to eps at x = -log(eps), where x^2 f'' is log(eps)^2 times the error.
        """
        spectrum, coordinates = self.model.spectrum, self.model.coordinates(self.point.x)
        is_tail = spectrum.values * coordinates**2 <= (2 * np.log(problem.eps)) ** 2 * self.error
        return jnp.where(is_tail | (self.flat_modes & ~spectrum.definite), coordinates, 0)
