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
        pull: The level of the proximal term, which is 0 until a round diverges.
        base: The level to go back to once the rows have been restored.
    """

    level: Array
    scales: Array
    gaps: Array
    stalls: Array
    pull: Array
    base: Array

    @classmethod
    def first(cls, *, gain: Array, slopes: Array, violations: Array) -> "Penalty":
        """`gain` is about what f can change by, and `slopes` the same for each row."""
        scales = _usable(slopes, otherwise=_usable(abs(violations), otherwise=1))
        level = _FIRST * _usable(gain, otherwise=1)
        return cls(level, scales, violations, stalls=jnp.int32(0), pull=0 * level, base=level)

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

    def held_back(self) -> "Penalty":
        """After a divergence. No penalty alone would do for x y with x = 0, so x is held near."""
        return self.raised()._replace(pull=jnp.maximum(self.level / _FIRST, _RAISE * self.pull))

    def restored(self, violations: Array) -> "Penalty":
        """Stalls have raised the level in vain, and one so high would make descent crawl."""
        lowered = self._replace(level=self.base, gaps=violations).raised()
        return lowered._replace(base=lowered.level)

    def after(self, gaps: Array, slopes: Array, *, is_met: Array, has_crawled: Array) -> "Penalty":
        """For the next round, after one that ended with these gaps and slopes of the rows."""
        size = self.size(gaps)
        left = size / self.size(self.gaps)
        # A start that was feasible left nothing to compare with.
        is_comparable = jnp.isfinite(left) & ~is_met
        factor = jnp.where(left > _SLOW, _RAISE**2, jnp.where(left > _FAST, _RAISE, 1))
        factor = jnp.where(is_comparable, factor, jnp.where(is_met, 1, _RAISE))
        is_too_stiff = has_crawled & (size < _FAST)
        factor = jnp.where(is_too_stiff, 1 / _RAISE**2, factor)
        return self._replace(
            level=self.level * factor.astype(self.level.dtype),
            scales=jnp.maximum(_usable(slopes, otherwise=self.scales), self.scales / _SCALE_DROP),
            gaps=gaps,
            stalls=jnp.where(
                is_comparable & ~is_too_stiff & (left > _STAGNANT), self.stalls + 1, 0
            ),
            pull=self.pull / _RAISE,
        )


def _usable(size: Array, *, otherwise: Array | float) -> Array:
    return jnp.where((size > 0) & jnp.isfinite(size), size, otherwise)
