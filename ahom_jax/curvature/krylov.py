"""Curvature from Hessian-vector products alone, in O(n k) memory."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import when
from ahom_jax.core.objective import Bilinear, Operator, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cubic import minimise_cubic
from ahom_jax.curvature.eigensearch import search_lowest
from ahom_jax.curvature.interface import Spectrum, cost, secant_budget
from ahom_jax.curvature.subspace import Subspace

_LBFGS = optax.scale_by_lbfgs(memory_size=20)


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
    def secant_steps(self) -> int:
        return min(secant_budget(self.size), 100)

    def blank(self, grad: Vector) -> Spectrum:
        axis = grad.zeros(self.rank).with_row(0, grad.unit())
        return Spectrum(jnp.zeros(self.rank, grad.dtype), axis, jnp.bool_(False))

    def model(self, hessian: Operator, grad: Vector, sigma: Array) -> tuple[Spectrum, Array]:
        """Lanczos from the gradient, until the cubic model's minimiser meets SARp's condition.

        Directions that the gradient does not reach, as in the hard case, are left to `lowest`.
        """
        grad_norm = grad.norm()

        def grow(carry: tuple[Subspace, Array]) -> tuple[Subspace, Array]:
            space = carry[0].extend(hessian, carry[0].residual)
            values, rows = space.ritz()
            s = minimise_cubic(values, grad_norm * rows[:, 0], sigma) @ rows
            model_grad = space.residual.norm() * jnp.abs(s[space.size - 1])
            wanted = jnp.clip(self.theta * jnp.sum(s * s), self.eps * grad_norm, grad_norm / 2)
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

    def secant_memory(self, model: Spectrum, shift: Array, start: Point) -> tuple[Vector, Any]:
        state = _LBFGS.init(start.x)
        return start.x.zeros(), state._replace(
            count=state.count + 1,
            params=start.x,
            updates=start.grad,
            weights_memory=state.weights_memory.astype(start.x.dtype),
        )

    def secant_direction(self, memory: tuple[Vector, Any], point: Point) -> tuple[Vector, Any]:
        s, y = point.x - memory[1].params, point.grad - memory[1].updates
        square = s.dot(s)

        def learn(memory: tuple[Vector, Any]) -> tuple[Vector, Any]:
            # L-BFGS needs positive curvature along s, so reflect it where it is negative.
            state = memory[1]
            state = state._replace(
                updates=state.updates + s * jnp.minimum(0, 2 * s.dot(y) / square)
            )
            with jax.numpy_dtype_promotion("standard"):  # Optax mixes integer widths
                return _LBFGS.update(point.grad, state, point.x)

        memory = when(square > 0, learn, memory)
        return memory[0], memory
