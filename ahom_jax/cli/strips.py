"""A sparse layout whose products are several times faster on CPU than `BCOO`'s or `BCSR`'s."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_WIDTH = 16
"""Wider strips are no faster, and need more padding."""
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Strips:
    """The entries of each row, cut into strips of one width and padded with zeros.

    A product then scatters once for each strip, not for each entry. The padding at most doubles
    the memory, however uneven the rows are.

    Attributes:
        values, columns: The entries of each strip.
        rows: The row that each strip belongs to.
    """

    values: Array
    columns: Array
    rows: Array
    shape: tuple[int, int] = field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: Any) -> "Strips":
        """From a SciPy CSR matrix."""
        entries = np.diff(matrix.indptr)
        width = int(np.clip(entries.mean(), 1, _WIDTH))
        strips = -(-entries // width)
        starts = (np.cumsum(strips) - strips) * width
        slots = np.arange(matrix.nnz) + np.repeat(starts - matrix.indptr[:-1], entries)
        values = np.zeros((strips.sum(), width), matrix.dtype)
        columns = np.zeros(values.shape, np.int32)
        values.flat[slots], columns.flat[slots] = matrix.data, matrix.indices
        rows = np.repeat(np.arange(len(strips), dtype=np.int32), strips)
        return cls(jnp.asarray(values), jnp.asarray(columns), jnp.asarray(rows), matrix.shape)

    def __matmul__(self, vector: Array) -> Array:
        sums = jnp.sum(self.values * jnp.asarray(vector).at[self.columns].get(**_UNCHECKED), axis=1)
        total = jnp.zeros(self.shape[0], sums.dtype)
        return total.at[self.rows].add(sums, indices_are_sorted=True, **_UNCHECKED)

    def to_scipy(self) -> Any:
        from scipy.sparse import csr_array

        values, columns, rows = map(np.asarray, (self.values, self.columns, self.rows))
        strip, slot = np.nonzero(values)
        return csr_array((values[strip, slot], (rows[strip], columns[strip, slot])), self.shape)
