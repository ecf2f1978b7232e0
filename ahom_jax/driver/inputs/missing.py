"""Where the data hold NaN, for a solve that could not start."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import rarely, varying_like
from ahom_jax.result import NAME_BYTES

_NONE = np.iinfo(np.int32).max


def find_missing(data: list[tuple[str, Any]], wanted: Any) -> tuple[Array, Array]:
    """The name of the first array that holds NaN, as bytes, and the first such row. A result
    may have to leave a `jit`, which text cannot."""
    arrays = [(name, a) for name, a in data if jnp.issubdtype(jax.typeof(a).dtype, jnp.inexact)]
    none: Any = np.zeros(NAME_BYTES, np.uint8), np.int32(_NONE)

    def earlier(later: tuple[Any, Any], named: tuple[str, Any]) -> tuple[Array, Array]:
        name, array = named[0], jnp.atleast_1d(jnp.real(named[1]))
        # A maximum keeps any NaN, and unlike a mask it needs no memory of the data's size.
        is_nan = jnp.isnan(jnp.max(array, axis=tuple(range(1, array.ndim)), initial=0))
        row = jnp.min(
            jnp.where(is_nan, jnp.arange(len(array), dtype=jnp.int32), _NONE), initial=_NONE
        )
        text = np.frombuffer(name.encode()[:NAME_BYTES].ljust(NAME_BYTES, b"\0"), np.uint8)
        return jnp.where(row < _NONE, text, later[0]), jnp.where(row < _NONE, row, later[1])

    def search(none: tuple[Any, Any]) -> tuple[Array, Array]:
        return reduce(earlier, reversed(arrays), none)

    if isinstance(wanted, jax.core.Tracer) and arrays:
        with varying_like((wanted, [array for _, array in arrays])):
            return rarely(wanted, search, none)
    return search(none) if arrays and wanted else none
