"""An orthonormal basis that grows one vector at a time, with the Hessian projected on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select, when
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.spectrum import SUM_ULPS, Spectrum

_SURVIVES = 0.7
"""The test of Daniel, Gragg, Kaufman and Stewart: one pass is enough if it leaves this share."""
_INDEPENDENT = 0.5
"""A unit vector that a second pass shortens to this was rounding error."""


class Subspace(NamedTuple):
    """Lanczos with full reorthogonalisation, which can go on from any vector.

    Reading the basis is most of the cost at large n, so a step usually reads it once or twice.

    Attributes:
        basis: A stack of orthonormal vectors, zero from row `size` on.
        matrix: The Hessian projected on them.
        size: Rows in use.
        residual: The next vector, after one pass of Gram-Schmidt. Unless `redirect` replaced
            it, it is the part of H times the newest vector that lies outside the subspace.
        clean: Whether that pass cancelled too little to need a second.
        finite: False once a product was NaN or infinite. It is then taken as zero.
    """

    basis: Vector
    matrix: Array
    size: Array
    residual: Vector
    clean: Array
    finite: Array

    @classmethod
    def empty(cls, rank: int, start: Vector) -> "Subspace":
        matrix, yes = jnp.zeros((rank, rank), start.dtype), jnp.bool_(True)
        return cls(
            start.zeros(rank), matrix, size=jnp.int32(0), residual=start, clean=yes, finite=yes
        )

    def redirect(self, vector: Vector) -> "Subspace":
        """Make the new part of `vector` the next to be added."""
        residual = self._outside(vector)
        return self._replace(residual=residual, clean=_survived(residual, vector))

    def extend(self, hessian: Operator) -> "Subspace":
        """Add the residual.

        If a second pass still shortens it much, it was rounding error: the subspace has
        broken down, and `size` does not grow.
        """
        vector = when(~self.clean, self._outside, self.residual.unit())
        independent = vector.norm() > _INDEPENDENT
        vector = select(independent, vector.unit(), vector.zeros())
        image = hessian(vector)
        finite = jnp.isfinite(image.norm())
        image = select(finite, image, image.zeros())

        # Lanczos's two terms come off first, which leaves little for the full pass to cancel.
        before = jnp.maximum(self.size - 1, 0)
        basis = self.basis.with_row(self.size, vector)
        previous = basis.row(before)
        alpha, beta = vector.dot(image), jnp.where(self.size > 0, previous.dot(image), 0)
        rest = image - vector * alpha - previous * beta
        parts = basis.project(rest)
        overlaps = jnp.linalg.norm(parts) > SUM_ULPS * jnp.finfo(rest.dtype).eps * rest.norm()
        residual = when(overlaps, lambda rest: rest - basis.combine(parts), rest)
        column = parts.at[self.size].add(alpha).at[before].add(beta)
        return Subspace(
            basis=basis,
            matrix=self.matrix.at[self.size, :].set(column).at[:, self.size].set(column),
            size=self.size + independent.astype(jnp.int32),
            residual=residual,
            clean=_survived(residual, rest),
            finite=self.finite & finite,
        )

    def _outside(self, vector: Vector) -> Vector:
        """One pass of Gram-Schmidt."""
        return vector - self.basis.combine(self.basis.project(vector))

    def ritz(self) -> tuple[Array, Array]:
        """Ritz values, and the Ritz vectors' coordinates in rows, padded as in `Spectrum`."""
        used = jnp.arange(len(self.matrix), dtype=jnp.int32) < self.size
        bound = jnp.max(jnp.sum(jnp.abs(self.matrix), axis=0))
        padding = jnp.where(used, 0, jnp.where(bound > 0, 2 * bound, 1))
        values, columns = jnp.linalg.eigh(self.matrix + jnp.diag(padding))
        top = jnp.where(self.size > 0, values[self.size - 1], 0)
        return jnp.where(used, values, top), jnp.where(used[:, None], columns.T, 0)

    def spectrum(self, eps: float, whole: Array | bool) -> Spectrum:
        values, rows = self.ritz()
        values = jnp.where(self.finite, values, 0)
        return Spectrum.of(
            values, self.basis.combine(rows), finite=self.finite, eps=eps, whole=whole
        )


def _survived(after: Vector, before: Vector) -> Array:
    return after.norm() > _SURVIVES * before.norm()
