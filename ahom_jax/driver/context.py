"""The JAX context that a call is made in."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend.core
from jax.extend.source_info_util import current, user_context

with jax.ensure_compile_time_eval():
    _UNTRANSFORMED = jax.extend.core.get_opaque_trace_state()


def transformed() -> bool:
    """Whether the caller is under a JAX transformation such as `jit`, `vmap` or `grad`."""
    return jax.extend.core.get_opaque_trace_state() != _UNTRANSFORMED


def matmul_precision(precision: str | None) -> contextlib.AbstractContextManager[Any]:
    return jax.default_matmul_precision(precision) if precision else contextlib.nullcontext()


@contextlib.contextmanager
def building(precision: str | None) -> Iterator[None]:
    """For tracing the solver. Its thousands of operations share one traceback, since recording
    and lowering one for each takes a fifth of the time."""
    with matmul_precision(precision), user_context(current().traceback):
        yield


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Turn off JAX's debugging flags, which would stop at the solver's own placeholders, at the
    NaN of a trial that it is about to reject, or run its loops in Python."""
    config: Any = jax.config
    if not (config.jax_debug_nans or config.jax_debug_infs or config.jax_disable_jit):
        yield
        return
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        yield


def placement(inputs: Any) -> tuple[bool, Any]:
    """Whether concrete `inputs` are on one device, and its sharding unless that is the default."""
    leaves = jax.tree.leaves(inputs)
    placed = {leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed}
    if not jax.sharding.get_abstract_mesh().empty or len(placed) > 1:
        return False, None
    if not placed:
        device = jax.default_device.value
        device = jax.devices(device)[0] if isinstance(device, str) else device
        return True, device and jax.sharding.SingleDeviceSharding(device)
    sharding = placed.pop()
    return isinstance(sharding, jax.sharding.SingleDeviceSharding), sharding
