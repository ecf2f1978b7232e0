"""`Constraint`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constraint:
    """lower <= fun(x, *args) <= upper, entry by entry. Equal limits make an equation.

    It is a pytree whose leaves are the limits, so they may be traced.

    Attributes:
        fun: A JAX function of the same arguments as the objective. It returns any pytree of reals.
        lower, upper: Each is `None`, a number, or a pytree prefix of what `fun` returns.

    Example:
        >>> import jax.numpy as jnp, ahom_jax
        >>> total = ahom_jax.Constraint(jnp.sum, 3.0, 3.0)
        >>> result = ahom_jax.minimize(lambda x: x @ x, jnp.zeros(2), constraints=total)
        >>> result.x.tolist(), float(result.multipliers)
        ([1.5, 1.5], -3.0)
    """

    fun: Callable[..., Any] = field(metadata={"static": True})
    lower: Any = -math.inf
    upper: Any = math.inf
