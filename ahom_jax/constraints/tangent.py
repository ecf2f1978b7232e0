"""The Lagrangian's Hessian along the active constraints, and the linear optimality conditions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.condensed import Condensed
from ahom_jax.constraints.jacobian import Factors, Products, SparseMatrix, Split
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.newton_step import NewtonStep
from ahom_jax.core.objective import Objective, Operator, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cg import conjugate_gradients
from ahom_jax.curvature.kernels import eigh
from ahom_jax.curvature.spectrum import SUM_ULPS

_SOLVE_POWER = 0.75
"""The power of eps to which a matrix-free system is solved."""


class Reduced(NamedTuple):
    """The scaled Hessian, and the eigenpairs of its part in the tangent space.

    The vectors are rows. Those of the normal space are zero, and their values are the largest.
    """

    hessian: Array
    values: Array
    vectors: Array
    noise: Array

    @classmethod
    def of(cls, hessian: Array, projector: Array, *, eps: float) -> "Reduced":
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
        top = 1 + jnp.linalg.norm(hessian)  # the metric makes a curvature that matters about 1
        normal = jnp.eye(len(hessian), dtype=hessian.dtype) - projector
        values, columns = eigh(projector @ hessian @ projector + 2 * top * normal)
        vectors = jnp.where((values < 1.5 * top)[:, None], columns.T @ projector, 0)
        return cls(hessian, values, vectors, noise=2 * SUM_ULPS * eps * top)

    def solve(self, b: Array) -> Array:
        """By the sizes of the eigenvalues, so that a saddle repels the steps."""
        weights = jnp.where(abs(self.values) > self.noise, 1 / abs(self.values), 0)
        return (weights * (self.vectors @ b)) @ self.vectors

    def lowest(self, unit: Array) -> Array:
        """The lowest eigenvalue in the user's units. The inverse has the same ones in any basis."""
        moves = self.vectors * (unit / jnp.max(unit))[None, :]
        sizes = jnp.where(abs(self.values) > self.noise, self.values, self.noise)
        inverses = eigh(moves.T @ (moves / sizes[:, None]))[0]
        negatives = jnp.sum(sizes < 0, dtype=jnp.int32)
        inverse = inverses[negatives - 1] * jnp.max(unit) * jnp.max(unit)
        lowest = jnp.where(inverse == 0, jnp.finfo(unit.dtype).max, 1 / inverse)
        return jnp.where(abs(self.values[0]) > self.noise, lowest, 0)


@dataclass(frozen=True)
class System:
    """The optimality conditions, linearised on a set of active rows and free variables.

    Attributes:
        factors: One over the length of each active row in the metric, and 0 for the others.
        free: The unit of each free variable, and 0 for the others.
        split: Of the Jacobian that those two scale.
        product: v -> H v for the Lagrangian, in the user's units.
        reduced: Its eigenpairs, if it is dense.
        constrained: The problem.
    """

    factors: Array
    free: Vector
    split: Split
    product: Operator
    reduced: Reduced | None
    constrained: Constrained

    def solve(self, grad: Vector, gaps: Array) -> tuple[Vector, Array, Array]:
        """The move and the change in the multipliers that cancel a gradient of the Lagrangian and
        the gaps of the active rows, by the null-space method, and whether that converged."""
        free, split = self.free, self.split
        slopes = (grad * free).where(free)
        normal = -split.normal(jnp.where(self.factors != 0, self.factors * gaps, 0))
        along, converged = self._along(-split.tangent(slopes + self._scaled(normal)))
        step = normal + along
        return step * free, self.change(grad + self.product(step * free)), converged

    def newton_step(
        self, grad: Vector, gaps: Array, *, active: Array, least_slope: Array
    ) -> NewtonStep:
        move, change, _ = self.solve(grad, gaps)
        along = self.split.tangent((grad * self.free).where(self.free))
        return NewtonStep(
            move=move,
            change=change,
            at_rest=self.change(grad),
            along=along,
            gain=self._gain(along, least_slope=least_slope),
            is_independent=self.split.is_independent(active),
        )

    def _gain(self, slopes: Vector, *, least_slope: Array) -> Array:
        """What Newton's step gains from these scaled slopes along the rows, or 0 if it is unknown.
        A flat direction counts as curved by its rounding error, and only above `least_slope`."""
        if self.reduced is None:
            return jnp.zeros((), slopes.dtype)
        _, values, vectors, noise = self.reduced
        along = vectors @ slopes.blocks[0]
        is_real = (abs(values) > noise) | (abs(along) > least_slope)
        return jnp.sum(jnp.where(is_real, along**2 / jnp.maximum(abs(values), noise), 0)) / 2

    def change(self, grad: Vector) -> Array:
        """That in the multipliers which best cancels a gradient, with x fixed."""
        return -self.factors * self.split.multipliers((grad * self.free).where(self.free))

    def _scaled(self, z: Vector) -> Vector:
        if self.reduced:
            return Vector((self.reduced.hessian @ z.blocks[0],)).where(self.free)
        return (self.product(z * self.free) * self.free).where(self.free)

    def _along(self, b: Vector) -> tuple[Vector, Array]:
        if self.reduced:
            return Vector((self.reduced.solve(b.blocks[0]),)), jnp.bool_(True)

        def projected(z: Vector) -> Vector:
            """Rounding leaves the tangent space, so the identity stands in for H outside it."""
            within = self.split.tangent(z)
            return self.split.tangent(self._scaled(within) - within) + z

        problem = self.constrained.problem
        rtol, most = problem.eps**_SOLVE_POWER, problem.options.max_products
        found = conjugate_gradients(projected, b, rtol, most)
        return found.vector * jnp.where(found.indefinite, 0, 1).astype(b.dtype), found.converged


def formed(constrained: Constrained, lagrangian: Objective, point: Point, product: Operator) -> Any:
    """The Lagrangian's Hessian, in its `Curvature`'s own form."""
    curvature = constrained.problem.curvature
    hessian = curvature.form(product, point.x)[0]
    if lagrangian.exact:
        hessian = curvature.mended(hessian, lagrangian.differences(point))
    return jnp.where(jnp.isfinite(hessian), hessian, 0) if constrained.is_dense else hessian


def stored(constrained: Constrained, hessian: Any) -> Any:
    """That as a matrix, dense or sparse, or None if there are only products."""
    if constrained.sparse:
        return constrained.sparse.stored(hessian)
    return hessian if constrained.is_dense else None


def system(
    constrained: Constrained,
    hessian: Any,
    jacobian: Any,
    *,
    factors: Array,
    unit: Vector,
    free: Vector,
) -> System | Condensed:
    if isinstance(jacobian, SparseMatrix):
        problem = constrained.problem
        settings = problem.eps, problem.options.max_products, free.dtype
        products = Products(jacobian.forward, jacobian.backward, *settings).split(factors, free)
        matrix_free = System(factors, free, products, hessian.product, None, constrained)
        return Condensed.of(
            constrained, hessian, jacobian, factors=factors, free=free, matrix_free=matrix_free
        )
    split = jacobian.split(factors, free)
    if not isinstance(split, Factors):
        return System(factors, free, split, hessian, None, constrained)
    scaled = unit.blocks[0][:, None] * hessian * unit.blocks[0][None, :]
    reduced = Reduced.of(scaled, split.projector, eps=constrained.hessian_eps)

    def product(v: Vector) -> Vector:
        return Vector((hessian @ v.blocks[0],))

    return System(factors, free, split, product, reduced, constrained)
