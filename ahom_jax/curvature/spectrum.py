"""Eigenpairs of the scaled Hessian, and the Hessian that they describe on their own span."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.vector import Vector

SUM_ULPS = 8
"""The error of a sum of products, in units of that of one."""
_STRONG = 10
"""Negative curvature within this factor of the Hessian's norm is strong."""


class Spectrum(NamedTuple):
    """The lowest eigenpairs of the Hessian, or of its restriction to a subspace.

    Where a factorisation has shown that the Hessian is clearly definite, none need be known. The
    first value is then a lower bound on its eigenvalues, and the last an upper bound.

    Attributes:
        values: k eigenvalues in rising order.
        vectors: The stack of their orthonormal vectors. Unused slots at the end hold zero
            vectors and repeat the largest value.
        finite: False if the Hessian was NaN or infinite. `values` are then zero, which turns a
            SARp step into a gradient step.
        noise: Eigenvalues smaller than this cannot be told from zero.
        whole: Whether the Hessian is known to have no eigenvalue much below these.
    """

    values: Array
    vectors: Vector
    finite: Array
    noise: Array
    whole: Array

    @classmethod
    def of(
        cls, values: Array, vectors: Vector, *, finite: Array, eps: float, whole: Any
    ) -> "Spectrum":
        """`eps` is the relative error of a product."""
        return cls(values, vectors, finite, _noise(values, eps), jnp.asarray(whole))

    @classmethod
    def blank(cls, rank: int, x: Vector) -> "Spectrum":
        values, noise = jnp.zeros(rank, x.dtype), jnp.zeros((), x.dtype)
        return cls(values, x.zeros(rank), jnp.bool_(True), noise, whole=jnp.bool_(False))

    @property
    @jax.jit
    def scale(self) -> Array:
        """The Hessian's spectral norm, as far as this subspace shows it."""
        return jnp.maximum(-self.values[0], self.values[-1])

    @property
    @jax.jit
    def sizes(self) -> Array:
        """The eigenvalues' sizes, kept above the noise so that one can divide by them."""
        return jnp.maximum(jnp.abs(self.values), self.noise)

    @property
    def real_values(self) -> Array:
        """Negative eigenvalues that are only rounding error are no reason to move."""
        return jnp.where(self.convex, jnp.abs(self.values), self.values)

    @property
    @jax.jit
    def flat(self) -> Array:
        return jnp.abs(self.values) <= self.noise

    @property
    @jax.jit
    def convex(self) -> Array:
        return self.values[0] >= -self.noise

    @property
    @jax.jit
    def is_strongly_concave(self) -> Array:
        """Whether it has negative curvature that no rounding error could explain."""
        return self.values[0] < -self.scale / _STRONG

    @property
    @jax.jit
    def definite(self) -> Array:
        return self.values[0] > self.noise

    @jax.jit
    def shifted(self, shift: Array | None) -> tuple[Array, Array]:
        """The real values plus `shift`, kept above the noise, and whether they were so anyway."""
        values = self.real_values if shift is None else self.real_values + shift
        return jnp.maximum(values, self.noise), values[0] > self.noise


@partial(jax.jit, static_argnames="eps")
def _noise(values: Array, eps: float) -> Array:
    scale = jnp.maximum(-values[0], values[-1])
    noise = SUM_ULPS * eps * jnp.where(scale > 0, scale, 1)
    return jnp.maximum(noise, jnp.finfo(scale.dtype).tiny)
