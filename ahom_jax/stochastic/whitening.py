"""Whitening: remove the correlations among a matrix's rows, and among its columns.

It works in blocks, as in Shampoo (Gupta, Koren and Singer, 2018) and SOAP (Vyas et al., 2024).
The blocks of all matrices share one stack, so that one call decomposes them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from ahom_jax.core.control import rarely

BLOCK, LONGEST = 64, 4096
"""The rows in a block, and the longest side that has any. Stored states depend on both."""
_MEMORY = 0.94
"""The share of the correlations that each new sample keeps."""
_SAMPLE_EVERY, _REFRESH_EVERY = 8, 96
"""The steps between samples of the correlations, and between their decompositions."""
_EARLY = 24
"""Until this step, each gradient is a sample."""
_DAMPING = 0.15
"""Added to each eigenvalue of a correlation. With less, the noise in the weakest directions is
stretched enough to unsettle a GAN. With more, supervised models train more slowly."""


class Side(NamedTuple):
    """An axis of a leaf that is seen as a matrix, and the place of its blocks in the stack."""

    axis: int
    first: int
    blocks: int
    size: int

    def split(self, matrix: Array) -> Array:
        """The matrix with this axis padded, and divided into (blocks, size)."""
        pads, shape = [(0, 0), (0, 0)], list(matrix.shape)
        pads[self.axis] = 0, self.blocks * self.size - shape[self.axis]
        shape[self.axis : self.axis + 1] = self.blocks, self.size
        return jnp.pad(matrix, pads).reshape(shape)

    def correlation(self, matrix: Array) -> Array:
        parts, pad = self.split(matrix), (0, BLOCK - self.size)
        product = jnp.einsum(("kim,kjm->kij", "mki,mkj->kij")[self.axis], parts, parts)
        return jnp.pad(product, [(0, 0), pad, pad])

    def whitened(self, matrix: Array, roots: Array) -> Array:
        own = _replicated(roots[self.first : self.first + self.blocks, : self.size, : self.size])
        (rows, columns), parts = matrix.shape, self.split(matrix)
        if self.axis == 0:
            return jnp.einsum("kij,kjm->kim", own, parts).reshape(-1, columns)[:rows]
        return jnp.einsum("mkj,kji->mki", parts, own).reshape(rows, -1)[:, :columns]


def sides_of(leaves: list[Array]) -> list[list[Side]]:
    """A kernel's leading axes count as one. Vectors have no blocks: there they add only noise."""
    found, first = [], 0
    for leaf in leaves:
        shape, sides = (math.prod(leaf.shape[:-1]), *leaf.shape[-1:]), []
        for axis, length in enumerate(shape):
            if min(shape) > 1 and length <= LONGEST and not jnp.iscomplexobj(leaf):
                blocks = math.ceil(length / BLOCK)
                sides.append(Side(axis, first, blocks, size=math.ceil(length / blocks)))
                first += blocks
        found.append(sides)
    return found


def blank_stack(leaves: list[Array]) -> Array:
    blocks = sum(side.blocks for sides in sides_of(leaves) for side in sides)
    return jnp.zeros((blocks, BLOCK, BLOCK), jnp.float32)


def whitened(leaf: Array, sides: list[Side], roots: Array) -> Array:
    matrix = _as_matrix(leaf)
    for side in reversed(sides):  # the rows last, which leaves the result in its own layout
        matrix = side.whitened(matrix, roots)
    return matrix.reshape(leaf.shape).astype(leaf.dtype)


def sampled(factors: Array, sample: Callable[[], list[Array]], seen: Array) -> Array:
    """The correlations with those of the leaves of a `sample` added, if one is due."""

    def add_sample(factors: Array) -> Array:
        leaves = sample()
        pairs = zip(leaves, sides_of(leaves), strict=True)
        new = [side.correlation(_as_matrix(leaf)) for leaf, sides in pairs for side in sides]
        return _replicated(_MEMORY * factors + jnp.concatenate(list(map(_replicated, new))))

    return rarely((seen < _EARLY) | (seen % _SAMPLE_EVERY == 0), add_sample, factors)


def refreshed(roots: Array, factors: Array, sides: list[list[Side]], seen: Array) -> Array:
    """The damped inverse square roots of the correlations, if it is time to renew them."""
    sizes = np.array([s.size for own in sides for s in own for _ in range(s.blocks)], "float32")

    def decompose(_: Array) -> Array:
        mean = (jnp.trace(factors, axis1=1, axis2=2) / sizes)[:, None, None]
        # Few samples leave most directions unseen, so early factors are damped more.
        damping = _DAMPING + 1 / jnp.maximum(seen, 1).astype(jnp.float32)
        identity = np.eye(BLOCK, dtype="float32")[None]
        values, axes = _eigh_of_each(jnp.where(mean > 0, factors / mean, 0) + damping * identity)
        scaled = axes * jax.lax.rsqrt(jnp.maximum(values, _DAMPING))[:, None, :]
        return _replicated(scaled @ axes.mT)

    is_early_power_of_two = ((seen & (seen - 1)) == 0) & (seen < _REFRESH_EVERY)
    is_due = is_early_power_of_two | (seen % _REFRESH_EVERY == 0)
    return _replicated(rarely(is_due, decompose, roots))


def _replicated(stack: Array) -> Array:
    """The compiler would divide a stack among the devices, and send each matrix its blocks at
    every step."""
    mesh = jax.typeof(stack).sharding.mesh
    if mesh.size <= 1 or not mesh.auto_axes:
        return stack
    return jax.lax.with_sharding_constraint(stack, NamedSharding(mesh, PartitionSpec()))


def _eigh_of_each(stack: Array) -> tuple[Array, Array]:
    """On a CPU a batch waits for XLA's threads, which hangs if other devices hold them all."""
    eigh = jnp.linalg.eigh
    return jax.lax.platform_dependent(stack, cpu=lambda s: jax.lax.map(eigh, s), default=eigh)


def _as_matrix(leaf: Array) -> Array:
    return leaf.reshape(-1, leaf.shape[-1]).astype(jnp.float32)
