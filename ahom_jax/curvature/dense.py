"""Curvature from the whole Hessian, formed as a matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import repeat, when
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Hessian, Purpose, Search, Tuning, Work
from ahom_jax.curvature.kernels import LIBRARY, Kernels
from ahom_jax.curvature.matrix import MatrixFactor, MatrixHessian
from ahom_jax.curvature.spectrum import Spectrum

_BLIND_STEPS = 60
"""The quasi-Newton steps in which gradients can learn a direction that the Hessian cannot see."""
_USUAL_STEPS, _VARIABLES_PER_STEP = 36, 8
"""A Hessian and its spectrum cost about 36 + n / 8 gradients."""
_GROWTH_BITS, _MOST_GROWTHS = 2, 4
"""While the Hessian is not definite, each run may be four times as long as the last."""


@dataclass(frozen=True)
class Dense:
    """`Curvature` for vectors that are one flat block of length `rank`.

    Attributes:
        rank: The number of variables.
        eps: The relative error of a product.
        batch: Most rows formed at once, which bounds the objective's intermediate arrays.
        as_products: Whether to count a Hessian as the products that it takes.
        kernels: How to factorise it.
        map_units: Stands in for `vmap` over unit vectors, and is also told their axes.
    """

    rank: int
    eps: float
    batch: int = 128
    as_products: bool = False
    kernels: Kernels = LIBRARY
    map_units: Callable[..., Array] | None = None
    tuning: ClassVar[Tuning] = Tuning(
        patience=4,
        finishing_trials=60,
        stiffness_error=1,
        shares_steps=False,
        is_costly=True,
        is_always_whole=True,
    )
    """With only 20 finishing trials, many runs still stop just short of the end."""

    def secant_steps(self, spectrum: Spectrum, steps: Array) -> Array:
        """A definite Hessian gives fast convergence, so it gets as long as it costs. Any other adds
        little to what gradients learn, so it is formed ever more rarely."""
        n = self.rank
        usual = _USUAL_STEPS + n // _VARIABLES_PER_STEP
        grown = usual << (_GROWTH_BITS * jnp.clip(steps - 1, 0, _MOST_GROWTHS))
        most = max(_BLIND_STEPS, n * n // _VARIABLES_PER_STEP)
        return jnp.where(spectrum.definite, usual, jnp.minimum(grown, most))

    def blank(self, x: Vector) -> MatrixHessian:
        zeros, spectrum = x.zeros(self.rank).blocks[0], Spectrum.blank(self.rank, x)
        return MatrixHessian(
            zeros,
            spectrum,
            root=zeros,
            is_clear=jnp.bool_(False),
            is_decomposed=jnp.bool_(True),
            eps=self.eps,
            kernels=self.kernels,
        )

    def form(self, product: Operator, x: Vector) -> tuple[Array, Work]:
        n = self.rank
        batches = math.ceil(n / self.batch)
        width = math.ceil(n / batches)

        def row(unit: Array) -> Array:
            return product(Vector((unit,))).blocks[0]

        def rows(first: Array | int) -> Array:
            axes = first + jnp.arange(width)
            units = jax.nn.one_hot(axes, n, dtype=x.dtype)
            if width == 1:  # a callback may have no rule for `vmap`
                return row(units[0])[None]
            return self.map_units(row, units, axes) if self.map_units else jax.vmap(row)(units)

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

    def mended(self, formed: Array, differences: Callable[..., Vector]) -> Array:
        def mend_row(index: Array, formed: Array) -> Array:
            axis = Vector((jax.nn.one_hot(index, self.rank, dtype=formed.dtype),))
            is_broken = ~jnp.isfinite(formed) & (axis.blocks[0] > 0)[:, None]
            row = differences(axis, wanted=jnp.any(is_broken)).blocks[0]
            return jnp.where(is_broken, row[None, :], formed)

        return repeat(jnp.where(jnp.all(jnp.isfinite(formed)), 0, self.rank), mend_row, formed)

    def stiffness(self, formed: Array, earlier: Vector, seed: Array) -> tuple[Vector, Work]:
        """A variable with no curvature of its own takes its size from those it is coupled to."""
        sizes = jnp.where(jnp.isfinite(formed), abs(formed), 0)
        own = jnp.sqrt(jnp.sum(jnp.where(jnp.eye(self.rank, dtype=bool), sizes, 0), axis=0))
        coupled = jnp.max(jnp.where(own[:, None] > 0, sizes / own[:, None], 0), axis=0)
        return Vector((jnp.where(own > 0, own, coupled),)), Work()

    def preconditioner(self, formed: Array, unit: Vector, earlier: None) -> tuple[None, Work]:
        return None, Work()

    def scaled(self, formed: Array, unit: Vector, purpose: Purpose) -> tuple[MatrixHessian, Work]:
        matrix, finite = _in_units(formed, unit.blocks[0])
        hessian = MatrixHessian.of(
            matrix,
            finite=finite,
            eps=self.eps,
            kernels=self.kernels,
            decomposes=purpose.needs_eigenpairs,
        )
        return hessian, Work()

    def made_whole(
        self, formed: Array, hessian: Hessian, search: Search, wanted: Array
    ) -> tuple[Hessian, Work]:
        return hessian, Work()

    def stored(self, formed: Array) -> Array:
        return formed

    def blank_factor(self, x: Vector) -> MatrixFactor:
        return self.blank(x).factor()

    def condensed(
        self, stored: Array, *, diagonal: Array, rows: Array, weights: Array
    ) -> tuple[MatrixFactor, Array]:
        weighted = rows * jnp.sqrt(weights)[:, None]
        matrix = stored + jnp.diag(diagonal) + weighted.T @ weighted
        unit = jax.lax.rsqrt(abs(jnp.diag(matrix)))
        return MatrixFactor.by_cholesky(matrix * unit[:, None] * unit[None, :], self.kernels), unit

    def solve(self, product: Operator, b: Vector, unit: Vector) -> Vector:
        matrix = _in_units(self.form(product, b)[0], unit.blocks[0])[0]
        return MatrixFactor.by_cholesky(matrix, self.kernels).solve(b * unit) * unit


def _in_units(formed: Array, unit: Array) -> tuple[Array, Array]:
    """The scaled matrix, or zero, and whether it was finite. A variable that is left out gets an
    axis of its own, at the top of the spectrum."""
    kept = unit > 0
    scaled = jnp.where(kept[:, None] & kept[None, :], formed * unit[:, None] * unit[None, :], 0)
    size = jnp.max(jnp.abs(scaled))
    finite = jnp.isfinite(size)
    own = jnp.diag(jnp.where(kept, 0, jnp.where(finite & (size > 0), size, 1)))
    return jnp.where(finite, (scaled + scaled.T) / 2, 0) + own, finite
