"""Under `vmap` on one CPU, solve the lanes a few at a time.

Every lane of a batched loop waits for the slowest, in each phase. In small groups a straggler
delays only its own, and a group's data stays in the cache.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ahom_jax.driver.tracing.function import Function
from ahom_jax.jax_compat import jaxprs
from ahom_jax.jax_compat.sealed import together

_GROUP_WORK = 50_000
"""Operations for one value in each lane of a group: enough to hide the cost of starting kernels."""
_OWN_WORK = 400
"""What a secant step adds to the work of f, beside its n^2."""
_SLIGHT_WORK = 300
"""With an f of more operations, lanes gain more by sharing its vector instructions."""
_FEWEST = 16
"""Lanes that share their data turn its products with vectors into faster ones with matrices."""


def in_groups(
    function: Function, platform: str, solve: Callable[..., Any], is_batched: Sequence[bool]
) -> Callable[..., Any]:
    """`solve`, over the first axis of the inputs that are batched. Effects must not be repeated."""
    at_once = together(platform, solve, is_batched)
    if platform != "cpu" or jax.device_count() > 1 or jaxprs.has_effects(function.jaxpr):
        return at_once
    if _is_one_kernel(function):
        return partial(_in_turn, solve, is_batched)
    work = function.work + function.layout.size**2 + _OWN_WORK
    most = max(_GROUP_WORK // work, _FEWEST)

    def grouped(*inputs: Any) -> Any:
        pairs = list(zip(inputs, is_batched, strict=True))
        lanes = next(leaf.shape[0] for leaf, flag in pairs if flag)
        count = 0 if jax.export.is_symbolic_dim(lanes) else lanes // most
        if count < 2:
            return at_once(*inputs)
        width = math.ceil(lanes / count)

        def group(first: jax.Array) -> Any:
            """The last group wraps round, so that all have one shape and are compiled once."""
            index = (first + jnp.arange(width, dtype=jnp.int32)) % lanes
            return at_once(*(leaf[index] if flag else leaf for leaf, flag in pairs))

        outputs = jax.lax.map(group, width * jnp.arange(count, dtype=jnp.int32))
        return jax.tree.map(lambda a: a.reshape(count * width, *a.shape[2:])[:lanes], outputs)

    return grouped


def _is_one_kernel(function: Function) -> bool:
    """In two variables the solver calls no library, and from JAX 0.12 XLA fuses such a loop."""
    is_small = function.layout.size <= 2 and function.work <= _SLIGHT_WORK
    return is_small and jax.__version_info__ >= (0, 12)


def _in_turn(solve: Callable[..., Any], is_batched: Sequence[bool], *inputs: Any) -> Any:
    """One lane after another, with no `vmap`."""

    def solve_lane(own: list[Any]) -> Any:
        triples = zip(own, inputs, is_batched, strict=True)
        return solve(*(leaf if flag else shared for leaf, shared, flag in triples))

    batched = [leaf if flag else None for leaf, flag in zip(inputs, is_batched, strict=True)]
    return jax.lax.map(solve_lane, batched)
