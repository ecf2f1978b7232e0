"""The `Hessian` on a subspace, as its Ritz pairs describe it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.vector import Vector
from ahom_jax.curvature.spectrum import Spectrum


class RitzFactor(NamedTuple):
    """A `Factor` whose whitened axes are the Ritz vectors, over the roots of their `values`."""

    vectors: Vector
    values: Array
    is_definite: Array

    def solve(self, b: Vector) -> Vector:
        return self.vectors.combine(self.vectors.project(b) / self.values)

    def whiten(self, grad: Vector) -> Array:
        return self.vectors.project(grad) * jax.lax.rsqrt(self.values)

    def move(self, u: Array) -> Vector:
        return self.vectors.combine(u * jax.lax.rsqrt(self.values))

    def coordinates(self, move: Vector) -> Array:
        return self.vectors.project(move) * jnp.sqrt(self.values)

    def with_eigenvalues(self, values: Array) -> "RitzFactor":
        return self._replace(values=values)

    def rows(self) -> Vector:
        return self.vectors.combine(jnp.diag(jax.lax.rsqrt(self.values)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RitzHessian:
    """`eps` is the relative error of a product. With products alone, `is_exact` is None."""

    spectrum: Spectrum
    eps: float = field(metadata={"static": True})
    is_exact: Array | None = None

    def factor(self, shift: Array | None = None) -> RitzFactor:
        return RitzFactor(self.spectrum.vectors, *self.spectrum.shifted(shift))

    def with_eigenpairs(self, wanted: Array) -> "RitzHessian":
        return self

    def in_user_units(self, unit: Vector, wanted: Array) -> Spectrum:
        """Rayleigh-Ritz again, with lengths measured in the user's units."""
        spectrum, size = self.spectrum, unit.largest()
        basis = spectrum.vectors.map(lambda b, u: b * u[None], unit.over(size))
        gram = sum(jnp.tensordot(b, b, (tuple(range(1, b.ndim)),) * 2) for b in basis.blocks)
        lengths, axes = jnp.linalg.eigh(gram)
        # Vectors that the change of units has made dependent are dropped, to the top.
        kept = lengths > self.eps**0.5 * lengths[-1]
        whiten = axes * jnp.where(kept, lengths**-0.5, 0)[None, :]
        matrix = whiten.T @ (spectrum.values[:, None] * whiten)
        padding = jnp.where(kept, 0, 2 * jnp.sum(jnp.abs(matrix)) + spectrum.noise)
        values, columns = jnp.linalg.eigh(matrix + jnp.diag(padding))
        vectors = basis.combine((whiten @ columns).T)
        return Spectrum.of(
            values / size / size,
            vectors,
            finite=spectrum.finite,
            eps=self.eps,
            whole=spectrum.whole,
        )
