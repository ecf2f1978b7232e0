"""Functions that can be made at any size, or in any number."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.problems import logistic_loss

Family = tuple[Callable[..., Array], Any, tuple]
"""A function, its start and its arguments."""


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock_lanes(lanes: int, width: int) -> Family:
    return rosenbrock, jnp.asarray(np.random.default_rng(0).normal(size=(lanes, width))), ()


def logistic_lanes(lanes: int, rows: int, width: int) -> Family:
    rng = np.random.default_rng(0)
    features, truth = rng.normal(size=(lanes, rows, width)), rng.normal(size=(lanes, width))
    scores = np.einsum("lrw,lw->lr", features, truth) + 2 * rng.normal(size=(lanes, rows))
    data = jnp.asarray(features), jnp.asarray(scores > 0, float)
    return partial(logistic_loss, alpha=1e-2), jnp.zeros((lanes, width)), data


def scaled_logistic(n: int, spread: float) -> Family:
    """4n rows, with column scales that fall from 1 to 1 / spread."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(4 * n, n)) * np.geomspace(1, 1 / spread, n)
    scores = features @ rng.normal(size=n)
    labels = scores + scores.std() * rng.normal(size=4 * n) > 0
    return logistic_loss, jnp.zeros(n), (jnp.asarray(features), jnp.asarray(labels, float), 1e-2)


def squares(x: jax.Array, matrix: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.sum((matrix @ x - target) ** 2)


def chain(x: jax.Array, target: jax.Array) -> jax.Array:
    """Smoothing of a noisy signal, with a robust penalty."""
    return jnp.sum((x - target) ** 2) + 10 * jnp.sum(jnp.sqrt(1 + jnp.diff(x) ** 2))
