"""The devices that the command runs on, and its rows spread over them."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ahom_jax.cli.strips import Strips

_NEUTRAL_LABEL = 0.5
"""A row of zeros with this label adds nothing to the loss, so it pads the last device's share."""


def description() -> str:
    count, hosts = jax.device_count(), jax.process_count()
    kind = jax.devices()[0].device_kind
    return (f"{count} x {kind}" if count > 1 else kind) + f" on {hosts} hosts" * (hosts > 1)


def emulates_float64() -> bool:
    return jax.default_backend() == "tpu"


def sharded(features: Any, labels: Any, *, axis: int = 0) -> tuple[Any, Any]:
    """The rows along `axis`, in equal shares. Every process must pass the same host arrays."""
    if isinstance(features, Strips):
        last_row = features.shape[0] - 1  # so that the rows stay sorted
        values, columns = _spread(features.values, 0, 0), _spread(features.columns, 0, 0)
        rows = _spread(features.rows, 0, last_row)
        return replace(features, values=values, columns=columns, rows=rows), _whole(labels)
    if isinstance(features, tuple):  # a batch of sparse entries is too small to be worth it
        return tuple(map(_whole, features)), _whole(labels)
    return _spread(features, axis, 0), _spread(labels, axis, _NEUTRAL_LABEL)


def _whole(array: Any) -> jax.Array:
    return _placed(np.asarray(array), PartitionSpec())


def _spread(array: Any, axis: int, fill: float) -> jax.Array:
    array = np.asarray(array)
    if missing := -array.shape[axis] % jax.device_count():
        widths = [(0, missing * (k == axis)) for k in range(array.ndim)]
        array = np.pad(array, widths, constant_values=fill)
    return _placed(array, PartitionSpec(*[None] * axis, "rows"))


def _placed(array: np.ndarray, spec: PartitionSpec) -> jax.Array:
    if jax.device_count() == 1:
        return jax.numpy.asarray(array)
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), spec)
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])
