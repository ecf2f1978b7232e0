"""The filter of Fletcher and Leyffer, which needs no penalty to weigh f against the violation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_LENGTH = 8
"""The latest pairs that are kept. The filter is emptied whenever the barrier's weight changes."""


class Filter(NamedTuple):
    """A trial must be below each pair in merit or in violation."""

    merits: Array
    violations: Array

    @classmethod
    def empty(cls, dtype: Any) -> "Filter":
        never = jnp.full(_LENGTH, jnp.inf, dtype)
        return cls(never, never)

    def admits(self, merit: Array, violation: Array) -> Array:
        return jnp.all((merit <= self.merits) | (violation < self.violations))

    def with_pair(self, merit: Array, violation: Array) -> "Filter":
        return Filter(
            merits=jnp.concatenate([merit[None], self.merits[:-1]]),
            violations=jnp.concatenate([violation[None], self.violations[:-1]]),
        )
