"""Checks on the arguments that all entry points share."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.core.draws import seed_from
from ahom_jax.driver.solver import NEVER, Limits
from ahom_jax.options import Options

DEFAULT_MAX_STEPS = 10_000
_DEFAULT_TOL = 1e-6


def checked_options(options: Any) -> Options:
    if not isinstance(options, Options):
        raise TypeError(f"options must be an ahom_jax.Options, not {type(options).__name__}.")
    return options


def checked_limits(tol: Any, max_steps: Any, key: Any, dtype: Any) -> Limits:
    return Limits(_tolerances(tol, dtype), _budget(max_steps), seed_from(key))


def _tolerances(tol: Any, dtype: Any) -> Any:
    if tol is None:
        return np.full(3, _DEFAULT_TOL, dtype)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tol))
    xp: Any = jnp if traced else np
    message = f"tol must be one number or three, none of them negative, not {tol!r}."
    try:
        values = xp.broadcast_to(xp.asarray(tol, dtype), (3,))
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if not traced and not np.all(values >= 0):
        raise ValueError(message)
    return values


def _budget(max_steps: Any) -> Any:
    if isinstance(max_steps, jax.core.Tracer):
        return jnp.asarray(max_steps, jnp.int32)
    if isinstance(max_steps, jax.Array) and max_steps.ndim == 0:
        max_steps = max_steps.item()
    if isinstance(max_steps, float) and max_steps.is_integer():
        max_steps = int(max_steps)
    if not isinstance(max_steps, Integral) or int(max_steps) < 0:
        raise ValueError(f"max_steps must be an integer >= 0, not {max_steps!r}.")
    return np.int32(min(int(max_steps), NEVER))
