"""A running average of the weights, which does the work of a decay without knowing the horizon."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ahom_jax.stochastic.length import is_trained

_RECENCY = 20
"""Step t has a weight that grows as t to this power, less 1 (Shamir and Zhang, 2013). So the
average looks back over about a twentieth of the run, however long that is."""
BLANK = -1
"""The steps of an average that was added to a stored state, and so holds no weights yet."""


class Average(NamedTuple):
    """Of the parameters.

    Attributes:
        steps: Those that it has seen, or `BLANK`.
        weights: In float32 at least, since half precision would round each addition away.
        dtypes: For each leaf, a zero of the parameter's own dtype.
    """

    steps: Array
    weights: Any
    dtypes: Any

    @classmethod
    def first(cls, params: Any) -> "Average":
        def widened(leaf: Any) -> Array:
            dtype = jnp.result_type(leaf)
            dtype = jnp.promote_types(dtype, jnp.float32) if is_trained(leaf) else dtype
            is_a_shape = isinstance(leaf, jax.ShapeDtypeStruct)
            return jnp.zeros_like(leaf, dtype) if is_a_shape else jnp.array(leaf, dtype)

        dtypes = jax.tree.map(lambda leaf: jnp.zeros((), jnp.result_type(leaf)), params)
        return cls(jnp.int32(0), jax.tree.map(widened, params), dtypes)

    def after(self, params: Any) -> "Average":
        steps = jnp.maximum(self.steps, 0)
        rate = _RECENCY / (_RECENCY + steps.astype(jnp.float32))

        def moved(mean: Array, leaf: Array) -> Array:
            leaf = jnp.asarray(leaf, mean.dtype)
            return mean + rate.astype(mean.dtype) * (leaf - mean) if is_trained(mean) else leaf

        weights = jax.tree.map(moved, self.weights, params)
        return self._replace(steps=optax.safe_increment(steps), weights=weights)
