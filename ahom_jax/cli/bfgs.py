"""Optimistix's BFGS, one evaluation at a time. It needs the `optimistix` extra."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array

_TOLERANCE_POWER = 0.75
"""It stops when a move changes x and f by less than this power of eps."""


def _arguments(loss: Callable[[Array], Array], x: Array) -> tuple[Any, dict[str, Any]]:
    tolerance = float(jnp.finfo(x.dtype).eps) ** _TOLERANCE_POWER
    shared = dict(fn=lambda x, _: (loss(x), None), y=x, args=None, options={}, tags=frozenset())
    return optx.BFGS(rtol=tolerance, atol=tolerance), shared


def init(loss: Callable[[Array], Array], x: Array) -> Any:
    solver, shared = _arguments(loss, x)
    return solver.init(**shared, f_struct=jax.ShapeDtypeStruct((), x.dtype), aux_struct=None)


def step(loss: Callable[[Array], Array], x: Array, state: Any) -> tuple[Array, Any, Array]:
    """The last accepted point, the state, and whether to go on."""
    solver, shared = _arguments(loss, x)
    x, state, _ = solver.step(**shared, state=state)
    is_done, outcome = solver.terminate(**shared, state=state)
    return x, state, ~is_done & (outcome == optx.RESULTS.successful)
