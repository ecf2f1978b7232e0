"""A metric from products alone: stochastic equilibration, after Bradley and Murray (2011)."""

import math

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import loop, repeat
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector

_PROBES = 4
"""Products in a round. They give a row's size within tenfold, but for one row in 2,000."""
_ROUNDS = 8
"""A round at least halves the logarithm of a mismatch, so these cover the range of float32."""
_ALIKE = math.log(10)
"""Rows this close to the typical one are left alone, so sampling error cannot spoil good units."""


def equilibrate(hessian: Operator, guess: Vector, seed: Array) -> tuple[Vector, Array]:
    """D such that the rows of H / (D D^T) have a size near 1, or 0 for a zero row, and the cost."""

    def balance(carry: tuple[Vector, Vector, Array, Array]) -> tuple[Vector, Vector, Array, Array]:
        stiffness, _, _, products = carry

        def probe(k: Array, total: Vector) -> Vector:
            draw = draws.normal_like(draws.fold(seed, products + k), guess)
            return total + abs(hessian(draw / stiffness) / stiffness)

        rows = repeat(_PROBES, probe, guess.zeros()) * (1 / _PROBES)
        seen = rows.map(lambda r: (r > 0) & jnp.isfinite(r))
        logs = rows.map(jnp.log).where(seen)
        typical = logs.sum() / jnp.maximum(seen.map(lambda s: s.astype(logs.dtype)).sum(), 1)
        excess = logs.map(lambda log: log - typical).where(seen)
        # A large excess is corrected almost whole, and one near the threshold hardly at all.
        shrunk = excess.map(lambda e: jnp.where(jnp.abs(e) > _ALIKE, e - _ALIKE**2 / e, 0))
        stiffness *= shrunk.map(lambda e: jnp.exp((typical + e) / 2))
        return stiffness, seen, excess.largest() > 3 * _ALIKE, products + _PROBES

    stiffness, seen, _, products = loop(
        lambda carry: carry[2] & (carry[3] < _ROUNDS * _PROBES),
        balance,
        (guess, guess.map(lambda g: g > 0), jnp.bool_(True), jnp.int32(0)),
    )
    return stiffness.where(seen), products
