"""The JAX context that a call is made in."""

import contextlib
from typing import Any

import jax
import jax.extend.core

with jax.ensure_compile_time_eval():
    _UNTRANSFORMED = jax.extend.core.get_opaque_trace_state()


def transformed() -> bool:
    """Whether the caller is under a JAX transformation such as `jit`, `vmap` or `grad`."""
    return jax.extend.core.get_opaque_trace_state() != _UNTRANSFORMED


def matmul_precision(precision: str | None) -> contextlib.AbstractContextManager[Any]:
    return jax.default_matmul_precision(precision) if precision else contextlib.nullcontext()
