"""The products from which a pattern is detected. They are taken outside any transformation."""

import contextlib
from collections.abc import Iterator
from functools import lru_cache, reduce
from itertools import islice
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ahom_jax.core.objective import Objective
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.sparse.detection import TooDense, detected
from ahom_jax.driver.running.program import Inputs
from ahom_jax.driver.tracing import autodiff
from ahom_jax.driver.tracing.function import Function
from ahom_jax.jax_compat import primitives
from ahom_jax.jax_compat.interpreter.program import Program
from ahom_jax.jax_compat.modes import building, committed_device, default_device, untransformed
from ahom_jax.pattern import Sparsity

_AT_ONCE = 8
"""Products in one call."""
_NUDGES = 0.1, 1e-3, 0.0
"""Shares of each variable's size. Entries often vanish at a start, but far off f may be NaN."""
_FAR = 100
"""Moves of so many sizes, both ways, turn on most branches that are off at the start."""
_UNSATURATED = 1.0, 1e-4
"""Lengths of moves from the origin. At the first, units do not saturate on scaled data. Raw data
need the second, which alone would let a deep network's entries underflow."""


def pattern_of(function: Function, inputs: Inputs) -> Sparsity:
    """The Hessian of f + y.rows by x and y holds both patterns.

    A NaN in a tangent reaches every entry that the computation links to it, even one that is zero
    here. But it also fills a product with a sparse matrix that is stored whole, so random numbers
    have the second turn. They miss what a saturated tanh or logistic rounds to zero, so they are
    also tried near the origin.

    Loops and callbacks get only numbers, and no point near the origin: either could trip them.
    """
    size, rng = function.layout.size, np.random.default_rng(0)
    with untransformed():
        operands = [_or_a_stand_in(operand, rng) for operand in inputs.operands]
        device = committed_device(operands) or default_device()
        types = tuple((a.shape, a.dtype) for a in map(jax.typeof, operands))
        program = _program(function, types, device.platform, jax.enable_x64.value)

        def hits(z: Any, marks: Any, labels: np.ndarray, count: int) -> np.ndarray:
            firsts = np.arange(0, count, _AT_ONCE, dtype=np.int32)
            found = [program(z, marks, labels - first, operands, device=device) for first in firsts]
            return np.concatenate(found)[:count]

        total, dtype = size + function.row_count, function.layout.dtype
        numbers, nowhere = rng.uniform(1, 2, total).astype(dtype), np.full(total, -1, np.int32)
        draw = rng.uniform(0.5, 1, size) * rng.choice([-1, 1], size)

        def finite_points(moves: Any, *, origin: bool = False) -> Iterator[np.ndarray]:
            points = (_moved(function, inputs, move, rng, from_the_origin=origin) for move in moves)
            return (z for z in points if not hits(z, numbers, nowhere, 1).any())

        def found_at(points: list[np.ndarray], marks: np.ndarray) -> scipy.sparse.csr_array:
            def probe(labels: np.ndarray, count: int) -> np.ndarray:
                return reduce(np.logical_or, (hits(z, marks, labels, count) for z in points))

            return detected(probe, total)

        points = list(islice(finite_points(nudge * draw for nudge in _NUDGES), 1))
        if points and primitives.has_branches(function.jaxpr):
            points += finite_points(_FAR * way for way in (draw, -draw, abs(draw), -abs(draw)))
        if not points:
            raise TooDense("JAX gives no finite Hessian near the start")

        whole, may_be_tripped = None, primitives.may_fail_late(function.jaxpr)
        if not may_be_tripped:
            with contextlib.suppress(TooDense):
                whole = found_at(points, numbers * np.nan)
        if whole is None:
            # Unsaturated points go first, since a dense Hessian shows there after a few products.
            way = draw / np.linalg.norm(draw)
            moves = (length * way for length in _UNSATURATED)
            unsaturated = finite_points(moves, origin=not may_be_tripped)
            patterns = [found_at([z], numbers) for z in unsaturated]
            whole = reduce(add, patterns, found_at(points, numbers))
    return Sparsity(whole[:size, :size].sorted_indices(), whole[size:, :size].sorted_indices())


def _or_a_stand_in(array: Any, rng: np.random.Generator) -> Any:
    """Numbers between 1/2 and 1 are in the domain of most functions of data."""
    if not isinstance(array, jax.core.Tracer):
        return array
    is_inexact = jnp.issubdtype(array.dtype, jnp.inexact)
    return np.asarray(
        rng.uniform(0.5, 1, array.shape) if is_inexact else np.ones(array.shape)
    ).astype(array.dtype)


def _moved(
    function: Function, inputs: Inputs, move: np.ndarray, rng: Any, *, from_the_origin: bool
) -> np.ndarray:
    """The start or the origin, after a `move` in the variables' sizes and within the bounds. Random
    multipliers follow."""

    def flat(parts: list[Any]) -> np.ndarray:
        return np.concatenate([np.ravel(_or_a_stand_in(part, rng)) for part in parts])

    x = flat(inputs.parts)
    lower, upper = np.full_like(x, -np.inf), np.full_like(x, np.inf)
    if inputs.bounds and not any(
        isinstance(b, jax.core.Tracer) for b in jax.tree.leaves(inputs.bounds)
    ):
        lower, upper = map(flat, inputs.bounds)
    x = np.clip(np.zeros_like(x) if from_the_origin else x, lower, upper)
    moved = x + move * np.where(x == 0, 1, abs(x))
    moved = np.where(moved < lower, 2 * x - moved, np.where(moved > upper, 2 * x - moved, moved))
    multipliers = rng.uniform(1, 2, function.row_count)
    return np.concatenate([np.clip(moved, lower, upper), multipliers]).astype(function.layout.dtype)


@lru_cache(4)
def _program(function: Function, types: tuple[Any, ...], platform: str, _: bool) -> Program:
    layout, function = function.layout, function.guarded("highest").for_platform(platform)

    def lagrangian(z: Vector, operands: list[Any]) -> Array:
        x, multipliers = jnp.split(z.blocks[0], [layout.size])
        parts = layout.unpack(Vector((x,)))
        if not function.row_count:
            return function.evaluate(parts, operands)[0]
        value, rows = function.with_rows(parts, operands)
        return value + jnp.sum(multipliers * rows)

    def hits(z: Array, marks: Array, labels: Array, operands: list[Any]) -> Array:
        with building("highest"):
            derivatives = autodiff.choose(function.jaxpr, lagrangian, Vector((z,)), operands)
            if not derivatives.autodiff.second:
                raise TooDense("JAX cannot derive its Hessian")
            product = Objective(derivatives, operands).linearize(Vector((z,)))[1]
            return jax.lax.map(
                lambda k: product(Vector((jnp.where(labels == k, marks, 0),))).blocks[0] != 0,
                jnp.arange(_AT_ONCE, dtype=jnp.int32),
            )

    total = layout.size + function.row_count
    vector, labels = (jax.ShapeDtypeStruct((total,), dtype) for dtype in (layout.dtype, np.int32))
    example = vector, vector, labels, [jax.ShapeDtypeStruct(*each) for each in types]
    return Program(hits, example, may_interpret=platform == "cpu")
