"""Under `vmap` on one CPU, solve the lanes a few at a time.

Every lane of a batched loop waits for the slowest, in each phase. In small groups a straggler
delays only its own, and a group's data stays in the cache.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ahom_jax.driver.tracing.function import Function

_GROUP_WORK = 50_000
"""Operations for one value in each lane of a group: enough to hide the cost of starting kernels."""
_OWN_WORK = 400
"""What a secant step adds to the work of f, beside its n^2."""
_FEWEST = 16
"""Lanes that share their data turn its products with vectors into faster ones with matrices."""


def in_groups(solve: Callable[[Any], Any], function: Function) -> Callable[[Any], Any]:
    """`solve`, with that rule for `vmap`. An effect may depend on the user's own mapped axis."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1 or function.jaxpr.effects:
        return solve
    work = function.work + function.layout.size**2 + _OWN_WORK
    most = max(_GROUP_WORK // work, _FEWEST)
    grouped = jax.custom_batching.custom_vmap(solve)

    @grouped.def_vmap
    def rule(lanes: int, batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        together = jax.vmap(solve, (jax.tree.map(lambda b: 0 if b else None, batched[0]),))
        count = lanes // most

        def group(first: jax.Array) -> Any:
            """The last group wraps round, so that all have one shape and are compiled once."""
            index = (first + jnp.arange(width, dtype=jnp.int32)) % lanes
            return together(
                jax.tree.map(lambda a, b: jnp.asarray(a)[index] if b else a, inputs, batched[0])
            )

        if count < 2:
            outputs = together(inputs)
        else:
            width = math.ceil(lanes / count)
            outputs = jax.lax.map(group, width * jnp.arange(count, dtype=jnp.int32))
            outputs = jax.tree.map(
                lambda a: a.reshape(count * width, *a.shape[2:])[:lanes], outputs
            )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return grouped
