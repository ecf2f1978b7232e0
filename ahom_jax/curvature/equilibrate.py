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


class _Round(NamedTuple):
    stiffness: Vector
    seen: Vector  # the rows that are not zero
    uneven: Array  # whether every row was corrected, not just the outliers
    again: Array
    products: Array


def equilibrate(hessian: Operator, guess: Vector, seed: Array) -> tuple[Vector, Array]:
    """D such that the rows of H / (D D^T) have a size near 1, or 0 for a zero row, and the cost."""

    def balance(last: _Round) -> _Round:
        stiffness, products = last.stiffness, last.products

        def probe(k: Array, total: Vector) -> Vector:
            draw = draws.like(draws.fold(seed, products + k), guess)
            return total + abs(hessian(draw / stiffness) / stiffness)

        rows = repeat(_PROBES, probe, guess.zeros()) * (1 / _PROBES)
        seen = rows.map(lambda r: (r > 0) & jnp.isfinite(r))
        logs = rows.map(jnp.log).where(seen)
        count = seen.map(lambda s: s.astype(logs.dtype)).sum()
        typical = logs.sum() / jnp.maximum(count, 1)
        excess = logs.map(lambda log: log - typical).where(seen)
        uneven = excess.dot(excess) > count * jnp.where(last.uneven, _EVEN, _UNEVEN) ** 2
        # Among rows that are alike, only outliers are corrected, and the nearer ones hardly at all.
        shrunk = excess.map(lambda e: jnp.where(jnp.abs(e) > _ALIKE, e - _ALIKE**2 / e, 0))
        # A row that only a stiff neighbour made large goes all the way back to the common unit.
        own = stiffness.map(jnp.log).where(seen) * 2
        common = own.sum() / jnp.maximum(count, 1)
        back = excess.map(lambda e, o: jnp.clip(common - o, e.clip(max=0), e.clip(min=0)), own)
        back = back.map(lambda b: jnp.where(abs(b) > _ALIKE / 2, b, 0))
        shrunk = shrunk.map(lambda s, b: jnp.where(abs(b) > abs(s), b, s), back)
        shrunk = select(uneven, excess, shrunk)
        stiffness *= shrunk.map(lambda e: jnp.exp((typical + e) / 2))
        again = uneven | (excess.largest() > 1.5 * _ALIKE) | (back.largest() > 0)
        return _Round(stiffness, seen, uneven, again, products + _PROBES)

    end = loop(
        lambda last: last.again & (last.products < _ROUNDS * _PROBES),
        balance,
        _Round(guess, guess.map(lambda g: g > 0), jnp.bool_(False), jnp.bool_(True), jnp.int32(0)),
    )
    return end.stiffness.where(end.seen), end.products
