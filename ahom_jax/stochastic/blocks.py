"""How a leaf is seen as a matrix, and which blocks of its rows and columns are whitened.

Stored states depend on every rule here, so a change needs a new format.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_BLOCK = 64
"""The most rows in a block."""
_LONGEST, _WIDEST = 4096, 8
"""A matrix with a side that is longer than this, and so many times the other, is taken for a table
of tokens. It has no blocks."""
_SHORTEST, _SHORTEST_OF_FEW, _FEW = 16, 8, 32
"""A side is not cut into smaller blocks, which remove little correlation by many tiny products.
A few of them are cheap, though, and are all that the long side of a classifier's head can have."""


class Side(NamedTuple):
    """The rows or the columns of a leaf, in blocks.

    Attributes:
        shape: The leaf, as a stack of matrices.
        axis: 1 for their rows, and 2 for their columns.
        blocks, size: How many each matrix has, and how large they are. The last may be padded.
        first: Where they begin, among all the blocks of that size.
    """

    shape: tuple[int, int, int]
    axis: int
    blocks: int
    size: int
    first: int

    @property
    def key(self) -> str:
        return str(self.size)

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.shape[0] * self.blocks

    def split(self, leaf: Array) -> Array:
        """The matrices, with this axis padded and divided into (blocks, size)."""
        pads, shape = [(0, 0)] * 3, list(self.shape)
        pads[self.axis] = 0, self.blocks * self.size - shape[self.axis]
        shape[self.axis : self.axis + 1] = self.blocks, self.size
        return jnp.pad(leaf.reshape(self.shape), pads).reshape(shape)

    def joined(self, parts: Array) -> Array:
        """The inverse of `split`."""
        shape = list(self.shape)
        shape[self.axis] = self.blocks * self.size
        return parts.reshape(shape)[:, : self.shape[1], : self.shape[2]]


def as_matrices(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """The axes are grouped so that the matrix is as square as it can be. That is right for a
    convolution, and for attention's heads on either side. Unless that is exactly square, the first
    axis counts stacked layers if it is the shortest, or if the others make a square."""
    rows, columns = _squarest(shape)
    if len(shape) < 3 or rows == columns:
        return 1, rows, columns
    layer = _squarest(shape[1:])
    is_stacked = shape[0] < min(shape[1:]) or (len(shape) > 3 and layer[0] == layer[1])
    return (shape[0], *layer) if is_stacked else (1, rows, columns)


def _squarest(shape: tuple[int, ...]) -> tuple[int, int]:
    splits = [(math.prod(shape[:k]), math.prod(shape[k:])) for k in range(len(shape), -1, -1)]
    return min(splits, key=sum)


def sides_of(leaves: Sequence[Any]) -> list[list[Side]]:
    """Vectors have no blocks: there they add only noise."""
    found, counts = [], Counter[int]()
    for leaf in leaves:
        shape, sides = as_matrices(leaf.shape), []
        is_a_matrix = leaf.size > 0 and min(shape[1:]) > 1 and not jnp.iscomplexobj(leaf)
        is_a_matrix &= max(shape[1:]) <= max(_LONGEST, _WIDEST * min(shape[1:]))
        for axis, blocks, size in _blocks(shape) if is_a_matrix else ():
            sides.append(Side(shape, axis, blocks, size, first=counts[size]))
            counts[size] += sides[-1].count
        found.append(sides)
    return found


def _blocks(shape: tuple[int, int, int]) -> list[tuple[int, int, int]]:
    """The axis, count and size of each side's blocks. Together they have no more entries than the
    matrix, which bounds the state. The shorter side chooses first, and may take half."""
    found, entries = [], shape[1] * shape[2]
    left = entries
    for turn, axis in enumerate(sorted((1, 2), key=lambda axis: shape[axis])):
        length, share = shape[axis], left if turn else entries // 2
        splits = (
            (count, math.ceil(length / count))
            for count in range(math.ceil(length / _BLOCK), length + 1)
        )
        blocks, size = next(((n, size) for n, size in splits if n * size * size <= share), (0, 0))
        if size >= min(_SHORTEST_OF_FEW if blocks <= _FEW else _SHORTEST, length):
            found.append((axis, blocks, size))
            left -= blocks * size * size
    return sorted(found)
