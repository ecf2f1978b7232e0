"""Lennard-Jones clusters from random starts, where overlapping atoms make f very steep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

LOST = 3.0
"""An atom with no neighbour within this distance feels under 1% of a bond."""


def energy(x: jax.Array) -> jax.Array:
    i, j = np.triu_indices(len(x), 1)
    sixth = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(sixth * (sixth - 1))


def start(atoms: int, seed: int) -> np.ndarray:
    """Uniform in a cube with one atom to a unit of volume."""
    return np.random.default_rng(seed).uniform(0, atoms ** (1 / 3), (atoms, 3))


def has_lost_an_atom(x: Any) -> bool:
    x = np.asarray(x, float)
    distances = np.linalg.norm(x[:, None] - x[None], axis=2) + np.diag(np.full(len(x), np.inf))
    return not distances.min(axis=1).max() < LOST
