"""Curvature from the eigendecomposition of the whole Hessian."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ahom_jax.core.control import select
from ahom_jax.core.objective import Bilinear, Operator, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Spectrum, cost, secant_budget

_BATCH = 128
"""Most Hessian rows formed at once, which bounds the objective's intermediate arrays."""


class _Bfgs(NamedTuple):
    inverse: Array
    x: Array
    grad: Array
    slope: Array  # grad . inverse . grad


def _eigh(matrix: Array) -> tuple[Array, Array]:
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
    """`Curvature` for vectors that are one flat block of length `rank`."""

    rank: int
    exact: bool = True
    partial: bool = False

    @property
    def secant_steps(self) -> int:
        return secant_budget(self.rank)

    def blank(self, grad: Vector) -> Spectrum:
        axes = Vector((jnp.eye(self.rank, dtype=grad.dtype),))
        return Spectrum(jnp.zeros(self.rank, grad.dtype), axes, jnp.bool_(False))

    def model(
        self, hessian: Operator, grad: Vector, sigma: Array, negligible: ArrayLike = 0
    ) -> tuple[Spectrum, Array]:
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
        values, vectors = _eigh(jnp.where(finite, matrix, 0))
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
        grad = start.grad.blocks[0]
        return _Bfgs(inverse, start.x.blocks[0], grad, grad @ (inverse @ grad))

    def secant_direction(self, memory: _Bfgs, point: Point) -> tuple[Vector, _Bfgs]:
        """A self-scaling BFGS update, skipped where the curvature along the move is not positive.

        BFGS is slow to correct an inverse M that is too small, so M is first enlarged by
        sqrt(s.M^-1.s / y.M.y) if that exceeds 1.
        """
        x, grad = point.x.blocks[0], point.grad.blocks[0]
        s, y = x - memory.x, grad - memory.grad
        mapped = memory.inverse @ y
        curvature, predicted = s @ y, y @ mapped
        weight = jnp.where(curvature > 0, 1 / curvature, 0)
        # s is parallel to M g, which gives s.M^-1.s without a solve.
        scale = jnp.abs(s @ memory.grad) / jnp.sqrt(memory.slope) / jnp.sqrt(predicted)
        scale = jnp.where(curvature > 0, jnp.fmax(1, scale), 1)
        z = weight * (s * (1 + scale * weight * predicted) / 2 - scale * mapped)
        inverse = scale * memory.inverse + jnp.outer(s, z) + jnp.outer(z, s)
        direction = inverse @ grad
        return Vector((direction,)), _Bfgs(inverse, x, grad, grad @ direction)
