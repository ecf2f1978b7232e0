"""A dense secant memory: the self-scaled Broyden update of Al-Baali (1998), in product form.

The inverse Hessian is W W^T. It stays positive definite, and W needs only the square root of its
condition number, so float32 can follow valleys that its Hessian cannot resolve. In the *whitened*
coordinates of W the approximation is the identity, and an update turns one plane.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.box import Region
from ahom_jax.core.control import loop, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Primer


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Broyden:
    """A `Secant` for one flat block.

    Attributes:
        factor: W^T.
        pair: The rows W^T g and W W^T g. Every vector in an update is kept in both forms, which
            saves all but two products with W.
        seeded: Whether a spectrum spans the whole space, and so replaces all that was learnt.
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
    def slope(self) -> Array:
        return jnp.sum(self.pair[0] ** 2)

    @property
    def lasting(self) -> Array | None:
        return None if self.seeded else self.factor

    def primed(self, start: Primer) -> "Broyden":
        spectrum, u = start.spectrum, start.free.blocks[0]
        if self.seeded:
            # An unresolved eigenvalue may be far below the noise, and too short a move along it
            # would teach nothing. But where there is no slope, x should not drift.
            unresolved = jnp.where(start.slopes == 0, spectrum.sizes[-1], spectrum.noise / 256)
            sizes = jnp.where(spectrum.flat, unresolved, spectrum.sizes) + start.shift
            factor = spectrum.vectors.blocks[0] * jax.lax.rsqrt(sizes)[:, None] * u[None, :]
        else:
            scaled = jnp.diag(u / jnp.sqrt(spectrum.sizes[-1] + start.shift))
            factor = jnp.where(start.keep, start.lasting, scaled)
        return replace(self, factor=factor, pair=jnp.zeros_like(self.pair))

    def trial(
        self, region: Region, x: Vector, move: Vector, share: Array, own: Array
    ) -> tuple[Vector, Array]:
        """An update needs a move along `direction`, so that one ends at the first bound."""
        return (
            select(own, region.along(x, move, share), (region.clip(x + move * share), share))
            if region.bounded
            else (x + move * share, share)
        )

    def learn(
        self,
        region: Region,
        point: Point,
        trial: Point,
        share: Array,
        accepted: Array,
        usable: Array,
    ) -> tuple["Broyden", Array]:
        """A rejected trial is learnt from too, so no gradient is spent on a line search."""
        old, new = self.pair, _both_forms(self.factor, trial.grad)
        new = jnp.where(usable | accepted, new, old)
        s, y = -share * old, new - old
        here = jnp.where(accepted, new, old)
        ss, sy, yy = jnp.sum(jnp.stack([s[0] * s[0], s[0] * y[0], y[0] * y[0]]), axis=1)
        learnt = usable & (sy > 0) & jnp.isfinite(yy)

        across = s - y * (sy / yy)
        axes = jnp.where(learnt, jnp.stack([y, across]), 0)
        sums = jnp.sum(axes[:, None, 0] * jnp.stack([axes[1, 0], here[0]])[None], axis=2)
        aa, y_here, a_here = sums[1, 0], sums[0, 1], sums[1, 1]
        stretch, turn = _self_scaling(ss / sy, yy / sy, aa / sy * (yy / sy), len(self.factor))
        stretch = jnp.where(learnt, stretch, 1)
        # The new factor is W F, with F = stretch I + changes[0] y^T + changes[1] across^T.
        changes = jnp.stack([
            s / (jnp.sqrt(sy) * jnp.sqrt(yy)) - y * (stretch / yy),
            across * jnp.where(aa > 0, stretch * (turn - 1) / aa, 0),
        ])  # fmt: skip
        changes = jnp.where(learnt, changes, 0)
        factor = stretch * self.factor + sum(jnp.outer(axes[k, 0], changes[k, 1]) for k in (0, 1))

        s_here = a_here + y_here * (sy / yy)
        on_y = s_here / (jnp.sqrt(sy) * jnp.sqrt(yy)) - y_here * (stretch / yy)
        on_across = a_here * jnp.where(aa > 0, stretch * (turn - 1) / aa, 0)
        on_y, on_across = jnp.where(learnt, jnp.stack([on_y, on_across]), 0)
        mapped = stretch * here + on_y * axes[0] + on_across * axes[1]
        y_new = jnp.where(learnt, stretch * y_here + on_y * yy, 0)
        a_new = stretch * a_here + on_across * aa
        user = stretch * mapped[1] + y_new * changes[0, 1] + a_new * changes[1, 1]
        memory = replace(self, factor=factor, pair=jnp.stack([mapped[0], user]))
        return memory._within(
            region, select(accepted, trial, point)
        ) if region.bounded else memory, learnt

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
            return replace(memory, factor=factor, pair=_both_forms(factor, point.grad))

        return loop(lambda memory: outside(memory).any(), drop, self)


def _both_forms(factor: Array, grad: Vector) -> Array:
    whitened = factor @ grad.blocks[0]
    return jnp.stack([whitened, whitened @ factor])


def _self_scaling(b: Array, h: Array, a: Array, n: int) -> tuple[Array, Array]:
    """1 / sqrt(tau), and the further factor on the axis across y, for Al-Baali's theta and tau.

    With M = I they depend on b = s.s / s.y, h = y.y / s.y and a = b h - 1. The formulas are as in
    Urban, Stefanou and Pons (2025). Where s and y are parallel, this is self-scaled BFGS.
    """
    rho = jnp.minimum(1, h / (1 + a + jnp.sqrt(a * (1 + a))))
    theta = jnp.where(a > 1e-6, jnp.clip(1 / b - 1, (rho - 1) / a, 1 / rho), 0)
    sigma = jnp.maximum(1 + theta * a, rho)
    root, most = sigma ** (-1 / max(n - 1, 1)), jnp.minimum(1, 1 / b)
    tau = jnp.where(
        theta <= 0, jnp.minimum(most * root, sigma), most * jnp.minimum(root, 1 / theta)
    )
    return jax.lax.rsqrt(tau), jnp.sqrt((1 + a) / sigma)
