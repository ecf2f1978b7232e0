"""The Jacobian of the rows, stored or as products, and the split of space that active rows make."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.merit import Constrained
from ahom_jax.core import draws
from ahom_jax.core.control import repeat, vary, varying_axes
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cg import conjugate_gradients
from ahom_jax.curvature.sparse.curvature import Sparse
from ahom_jax.curvature.sparse.entries import Entries, by_colour

_PROBES = 8
"""Random products give a row's norm within about a third, which is all that a scale needs."""
_RANK_POWER = 0.625
"""The power of eps below which a singular value of unit rows shows dependence: 1e-10 in float64.
Rows that are dependent in theory are so only to within the error in x."""


class Split(Protocol):
    """The active rows A, scaled to unit length, on the free variables in their units."""

    def normal(self, gaps: Array) -> Vector:
        """The shortest z that brings A z nearest to `gaps`."""

    def multipliers(self, z: Vector) -> Array:
        """The shortest w that brings A^T w nearest to z."""

    def tangent(self, z: Vector) -> Vector:
        """The part of z that A does not see."""

    def is_independent(self, active: Array) -> Array:
        """Whether A has full row rank."""


class Jacobian(Protocol):
    def push(self, move: Vector) -> Array:
        """J @ move."""

    def norms(self, unit: Vector) -> Array:
        """The length of each row, with the variables in these units."""


def linearized(constrained: Constrained, x: Vector) -> tuple[Array, Array, Jacobian]:
    """f, the rows and their Jacobian at x, in whichever mode of autodiff they allow."""

    def rows_and_value(x: Vector) -> tuple[Array, Array]:
        return constrained.at(x)[::-1]

    problem = constrained.problem
    is_reverse = problem.objective.derivatives.autodiff.mode == "reverse"
    if is_reverse:
        rows, pull_back, value = jax.vjp(rows_and_value, x, has_aux=True)
        pull: Any = lambda weights: pull_back(weights)[0]  # noqa: E731
        push: Any = lambda move: jax.vjp(pull, rows)[1](move)[0]  # noqa: E731
    else:
        rows, push, value = jax.linearize(rows_and_value, x, has_aux=True)
        pull = lambda weights: jax.linear_transpose(push, x)(weights)[0]  # noqa: E731
    if constrained.sparse:
        return value, rows, SparseMatrix.of(constrained.sparse, push, pull, x=x, rows=rows)
    if not constrained.is_dense:
        return value, rows, Products(push, pull, problem.eps, problem.options.max_products, x.dtype)

    batch = constrained.batch if constrained.batch > 1 else None
    axes = vary(jnp.eye(len(rows) if is_reverse else x.size, dtype=x.dtype), varying_axes(x))
    if is_reverse:
        matrix = jax.lax.map(pull, axes, batch_size=batch).blocks[0]
    else:
        matrix = jax.lax.map(push, Vector((axes,)), batch_size=batch).T
    # An entry may be infinite on a bound, where it acts on no free variable.
    return value, rows, Matrix(jnp.where(jnp.isfinite(matrix), matrix, 0), problem.eps)


@dataclass(frozen=True)
class Matrix:
    """A `Jacobian` that is stored."""

    matrix: Array
    eps: float

    def push(self, move: Vector) -> Array:
        return self.matrix @ move.blocks[0]

    def norms(self, unit: Vector) -> Array:
        """In the user's units, the squares can leave the dtype's range."""
        scaled = abs(self.matrix * unit.blocks[0][None, :])
        largest = jnp.max(scaled, axis=1, keepdims=True)
        return largest[:, 0] * jnp.linalg.norm(scaled / jnp.where(largest > 0, largest, 1), axis=1)

    def scaled(self, factors: Array, unit: Vector) -> Array:
        return factors[:, None] * self.matrix * unit.blocks[0][None, :]

    def split(self, factors: Array, free: Vector) -> "Factors":
        left, values, right = jnp.linalg.svd(self.scaled(factors, free), full_matrices=False)
        is_kept = values > self.eps**_RANK_POWER
        inverse = right.T @ (jnp.where(is_kept, 1 / values, 0)[:, None] * left.T)
        basis = jnp.where(is_kept[:, None], right, 0)
        is_free = free.blocks[0] > 0
        projector = jnp.diag(is_free.astype(basis.dtype)) - basis.T @ basis
        return Factors(
            inverse=jnp.where(is_free[:, None] & (factors != 0)[None, :], inverse, 0),
            projector=jnp.where(jnp.outer(is_free, is_free), projector, 0),
            rank=jnp.sum(is_kept, dtype=jnp.int32),
        )


