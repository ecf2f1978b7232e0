"""The linear optimality conditions of a sparse problem, from a factor of H + rho A^T A.

That factor solves the conditions with a slight compliance in the rows, as interior steps do. A
minimal-residual iteration on the true derivatives then removes the compliance.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.jacobian import SparseMatrix
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.newton_step import NewtonStep
from ahom_jax.core import draws
from ahom_jax.core.control import loop, quotient, rarely, select
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.sparse.curvature import Formed
from ahom_jax.curvature.sparse.frontal import Frontal
from ahom_jax.curvature.sparse.matrix import Panels, Parts

_STIFFNESS_POWER, _LEAST_SHIFT = -0.375, 32
"""Rho is about 1e6 in float64, and the least shift is this many of its roundings. A stiffer row
would hide soft modes of H, and a softer one would slow the iteration on a long trajectory."""
_DEPTH, _MOST_SOLVES = 8, 100
"""The directions that the iteration remembers, and the most that it takes."""
_SOLVED_POWER, _CONVERGED_POWER = 0.75, 0.4
"""Of eps: the residual that it aims at, and one that will do."""
_FLAT = 1e-4
"""A direction that changes the residual by less than this share of it is in a null space."""


class _Iterate(NamedTuple):
    """Generalised conjugate residuals. The `images` of the `directions` are orthonormal."""

    solution: Array
    residual: Array
    directions: Array
    images: Array
    solves: Array
    is_stuck: Array


@dataclass(frozen=True)
class Condensed:
    """As `tangent.System`. `product` is of the Lagrangian's Hessian, in the user's units.

    Attributes:
        constrained, factors, free, jacobian, product: As named there.
        factor, shift, stiffness: Of the scaled matrix, what it needed to be definite, and rho.
        is_convex: Whether it was clearly so with none.
        matrix_free: The `tangent.System` that takes over where the pattern lacks too much.
    """

    constrained: Constrained
    factors: Array
    free: Vector
    jacobian: SparseMatrix
    product: Operator
    factor: Frontal
    shift: Array
    stiffness: Array
    is_convex: Array
    matrix_free: Any

    @classmethod
    def of(
        cls,
        constrained: Constrained,
        formed: Formed,
        jacobian: SparseMatrix,
        *,
        factors: Array,
        free: Vector,
        matrix_free: Any,
    ) -> "Condensed":
        sparse, eps, unit = constrained.sparse, constrained.problem.eps, free.blocks[0]
        assert sparse
        norm = jnp.maximum(jnp.max(abs(formed.parts.diagonal()) * unit * unit), 1)
        stiffness = norm * eps**_STIFFNESS_POWER
        parts = Parts(formed.parts.hessian, 0, jacobian.matrix, stiffness * factors * factors)
        least = _LEAST_SHIFT * eps * stiffness
        panels = Panels.of(parts.in_units(unit), sparse.structure, sparse.kernels)
        factor, shift = panels.definite_factor(
            is_free=unit > 0, least=least, norm=norm, earlier=0 * norm, is_strict=True
        )
        return cls(
            constrained,
            factors,
            free,
            jacobian,
            formed.product,
            factor=factor,
            shift=abs(shift),
            stiffness=stiffness,
            is_convex=shift < 0,
            matrix_free=matrix_free,
        )

    def solve(self, grad: Vector, gaps: Array) -> tuple[Vector, Array, Array]:
        b = self._joined(grad, gaps)
        end = self._solved(b)
        found = *self._in_user_units(end.solution), self._has_converged(end.residual, b)
        return rarely(~found[2], lambda _: self.matrix_free.solve(grad, gaps), found)

    def newton_step(
        self, grad: Vector, gaps: Array, *, active: Array, least_slope: Array
    ) -> NewtonStep:
        """Rows that are independent can be moved by any amounts, so random ones test that."""
        amounts = draws.uniform(jnp.uint32(0), gaps.shape, gaps.dtype) / self.factors
        sides = (grad, gaps), (grad, 0 * gaps), (grad.zeros(), amounts)
        b = jnp.stack([self._joined(*side) for side in sides])
        solutions, residuals = jax.lax.map(lambda b: self._solved(b)[:2], b)
        (move, change), (along, at_rest) = map(self._in_user_units, solutions[:2])

        slopes = (self._pulled(at_rest) + grad * self.free).where(self.free)
        left = jnp.linalg.norm(residuals[1, : grad.size])
        flat_gain = jnp.where(left > least_slope, left**2 / self.shift, 0)
        has_its_rows = jnp.all((self.factors != 0) | ~active)
        found = NewtonStep(
            move=move,
            change=change,
            at_rest=at_rest,
            along=slopes,
            gain=(abs(grad.where(self.free).dot(along)) + flat_gain) / 2,
            is_independent=has_its_rows & self._has_converged(residuals[2], b[2]),
            unmet=self._pulled(residuals[0, grad.size :] * self.factors).norm(),
            stiffness=jnp.where(self.is_convex, self.stiffness, 0),
        )

        def by_products(_: NewtonStep) -> NewtonStep:
            step = self.matrix_free.newton_step(grad, gaps, active=active, least_slope=least_slope)
            return step._replace(unmet=0 * left, stiffness=0 * left)

        is_sound = self._has_converged(residuals[0], b[0]) & found.is_independent
        return rarely(~is_sound & ~self._has_the_whole_jacobian(), by_products, found)

    def _has_the_whole_jacobian(self) -> Array:
        missing = self.jacobian.missing(self.free) * self.factors
        return jnp.max(missing) <= self.constrained.problem.eps**_CONVERGED_POWER

    def _joined(self, grad: Vector, gaps: Array) -> Array:
        slopes = (grad * self.free).where(self.free).blocks[0]
        return -jnp.concatenate([slopes, jnp.where(self.factors != 0, self.factors * gaps, 0)])

    def _in_user_units(self, solution: Array) -> tuple[Vector, Array]:
        z, change = jnp.split(solution, [self.free.size])
        return Vector((z,)) * self.free, change * self.factors

    def _has_converged(self, residual: Array, b: Array) -> Array:
        share = self.constrained.problem.eps**_CONVERGED_POWER
        return jnp.linalg.norm(residual) <= share * jnp.linalg.norm(b)

    def _pushed(self, move: Vector) -> Array:
        return jnp.where(self.factors != 0, self.factors * self.jacobian.forward(move), 0)

    def _pulled(self, multipliers: Array) -> Vector:
        return (self.jacobian.backward(multipliers) * self.free).where(self.free)

    def _direction(self, residual: Array) -> tuple[Array, Array]:
        """The solution with compliant rows, and its image under the true conditions."""
        slopes, gaps = jnp.split(residual, [self.free.size])
        assert self.constrained.sparse
        dense_rows = self.constrained.sparse.structure.dense_rows
        forces = (self.stiffness * self.factors * gaps).at[dense_rows].set(0)
        b = Vector((slopes + forces @ self.jacobian.matrix * self.free.blocks[0],))
        z = self.factor.solve(b, aims=jnp.sqrt(self.stiffness) * gaps[dense_rows])
        move = z * self.free
        closed = self._pushed(move)
        change = self.stiffness * (closed - gaps)
        bent = (self.product(move) * self.free).where(self.free)
        image = (bent + self._pulled(change * self.factors)).blocks[0]
        return jnp.concatenate([z.blocks[0], change]), jnp.concatenate([image, closed])

    def _solved(self, b: Array) -> _Iterate:
        target = self.constrained.problem.eps**_SOLVED_POWER * jnp.linalg.norm(b)

        def advance(last: _Iterate) -> _Iterate:
            direction, image = self._direction(last.residual)
            parts, before = last.images @ image, jnp.linalg.norm(last.residual)
            direction, image = direction - parts @ last.directions, image - parts @ last.images
            length = jnp.linalg.norm(image)
            direction, image = direction / length, image / length
            share, slot = (
                image @ last.residual,
                last.solves - _DEPTH * quotient(last.solves, _DEPTH),
            )
            is_useful = (length > _FLAT * before) & (share**2 > _FLAT * before**2)
            moved = last.solution + share * direction, last.residual - share * image
            return _Iterate(
                *select(is_useful, moved, (last.solution, last.residual)),
                directions=jax.lax.dynamic_update_index_in_dim(last.directions, direction, slot, 0),
                images=jax.lax.dynamic_update_index_in_dim(last.images, image, slot, 0),
                solves=last.solves + 1,
                is_stuck=~is_useful,
            )

        def is_going(now: _Iterate) -> Array:
            is_left = jnp.linalg.norm(now.residual) > target
            return is_left & ~now.is_stuck & (now.solves < _MOST_SOLVES)

        none = jnp.zeros((_DEPTH, len(b)), b.dtype)
        return loop(
            is_going, advance, _Iterate(0 * b, b, none, none, jnp.int32(0), jnp.bool_(False))
        )
