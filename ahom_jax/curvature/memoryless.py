"""The secant memory of a solve without secant steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.box import Region
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.secant import Move, Primer


class Memoryless(NamedTuple):
    """A `Secant` that learns nothing, and so has no direction to offer."""

    direction: Vector

    @property
    def slope(self) -> Array:
        return jnp.zeros((), self.direction.dtype)

    @property
    def patience(self) -> int:
        return 20

    @property
    def lasting(self) -> None:
        return None

    def primed(self, start: Primer) -> "Memoryless":
        return Memoryless(start.unit.zeros())

    def trial(
        self, region: Region, x: Vector, direction: Vector, share: Array, *, is_own: Array
    ) -> tuple[Vector, Array]:
        return region.clip(x + direction * share), share

    def learn(self, region: Region, move: Move) -> tuple["Memoryless", Array]:
        return self, jnp.bool_(False)
