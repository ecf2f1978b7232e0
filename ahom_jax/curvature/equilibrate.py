"""A metric from products alone: stochastic equilibration, after Bradley and Murray (2011)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import loop, repeat, select
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector

_PROBES = 4
"""Products in a round. They give a row's size within tenfold, but for one row in 2,000."""
_ROUNDS = 8
"""A round at least halves the logarithm of a mismatch, so these cover the range of float32."""
_UNEVEN, _EVEN = 2.0, 0.7
"""Deviations of the rows' logarithms at which a full correction begins and ends. Sampling alone
gives 0.43. Below the first, as in a network, L-BFGS does better in the user's own units."""
_ALIKE = math.log(100)
"""Rows this close to the typical one are left alone, so sampling error cannot spoil good units."""
_FAR_OUT = 1.5 * _ALIKE
"""A row beyond this is still an outlier after one correction."""


class _Round(NamedTuple):
    """The state of the equilibration.

    Attributes:
        stiffness: D so far.
        seen: The rows that are not zero.
        uneven: Whether every row was corrected, and not just the outliers.
        again: Whether another round is needed.
        products: Those taken so far.
    """

    stiffness: Vector
    seen: Vector
    uneven: Array
    again: Array
    products: Array


def equilibrate(hessian: Operator, guess: Vector, seed: Array) -> tuple[Vector, Array]:
    """D such that the rows of H / (D D^T) have a size near 1, or 0 for a zero row, and the cost."""

    def balance(last: _Round) -> _Round:
        rows = _row_sizes(hessian, last, seed)
        seen = rows.map(lambda row: (row > 0) & jnp.isfinite(row))
        logs = rows.map(jnp.log).where(seen)
        count = seen.map(lambda seen: seen.astype(logs.dtype)).sum()
        typical = logs.sum() / jnp.maximum(count, 1)
        excess = logs.map(lambda log: log - typical).where(seen)
        uneven = excess.dot(excess) > count * jnp.where(last.uneven, _EVEN, _UNEVEN) ** 2

        undoing = _back_to_the_common_unit(last.stiffness, excess, seen=seen, count=count)
        sparing = _outliers(excess).map(lambda a, b: jnp.where(abs(b) > abs(a), b, a), undoing)
        correction = select(uneven, excess, sparing)
        has_far_outlier = excess.largest() > _FAR_OUT
        return _Round(
            stiffness=last.stiffness * correction.map(lambda log: jnp.exp((typical + log) / 2)),
            seen=seen,
            uneven=uneven,
            again=uneven | has_far_outlier | (undoing.largest() > 0),
            products=last.products + _PROBES,
        )

    unbegun = _Round(
        stiffness=guess,
        seen=guess.map(lambda stiffness: stiffness > 0),
        uneven=jnp.bool_(False),
        again=jnp.bool_(True),
        products=jnp.int32(0),
    )
    end = loop(lambda last: last.again & (last.products < _ROUNDS * _PROBES), balance, unbegun)
    return end.stiffness.where(end.seen), end.products


def _row_sizes(hessian: Operator, last: _Round, seed: Array) -> Vector:
    """The mean size of each entry of H / (D D^T) times a random vector."""

    def add_probe(k: Array, total: Vector) -> Vector:
        draw = draws.like(draws.fold(seed, last.products + k), last.stiffness)
        return total + abs(hessian(draw / last.stiffness) / last.stiffness)

    return repeat(_PROBES, add_probe, last.stiffness.zeros()) * (1 / _PROBES)


def _outliers(excess: Vector) -> Vector:
    """Among rows that are alike, only outliers are corrected, and the nearer ones hardly at all."""
    return excess.map(lambda log: jnp.where(jnp.abs(log) > _ALIKE, log - _ALIKE**2 / log, 0))


def _back_to_the_common_unit(
    stiffness: Vector, excess: Vector, *, seen: Vector, count: Array
) -> Vector:
    """A row that only a stiff neighbour made large gets its unit back, as far as its size asks."""
    logs = stiffness.map(jnp.log).where(seen) * 2
    common = logs.sum() / jnp.maximum(count, 1)

    def back(excess: Array, log: Array) -> Array:
        change = jnp.clip(common - log, excess.clip(max=0), excess.clip(min=0))
        return jnp.where(abs(change) > _ALIKE / 2, change, 0)

    return excess.map(back, logs)
