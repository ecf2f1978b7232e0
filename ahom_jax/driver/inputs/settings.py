"""Check the settings of a call: options, tolerances, budgets and history."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.driver.inputs.prefixes import numpy_for
from ahom_jax.options import Options

DEFAULT_MAX_STEPS = 10_000
NEVER = np.iinfo(np.int32).max
"""A count that no solve reaches."""
_PAPER_TOL = 1e-6
_MOST_MOVES = 100_000
"""The rows of a history of moves that no budget limits: 4 MB."""


def checked_options(options: Any) -> Options:
    if not isinstance(options, Options):
        raise TypeError(f"options must be an ahom_jax.Options, not {type(options).__name__}.")
    return options


def examining(options: Any) -> Options:
    """The options for judging a point without a step, which only the probes can do."""
    return replace(checked_options(options), probe=True)


def tolerances(tol: Any, options: Options, dtype: Any) -> Any:
    if tol is None:
        tol = 0 if options.unit_free else _PAPER_TOL
    xp = numpy_for(tol)
    message = f"tol must be one number or three, none of them negative, not {tol!r}."
    try:
        values = xp.broadcast_to(xp.asarray(tol, dtype), (3,))
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if xp is np and not np.all(values >= 0):
        raise ValueError(message)
    return values


def checked_budget(name: str, budget: Any, *, least: int) -> Any:
    if isinstance(budget, jax.core.Tracer):
        return jnp.asarray(budget, jnp.int32)
    if isinstance(budget, jax.Array) and budget.ndim == 0:
        budget = budget.item()
    if isinstance(budget, float) and budget.is_integer():
        budget = int(budget)
    if not isinstance(budget, Integral) or int(budget) < least:
        raise ValueError(f"{name} must be an integer >= {least}, not {budget!r}.")
    return np.int32(min(int(budget), NEVER))


def history_rows(history: Any, max_steps: Any, max_gradients: Any) -> int:
    if isinstance(history, str) and history != "moves":
        raise ValueError(f'history must be False, True or "moves", not {history!r}.')
    if not history:
        return 0
    if history == "moves":
        traced = isinstance(max_gradients, jax.core.Tracer)
        unlimited = traced or max_gradients == NEVER
        return _MOST_MOVES if unlimited else int(max_gradients) + 1
    if isinstance(max_steps, jax.core.Tracer):
        raise TypeError("With history=True, max_steps sets a shape and cannot be traced.")
    return int(max_steps) + 1
