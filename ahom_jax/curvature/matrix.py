"""The `Hessian` as a dense matrix: by Cholesky's method, or where that fails by its eigenpairs."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import rarely
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.kernels import Kernels, inner_products, largest_eigenvalue
from ahom_jax.curvature.spectrum import Spectrum

_CLEARLY = 32
"""A Hessian is clearly definite if its eigenvalues are this many times their noise. No test treats
such an eigenvalue as flat, so none needs to know it."""
_BLOCKWISE = 4
"""Elimination with inverted blocks has an error of eps sqrt(condition), so it can lift a zero
eigenvalue to eps^(2/3) of the norm. A clear one is this many times that."""


class MatrixFactor(NamedTuple):
    """A `Factor` for one flat block.

    Attributes:
        axes: W if the Hessian `is_clear`. If not, its eigenvectors, which `values` scale to W.
        matrix, shift: The Hessian, and what was added to it.
    """

    axes: Array
    values: Array
    is_definite: Array
    is_clear: Array
    matrix: Array
    shift: Array

    @classmethod
    def by_cholesky(cls, matrix: Array, kernels: Kernels) -> "MatrixFactor":
        """With no eigenpairs to fall back on, so it is of use only if it `is_definite`."""
        root, zero = kernels.inverse_root(matrix), jnp.zeros((), matrix.dtype)
        return cls(
            axes=root,
            values=jnp.ones(len(matrix), matrix.dtype),
            is_definite=jnp.isfinite(jnp.sum(root)),
            is_clear=jnp.bool_(True),
            matrix=matrix,
            shift=zero,
        )

    @property
    def _weights(self) -> Array:
        return jnp.where(self.is_clear, 1, jax.lax.rsqrt(self.values))

    def solve(self, b: Vector) -> Vector:
        return self.move(self.whiten(b))

    @jax.jit
    def whiten(self, grad: Vector) -> Array:
        return self._weights * (self.axes @ grad.blocks[0])

    @jax.jit
    def move(self, u: Array) -> Vector:
        return Vector(((self._weights * u) @ self.axes,))

    @jax.jit
    def coordinates(self, move: Vector) -> Array:
        """W^T has the inverse W B, which for orthonormal axes needs no product with B."""
        z = move.blocks[0]
        image = jnp.where(self.is_clear, self.matrix @ z + self.shift * z, z)
        return self.axes @ image / self._weights

    def with_eigenvalues(self, values: Array) -> "MatrixFactor":
        return self._replace(values=values)

    def rows(self) -> Vector:
        return Vector((self._weights[:, None] * self.axes,))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MatrixHessian:
    """A `Hessian` for one flat block.

    Attributes:
        matrix, spectrum: The scaled Hessian, and what is known of its eigenpairs.
        root: The inverse of its Cholesky factor, if it `is_clear`: clearly definite.
        is_decomposed: Whether the spectrum holds its eigenpairs, as it must if it is not clear.
        eps, kernels: The relative error of its entries, and how to factorise it.
    """

    matrix: Array
    spectrum: Spectrum
    root: Array
    is_clear: Array
    is_decomposed: Array
    eps: float = field(metadata={"static": True})
    kernels: Kernels = field(metadata={"static": True})
    is_exact: ClassVar[bool] = True

    @classmethod
    def of(
        cls, matrix: Array, *, finite: Array, eps: float, kernels: Kernels, decomposes: bool
    ) -> "MatrixHessian":
        """If it `decomposes`, it is never taken for clear."""
        made = partial(cls, matrix, eps=eps, kernels=kernels)
        if decomposes:
            spectrum = _decomposed(matrix, finite=finite, eps=eps, kernels=kernels)
            return made(
                spectrum, root=matrix, is_clear=jnp.bool_(False), is_decomposed=jnp.bool_(True)
            )
        root = kernels.inverse_root(matrix)
        # The trace of the inverse is at least its largest eigenvalue, and the norm bounds the rest.
        least, most = 1 / jnp.sum(root * root), jnp.linalg.norm(matrix)
        values = jnp.where(jnp.arange(len(matrix)) == 0, least, most)
        bounds = Spectrum.of(values, Vector((0 * matrix,)), finite=finite, eps=eps, whole=True)
        blockwise = _BLOCKWISE * float(jnp.finfo(matrix.dtype).eps) ** (2 / 3) * most
        is_clear = least > jnp.maximum(_CLEARLY * bounds.noise, blockwise)
        unknown = made(bounds, root=root, is_clear=is_clear, is_decomposed=jnp.bool_(False))
        return unknown.with_eigenpairs(~is_clear)

    def factor(self, shift: Array | None = None) -> MatrixFactor:
        added = jnp.zeros_like(self.spectrum.noise) if shift is None else shift

        def factorise(root: Array) -> Array:
            identity = jnp.eye(len(root), dtype=root.dtype)
            return self.kernels.inverse_root(self.matrix + added * identity)

        root = self.root
        if shift is not None:
            root = rarely(self.is_clear & (shift > 0), factorise, root)
        values, is_definite = self.spectrum.shifted(shift)
        return MatrixFactor(
            axes=jnp.where(self.is_clear, root, self.spectrum.vectors.blocks[0]),
            values=values,
            is_definite=is_definite,
            is_clear=self.is_clear,
            matrix=self.matrix,
            shift=added,
        )

    def with_eigenpairs(self, wanted: Array) -> "MatrixHessian":
        def decompose(known: Spectrum) -> Spectrum:
            return _decomposed(self.matrix, finite=known.finite, eps=self.eps, kernels=self.kernels)

        spectrum = rarely(wanted & ~self.is_decomposed, decompose, self.spectrum)
        return replace(self, spectrum=spectrum, is_decomposed=self.is_decomposed | wanted)

    def in_user_units(self, unit: Vector, wanted: Array) -> Spectrum:
        """Only the largest eigenvalues of a badly scaled matrix can be resolved, so the lowest ones
        of a convex Hessian come from its inverse."""
        spectrum, u, convex = self.spectrum, unit.blocks[0], self.spectrum.convex
        factors = jnp.where(u > 0, jnp.where(convex, u, 1 / u), 0)
        size = jnp.max(factors)
        rows = self.factor().axes * (factors / jnp.where(size > 0, size, 1))[None, :]
        weights = jnp.where(
            self.is_clear, -1, jnp.where(convex, -1 / spectrum.sizes, spectrum.values)
        )
        matrix = inner_products(rows, weights[:, None] * rows)

        largest, is_exact = largest_eigenvalue(-matrix, wanted=wanted & ~self.is_decomposed)
        values, vectors = rarely(
            wanted & ~is_exact,
            lambda _: self.kernels.eigh(matrix),
            (jnp.full_like(u, -largest), jnp.zeros_like(matrix)),
        )
        inverted = jnp.where(values < 0, -1 / values / size / size, jnp.finfo(u.dtype).max)
        values = jnp.where(convex, inverted, values * size * size)
        axes = Vector((vectors.T,))
        return Spectrum.of(values, axes, finite=spectrum.finite, eps=self.eps, whole=True)


@partial(jax.jit, static_argnames=("eps", "kernels"))
def _decomposed(matrix: Array, *, finite: Array, eps: float, kernels: Kernels) -> Spectrum:
    values, vectors = kernels.eigh(matrix)
    finite &= jnp.isfinite(values[0])
    return Spectrum.of(values, Vector((vectors.T,)), finite=finite, eps=eps, whole=True)
