"""Replicas that average their gradients each see their own batch, but must take the same step."""

from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import varying_axes


def manual_axes() -> frozenset[Any]:
    """Those of an enclosing `shard_map` or `pmap`."""
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def shared(terms: Array, norm: Array) -> Array:
    """The mean of `terms` over each mapped axis along which the gradient's `norm` is the same.

    Where it differs, the lanes are separate models. Types say which under `shard_map`.
    """
    for axis in _named_axes():
        if axis in varying_axes(norm):
            continue
        mean, typed = jax.lax.pmean(terms, axis), axis in varying_axes(terms)
        terms = (
            mean
            if typed
            else jnp.where(jax.lax.pmax(norm, axis) == jax.lax.pmin(norm, axis), mean, terms)
        )
    return terms


def _named_axes() -> list[Any]:
    """JAX has no stable way to list the named axes of a `vmap`, so they are seen only if it can."""
    listed = getattr(jax.extend.core, "unsafe_get_axis_names_DO_NOT_USE", list)
    return list(dict.fromkeys([*jax.sharding.get_abstract_mesh().manual_axes, *listed()]))
