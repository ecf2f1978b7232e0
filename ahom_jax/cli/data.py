"""The command's data: dense or sparse, whole or in batches, read or drawn."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import sparse

from ahom_jax.cli.devices import sharded
from ahom_jax.cli.strips import Strips

_WIDE = 500
"""Files with more features than this stay sparse, unless a quarter of their entries are set."""


def synthetic(rows: int, width: int, seed: int, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """Normal features, and labels from a logistic model whose logits have a deviation of 2."""
    rng = np.random.default_rng([seed, 1])
    features = rng.standard_normal((rows, width), np.dtype(dtype))
    weights = rng.standard_normal(width, np.dtype(dtype)) * (2 / width**0.5)
    return features, 1.0 * (features @ weights + rng.logistic(size=rows) > 0)


def laid_out(matrix: Any) -> Any:
    """A NumPy array or a SciPy CSR matrix, in the layout that is quickest to multiply."""
    if isinstance(matrix, np.ndarray):
        return matrix
    rows, width = matrix.shape
    if width > _WIDE and matrix.nnz < rows * width / 4:
        return Strips.of(matrix)
    return matrix.toarray()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batches:
    """The rows, shuffled once and stacked in batches. The last is filled up from the first.

    Sparse features are the values and the indices of each batch, with zeros as padding.
    """

    features: Any
    labels: Array
    width: int = field(metadata={"static": True})

    @classmethod
    def of(cls, features: Any, labels: Any, size: int, rng: np.random.Generator) -> "Batches":
        count, width = features.shape
        size = min(size, count)
        rows = np.resize(rng.permutation(count), (-(-count // size), size))
        if isinstance(features, np.ndarray):
            return cls(*sharded(features[rows], labels[rows], axis=1), width)
        matrix = features.to_scipy()
        parts = [matrix[batch].tocoo() for batch in rows]
        values = np.zeros((len(rows), max(part.nnz for part in parts)), matrix.dtype)
        indices = np.zeros((*values.shape, 2), np.int32)
        for k, part in enumerate(parts):
            values[k, : part.nnz], indices[k, : part.nnz] = part.data, np.c_[part.row, part.col]
        return cls(*sharded((values, indices), labels[rows]), width)

    def take(self, step: Array) -> tuple[Any, Array]:
        stacks = self.features, self.labels
        features, labels = jax.tree.map(lambda stack: stack[step % len(stack)], stacks)
        if isinstance(features, tuple):
            features = sparse.BCOO(features, shape=(len(labels), self.width))
        return features, labels
