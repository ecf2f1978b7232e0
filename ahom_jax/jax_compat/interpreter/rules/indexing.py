"""Reading and writing at indices that are data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from ahom_jax.jax_compat.interpreter.rules.registry import Run, given, made, rule

_COMBINE: dict[str, Any] = {
    "scatter-add": np.add,
    "scatter-sub": np.subtract,
    "scatter-mul": np.multiply,
    "scatter-min": np.minimum,
    "scatter-max": np.maximum,
}
_MODES = GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS


def _window(starts: Sequence[Any], sizes: Sequence[int], shape: Sequence[int]) -> Any:
    """A window that would stick out is moved back inside."""
    window = []
    for start, size, length in zip(starts, sizes, shape, strict=True):
        first = min(max(int(start), 0), length - size)
        window.append(slice(first, first + size))
    return tuple(window)


@rule("dynamic_slice", weight=0)
def _dynamic_slice(eqn: Any, *, slice_sizes: tuple[int, ...]) -> Run:
    return lambda x, *starts: x[_window(starts, slice_sizes, x.shape)]


@rule("dynamic_update_slice")
def _dynamic_update_slice(eqn: Any) -> Run:
    def run(x: Any, update: Any, *starts: Any) -> Any:
        out = np.array(x)
        out[_window(starts, update.shape, x.shape)] = update
        return out[()]

    return run


class _Windows:
    """Where the windows of a gather or a scatter lie in the flattened operand.

    The positions are laid out like the output of the gather, or the updates of the scatter.

    Args:
        eqn: Its first two inputs are the operand and the indices.
        sizes: The window's size along each axis of the operand.
        indexed: The axes of the operand along which the indices move the window.
        paired: Each axis of the operand that runs in step with an axis of the indices.
        spans: Each axis of the operand that the window keeps, with its axis in the positions.
    """

    def __init__(
        self,
        eqn: Any,
        *,
        sizes: Sequence[int],
        indexed: Sequence[int],
        paired: dict[int, int],
        spans: dict[int, int],
    ) -> None:
        shape, self._batch = given(eqn).shape, given(eqn, 1).shape[:-1]
        self._strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self._last = np.array([shape[axis] - sizes[axis] for axis in indexed], np.intp)
        self._steps = np.array([self._strides[axis] for axis in indexed], np.intp)
        self._rank = len(self._batch) + len(spans)
        batch_axes = [axis for axis in range(self._rank) if axis not in spans.values()]
        lengths = dict(zip(batch_axes, self._batch, strict=True))
        self._laid_out = [lengths.get(axis, 1) for axis in range(self._rank)]
        self._ranges = [(axis, sizes[axis], place) for axis, place in spans.items()]
        self._ranges += [(axis, shape[axis], batch_axes[k]) for axis, k in paired.items()]

    def __call__(self, indices: Any) -> tuple[Any, Any]:
        """The positions, with each window moved inside, and whether it was inside already."""
        indices = indices.astype(np.intp)
        starts = np.minimum(np.maximum(indices, 0), self._last)
        positions = starts.dot(self._steps).reshape(self._laid_out)
        for axis, length, place in self._ranges:
            offsets = np.arange(length) * self._strides[axis]
            positions = positions + offsets.reshape([-1] + [1] * (self._rank - place - 1))
        return positions, (starts == indices).all(-1).reshape(self._laid_out)


def _can_index(eqn: Any, mode: Any) -> bool:
    """The largest 64-bit unsigned indices would wrap round in NumPy's own index type."""
    return mode in _MODES and given(eqn).size > 0 and given(eqn, 1).dtype != np.uint64


@rule("gather", weight=4)
def _gather(
    eqn: Any, *, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any
) -> Run | None:
    if not _can_index(eqn, mode) or not made(eqn).size:
        return None
    numbers, dtype = dimension_numbers, made(eqn).dtype
    paired = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    dropped = {*numbers.collapsed_slice_dims, *paired}
    kept = [axis for axis in range(given(eqn).ndim) if axis not in dropped]
    windows = _Windows(
        eqn,
        sizes=slice_sizes,
        indexed=numbers.start_index_map,
        paired=paired,
        spans=dict(zip(kept, numbers.offset_dims, strict=True)),
    )
    fills = mode == GatherScatterMode.FILL_OR_DROP

    def run(x: Any, indices: Any) -> Any:
        positions, is_inside = windows(indices)
        out = x.take(positions)
        return np.where(is_inside, out, dtype.type(fill_value))[()] if fills else out

    return run


@rule("scatter", *_COMBINE, weight=8)
def _scatter(
    eqn: Any, *, dimension_numbers: Any, mode: Any, update_jaxpr: Any, update_consts: Any
) -> Run | None:
    """Only a plain scatter can have a function of the user's for its `update_jaxpr`."""
    combine = _COMBINE.get(eqn.primitive.name)
    if not _can_index(eqn, mode) or (combine is None and update_jaxpr is not None):
        return None
    numbers = dimension_numbers
    paired = dict(
        zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    )
    dropped, axes = {*numbers.inserted_window_dims, *paired}, range(given(eqn).ndim)
    kept = [axis for axis in axes if axis not in dropped]
    spans = dict(zip(kept, numbers.update_window_dims, strict=True))
    windows = _Windows(
        eqn,
        sizes=[given(eqn, 2).shape[spans[axis]] if axis in spans else 1 for axis in axes],
        indexed=numbers.scatter_dims_to_operand_dims,
        paired=paired,
        spans=spans,
    )

    def run(x: Any, indices: Any, updates: Any) -> Any:
        positions, is_inside = windows(indices)
        if mode != GatherScatterMode.CLIP and not is_inside.all():
            is_inside = np.broadcast_to(is_inside, positions.shape)
            positions, updates = positions[is_inside], updates[is_inside]
        out = x.flatten()
        if combine:
            combine.at(out, positions.ravel(), updates.ravel())
        else:
            out[positions.ravel()] = updates.ravel()
        return out.reshape(x.shape)[()]

    return run
