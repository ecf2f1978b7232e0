"""The feasible set. `Region` is the whole space, and adds nothing to a compiled solver."""

from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.vector import Vector


class Region:
    """No bounds."""

    bounded: ClassVar[bool] = False

    def clip(self, x: Vector) -> Vector:
        """The nearest feasible point."""
        return x

    def inward(self, x: Vector, move: Vector) -> Vector:
        """`move` without the entries that would leave from a bound that x is on."""
        return move

    def reflected(self, x: Vector, move: Vector) -> Vector:
        """`move` with those entries turned round."""
        return self.inward(x, self.inward(x, move) * 2 - move) if self.bounded else move

    def projected(self, x: Vector, grad: Vector) -> Vector:
        """The gradient without the entries that only press against a bound."""
        return grad

    def tamed(self, x: Vector, grad: Vector) -> Vector:
        """The gradient, made finite where a bound holds x anyway, as for sqrt(x) at 0."""
        return grad

    def along(self, x: Vector, move: Vector, share: Array | float) -> tuple[Vector, Array]:
        """x + share * move, cut short at the first bound and exactly on it, and the share used."""
        return x + move * share, jnp.asarray(share, x.dtype)

    def centred(self, x: Vector, move: Vector) -> Vector:
        """The point nearest x from which `move` and its opposite both stay feasible."""
        return x

    def fitted(self, size: Vector) -> Vector:
        """`size`, or half the width of the box where that is less."""
        return size


@dataclass(frozen=True)
class Box(Region):
    """lower <= x <= upper. Entries may be infinite, and equal ones freeze a variable."""

    lower: Vector
    upper: Vector
    bounded: ClassVar[bool] = True

    def clip(self, x: Vector) -> Vector:
        return x.map(jnp.clip, self.lower, self.upper)

    def room(self, x: Vector, move: Vector) -> Vector:
        """The distance to the bound that each entry of `move` points at."""
        return x.map(
            lambda x, move, low, high: jnp.where(move < 0, x - low, high - x),
            move, self.lower, self.upper,
        )  # fmt: skip

    def touching(self, x: Vector) -> Vector:
        """Which variables are on a bound."""
        return x.map(lambda x, low, high: (x == low) | (x == high), self.lower, self.upper)

    def inward(self, x: Vector, move: Vector) -> Vector:
        return move.where(self.room(x, move))

    def projected(self, x: Vector, grad: Vector) -> Vector:
        return grad.where(self.room(x, -grad))

    def tamed(self, x: Vector, grad: Vector) -> Vector:
        steep = float(jnp.finfo(x.dtype).max) ** 0.25

        def tame(g: Array, room: Array, width: Array) -> Array:
            held = (width == 0) | ((room == 0) & jnp.isinf(g))
            return jnp.where(held, jnp.nan_to_num(g, posinf=steep, neginf=-steep), g)

        return grad.map(tame, self.room(x, -grad), self.upper - self.lower)

    def along(self, x: Vector, move: Vector, share: Array | float) -> tuple[Vector, Array]:
        reach = self.room(x, move).map(lambda r, m: jnp.where(m == 0, jnp.inf, r / abs(m)), move)
        used = reduce(jnp.minimum, (jnp.min(b, initial=jnp.inf) for b in reach.blocks), share)
        end = x.map(
            lambda x, move, reach, low, high: jnp.where(
                used >= reach, jnp.where(move < 0, low, high), x + used * move
            ),
            move, reach, self.lower, self.upper,
        )  # fmt: skip
        return self.clip(end), jnp.asarray(used)

    def centred(self, x: Vector, move: Vector) -> Vector:
        return x.map(jnp.clip, self.lower + abs(move), self.upper - abs(move))

    def fitted(self, size: Vector) -> Vector:
        return size.map(jnp.minimum, (self.upper - self.lower) * 0.5)
