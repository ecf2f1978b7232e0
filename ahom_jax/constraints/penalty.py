"""The penalty and the scales of the rows, which make it independent of their units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_FIRST = 10
"""Missing a row by its whole scale first costs this many times what f can gain within x's size."""
_FAST, _SLOW, _STAGNANT = 0.01, 0.5, 0.9
"""Shares of its violation that a round may leave. Above each, the penalty rises further."""
_RAISE = 10
_FAR = 10
"""A round that ends this many scales from a limit has left the region where its penalty holds."""
_SCALE_DROP = 100
"""A scale falls by at most this much in a round, since a row's slope may vanish at a point."""


class Penalty(NamedTuple):
    """Row i is penalised by level / scales[i]^2.

    Attributes:
        level: In the units of f.
        scales: How much each row changes when the variables change by their own sizes.
        gaps: Those that the last round left.
        stalls: The rounds in a row that hardly lowered them.
    """

    level: Array
    scales: Array
    gaps: Array
    stalls: Array

    @classmethod
    def first(cls, *, gain: Array, slopes: Array, violations: Array) -> "Penalty":
        """`gain` is about what f can change by, and `slopes` the same for each row."""
        scales = _usable(slopes, otherwise=_usable(abs(violations), otherwise=1))
        return cls(_FIRST * _usable(gain, otherwise=1), scales, violations, stalls=jnp.int32(0))

    @property
    def weights(self) -> Array:
        return self.level / self.scales / self.scales

    @property
    def is_stuck(self) -> Array:
        """Whether it is time to ask if the rows can be met at all."""
        return self.stalls >= 2

    def size(self, gaps: Array) -> Array:
        return jnp.max(abs(gaps) / self.scales)

    def is_too_weak(self, gaps: Array) -> Array:
        return ~(self.size(gaps) < jnp.maximum(_FAR, 2 * self.size(self.gaps)))

    def raised(self) -> "Penalty":
        return self._replace(level=self.level * _RAISE**2, stalls=jnp.zeros_like(self.stalls))

    def after(self, gaps: Array, slopes: Array, *, is_feasible: Array) -> "Penalty":
        """For the next round, after one that ended with these gaps and slopes of the rows."""
        left = self.size(gaps) / self.size(self.gaps)
        factor = jnp.where(left > _SLOW, _RAISE**2, jnp.where(left > _FAST, _RAISE, 1))
        # A start that was feasible left nothing to compare with.
        is_comparable = jnp.isfinite(left) & ~is_feasible
        return Penalty(
            level=self.level * jnp.where(is_comparable, factor, _RAISE).astype(self.level.dtype),
            scales=jnp.maximum(_usable(slopes, otherwise=self.scales), self.scales / _SCALE_DROP),
            gaps=gaps,
            stalls=jnp.where(is_comparable & (left > _STAGNANT), self.stalls + 1, 0),
        )


def _usable(size: Array, *, otherwise: Array | float) -> Array:
    return jnp.where((size > 0) & jnp.isfinite(size), size, otherwise)
