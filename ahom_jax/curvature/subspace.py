"""An orthonormal basis that grows one vector at a time, with the Hessian projected on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Spectrum


class Subspace(NamedTuple):
    """Extending by `residual` each time is Lanczos with full reorthogonalisation.

    Attributes:
        basis: A stack of orthonormal vectors, zero from row `size` on.
        matrix: The Hessian projected on them.
        size: Rows in use.
        residual: The part of H times the newest vector that lies outside the subspace.
        finite: False once a product was NaN or infinite. It is then taken as zero.
    """

    basis: Vector
    matrix: Array
    size: Array
    residual: Vector
    finite: Array

    @classmethod
    def empty(cls, rank: int, start: Vector) -> "Subspace":
        matrix = jnp.zeros((rank, rank), start.dtype)
        return cls(start.zeros(rank), matrix, jnp.int32(0), start, jnp.bool_(True))

    def outside(self, vector: Vector) -> Vector:
        """One pass of Gram-Schmidt."""
        return vector - self.basis.combine(self.basis.project(vector))

    def extend(self, hessian: Operator, vector: Vector) -> "Subspace":
        """Add `vector`, which has had one pass of Gram-Schmidt already.

        If a second pass still shortens it much, it was rounding error: the subspace has
        broken down, and `size` does not grow.
        """
        vector = self.outside(vector.unit())
        independent = vector.norm() > 0.5
        vector = select(independent, vector.unit(), vector.zeros())
        image = hessian(vector)
        finite = jnp.isfinite(image.norm())
        image = select(finite, image, image.zeros())
        basis = self.basis.with_row(self.size, vector)
        column = basis.project(image)
        return Subspace(
            basis,
            self.matrix.at[self.size, :].set(column).at[:, self.size].set(column),
            self.size + independent.astype(jnp.int32),
            image - basis.combine(column),
            self.finite & finite,
        )

    def ritz(self) -> tuple[Array, Array]:
        """Ritz values, and the Ritz vectors' coordinates in rows, padded as in `Spectrum`."""
        used = jnp.arange(len(self.matrix), dtype=jnp.int32) < self.size
        bound = jnp.max(jnp.sum(jnp.abs(self.matrix), axis=0))
        padding = jnp.where(used, 0, jnp.where(bound > 0, 2 * bound, 1))
        values, columns = jnp.linalg.eigh(self.matrix + jnp.diag(padding))
        top = jnp.where(self.size > 0, values[self.size - 1], 0)
        return jnp.where(used, values, top), jnp.where(used[:, None], columns.T, 0)

    def spectrum(self) -> Spectrum:
        values, rows = self.ritz()
        return Spectrum(jnp.where(self.finite, values, 0), self.basis.combine(rows), self.finite)
