"""Curvature from the eigendecomposition of the whole Hessian."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax.linalg import EighImplementation

from ahom_jax.core.control import repeat, select, when
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Search, Spectrum, Work

_TINY = 4
"""Below this many variables, a Hessian is nearly as cheap as a gradient."""
_BLIND_STEPS = 60
"""The quasi-Newton steps in which gradients can learn a direction that the Hessian cannot see."""
_USUAL_STEPS, _VARIABLES_PER_STEP = 36, 8
"""A Hessian and its spectrum cost about 36 + n / 8 gradients."""
_GROWTH_BITS, _MOST_GROWTHS = 2, 4
"""While the Hessian is not definite, each run may be four times as long as the last."""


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


def _by_jacobi(matrix: Array) -> tuple[Array, Array]:
    """For a TPU, whose other method, QDWH, can lose a null vector altogether.

    The error in Jacobi's eigenvalues grows with the size, past the noise of a `Spectrum`. So they
    are replaced by Rayleigh quotients, whose error is the square of a vector's.
    """
    vectors, _ = jax.lax.linalg.eigh(matrix, implementation=EighImplementation.JACOBI)
    vectors /= jnp.linalg.norm(vectors, axis=0, keepdims=True)
    values = jnp.sum(vectors * (matrix @ vectors), axis=0)
    order = jnp.argsort(values)
    return values[order], vectors[:, order]


@dataclass(frozen=True)
class Dense:
    """`Curvature` for vectors that are one flat block of length `rank`.

    Attributes:
        rank: The number of variables.
        eps: The relative error of a product.
        batch: Most rows formed at once, which bounds the objective's intermediate arrays.
        as_products: Whether to count a Hessian as the products that it takes.
        uses_jacobi: Whether to find eigenpairs by Jacobi's method.
    """

    rank: int
    eps: float
    batch: int = 128
    as_products: bool = False
    uses_jacobi: bool = False
    complete: ClassVar[bool] = True
    patience: ClassVar[int] = 4

    def secant_steps(self, spectrum: Spectrum, steps: Array) -> Array:
        """A definite Hessian gives fast convergence, so it gets as long as it costs. Any other adds
        little to what gradients learn, so it is formed ever more rarely."""
        n = self.rank
        if n < _TINY:
            is_blind = jnp.min(jnp.abs(spectrum.values)) <= spectrum.noise
            return jnp.where(is_blind, jnp.int32(_BLIND_STEPS), max(n - 1, 1))
        usual = _USUAL_STEPS + n // _VARIABLES_PER_STEP
        grown = usual << (_GROWTH_BITS * jnp.clip(steps - 1, 0, _MOST_GROWTHS))
        most = max(_BLIND_STEPS, n * n // _VARIABLES_PER_STEP)
        return jnp.where(spectrum.definite, usual, jnp.minimum(grown, most))

    def form(self, product: Operator, x: Vector) -> tuple[Array, Work]:
        n = self.rank
        batches = math.ceil(n / self.batch)
        width = math.ceil(n / batches)

        def rows(first: Array | int) -> Array:
            units = jax.nn.one_hot(first + jnp.arange(width), n, dtype=x.dtype)
            if width == 1:  # a callback may have no rule for `vmap`
                return product(Vector((units[0],))).blocks[0][None]
            return jax.vmap(product)(Vector((units,))).blocks[0]

        if batches == 1:
            matrix = rows(0)
        else:
            matrix = jax.lax.map(rows, width * jnp.arange(batches)).reshape(-1, n)[:n]
        work = Work(products=np.int32(n)) if self.as_products else Work(hessians=np.int32(1))
        return matrix, work

    def form_unless(
        self, guessed: Array, level: Array, product: Operator, x: Vector
    ) -> tuple[Array, Work]:
        guess = level * jnp.eye(self.rank, dtype=x.dtype), Work()
        return when(~guessed, lambda _: self.form(product, x), guess)

    def mended(self, hessian: Array, differences: Callable[..., Vector]) -> Array:
        def mend_row(index: Array, hessian: Array) -> Array:
            axis = Vector((jax.nn.one_hot(index, self.rank, dtype=hessian.dtype),))
            is_broken = ~jnp.isfinite(hessian) & (axis.blocks[0] > 0)[:, None]
            row = differences(axis, wanted=jnp.any(is_broken)).blocks[0]
            return jnp.where(is_broken, row[None, :], hessian)

        return repeat(jnp.where(jnp.all(jnp.isfinite(hessian)), 0, self.rank), mend_row, hessian)

    def stiffness(self, hessian: Array, earlier: Vector, seed: Array) -> tuple[Vector, Work]:
        """A variable with no curvature of its own takes its size from those it is coupled to."""
        sizes = jnp.where(jnp.isfinite(hessian), abs(hessian), 0)
        own = jnp.sqrt(jnp.sum(jnp.where(jnp.eye(self.rank, dtype=bool), sizes, 0), axis=0))
        coupled = jnp.max(jnp.where(own[:, None] > 0, sizes / own[:, None], 0), axis=0)
        return Vector((jnp.where(own > 0, own, coupled),)), Work()

    def spectrum(
        self, hessian: Array, unit: Vector, grad: Vector, sigma: Array, brief: Any = False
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
        values, vectors = self._eigh(jnp.where(finite, scaled, 0) + own)
        finite &= jnp.isfinite(values[0])
        return Spectrum.of(values, Vector((vectors.T,)), finite=finite, eps=self.eps, whole=True)

    def _eigh(self, matrix: Array) -> tuple[Array, Array]:
        return _by_jacobi(matrix) if self.uses_jacobi else eigh(matrix)

    def lowest(
        self, hessian: Array, spectrum: Spectrum, search: Search, wanted: Array
    ) -> tuple[Spectrum, Work]:
        return spectrum, Work()

    def in_user_units(self, spectrum: Spectrum, unit: Vector) -> Spectrum:
        """`eigh` resolves only the largest eigenvalues of a badly scaled matrix, so the lowest
        ones of a convex Hessian come from its inverse."""
        rows, u, convex = spectrum.vectors.blocks[0], unit.blocks[0], spectrum.convex
        factors = jnp.where(u > 0, jnp.where(convex, u, 1 / u), 0)
        size = jnp.max(factors)
        rows = rows * (factors / jnp.where(size > 0, size, 1))[None, :]
        weights = jnp.where(convex, -1 / spectrum.sizes, spectrum.values)
        values, vectors = self._eigh(rows.T @ (weights[:, None] * rows))
        inverted = jnp.where(values < 0, -1 / values / size / size, jnp.finfo(u.dtype).max)
        values = jnp.where(convex, inverted, values * size * size)
        axes = Vector((vectors.T,))
        return Spectrum.of(values, axes, finite=spectrum.finite, eps=self.eps, whole=True)

    def solve(self, product: Operator, b: Vector, unit: Vector) -> Vector:
        spectrum = self._decomposed(self.form(product, b)[0], unit.blocks[0])
        return spectrum.vectors.combine(spectrum.vectors.project(b * unit) / spectrum.values) * unit
