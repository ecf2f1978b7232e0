"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

A step is two matrix-vector products. The two-loop recursion, as in Optax, is 4 m dependent
vector operations, which is several times slower at every size and needs 2 m reductions
across devices.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.box import Region
from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Primer


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lbfgs:
    """A `Secant` of the last m scaled moves s and changes y of the gradient, in a ring.

    Attributes:
        pairs: A stack of the m moves S, then the m changes Y. A slot with no entry in `inverse`
            is empty.
        stored: Pairs so far.
        inverse: The inverse of R, where R[i, j] = s_i.y_j unless pair i is newer than pair j.
        curvatures: The diagonal of R.
        gram: The products y_i.y_j.
        scale: The multiple of the identity that the pairs update.
        unit: The metric in which they are stored.
        parts: The dot products of `pairs` with the scaled gradient.
        direction, slope: As in `Secant`.
    """

    pairs: Vector
    stored: Array
    inverse: Array
    curvatures: Array
    gram: Array
    scale: Array
    unit: Vector
    parts: Array
    direction: Vector
    slope: Array
    patience: ClassVar[int] = 20
    lasting: ClassVar[None] = None

    @classmethod
    def blank(cls, x: Vector, m: int) -> "Lbfgs":
        square, row, parts, zero = (jnp.zeros(s, x.dtype) for s in ((m, m), m, 2 * m, ()))
        none = jnp.int32(0)
        return cls(
            x.zeros(2 * m), none, square, row, square, zero, x.zeros(), parts, x.zeros(), zero
        )

    def primed(self, start: Primer) -> "Lbfgs":
        """A new model brings a new metric, and 2 m steps would soon replace any pair kept."""
        blank, scale = self.blank(start.unit, len(self.curvatures)), start.spectrum.sizes[-1]
        return replace(blank, scale=1 / (scale + start.shift), unit=start.unit)

    def trial(
        self, region: Region, x: Vector, move: Vector, share: Array, own: Array
    ) -> tuple[Vector, Array]:
        return region.clip(x + move * share), share

    def learn(
        self,
        region: Region,
        point: Point,
        trial: Point,
        share: Array,
        accepted: Array,
        usable: Array,
    ) -> tuple["Lbfgs", Array]:
        """Replace the oldest pair by an accepted move, if the curvature along it is positive."""
        m = len(self.curvatures)
        slot = self.stored % m
        end = select(accepted, trial, point)
        s, y = ((end.x - point.x) / self.unit).where(self.unit), (end.grad - point.grad) * self.unit
        if region.bounded:  # learn the Hessian of the variables that are free
            y = y.where(s)
        curvature, square = s.dot(y), y.dot(y)
        learnt = (curvature > 0) & (square > 0) & jnp.isfinite(square)
        s, y = select(learnt, (s, y), (s.zeros(), y.zeros()))
        weight, curvature, square = jnp.where(
            learnt, jnp.stack([1 / curvature, curvature, square]), 0
        )

        pairs = self.pairs.with_row(slot, s).with_row(m + slot, y)
        grad = region.projected(end.x, end.grad) * self.unit
        parts = pairs.project(grad)
        crossed = pairs.project(y) if region.bounded else parts - self.parts
        new = jnp.arange(m, dtype=jnp.int32) == slot
        row, column = new[:, None], new[None, :]
        kept = jnp.where(row | column, 0, self.inverse)
        added = weight * jnp.where(new, 1, -kept @ crossed[:m])
        changes = jnp.where(new, square, jnp.where(learnt, crossed[m:], 0))
        memory = _directed(
            pairs,
            self.stored + learnt.astype(jnp.int32),
            jnp.where(column, added[:, None], kept),
            jnp.where(new, curvature, self.curvatures),
            jnp.where(row, changes[None, :], jnp.where(column, changes[:, None], self.gram)),
            jnp.where(learnt, curvature / square, self.scale),
            self.unit, parts, grad, region, end,
        )  # fmt: skip
        return memory, learnt


def _directed(
    pairs: Vector,
    stored: Array,
    inverse: Array,
    curvatures: Array,
    gram: Array,
    scale: Array,
    unit: Vector,
    parts: Array,
    grad: Vector,
    region: Region,
    point: Point,
) -> Lbfgs:
    """The memory with these fields, and the direction that they give for the scaled `grad`."""
    m = len(curvatures)
    a = inverse @ parts[:m]
    b = (curvatures * a + scale * (gram @ a - parts[m:])) @ inverse
    step = grad * scale + pairs.combine(jnp.concatenate([b, -scale * a]))
    direction = -step * unit
    if region.bounded:
        pressed = point.grad - region.projected(point.x, point.grad)
        direction = region.inward(point.x, direction - direction.where(pressed))
    slope = -direction.dot(point.grad)
    return Lbfgs(pairs, stored, inverse, curvatures, gram, scale, unit, parts, direction, slope)
