"""What the start shows of the problem's units, and the lowest feasible point since."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.vector import Vector
from ahom_jax.method.problem import Start


class Opening(NamedTuple):
    """The scales of the problem at x0.

    Attributes:
        sizes: Of the variables.
        scales: Each row's violation, plus how much it changes within those sizes. It is infinite
            where both are zero, and so say nothing.
        gain: About what f can change by within them.
        value: f.
    """

    sizes: Vector
    scales: Array
    gain: Array
    value: Array

    @classmethod
    def unmeasured(cls, x0: Vector, rows: Array) -> "Opening":
        zero = jnp.zeros((), x0.dtype)
        sizes = Start(x0, zero, zero, is_x0=jnp.bool_(True)).sizes(x0)
        return cls(sizes, scales=jnp.full_like(rows, jnp.inf), gain=zero, value=zero)

    @property
    def modest(self) -> "Opening":
        """With no scale above 1. A solution at the origin has no scale of its own, so tolerances
        have floors that are shares of these. A far start must not raise them to any height."""
        return self._replace(
            sizes=self.sizes.map(lambda size: jnp.minimum(size, 1)),
            scales=jnp.minimum(self.scales, 1),
            gain=jnp.minimum(self.gain, 1),
        )


class Lowest(NamedTuple):
    """The lowest point that was seen to be feasible. Its `value` is infinite if there is none."""

    x: Vector
    value: Array

    @property
    def exists(self) -> Array:
        return self.value < jnp.inf

    def or_lower(self, x: Vector, value: Array, *, is_feasible: Array) -> "Lowest":
        is_lower = is_feasible & jnp.isfinite(value) & (value < self.value)
        return select(is_lower, Lowest(x, value), self)
