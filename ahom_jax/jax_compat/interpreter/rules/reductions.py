"""Sums and their like, running sums, and sorting."""

from typing import Any

import numpy as np

from ahom_jax.jax_compat.interpreter.rules.registry import Run, given, made, rule

_COMBINE: dict[str, Any] = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}


def _is_a_narrow_sum(eqn: Any) -> bool:
    """Along most axes NumPy adds in order, which loses more digits than XLA's tree of sums."""
    return eqn.primitive.name.endswith("sum") and made(eqn).dtype == np.float32


@rule(*(f"reduce_{name}" for name in _COMBINE), weight=2)
def _reduce(eqn: Any, *, axes: Any) -> Run | None:
    combine = _COMBINE[eqn.primitive.name.removeprefix("reduce_")]
    axes, dtype = tuple(axes), made(eqn).dtype
    if combine.identity is None and not given(eqn).size:
        return None
    if _is_a_narrow_sum(eqn):
        return lambda x: np.add.reduce(x, axes, np.float64).astype(dtype)
    return lambda x: combine.reduce(x, axes, dtype)


@rule("cumsum", "cumprod", "cummax", "cummin", weight=4)
def _accumulate(eqn: Any, *, axis: int, reverse: bool) -> Run:
    combine, dtype = _COMBINE[eqn.primitive.name.removeprefix("cum")], made(eqn).dtype
    wide = np.float64 if _is_a_narrow_sum(eqn) else dtype
    order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
    return lambda x: combine.accumulate(x[order], axis, wide)[order].astype(dtype, copy=False)


@rule("argmax", "argmin", weight=2)
def _position(eqn: Any, *, axes: Any, index_dtype: Any) -> Run:
    find = np.argmax if eqn.primitive.name == "argmax" else np.argmin
    return lambda x: find(x, axes[0]).astype(index_dtype)


@rule("sort", weight=50)
def _sort(eqn: Any, *, dimension: int, is_stable: bool, num_keys: int) -> Run:
    def run(*arrays: Any) -> list[Any]:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(array, order, dimension) for array in arrays]

    return run
