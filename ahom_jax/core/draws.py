"""Random draws that compile quickly.

On CPU each use of `jax.random` adds most of a second of compilation, and the solver draws
in several places. It needs only directions in general position, so it hashes a counter.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ahom_jax.core.vector import Vector, positions


@jax.jit
def _mix(word: Array) -> Array:
    """The 32-bit finaliser of MurmurHash3."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


@jax.jit
def fold(seed: ArrayLike, data: ArrayLike) -> Array:
    """A new uint32 seed from `seed` and an integer, like `jax.random.fold_in`."""
    return _mix(
        jnp.asarray(seed) + (jnp.asarray(data).astype(jnp.uint32) + 1) * np.uint32(0x9E3779B9)
    )


def seed_from(key: Array | None) -> ArrayLike:
    """The seed that stands for a JAX key, typed or raw. `None` is a fixed seed."""
    seed: ArrayLike = np.uint32(0)
    if key is None:
        return seed
    try:
        words = jax.random.key_data(key)
    except TypeError as error:
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), not {key!r}.") from error
    if words.ndim != 1:
        raise ValueError("key must be a single key. Use jax.vmap to run one solve for each key.")
    for word in words:
        seed = fold(seed, word)
    return seed


def uniform(seed: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Draws with mean 0 and variance 1."""
    return _scaled(fold(seed, positions(shape)), dtype)


def normal(seed: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Standard normal draws, by the Box-Muller transform of the top 23 bits of two words."""
    word = fold(seed, positions(shape))
    radius, angle = (((w >> 9).astype(jnp.float32) + 0.5) / 2**23 for w in (word, _mix(word)))
    return (jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * np.pi * angle)).astype(dtype)


def like(seed: Array, vector: Vector) -> Vector:
    return vector.indices().map(lambda index: _scaled(fold(seed, index), vector.dtype))


def for_a_check(vector: Vector) -> Vector:
    """A fixed draw with no entry near zero, so that a product with it shows every column."""
    return like(jnp.uint32(0), vector).map(lambda draw: draw + jnp.sign(draw))


def _scaled(word: Array, dtype: Any) -> Array:
    return jax.lax.bitcast_convert_type(word, jnp.int32).astype(dtype) * (3**0.5 / 2**31)
