"""Curvature from the eigendecomposition of the whole Hessian."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ahom_jax.core.control import select
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Hints, Search, Spectrum, Work

_COUPLING = 100
"""A scaled entry above this shows that a diagonal entry vanished by chance, as at an inflection."""


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Under `vmap` LAPACK is called once for each lane, which costs far more than one rotation."""
    if len(matrix) != 2:
        return jnp.linalg.eigh(matrix)
    a, b, d = matrix[0, 0], (matrix[0, 1] + matrix[1, 0]) / 2, matrix[1, 1]
    half = (d - a) / 2
    tangent = jnp.where(b == 0, 0, b / (half + jnp.copysign(jnp.hypot(half, b), half)))
    values = jnp.stack([a - tangent * b, d + tangent * b])
    vectors = jnp.array([[1, tangent], [-tangent, 1]], matrix.dtype) / jnp.sqrt(1 + tangent**2)
    return select(values[0] <= values[1], (values, vectors), (values[::-1], vectors[:, ::-1]))


@dataclass(frozen=True)
class Dense:
    """`Curvature` for vectors that are one flat block of length `rank`.

    Attributes:
        rank: The number of variables.
        eps: The relative error of a product.
        batch: Most rows formed at once, which bounds the objective's intermediate arrays.
        as_products: Whether to count a Hessian as the products that it takes.
    """

    rank: int
    eps: float
    batch: int = 128
    as_products: bool = False
    complete: ClassVar[bool] = True
    patience: ClassVar[int] = 5

    def secant_steps(self, spectrum: Spectrum, steps: Array) -> Array:
        """A definite Hessian gives fast convergence, and costs about as much as these gradients.
        Any other adds little to what they learn, so it is formed ever more rarely.

        Below four variables it is nearly as cheap as a gradient. But another would be as blind
        to a flat direction as this one, and gradients are not.
        """
        n = self.rank
        if n < 4:
            blind = jnp.min(jnp.abs(spectrum.values)) <= spectrum.noise
            return jnp.where(blind, jnp.int32(60), max(n - 1, 1))
        usual = 36 + n // 8
        longer = jnp.minimum(usual << 2 * jnp.clip(steps - 1, 0, 4), max(60, n * n // 8))
        return jnp.where(spectrum.definite, usual, longer)

    def is_due(self, steps: Array) -> bool:
        return True

    def form(self, product: Operator, x: Vector) -> tuple[Array, Work]:
        n = self.rank
        batches = -(-n // self.batch)
        width = -(-n // batches)

        def rows(first: Array | int) -> Array:
            units = jax.nn.one_hot(first + jnp.arange(width), n, dtype=x.dtype)
            if width == 1:  # a callback may have no rule for `vmap`
                return product(Vector((units[0],))).blocks[0][None]
            return jax.vmap(product)(Vector((units,))).blocks[0]

        if batches == 1:
            matrix = rows(0)
        else:
            matrix = jax.lax.map(rows, width * jnp.arange(batches)).reshape(-1, n)[:n]
        return matrix, Work(products=n) if self.as_products else Work(hessians=1)

    def stiffness(self, hessian: Array, hints: Hints) -> tuple[Vector, Work]:
        sizes = jnp.where(jnp.isfinite(hessian), jnp.abs(hessian), 0)
        own = jnp.sqrt(jnp.diagonal(sizes))
        shared = jnp.max(jnp.where(own[None, :] > 0, sizes / own[None, :], 0), axis=1)
        start = jnp.where(own > 0, own, jnp.where(shared > 0, shared, hints.guess.blocks[0]))
        coupling = jnp.max(sizes / start[None, :], axis=1) / start
        # One sweep of Ruiz's equilibration, for the rows that need it.
        lift = jnp.where(own > 0, jnp.maximum(coupling / _COUPLING, 1), coupling)
        stiffness = start * jnp.sqrt(lift)
        # No entry of a convex Hessian exceeds its diagonal ones, as one of x y does.
        doubtful = (coupling > 2) | ((own == 0) & (coupling > 0))
        doubtful |= jnp.sum(doubtful) > jnp.sum(coupling > 0) * 3 // 4
        doubtful &= coupling > 0
        return Vector(
            (jnp.where(doubtful, jnp.fmax(stiffness, hints.least.blocks[0]), stiffness),)
        ), Work()

    def spectrum(
        self,
        hessian: Array,
        unit: Vector,
        grad: Vector,
        sigma: Array,
        negligible: ArrayLike = 0,
        brief: Any = False,
    ) -> tuple[Spectrum, Work]:
        return self._decomposed(hessian, unit.blocks[0]), Work()

    def _decomposed(self, hessian: Array, unit: Array) -> Spectrum:
        """A variable that is left out gets an axis of its own, at the top of the spectrum."""
        kept = unit > 0
        scaled = jnp.where(
            kept[:, None] & kept[None, :], hessian * unit[:, None] * unit[None, :], 0
        )
        size = jnp.max(jnp.abs(scaled))
        finite = jnp.isfinite(size)
        own = jnp.diag(jnp.where(kept, 0, jnp.where(finite & (size > 0), size, 1)))
        values, vectors = eigh(jnp.where(finite, scaled, 0) + own)
        return Spectrum.of(values, Vector((vectors.T,)), finite & jnp.isfinite(values[0]), self.eps)

    def without(self, spectrum: Spectrum, kept: Vector) -> Spectrum:
        rows = spectrum.vectors.blocks[0]
        mask = (kept.blocks[0] != 0).astype(rows.dtype)
        return self._decomposed(rows.T @ (spectrum.values[:, None] * rows), mask)

    def lowest(self, product: Operator, search: Search) -> tuple[Spectrum, Array, Work]:
        hessian, work = self.form(product, search.grad)
        return self._decomposed(hessian, search.unit.blocks[0]), jnp.bool_(True), work

    def in_user_units(self, spectrum: Spectrum, unit: Vector) -> Spectrum:
        """`eigh` resolves only the largest eigenvalues of a badly scaled matrix, so the lowest
        ones of a convex Hessian come from its inverse."""
        rows, u, convex = spectrum.vectors.blocks[0], unit.blocks[0], spectrum.convex
        factors = jnp.where(u > 0, jnp.where(convex, u, 1 / u), 0)
        size = jnp.max(factors)
        rows = rows * (factors / jnp.where(size > 0, size, 1))[None, :]
        weights = jnp.where(convex, -1 / spectrum.sizes, spectrum.values)
        values, vectors = eigh(rows.T @ (weights[:, None] * rows))
        inverted = jnp.where(values < 0, -1 / values / size / size, jnp.finfo(u.dtype).max)
        return Spectrum.of(
            jnp.where(convex, inverted, values * size * size),
            Vector((vectors.T,)),
            spectrum.finite,
            self.eps,
        )

    def solve(self, product: Operator, b: Vector, unit: Vector) -> Vector:
        spectrum = self._decomposed(self.form(product, b)[0], unit.blocks[0])
        return spectrum.vectors.combine(spectrum.vectors.project(b * unit) / spectrum.values) * unit
