"""The feasible set. `Region` is the whole space, and adds nothing to a compiled solver."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.vector import Vector

_LEAST_OFFSET = 1e-15
"""From a bound at zero, where derivatives are taken if they are infinite on it. Much nearer, the
curvature of x log x is so high that the metric would not recover from it."""
_LEAST_MOVE = 1e-30
"""One that float32 can still hold and multiply."""


def is_ordered(low: Any, high: Any) -> Any:
    return (low <= high) & (low < math.inf) & (high > -math.inf)


def _steep(like: Array) -> float:
    """Stands for an infinite slope. Its square, times a squared unit, is still finite."""
    return 2.0 ** (jnp.finfo(like.dtype).maxexp // 4)


class Region:
    """No bounds."""

    bounded: ClassVar[bool] = False

    @property
    def is_valid(self) -> Array:
        """Whether it has any point. Traced bounds can be checked only as the solver runs."""
        return jnp.bool_(True)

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
        """The gradient, where an infinite or NaN entry on a bound is taken to press on it hard."""
        return grad

    def beside(self, x: Vector, grad: Vector, ulps: Vector) -> Vector:
        """x moved inside by `ulps`, where `grad` was tamed."""
        return x

    def resolved(self, x: Vector, grad: Vector, beside: Vector) -> Vector:
        """`grad`, with the gradient `beside` x where that shows a tamed entry to lead inside."""
        return grad

    def snapped(self, x: Vector, error: Vector) -> Vector:
        """The nearest feasible point, exactly on each bound that is within `error` of it."""
        return x

    def unlimited(self, move: Vector) -> Vector:
        """The entries of `move` that point at no bound."""
        return move

    def unpenalised(self, move: Vector) -> Vector:
        """The entries of `move` along which f could level off, as under an L1 penalty it cannot."""
        return move

    def touching(self, x: Vector) -> Vector:
        """Which variables are on a bound."""
        return x.map(lambda x: jnp.zeros(x.shape, bool))

    def pinned(self, x: Vector, grad: Vector, unit: Vector, error: Array) -> Vector | None:
        """The variables that a step along their own axis would press on a bound.

        One that presses too lightly for f to show stays free, so it cannot hide a way down.
        """
        return None

    def leaving(self, x: Vector, grad: Vector, move: Vector) -> Vector:
        """The entries of `move` that at least double the distance to the bound behind them. Where
        `grad` was tamed, the least move inside: the slope may turn nearer than it was read."""
        return move.zeros()

    def limited(self, x: Vector, move: Vector, times: float) -> Vector:
        """`move`, with no entry longer than so many `times` the distance to its bound."""
        return move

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

    @property
    def is_valid(self) -> Array:
        return ~self.lower.map(lambda low, high: ~is_ordered(low, high), self.upper).any()

    def clip(self, x: Vector) -> Vector:
        return x.map(jnp.clip, self.lower, self.upper)

    def snapped(self, x: Vector, error: Vector) -> Vector:
        def snap(x: Array, error: Array, low: Array, high: Array) -> Array:
            return jnp.where(x - low <= error, low, jnp.where(high - x <= error, high, x))

        return x.map(snap, error, self.lower, self.upper)

    def room(self, x: Vector, move: Vector) -> Vector:
        """The distance to the bound that each entry of `move` points at."""

        def ahead(x: Array, move: Array, low: Array, high: Array) -> Array:
            return jnp.where(move < 0, x - low, high - x)

        return x.map(ahead, move, self.lower, self.upper)

    def unlimited(self, move: Vector) -> Vector:
        return move.where(self.room(move.zeros(), move).map(jnp.isposinf))

    def touching(self, x: Vector) -> Vector:
        return x.map(lambda x, low, high: (x == low) | (x == high), self.lower, self.upper)

    def inward(self, x: Vector, move: Vector) -> Vector:
        return move.where(self.room(x, move))

    def projected(self, x: Vector, grad: Vector) -> Vector:
        return grad.where(self.room(x, -grad))

    def tamed(self, x: Vector, grad: Vector) -> Vector:
        def tame(g: Array, x: Array, low: Array, high: Array) -> Array:
            pressing = jnp.where(x == low, _steep(x), jnp.where(x == high, -_steep(x), g))
            return jnp.where(jnp.isfinite(g), g, pressing)

        return grad.map(tame, x, self.lower, self.upper)

    def beside(self, x: Vector, grad: Vector, ulps: Vector) -> Vector:
        def moved(x: Array, g: Array, ulps: Array, high: Array) -> Array:
            at_zero = max(float(jnp.finfo(x.dtype).eps) ** 2, _LEAST_OFFSET)
            ulps = jnp.where(ulps > 0, ulps, at_zero)
            inside = jnp.where(x == high, x - ulps, x + ulps)
            return jnp.where(abs(g) == _steep(x), inside, x)

        return self.clip(x.map(moved, grad, ulps, self.upper))

    def resolved(self, x: Vector, grad: Vector, beside: Vector) -> Vector:
        inward = self.projected(x, beside)
        return grad.map(
            lambda g, new: jnp.where((abs(g) == _steep(g)) & (new != 0), new, g), inward
        )

    def pinned(self, x: Vector, grad: Vector, unit: Vector, error: Array) -> Vector:
        def pins(room: Array, g: Array, u: Array, width: Array) -> Array:
            return (width == 0) | ((room <= abs(g) * u * u) & ((g * u) ** 2 > error))

        return self.room(x, -grad).map(pins, grad, unit, self.upper - self.lower)

    def leaving(self, x: Vector, grad: Vector, move: Vector) -> Vector:
        def leave(g: Array, move: Array, behind: Array, width: Array) -> Array:
            is_tamed = (abs(g) == _steep(g)) & (width > 0)
            doubling = jnp.where(abs(move) >= behind, move, 0)
            return jnp.where(is_tamed, jnp.sign(g) * _LEAST_MOVE, doubling)

        return grad.map(leave, move, self.room(x, -move), self.upper - self.lower)

    def limited(self, x: Vector, move: Vector, times: float) -> Vector:
        return move.map(lambda m, room: jnp.clip(m, -room, room), self.room(x, move) * times)

    def along(self, x: Vector, move: Vector, share: Array | float) -> tuple[Vector, Array]:
        def to_bound(room: Array, move: Array) -> Array:
            return jnp.where(move == 0, jnp.inf, room / abs(move))

        shares = self.room(x, move).map(to_bound, move)
        used = reduce(jnp.minimum, (jnp.min(b, initial=jnp.inf) for b in shares.blocks), share)

        def moved(x: Array, move: Array, to_bound: Array, low: Array, high: Array) -> Array:
            return jnp.where(used >= to_bound, jnp.where(move < 0, low, high), x + used * move)

        return self.clip(x.map(moved, move, shares, self.lower, self.upper)), jnp.asarray(used)

    def centred(self, x: Vector, move: Vector) -> Vector:
        return x.map(jnp.clip, self.lower + abs(move), self.upper - abs(move))

    def fitted(self, size: Vector) -> Vector:
        return size.map(jnp.minimum, (self.upper - self.lower) * 0.5)
