"""The feasible set of a problem with an L1 penalty, whose variables are split into halves."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.box import Box
from ahom_jax.core.vector import Vector


@dataclass(frozen=True)
class Halves(Box):
    """A penalised variable is p - q, with p, q >= 0, so that its |x| is the smooth p + q.

    The Hessian is singular along p = q, and a step that followed that line would be cut off by the
    box. So at most one half is positive, and it holds the other at zero.

    `others` gives each entry's other half, or 0 for one that has none.
    """

    others: Callable[[Vector], Vector]

    def clip(self, x: Vector) -> Vector:
        """Without what both halves share, which only adds to the penalty."""
        x = super().clip(x)
        return x - x.map(lambda own, other: jnp.clip(own, 0, jnp.maximum(other, 0)), self.others(x))

    def room(self, x: Vector, move: Vector) -> Vector:
        is_free = x.map(lambda own, other: (own != 0) | (other <= 0), self.others(x))
        return super().room(x, move).where(is_free)

    def pinned(self, x: Vector, grad: Vector, unit: Vector, error: Array) -> Vector:
        """However light the penalty, only one half is free: at zero, that with the lower slope."""

        def gives_way(own: Array, other: Array, slope: Array, others_slope: Array) -> Array:
            return (own == 0) & ((other > 0) | (slope > others_slope))

        is_second = x.map(gives_way, self.others(x), grad, self.others(grad)).where(self._is_split)
        return super().pinned(x, grad, unit, error) | is_second

    def tamed(self, x: Vector, grad: Vector) -> Vector:
        """Between two halves, zero is no bound of the user's, and excuses no NaN."""
        is_inside = x.map(lambda own, other: (own == 0) & (other == 0), self.others(x))
        return is_inside.where(self._is_split).map(jnp.where, grad, super().tamed(x, grad))

    def unpenalised(self, move: Vector) -> Vector:
        return move - move.where(self._is_split)

    @property
    def _is_split(self) -> Vector:
        """Whether both halves have room."""
        return self.upper.map(lambda own, other: (own > 0) & (other > 0), self.others(self.upper))
