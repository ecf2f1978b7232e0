"""From the earlier formats of the state of `minibatch` to the present one."""

import math
from collections import defaultdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.stochastic import whitening
from ahom_jax.stochastic.blocks import Side, sides_of
from ahom_jax.stochastic.direction import Metric, for_each_leaf
from ahom_jax.stochastic.length import Pace

_OLD_BLOCK, _OLD_LONGEST = 64, 4096
"""Formats 1 and 2 saw a leaf as (all other axes, last axis), and padded every block to one size."""


def from_format_1(pace: Pace, metric: Metric) -> tuple[Pace, Metric]:
    """To format 2. The direction had a fixed norm, which whitening may now stretch, so the length
    halves. The mean squares began at zero, and kept 0.97 of themselves at each step."""
    filled = 1 - 0.97 ** jnp.maximum(metric.seen, 1).astype(jnp.float32)
    square = jax.tree.map(lambda leaf: leaf / filled.astype(leaf.dtype), metric.square)
    scatter, peak, weights = (jnp.zeros_like(pace.length) for _ in range(3))
    return Pace(pace.length / 2, scatter, peak, weights), metric._replace(square=square)


def from_format_2(pace: Pace, metric: Metric) -> tuple[Pace, Metric]:
    """To format 3. The weights' norm is shared out by size, until they are next given."""
    leaves = jax.tree.leaves(metric.mean)
    sizes = for_each_leaf(leaf.size for leaf in leaves)
    size = jnp.sum(sizes)
    pace = pace._replace(
        size=size,
        squares=pace.weights**2 * sizes / jnp.maximum(size, 1),
        checksums=jnp.zeros_like(sizes, "uint32"),
        moving=jnp.ones_like(sizes, bool),
    )

    found, first = defaultdict(list), 0
    for leaf, sides in zip(leaves, sides_of(leaves), strict=True):
        old = {side.axis: side for side in _old_sides(leaf, first)}
        first += sum(side.count for side in old.values())
        for side in sides:
            found[side.key].append(_regrouped(metric.factors, old.get(side.axis), side))
    factors = {key: jnp.concatenate(blocks) for key, blocks in found.items()}
    roots, densities = whitening.roots_of(factors, metric.seen), for_each_leaf(1 for _ in leaves)
    return pace, metric._replace(factors=factors, roots=roots, densities=densities)


def _old_sides(leaf: Array, first: int) -> list[Side]:
    shape, sides = (1, math.prod(leaf.shape[:-1]), math.prod(leaf.shape[-1:])), []
    for axis in 1, 2:
        if min(shape[1:]) > 1 and shape[axis] <= _OLD_LONGEST and not jnp.iscomplexobj(leaf):
            blocks = math.ceil(shape[axis] / _OLD_BLOCK)
            sides.append(Side(shape, axis, blocks, math.ceil(shape[axis] / blocks), first))
            first += blocks
    return sides


def _regrouped(stack: Any, old: Side | None, new: Side) -> Array:
    """Two rows or columns keep their correlation if they shared a block, and else have none. A side
    that had no blocks starts from the identity."""
    if old is None:
        return jnp.tile(jnp.eye(new.size, dtype=jnp.float32), (new.count, 1, 1))
    length, within = new.shape[new.axis], np.arange(new.blocks * new.size)
    lines = (np.arange(new.shape[0])[:, None] * length + within) % old.shape[old.axis]
    block, place = np.divmod(lines.reshape(new.count, new.size), old.size)
    exists = np.tile(within < length, new.shape[0]).reshape(block.shape)
    is_known = (block[:, :, None] == block[:, None]) & exists[:, :, None] & exists[:, None]
    entries = stack[old.first + block[:, :, None], place[:, :, None], place[:, None]]
    return jnp.where(is_known, entries, 0)
