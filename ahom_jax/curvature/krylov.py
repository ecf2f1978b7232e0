"""Curvature from Hessian-vector products alone, in O(n k) memory."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ahom_jax.core import draws
from ahom_jax.core.control import when
from ahom_jax.core.objective import Bilinear, Operator, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cubic import minimise_cubic
from ahom_jax.curvature.eigensearch import search_lowest
from ahom_jax.curvature.interface import Spectrum, cost, secant_budget
from ahom_jax.curvature.lbfgs import Lbfgs
from ahom_jax.curvature.subspace import Subspace

_PAIRS = 20
"""The memory of L-BFGS."""


@dataclass(frozen=True)
class Krylov:
    """`Curvature` on subspaces of at most `rank` of the `size` dimensions."""

    size: int
    rank: int
    theta: float
    max_products: int
    eps: float
    exact: bool = False

    @property
    def partial(self) -> bool:
        return self.rank < self.size

    @property
    def secant_steps(self) -> int:
        return min(secant_budget(self.size), 100)

    def blank(self, grad: Vector) -> Spectrum:
        axis = grad.zeros(self.rank).with_row(0, grad.unit())
        return Spectrum(jnp.zeros(self.rank, grad.dtype), axis, jnp.bool_(False))

    def model(
        self, hessian: Operator, grad: Vector, sigma: Array, negligible: ArrayLike = 0
    ) -> tuple[Spectrum, Array]:
        """Lanczos from the gradient, until the cubic model's minimiser meets SARp's condition.

        Directions that the gradient does not reach, as in the hard case, are left to `lowest`.
        """
        grad_norm = grad.norm()
        floor = jnp.maximum(self.eps * grad_norm, negligible)

        def grow(carry: tuple[Subspace, Array]) -> tuple[Subspace, Array]:
            space = carry[0].extend(hessian)
            values, rows = space.ritz()
            s = minimise_cubic(values, grad_norm * rows[:, 0], sigma) @ rows
            model_grad = space.residual.norm() * jnp.abs(s[space.size - 1])
            wanted = jnp.clip(self.theta * jnp.sum(s * s), floor, grad_norm / 2)
            return space, (model_grad > wanted) & (space.size > carry[0].size)

        space, _ = jax.lax.while_loop(
            lambda carry: carry[1] & (carry[0].size < self.rank),
            grow,
            (Subspace.empty(self.rank, grad), (grad_norm > 0) & jnp.isfinite(grad_norm)),
        )
        return space.spectrum(), cost(products=space.size)

    def lowest(
        self,
        model: Spectrum,
        hessian: Operator,
        third: Bilinear,
        point: Point,
        tol: Array,
        seed: Array,
    ) -> tuple[Spectrum, Array, Array]:
        spectrum, converged, products = search_lowest(
            hessian, third, point, tol, seed,
            rank=self.rank, max_products=self.max_products, eps=self.eps,
        )  # fmt: skip
        return spectrum, converged, cost(products=products)

    def sensitivity(self, model: Spectrum, hessian: Operator, x: Vector, seed: Array) -> Array:
        signs = draws.normal_like(seed, x).map(jnp.sign)
        sampled = hessian(x.map(jnp.multiply, signs)).norm()
        # One sample can cancel when there are few variables; the model's vectors then cover them.
        weights = model.vectors.map(jnp.square).project(x.map(jnp.square))
        return jnp.fmax(sampled, jnp.linalg.norm(model.values * jnp.sqrt(weights)))

    def secant_memory(self, model: Spectrum, shift: Array, start: Point) -> Lbfgs:
        return Lbfgs.empty(_PAIRS, start, 1 / (model.scale + shift))

    def secant_direction(self, memory: Lbfgs, point: Point) -> tuple[Vector, Lbfgs]:
        moved = (point.x - memory.x).norm() > 0
        memory = when(moved, lambda memory: memory.moved_to(point), memory)
        return memory.direction, memory
