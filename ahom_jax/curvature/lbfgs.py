"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

A step is two matrix-vector products. The two-loop recursion, as in Optax, is 4 m dependent
vector operations, which is several times slower at every size and needs 2 m reductions
across devices.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select, when
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector


class Lbfgs(NamedTuple):
    """The last m moves s and changes y of the gradient, in a ring. Empty slots are zero.

    Attributes:
        pairs: A stack of the m moves S, then the m changes Y.
        stored: Pairs so far.
        inverse: The inverse of R, where R[i, j] = s_i.y_j unless pair i is newer than pair j.
        curvatures: The diagonal of R.
        gram: The products y_i.y_j.
        scale: The multiple of the identity that the pairs update.
        x, grad: The latest point and its gradient.
        parts: The dot products of `pairs` with that gradient.
        direction: The inverse Hessian, as the pairs give it, times that gradient.
    """

    pairs: Vector
    stored: Array
    inverse: Array
    curvatures: Array
    gram: Array
    scale: Array
    x: Vector
    grad: Vector
    parts: Array
    direction: Vector

    @classmethod
    def empty(cls, m: int, start: Point, scale: Array) -> "Lbfgs":
        x, grad = start.x, start.grad
        square, row, parts = (jnp.zeros(shape, x.dtype) for shape in ((m, m), m, 2 * m))
        return cls(
            x.zeros(2 * m), jnp.int32(0), square, row, square, scale, x, grad, parts, grad * scale
        )

    def moved_to(self, point: Point) -> "Lbfgs":
        """Replace the oldest pair by the move to `point`, and find the direction there."""
        m = len(self.curvatures)
        slot = self.stored % m
        s, y = point.x - self.x, point.grad - self.grad
        # BFGS needs positive curvature along s, so reflect it where it is negative.
        signed = s.dot(y)
        curvature = jnp.abs(signed)
        y = y + s * ((curvature - signed) / s.dot(s))
        square = y.dot(y)
        useful = (curvature > 0) & (square > 0) & jnp.isfinite(square)
        s, y = select(useful, (s, y), (s.zeros(), y.zeros()))
        weight, curvature, square = jnp.where(
            useful, jnp.stack([1 / curvature, curvature, square]), 0
        )

        pairs = self.pairs.with_row(slot, s).with_row(m + slot, y)
        parts = pairs.project(point.grad)
        crossed = when(useful & (signed < 0), lambda _: pairs.project(y), parts - self.parts)
        new = jnp.arange(m, dtype=jnp.int32) == slot
        row, column = new[:, None], new[None, :]
        kept = jnp.where(row | column, 0, self.inverse)
        added = weight * jnp.where(new, 1, -kept @ crossed[:m])
        inverse = jnp.where(column, added[:, None], kept)
        changes = jnp.where(new, square, jnp.where(useful, crossed[m:], 0))
        gram = jnp.where(row, changes[None, :], jnp.where(column, changes[:, None], self.gram))
        curvatures = jnp.where(new, curvature, self.curvatures)
        scale = jnp.where(useful, curvature / square, self.scale)

        a = inverse @ parts[:m]
        b = (curvatures * a + scale * (gram @ a - parts[m:])) @ inverse
        direction = point.grad * scale + pairs.combine(jnp.concatenate([b, -scale * a]))
        return Lbfgs(
            pairs, self.stored + 1, inverse, curvatures, gram, scale,
            point.x, point.grad, parts, direction,
        )  # fmt: skip