@dataclass(frozen=True)
class SparseMatrix:
    """A `Jacobian` as its pattern has it, beside the true products."""

    matrix: Entries
    forward: Callable[[Vector], Array]
    backward: Callable[[Array], Vector]

    @classmethod
    def of(cls, sparse: Sparse, push: Any, pull: Any, *, x: Vector, rows: Array) -> "SparseMatrix":
        """A dense row would need a colour for each variable, so it has a product of its own."""
        compression, dense_rows = sparse.structure.jacobian, sparse.structure.dense_rows
        assert compression
        read = partial(by_colour, batch=sparse.colours_at_once, like=rows)
        products = read(
            lambda v: push(Vector((v,))), compression.colours, compression.count
        ).ravel()
        if count := len(dense_rows):
            colours = jnp.full(len(rows), -1, jnp.int32)
            colours = colours.at[dense_rows].set(jnp.arange(count, dtype=jnp.int32))
            pulled = read(lambda weights: pull(weights).blocks[0], colours, count)
            products = jnp.concatenate([products, pulled.ravel()])
        return cls(Entries.read(products, compression, (len(rows), x.size)), push, pull)

    def push(self, move: Vector) -> Array:
        return self.matrix @ move.blocks[0]

    def norms(self, unit: Vector) -> Array:
        """One random product measures what the pattern lacks."""
        return jnp.sqrt((self.matrix * self.matrix) @ unit.blocks[0] ** 2 + self.missing(unit) ** 2)

    def missing(self, unit: Vector) -> Array:
        move = draws.for_a_check(unit) * unit
        difference = abs(self.forward(move) - self.push(move))
        return jnp.where(jnp.isfinite(difference), difference, 0)


@dataclass(frozen=True)
class Factors:
    """A `Split` from the pseudo-inverse of A and the projector on its null space."""

    inverse: Array
    projector: Array
    rank: Array

    def normal(self, gaps: Array) -> Vector:
        return Vector((self.inverse @ gaps,))

    def multipliers(self, z: Vector) -> Array:
        return z.blocks[0] @ self.inverse

    def tangent(self, z: Vector) -> Vector:
        return Vector((self.projector @ z.blocks[0],))

    def is_independent(self, active: Array) -> Array:
        return self.rank == jnp.sum(active, dtype=jnp.int32)


@dataclass(frozen=True)
class Products:
    """A `Jacobian`, and once it is scaled a `Split`, that stores nothing."""

    forward: Callable[[Vector], Array]
    backward: Callable[[Array], Vector]
    eps: float
    max_products: int
    dtype: Any

    def push(self, move: Vector) -> Array:
        return self.forward(move)

    def norms(self, unit: Vector) -> Array:
        def add_probe(k: Array, total: Array) -> Array:
            return total + self.forward(draws.like(draws.fold(jnp.uint32(0), k), unit) * unit) ** 2

        zeros = jnp.zeros(jax.eval_shape(self.forward, unit).shape, unit.dtype)
        return jnp.sqrt(repeat(_PROBES, add_probe, zeros) / _PROBES)

    def split(self, factors: Array, free: Vector) -> "Products":
        def forward(z: Vector) -> Array:
            return jnp.where(factors != 0, factors * self.forward(z * free), 0)

        def backward(weights: Array) -> Vector:
            return (self.backward(factors * weights) * free).where(free)

        return Products(forward, backward, self.eps, self.max_products, self.dtype)

    def _solve(self, b: Array) -> Array:
        """(A A^T)^-1 b. A slight shift keeps dependent rows that disagree from driving it off."""
        shift = self.eps**0.5

        def gram(w: Vector) -> Vector:
            return Vector((self.forward(self.backward(w.blocks[0])) + shift * w.blocks[0],))

        def refine(_: Array, w: Array) -> Array:
            residual = Vector((b - self.forward(self.backward(w)),))
            found = conjugate_gradients(gram, residual, shift, self.max_products)
            return w + found.vector.blocks[0]

        return repeat(2, refine, jnp.zeros_like(b))

    def normal(self, gaps: Array) -> Vector:
        return self.backward(self._solve(gaps))

    def multipliers(self, z: Vector) -> Array:
        return self._solve(self.forward(z))

    def tangent(self, z: Vector) -> Vector:
        return z - self.backward(self.multipliers(z))

    def is_independent(self, active: Array) -> Array:
        """Weights that A^T maps to zero cannot be recovered from their image."""
        weights = jnp.where(active, draws.uniform(jnp.uint32(0), active.shape, self.dtype), 0)
        lost = weights - self.multipliers(self.backward(weights))
        return jnp.max(abs(lost)) < self.eps**0.25
