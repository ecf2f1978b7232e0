"""The transformations, flags and devices under which a call is made."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ahom_jax.jax_compat.tracing import one_traceback, uncollected


def transformed(inputs: Any = ()) -> bool:
    """Whether the call is staged out, as by `jit`, or `vmap` or `grad` acts on its `inputs`."""
    leaves = [*jax.tree.leaves(inputs), jax.device_put(np.int32(0))]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def settings() -> str:
    """JAX's configuration. Some of it, such as the layout of random bits, acts only on lowering,
    so it changes a result and not the jaxpr."""
    return repr(jax.config.values)


def matmul_precision(precision: str | None) -> contextlib.AbstractContextManager[Any]:
    return jax.default_matmul_precision(precision) if precision else contextlib.nullcontext()


@contextlib.contextmanager
def building(precision: str | None) -> Iterator[None]:
    """For tracing the solver, with its thousands of operations."""
    with matmul_precision(precision), one_traceback(), uncollected():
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


@contextlib.contextmanager
def untransformed() -> Iterator[None]:
    """Compute with concrete arrays at once, even while a `jit` around the call is being traced."""
    with jax.core.eval_context(), quiet():
        yield


def default_platform() -> str:
    """Where a call would run if no input said otherwise: "cpu", "gpu", "tpu" or another."""
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def committed_device(inputs: Any) -> Any:
    """The device that an input is committed to, or None."""
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
    return next((next(iter(a.devices())) for a in arrays if a.committed), None)


def default_device() -> Any:
    """Where a plain call runs if no input is committed."""
    device = jax.default_device.value
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


def is_on_one_device(inputs: Any) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    return jax.sharding.get_abstract_mesh().empty and all(
        a.sharding.num_devices == 1 for a in arrays
    )
