"""The logarithmic barrier on the variables and the slacks, which share one vector."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.merit import Constrained


class Barrier(NamedTuple):
    """Row i becomes the equation c_i(x) = s_i, and its limits become bounds on the slack s_i.

    A *gap* is the distance to a bound. Gaps and their duals have two rows: lower, and upper.

    Attributes:
        lower, upper, width: The bounds on x and then the limits, and the room between them.
        is_free: Whether there is any.
        exists: Whether a gap has a barrier. That of an infinite bound or a frozen entry has none.
        inward: The slope of each gap: 1 or -1, and 0 where there is no barrier.
        number: Of the barriers, or 1 if there are none.
        variables: How many entries belong to x.
    """

    lower: Array
    upper: Array
    width: Array
    is_free: Array
    exists: Array
    inward: Array
    number: Array
    variables: int

    @classmethod
    def of(cls, constrained: Constrained) -> "Barrier":
        lower, upper = (
            jnp.concatenate([bounds.blocks[0], limits])
            for bounds, limits in zip(
                constrained.box, (constrained.lower, constrained.upper), strict=True
            )
        )
        is_free = upper > lower
        exists = jnp.isfinite(jnp.stack([lower, upper])) & is_free[None, :]
        inward = jnp.where(exists, jnp.array([[1], [-1]], lower.dtype), 0)
        number = jnp.maximum(jnp.sum(abs(inward)), 1)
        return cls(
            lower, upper, upper - lower, is_free, exists, inward, number, constrained.x0.size
        )

    def split(self, joined: Array) -> tuple[Array, Array]:
        return joined[: self.variables], joined[self.variables :]

    def gaps(self, point: Array) -> Array:
        """They are 1 where there is no barrier."""
        return jnp.where(self.exists, jnp.stack([point - self.lower, self.upper - point]), 1)

    def pushed_inside(self, point: Array, margin: Array) -> Array:
        """The nearest point that keeps this far from the bounds, or a quarter of their width."""
        margin = jnp.minimum(margin, self.width / 4)
        return jnp.clip(point, self.lower + margin, self.upper - margin)

    def central_duals(self, point: Array, weight: Array) -> Array:
        """Those of the central path, on which each gap times its dual is the barrier's weight."""
        return jnp.where(self.exists, weight / self.gaps(point), 0)

    def dual_move(self, point: Array, duals: Array, move: Array, weight: Array) -> Array:
        """Newton's step toward the central path."""
        aimed = (weight - duals * self.inward * move[None, :]) / self.gaps(point)
        return jnp.where(self.exists, aimed - duals, 0)

    def longest_share(self, point: Array, move: Array, *, most_closed: Array | float) -> Array:
        return longest_share(self.gaps(point), self.inward * move[None, :], most_closed=most_closed)


def longest_share(positive: Array, change: Array, *, most_closed: Array | float) -> Array:
    """The share of a change, at most 1, that takes at most `most_closed` of any entry away."""
    fastest = jnp.max(jnp.where(change < 0, -change / positive, 0))
    return most_closed / jnp.maximum(fastest, most_closed)
