"""Cholesky's method by fronts (Irons, 1970), in steps that all have one shape.

Each step eliminates a few pivots, and keeps what that does to the rest as a small dense matrix on
its front. So one `scan` serves blocks, bands, trees and meshes, with or without a border.
"""

import math
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import scan
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.kernels import SMALL, Kernels
from ahom_jax.curvature.sparse.entries import summed, taken
from ahom_jax.curvature.sparse.structure import Fronts


class Frontal(NamedTuple):
    """The factor of A + B^T B, where B has the dense rows.

    Attributes:
        fronts: As named.
        panels: For each step with the columns [L; P] of A's factor, the panel [I; -P] L^-1.
        corner: The inverse of I + B A^-1 B^T.
        is_definite: Whether A is.
    """

    fronts: Fronts
    panels: Array
    corner: Array
    is_definite: Array

    @classmethod
    def blank(cls, fronts: Fronts, dense_rows: int, like: Array) -> "Frontal":
        panels = jnp.zeros(fronts.panels_shape, like.dtype)
        corner = jnp.zeros((dense_rows, dense_rows), like.dtype)
        return cls(fronts, panels, corner, is_definite=jnp.bool_(False))

    @jax.jit
    def solve(self, b: Vector, aims: Array | float = 0) -> Vector:
        """For b + B^T `aims`. Where A is nearly singular, that sum would lose its digits."""
        fronts, dense_rows = self.fronts, len(self.corner)
        pivots, width = fronts.pivots.shape[1], fronts.passed.shape[1]

        def forward(front: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            panel, inherited, own = step
            known = taken(front, inherited)
            found = jnp.sum(panel * (known[:pivots] + own)[None, :], axis=1)
            return known[pivots:] + found[pivots:], found[:pivots]

        def backward(later: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            panel, passed, whitened = step
            front = taken(later, passed)
            found = jnp.sum(panel * jnp.concatenate([whitened, front])[:, None], axis=0)
            return jnp.concatenate([found, front]), found

        steps = self.panels, fronts.inherited, taken(b.blocks[0], fronts.pivots)
        left, whitened = scan(forward, jnp.zeros(width, b.dtype), steps)
        last = jnp.pad(-self.corner @ (left[:dense_rows] + aims), (0, pivots + width - dense_rows))
        _, found = scan(backward, last, (self.panels, fronts.passed, whitened), reverse=True)
        return Vector((taken(found.ravel(), fronts.positions),))

    @jax.jit
    def inverse_diagonal(self) -> Array:
        """Takahashi's recurrence (1973). Fed white noise, the backward pass of `solve` gives the
        inverse as its covariance, and each step needs that only on its own front."""
        fronts = self.fronts
        pivots, rows = fronts.pivots.shape[1], fronts.inherited.shape[1]
        times = _by_entries if rows <= 2 * SMALL else jnp.matmul

        def backward(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            panel, passed = step
            front = taken(taken(later, passed).T, passed)
            root, spread = panel[:pivots], panel[pivots:]
            across = times(front, spread)
            own = times(root.T, root) + times(spread.T, across)
            return jnp.block([[own, across.T], [across, front]]), jnp.diag(own)

        last = jnp.pad(-self.corner, (0, rows - len(self.corner)))
        _, found = scan(backward, last, (self.panels, fronts.passed), reverse=True)
        return taken(found.ravel(), fronts.positions)


def assembled(fronts: Fronts, values: Array) -> Array:
    """The panels of a matrix, without its diagonal, from the values that go to `fronts.places`."""
    places, shape = fronts.places[: len(values)], fronts.panels_shape
    return summed(values, places, size=math.prod(shape)).reshape(shape)


@partial(jax.jit, static_argnames=("dense_rows", "kernels"))
def factorised(
    fronts: Fronts, panels: Array, diagonal: Array, *, dense_rows: int, kernels: Kernels
) -> Frontal:
    """After a pivot has failed, the remaining steps do no work."""
    pivots, width = fronts.pivots.shape[1], fronts.passed.shape[1]

    times = _by_entries if pivots <= SMALL else jnp.matmul

    def eliminate(front: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        panel, inherited, own = step
        known = taken(taken(front, inherited).T, inherited)
        block = known[:pivots, :pivots] + panel[:pivots] + panel[:pivots].T + jnp.diag(own)
        root = kernels.inverse_root(block)
        below = times(known[pivots:, :pivots] + panel[pivots:], root.T)
        front = known[pivots:, pivots:] - times(below, below.T)
        return front, jnp.concatenate([root, -times(below, root)])

    def skip(front: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        return front, step[0]

    def advance(front: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        return jax.lax.cond(jnp.isfinite(front[0, 0]), eliminate, skip, front, step)

    steps = panels, fronts.inherited, taken(diagonal, fronts.pivots, fill=1)
    left, panels = scan(advance, jnp.zeros((width, width), panels.dtype), steps)
    corner = jnp.eye(dense_rows, dtype=left.dtype) - left[:dense_rows, :dense_rows]
    if dense_rows:
        root = kernels.inverse_root(corner)
        corner = root.T @ root
    return Frontal(fronts, panels, corner, is_definite=jnp.isfinite(left[0, 0] + jnp.sum(corner)))


def _by_entries(left: Array, right: Array) -> Array:
    """With no call of a library in it, XLA makes a whole loop on small arrays into one kernel."""
    return reduce(add, (left[:, k, None] * right[None, k] for k in range(len(right))))
