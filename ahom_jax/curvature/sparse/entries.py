"""A sparse matrix inside the solver, with the few operators that a dense array shares with it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import vary, varying_axes
from ahom_jax.curvature.sparse.structure import Compression


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entries:
    """A matrix by its coordinates. A symmetric one has its diagonal first, and then each half."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = field(metadata={"static": True})

    @classmethod
    def read(cls, products: Array, compression: Compression, shape: tuple[int, int]) -> "Entries":
        """An entry that is not finite is left out. A check of the whole will show that."""
        values = taken(products.ravel(), compression.sources)
        values = jnp.where(jnp.isfinite(values), values, 0)
        return cls(values, jnp.asarray(compression.rows), jnp.asarray(compression.columns), shape)

    def mirrored(self) -> "Entries":
        """The symmetric matrix that has this diagonal and this lower half."""
        size, (values, rows, columns) = self.shape[0], (self.values, self.rows, self.columns)
        pairs = (values, values), (rows, columns), (columns, rows)
        values, rows, columns = (jnp.concatenate([own, other[size:]]) for own, other in pairs)
        return Entries(values, rows, columns, self.shape)

    def diagonal(self) -> Array:
        return self.values[: self.shape[0]]

    def below(self) -> Array:
        return self.values[self.shape[0] : (len(self.values) + self.shape[0]) // 2]

    def __abs__(self) -> "Entries":
        return replace(self, values=abs(self.values))

    def __mul__(self, other: "Entries") -> "Entries":
        return replace(self, values=self.values * other.values)

    @jax.jit
    def __matmul__(self, vector: Array) -> Array:
        return summed(self.values * _at(vector, self.columns), self.rows, self.shape[0])

    @jax.jit
    def __rmatmul__(self, vector: Array) -> Array:
        return summed(self.values * _at(vector, self.rows), self.columns, self.shape[1])


def entrywise(
    function: Callable[[Array, Any, Any], Array],
    matrix: Any,
    *,
    by_row: Array | None = None,
    by_column: Array | None = None,
) -> Any:
    """`function(entry, of its row, of its column)`, for a dense or a sparse matrix. It must keep
    zeros as they are."""
    if not isinstance(matrix, Entries):
        of_rows = None if by_row is None else by_row[:, None]
        return function(matrix, of_rows, None if by_column is None else by_column[None, :])
    of_rows = None if by_row is None else _at(by_row, matrix.rows)
    of_columns = None if by_column is None else _at(by_column, matrix.columns)
    return replace(matrix, values=function(matrix.values, of_rows, of_columns))


def taken(array: Array, indices: Any, fill: float = 0) -> Array:
    """Along the first axis. The index one past the end gives `fill`."""
    padding = [(0, 1, 0), *[(0, 0, 0)] * (array.ndim - 1)]
    return _at(jax.lax.pad(array, jnp.asarray(fill, array.dtype), padding), indices)


def _at(array: Array, indices: Any) -> Array:
    return jnp.asarray(array).at[indices].get(mode="clip", wrap_negative_indices=False)


def summed(values: Array, indices: Array, size: int) -> Array:
    """By index. One past the end is dropped."""
    zeros = jnp.zeros(size, values.dtype)
    return zeros.at[indices].add(values, mode="drop", wrap_negative_indices=False)


def by_colour(
    product: Callable[[Array], Array], colours: Any, count: int, *, batch: int, like: Array
) -> Array:
    """The products with each colour's columns, a `batch` at a time."""
    batches = math.ceil(count / batch)
    width = math.ceil(count / batches)

    def of(colour: Array) -> Array:
        seed = jnp.where(colours == colour, jnp.ones((), like.dtype), 0)
        return product(vary(seed, varying_axes(like)))

    numbers = jnp.arange(batches * width, dtype=jnp.int32)
    return jax.lax.map(of, numbers, batch_size=width if width > 1 else None)[:count]
