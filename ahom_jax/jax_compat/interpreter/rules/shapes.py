"""Primitives that make arrays, or rearrange them in a way that is known in advance."""

from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from ahom_jax.jax_compat.interpreter.rules.registry import Run, given, made, rule

_FILLED = 2**11
"""Up to this many numbers, to fill a new array is quicker than NumPy's `broadcast_to`."""


def _reshaped(shape: tuple[int, ...]) -> Run:
    return (lambda x: x.reshape(shape)) if shape else lambda x: x.reshape(())[()]


@rule("broadcast_in_dim", weight=0)
def _broadcast(eqn: Any, *, shape: tuple[int, ...], broadcast_dimensions: Any) -> Run | None:
    if list(broadcast_dimensions) != sorted(broadcast_dimensions):
        return None
    sizes, dtype = dict(zip(broadcast_dimensions, given(eqn).shape, strict=True)), made(eqn).dtype
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if aligned == shape:
        return _reshaped(shape)
    if made(eqn).size > _FILLED:
        return lambda x: np.broadcast_to(x.reshape(aligned), shape)

    def filled(x: Any) -> Any:
        out = np.empty(shape, dtype)
        out[...] = x.reshape(aligned) if sizes else x
        return out

    return filled


@rule("reshape", weight=0)
def _reshape(eqn: Any, *, new_sizes: tuple[int, ...], dimensions: Any) -> Run:
    reshaped = _reshaped(new_sizes)
    return reshaped if dimensions is None else lambda x: reshaped(x.transpose(dimensions))


@rule("squeeze", weight=0)
def _squeeze(eqn: Any, *, dimensions: Any) -> Run:
    return itemgetter(tuple(0 if k in dimensions else slice(None) for k in range(given(eqn).ndim)))


@rule("transpose", weight=0)
def _transpose(eqn: Any, *, permutation: Any) -> Run:
    return lambda x: x.transpose(permutation)


@rule("rev", weight=0)
def _reverse(eqn: Any, *, dimensions: Any) -> Run:
    steps = (-1 if axis in dimensions else 1 for axis in range(given(eqn).ndim))
    return itemgetter(tuple(slice(None, None, step) for step in steps))


@rule("slice", weight=0)
def _slice(eqn: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Run:
    strides = strides or [1] * len(start_indices)
    return itemgetter(tuple(map(slice, start_indices, limit_indices, strides)))


@rule("split", weight=0)
def _split(eqn: Any, *, sizes: Any, axis: int) -> Run:
    ends = pairwise(accumulate(sizes, initial=0))
    windows = [(*[slice(None)] * axis, slice(start, stop)) for start, stop in ends]
    return lambda x: [x[window] for window in windows]


@rule("unstack", weight=0)
def _unstack(eqn: Any, *, axis: int) -> Run:
    return list if axis == 0 else lambda x: list(np.moveaxis(x, axis, 0))


@rule("concatenate")
def _concatenate(eqn: Any, *, dimension: int) -> Run:
    return lambda *arrays: np.concatenate(arrays, dimension)


@rule("stack")
def _stack(eqn: Any, *, axis: int) -> Run:
    return lambda *arrays: np.stack(arrays, axis) if axis else np.array(arrays)


@rule("tile")
def _tile(eqn: Any, *, reps: Any) -> Run:
    return lambda x: np.tile(x, reps)


@rule("pad")
def _pad(eqn: Any, *, padding_config: Any) -> Run:
    """Padding at an end may be negative. So pad by what is positive, and then crop."""
    shape, window, crop = [], [], []
    for size, (low, high, gap) in zip(given(eqn).shape, padding_config, strict=True):
        start, spread = max(low, 0), size + max(size - 1, 0) * gap
        shape.append(start + spread + max(high, 0))
        window.append(slice(start, start + spread, gap + 1))
        crop.append(slice(start - low, start + spread + high))

    def run(x: Any, padding: Any) -> Any:
        out = np.empty(shape, x.dtype)
        out[...] = padding
        out[tuple(window)] = x
        return out[tuple(crop)]

    return run


@rule("iota")
def _iota(eqn: Any, *, dtype: Any, shape: tuple[int, ...], dimension: int) -> Run:
    along = [-1 if axis == dimension else 1 for axis in range(len(shape))]
    return lambda: np.broadcast_to(np.arange(shape[dimension]).astype(dtype).reshape(along), shape)


@rule("empty", "empty2")
def _empty(eqn: Any, *, dtype: Any, shape: Any = (), memory_space: Any = None) -> Run:
    """Zeros, so that a run can be repeated."""
    return lambda: np.zeros(shape, dtype)[()]


@rule("platform_index", weight=0)
def _platform_index(eqn: Any, *, platforms: Any) -> Run | None:
    """None stands for any platform that is not named."""
    named = [index for index, names in enumerate(platforms) if names and "cpu" in names]
    named += [index for index, names in enumerate(platforms) if names is None]
    return (lambda: np.int32(named[0])) if named else None
