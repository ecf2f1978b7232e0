"""Curvature from the eigendecomposition of the whole Hessian."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Bilinear, Operator, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Spectrum, cost

_BATCH = 128
"""Most Hessian rows formed at once, which bounds the objective's intermediate arrays."""


class _Bfgs(NamedTuple):
    inverse: Array
    x: Array
    grad: Array


@dataclass(frozen=True)
class Dense:
    """`Curvature` for vectors that are one flat block of length `rank`."""

    rank: int
    exact: bool = True

    @property
    def secant_steps(self) -> int:
        return self.rank // 2 if self.rank >= 8 else 0

    def model(self, hessian: Operator, grad: Vector, sigma: Array) -> tuple[Spectrum, Array]:
        n = self.rank
        batches = -(-n // _BATCH)
        width = -(-n // batches)

        def rows(first: Array | int) -> Array:
            units = jax.nn.one_hot(first + jnp.arange(width), n, dtype=grad.dtype)
            return jax.vmap(hessian)(Vector((units,))).blocks[0]

        if batches == 1:
            matrix = rows(0)
        else:
            matrix = jax.lax.map(rows, width * jnp.arange(batches)).reshape(-1, n)[:n]
        finite = jnp.all(jnp.isfinite(matrix))
        values, vectors = jnp.linalg.eigh(jnp.where(finite, matrix, 0))
        finite &= jnp.isfinite(values[0])
        return Spectrum(values, Vector((vectors.T,)), finite), cost(hessians=1)

    def lowest(
        self,
        model: Spectrum,
        hessian: Operator,
        third: Bilinear,
        point: Point,
        tol: Array,
        seed: Array,
    ) -> tuple[Spectrum, Array, Array]:
        return model, jnp.bool_(True), cost()

    def sensitivity(self, model: Spectrum, hessian: Operator, x: Vector, seed: Array) -> Array:
        weights = model.vectors.blocks[0] ** 2 @ x.blocks[0] ** 2
        return jnp.linalg.norm(model.values * jnp.sqrt(weights))

    def secant_memory(self, model: Spectrum, shift: Array, start: Point) -> _Bfgs:
        vectors = model.vectors.blocks[0]
        inverse = vectors.T @ (vectors / (jnp.abs(model.values) + shift)[:, None])
        return _Bfgs(inverse, start.x.blocks[0], start.grad.blocks[0])

    def secant_direction(self, memory: _Bfgs, point: Point) -> tuple[Vector, _Bfgs]:
        x, grad = point.x.blocks[0], point.grad.blocks[0]
        s, y = x - memory.x, grad - memory.grad
        curvature = jnp.sum(s * y)
        weight = jnp.where(curvature > 0, 1 / curvature, 0)
        mapped = memory.inverse @ y
        z = weight * (s * (1 + weight * jnp.sum(y * mapped)) / 2 - mapped)
        inverse = memory.inverse + jnp.outer(s, z) + jnp.outer(z, s)
        return Vector((inverse @ grad,)), _Bfgs(inverse, x, grad)
