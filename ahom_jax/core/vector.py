"""The vectors that the solver works on."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def positions(shape: tuple[int, ...]) -> Array:
    axes = [jax.lax.broadcasted_iota(jnp.int32, shape, axis) for axis in range(len(shape))]
    index = axes[0] if shape else jnp.zeros((), jnp.int32)
    for length, along in zip(shape[1:], axes[1:], strict=True):
        index = index * length + along
    return index


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vector:
    """A real vector stored as blocks of one dtype.

    There is usually one flat block. Parameters that may be sharded keep a block for each
    leaf, because concatenation would gather them. A *stack* of k vectors is a `Vector`
    whose blocks have an extra leading axis of length k.

    Methods that the solver calls in many places are jitted, so each is traced and lowered once.
    """

    blocks: tuple[Array, ...]

    def map(self, fn: Callable[..., Array], *others: "Vector") -> "Vector":
        return jax.tree.map(fn, self, *others)

    def __add__(self, other: "Vector") -> "Vector":
        return self.map(operator.add, other)

    def __sub__(self, other: "Vector") -> "Vector":
        return self.map(operator.sub, other)

    def __mul__(self, other: "ArrayLike | Vector") -> "Vector":
        """By a scalar, or entry by entry."""
        if isinstance(other, Vector):
            return self.map(operator.mul, other)
        return self.map(lambda block: block * other)

    def __truediv__(self, other: "Vector") -> "Vector":
        return self.map(operator.truediv, other)

    def __or__(self, other: "Vector") -> "Vector":
        return self.map(operator.or_, other)

    def __abs__(self) -> "Vector":
        return self.map(jnp.abs)

    def __neg__(self) -> "Vector":
        return self.map(operator.neg)

    @property
    def dtype(self) -> Any:
        return self.blocks[0].dtype

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @jax.jit
    def sum(self) -> Array:
        return reduce(operator.add, map(jnp.sum, self.blocks))

    @jax.jit
    def any(self) -> Array:
        return reduce(operator.or_, map(jnp.any, self.blocks))

    @jax.jit
    def largest(self) -> Array:
        """The largest entry in size."""
        return reduce(jnp.maximum, (jnp.max(jnp.abs(b), initial=0) for b in self.blocks))

    @jax.jit
    def differs(self, other: "Vector") -> Array:
        return self.map(operator.ne, other).any()

    @jax.jit
    def where(self, mask: "Vector") -> "Vector":
        """The entries where `mask` is not zero, and zeros elsewhere."""
        return self.map(lambda block, keep: jnp.where(keep, block, np.zeros((), block.dtype)), mask)

    @jax.jit
    def dot(self, other: "Vector") -> Array:
        return (self * other).sum()

    @jax.jit
    def norm(self) -> Array:
        return jnp.sqrt(self.dot(self))

    @jax.jit
    def safe_norm(self) -> Array:
        """The norm of a vector in the user's units, whose squares may leave the dtype's range."""
        size = self.largest()
        return jnp.where(jnp.isfinite(size), size * self.over(size).norm(), size)

    @jax.jit
    def over(self, size: Array) -> "Vector":
        """This vector divided by one of its norms. Zero stays zero."""
        return self.map(lambda block: block / jnp.where(size > 0, size, 1))

    def unit(self) -> "Vector":
        return self.over(self.norm())

    def zeros(self, *stack: int) -> "Vector":
        """A zero vector like this one, or a stack of them."""
        return self.map(lambda block: jnp.zeros((*stack, *block.shape), block.dtype))

    def indices(self) -> "Vector":
        """The position of each entry. Unlike a reshaped range, this can be sharded."""
        offsets = accumulate((block.size for block in self.blocks), initial=0)
        return Vector(
            tuple(positions(b.shape) + k for b, k in zip(self.blocks, offsets, strict=False))
        )

    def row(self, index: ArrayLike) -> "Vector":
        """One vector of a stack, by an index from 0."""
        settings = {"keepdims": False, "allow_negative_indices": False}
        return self.map(lambda b: jax.lax.dynamic_index_in_dim(b, index, 0, **settings))

    def with_row(self, index: ArrayLike, row: "Vector") -> "Vector":
        """The stack with one vector replaced."""
        return self.map(lambda b, r: jax.lax.dynamic_update_index_in_dim(b, r, index, 0), row)

    def project(self, vector: "Vector") -> Array:
        """The dot product of each vector of a stack with `vector`."""
        parts = self.map(lambda b, v: jnp.tensordot(b, v, v.ndim), vector)
        return reduce(operator.add, parts.blocks)

    def combine(self, weights: Array) -> "Vector":
        """The weighted sum of a stack. A matrix of weights gives a stack of sums."""
        return self.map(lambda block: jnp.tensordot(weights, block, 1))
