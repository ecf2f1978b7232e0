"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

A step is two matrix-vector products. The two-loop recursion, as in Optax, is 4 m dependent
vector operations, which is several times slower at every size and needs 2 m reductions
across devices.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.box import Region
from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.secant import Move, Primer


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
        preconditioner: If there is one, it takes the place of the identity, and `pairs` holds its
            images of Y.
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
    preconditioner: Any = None
    patience: ClassVar[int] = 20
    lasting: ClassVar[None] = None

    @classmethod
    def blank(cls, x: Vector, m: int) -> "Lbfgs":
        square, zero = jnp.zeros((m, m), x.dtype), jnp.zeros((), x.dtype)
        return cls(
            pairs=x.zeros(2 * m),
            stored=jnp.int32(0),
            inverse=square,
            curvatures=jnp.zeros(m, x.dtype),
            gram=square,
            scale=zero,
            unit=x.zeros(),
            parts=jnp.zeros(2 * m, x.dtype),
            direction=x.zeros(),
            slope=zero,
        )

    def primed(self, start: Primer) -> "Lbfgs":
        """A new model brings a new metric, and 2 m steps would soon replace any pair kept."""
        blank = self.blank(start.unit, len(self.curvatures))
        scale = jnp.ones_like(start.largest) if start.preconditioner else 1 / start.largest
        return replace(blank, scale=scale, unit=start.unit, preconditioner=start.preconditioner)

    def trial(
        self, region: Region, x: Vector, direction: Vector, share: Array, *, is_own: Array
    ) -> tuple[Vector, Array]:
        return region.clip(x + direction * share), share

    def learn(self, region: Region, move: Move) -> tuple["Lbfgs", Array]:
        """Replace the oldest pair by an accepted move, if the curvature along it is positive."""
        start, end, m = move.start, move.outcome, len(self.curvatures)
        s = ((end.x - start.x) / self.unit).where(self.unit)
        y = (end.grad - start.grad) * self.unit
        if region.bounded:  # learn the Hessian of the variables that are free
            y = y.where(s)
        grad = region.projected(end.x, end.grad) * self.unit
        image, solved = self._preconditioned(y, grad)
        sy, yy = s.dot(y), y.dot(image)
        learnt = (sy > 0) & (yy > 0) & jnp.isfinite(yy)
        s, image = select(learnt, (s, image), (s.zeros(), y.zeros()))
        over_sy, sy, yy = jnp.where(learnt, jnp.stack([1 / sy, sy, yy]), 0)

        slot = self.stored % m
        pairs = self.pairs.with_row(slot, s).with_row(m + slot, image)
        parts = pairs.project(grad)
        # Without bounds y is the change in the gradient, which saves a pass over the pairs.
        with_y = (
            pairs.project(select(learnt, y, y.zeros())) if region.bounded else parts - self.parts
        )

        is_new = jnp.arange(m, dtype=jnp.int32) == slot
        in_row, in_column = is_new[:, None], is_new[None, :]
        kept = jnp.where(in_row | in_column, 0, self.inverse)
        column = over_sy * jnp.where(is_new, 1, -kept @ with_y[:m])  # of a bordered inverse
        gram = jnp.where(is_new, yy, jnp.where(learnt, with_y[m:], 0))
        memory = replace(
            self,
            pairs=pairs,
            stored=self.stored + learnt.astype(jnp.int32),
            inverse=jnp.where(in_column, column[:, None], kept),
            curvatures=jnp.where(is_new, sy, self.curvatures),
            gram=jnp.where(in_row, gram[None, :], jnp.where(in_column, gram[:, None], self.gram)),
            scale=jnp.where(learnt, sy / yy, self.scale),
            parts=parts,
        )
        return memory._with_direction(region, end, solved), learnt

    def _preconditioned(self, y: Vector, grad: Vector) -> tuple[Vector, Vector]:
        if self.preconditioner is None:
            return y, grad
        both = jax.lax.map(self.preconditioner.__call__, y.map(lambda *rows: jnp.stack(rows), grad))
        return both.row(0), both.row(1)

    def _with_direction(self, region: Region, point: Point, grad: Vector) -> "Lbfgs":
        """M g = scale g + S b - scale Y a, for the scaled `grad`, where a = R^-1 S^T g."""
        m, scale = len(self.curvatures), self.scale
        a = self.inverse @ self.parts[:m]
        b = (self.curvatures * a + scale * (self.gram @ a - self.parts[m:])) @ self.inverse
        step = grad * scale + self.pairs.combine(jnp.concatenate([b, -scale * a]))
        direction = -step * self.unit
        if region.bounded:
            pressed = point.grad - region.projected(point.x, point.grad)
            direction = region.inward(point.x, direction - direction.where(pressed))
        return replace(self, direction=direction, slope=-direction.dot(point.grad))
