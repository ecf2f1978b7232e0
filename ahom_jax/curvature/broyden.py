"""A dense secant memory: the self-scaled Broyden update of Al-Baali (1998), in product form.

The inverse Hessian is W W^T. It stays positive definite, and W needs only the square root of its
condition number, so float32 can follow valleys that its Hessian cannot resolve. In the *whitened*
coordinates of W the approximation is the identity, and an update turns one plane.

A *pair* holds a vector v in those coordinates, and W v, as two rows. Keeping every vector of an
update in both forms saves all but two products with W.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.box import Region
from ahom_jax.core.control import loop, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.secant import Move, Primer

_PARALLEL = 1e-6
"""Below this squared tangent of their angle, s and y are parallel, and theta would be 0 / 0."""


class _Update(NamedTuple):
    """The new factor is W F, with F = stretch I + changes[0] axes[0]^T + changes[1] axes[1]^T.

    Attributes:
        learnt: Whether the move showed positive curvature. If not, F is the identity.
        stretch: The self-scaling.
        axes, changes: Two pairs each. The axes are y, and the part of s across y.
        squares: The squared lengths of the axes.
        parts, changed_parts: The products of the whitened gradient with `axes` and `changes`.
    """

    learnt: Array
    stretch: Array
    axes: Array
    changes: Array
    squares: tuple[Array, Array]
    parts: tuple[Array, Array]
    changed_parts: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Broyden:
    """A `Secant` for one flat block.

    Attributes:
        factor: W^T.
        pair: The gradient's, whose rows are W^T g and W W^T g.
        seeded: Whether the Hessian's factor spans the whole space, and replaces what was learnt.
    """

    factor: Array
    pair: Array
    seeded: bool = field(metadata={"static": True})
    patience: ClassVar[int] = 8

    @classmethod
    def blank(cls, x: Vector, seeded: bool) -> "Broyden":
        return cls(x.zeros(x.size).blocks[0], x.zeros(2).blocks[0], seeded)

    @property
    def direction(self) -> Vector:
        return Vector((-self.pair[1],))

    @property
    @jax.jit
    def slope(self) -> Array:
        return jnp.sum(self.pair[0] ** 2)

    @property
    def lasting(self) -> Array | None:
        return None if self.seeded else self.factor

    def primed(self, start: Primer) -> "Broyden":
        unit = start.free.blocks[0]
        if self.seeded:
            factor = start.factor.rows().blocks[0] * unit[None, :]
        else:
            scaled = jnp.diag(unit / jnp.sqrt(start.largest))
            factor = jnp.where(start.keep, start.lasting, scaled)
        return replace(self, factor=factor, pair=jnp.zeros_like(self.pair))

    def trial(
        self, region: Region, x: Vector, direction: Vector, share: Array, *, is_own: Array
    ) -> tuple[Vector, Array]:
        """An update needs a move along its own direction, so that one ends at the first bound."""
        projected = region.clip(x + direction * share), share
        if not region.bounded:
            return projected
        return select(is_own, region.along(x, direction, share), projected)

    def learn(self, region: Region, move: Move) -> tuple["Broyden", Array]:
        """A rejected trial is learnt from too, so no gradient is spent on a line search."""
        before = self.pair
        after = jnp.where(move.is_usable | move.accepted, _pair(self.factor, move.end.grad), before)
        grad = jnp.where(move.accepted, after, before)
        update = _update(-move.share * before, after - before, grad[0], move.is_usable)
        turned = [jnp.outer(update.axes[k, 0], update.changes[k, 1]) for k in (0, 1)]
        factor = update.stretch * self.factor + (turned[0] + turned[1])
        memory = replace(self, factor=factor, pair=_updated_pair(grad, update))
        if region.bounded:
            memory = memory._within(region, move.outcome)
        return memory, update.learnt

    def _within(self, region: Region, point: Point) -> "Broyden":
        """Without the variables that `direction` would take outside, dropped one at a time.

        Projecting W gives the inverse Hessian on the rest exactly, as in an active-set method.
        """

        def outside(memory: Broyden) -> Array:
            move = memory.direction
            return abs(move - region.inward(point.x, move)).blocks[0] > 0

        def drop(memory: Broyden) -> Broyden:
            which = jnp.argmax(outside(memory))
            column = memory.factor[:, which]
            column /= jnp.linalg.norm(column)
            factor = (memory.factor - jnp.outer(column, column @ memory.factor)).at[:, which].set(0)
            return replace(memory, factor=factor, pair=_pair(factor, point.grad))

        return loop(lambda memory: outside(memory).any(), drop, self)


def _pair(factor: Array, grad: Vector) -> Array:
    whitened = factor @ grad.blocks[0]
    return jnp.stack([whitened, whitened @ factor])


def _update(s: Array, y: Array, grad: Array, is_usable: Array) -> _Update:
    """From the pairs of the move and of the gradient's change. Sums are stacked, since each one
    alone would be a kernel."""
    ss, sy, yy = jnp.sum(jnp.stack([s[0] * s[0], s[0] * y[0], y[0] * y[0]]), axis=1)
    learnt = is_usable & (sy > 0) & jnp.isfinite(yy)
    across = s - y * (sy / yy)
    axes = jnp.where(learnt, jnp.stack([y, across]), 0)
    sums = jnp.sum(axes[:, None, 0] * jnp.stack([axes[1, 0], grad])[None], axis=2)
    aa, yg, ag = sums[1, 0], sums[0, 1], sums[1, 1]

    stretch, turn = _self_scaling(b=ss / sy, h=yy / sy, a=aa / sy * (yy / sy), n=len(grad))
    stretch = jnp.where(learnt, stretch, 1)
    root, on_y = jnp.sqrt(sy) * jnp.sqrt(yy), stretch / yy
    on_across = jnp.where(aa > 0, stretch * (turn - 1) / aa, 0)
    changes = jnp.stack([s / root - y * on_y, across * on_across])
    sg = ag + yg * (sy / yy)
    changed_parts = jnp.stack([sg / root - yg * on_y, ag * on_across])
    return _Update(
        learnt=learnt,
        stretch=stretch,
        axes=axes,
        changes=jnp.where(learnt, changes, 0),
        squares=(yy, aa),
        parts=(yg, ag),
        changed_parts=jnp.where(learnt, changed_parts, 0),
    )


def _updated_pair(grad: Array, update: _Update) -> Array:
    """F^T g, and W F F^T g, with no product with W. The axes are orthogonal."""
    stretch, axes, changes = update.stretch, update.axes, update.changes
    (yy, aa), (yg, ag), (on_y, on_across) = update.squares, update.parts, update.changed_parts
    mapped = stretch * grad + on_y * axes[0] + on_across * axes[1]
    along_y = jnp.where(update.learnt, stretch * yg + on_y * yy, 0)
    along_across = stretch * ag + on_across * aa
    move = stretch * mapped[1] + along_y * changes[0, 1] + along_across * changes[1, 1]
    return jnp.stack([mapped[0], move])


def _self_scaling(*, b: Array, h: Array, a: Array, n: int) -> tuple[Array, Array]:
    """1 / sqrt(tau), and the further factor on the axis across y, for Al-Baali's theta and tau.

    With M = I they depend on b = s.s / s.y, h = y.y / s.y and a = b h - 1. The formulas are as in
    Urban, Stefanou and Pons (2025). Where s and y are parallel, this is self-scaled BFGS.
    """
    rho = jnp.minimum(1, h / (1 + a + jnp.sqrt(a * (1 + a))))
    theta = jnp.where(a > _PARALLEL, jnp.clip(1 / b - 1, (rho - 1) / a, 1 / rho), 0)
    sigma = jnp.maximum(1 + theta * a, rho)
    root, most = sigma ** (-1 / max(n - 1, 1)), jnp.minimum(1, 1 / b)
    tau = jnp.where(
        theta <= 0, jnp.minimum(most * root, sigma), most * jnp.minimum(root, 1 / theta)
    )
    return jax.lax.rsqrt(tau), jnp.sqrt((1 + a) / sigma)
