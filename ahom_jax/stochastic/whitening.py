"""Whitening: remove the correlations among a matrix's rows, and among its columns.

It works in blocks, as in Shampoo (Gupta, Koren and Singer, 2018) and SOAP (Vyas et al., 2024).
The blocks of one size share a stack, so that one loop finds all their roots.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from ahom_jax.core.control import rarely, repeat
from ahom_jax.stochastic.blocks import Side, sides_of

Stacks = dict[str, Array]
"""Square blocks, by their size."""

_MEMORY = 0.94
"""The share of the correlations that each new sample keeps."""
_REFRESH_EVERY = 96
"""The steps between renewals of the roots."""
_DAMPING = 0.04
"""Added to each eigenvalue of a correlation. With less, the noise in the weakest directions is
stretched enough to unsettle a GAN or a quantised network. With more, models train more slowly."""
_ITERATIONS = 12
"""For a root. The damping keeps a block's eigenvalues within a factor of 1,600 of its norm. Nine
iterations close that gap, by 2.25 each, and three more give three digits."""


def blank(leaves: Sequence[Array]) -> Stacks:
    sides = [side for own in sides_of(leaves) for side in own]
    ends = {side.key: (side.first + side.count, side.size, side.size) for side in sides}
    return {key: jnp.zeros(shape, jnp.float32) for key, shape in ends.items()}


def whitened(leaf: Array, sides: list[Side], roots: Stacks) -> Array:
    matrices = leaf.astype(jnp.float32)
    for side in reversed(sides):  # the rows last, which leaves the result in its own layout
        own = _replicated(roots[side.key][side.first : side.first + side.count])
        own = own.reshape(-1, side.blocks, side.size, side.size)
        if side.axis == 1:
            matrices = side.joined(jnp.einsum("lkij,lkjm->lkim", own, side.split(matrices)))
        else:
            # `einsum` would swap the factors, and so transpose the whole leaf twice.
            axes = ((3,), (2,)), ((0, 2), (0, 1))
            matrices = side.joined(
                jax.lax.dot_general(side.split(matrices), own, axes).swapaxes(1, 2)
            )
    return matrices.reshape(leaf.shape).astype(leaf.dtype)


def with_a_sample(factors: Stacks, leaves: list[Array]) -> Stacks:
    """The correlations, with those of these leaves added."""
    found = defaultdict(list)
    for leaf, sides in zip(leaves, sides_of(leaves), strict=True):
        for side in sides:
            parts = side.split(leaf.astype(jnp.float32))
            subscripts = "lkim,lkjm->lkij" if side.axis == 1 else "lmki,lmkj->lkij"
            products = jnp.einsum(subscripts, parts, parts).reshape(-1, side.size, side.size)
            found[side.key].append(_replicated(products))
    return {k: _replicated(_MEMORY * factors[k] + jnp.concatenate(found[k])) for k in factors}


def refreshed(
    roots: Stacks, factors: Stacks, *, sides: list[list[Side]], densities: Array, seen: Array
) -> Stacks:
    """The roots, renewed if it is time. A leaf is whitened only as far as it is dense, since the
    correlations of rows that seldom meet are only chance."""

    def renewed(_: Stacks) -> Stacks:
        owners: dict[str, list[int]] = defaultdict(list)
        for index, own in enumerate(sides):
            for side in own:
                owners[side.key] += [index] * side.count
        found = {}
        for key, root in roots_of(factors, seen).items():
            identity = np.eye(int(key), dtype="float32")[None]
            found[key] = densities[np.array(owners[key]), None, None] * (root - identity) + identity
        return found

    is_early_power_of_two = ((seen & (seen - 1)) == 0) & (seen < _REFRESH_EVERY)
    is_due = is_early_power_of_two | (seen % _REFRESH_EVERY == 0)
    return jax.tree.map(_replicated, rarely(is_due, renewed, roots))


def roots_of(factors: Stacks, seen: Array) -> Stacks:
    """Their damped inverse square roots. Few samples leave most directions unseen, so early ones
    are damped more."""
    damping = _DAMPING + 1 / jnp.maximum(seen, 1).astype(jnp.float32)

    def root(stack: Array) -> Array:
        size = stack.shape[-1]
        mean = (jnp.trace(stack, axis1=1, axis2=2) / size)[:, None, None]
        identity = np.eye(size, dtype="float32")[None]
        damped = jnp.where(mean > 0, stack / mean, 0) + damping * identity
        return _replicated(_inverse_square_roots(damped))

    return jax.tree.map(root, factors)


def _replicated(stack: Array) -> Array:
    """The compiler would divide a stack among the devices, and send each matrix its blocks at
    every step."""
    mesh = jax.typeof(stack).sharding.mesh
    if mesh.size <= 1 or not mesh.auto_axes:
        return stack
    return jax.lax.with_sharding_constraint(stack, NamedSharding(mesh, PartitionSpec()))


def _inverse_square_roots(stack: Array) -> Array:
    """By the coupled Newton-Schulz iteration (Higham, 2008, section 6.3). It needs only products,
    so it is the same on every platform. LAPACK's eigensolver would start threads, which compete
    with XLA's."""
    identity = np.eye(stack.shape[-1], dtype="float32")[None]
    norms = jnp.linalg.norm(stack, axis=(1, 2), keepdims=True)
    product = partial(jnp.matmul, precision="highest")

    def improve(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        root, inverse = pair
        correction = (3 * identity - product(inverse, root)) / 2
        return product(root, correction), product(correction, inverse)

    _, inverse = repeat(_ITERATIONS, improve, (stack / norms, jnp.zeros_like(stack) + identity))
    return inverse * jax.lax.rsqrt(norms)
