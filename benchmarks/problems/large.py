"""Problems of too many variables for one Krylov subspace, each with its lowest value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.problems import hidden_saddle
from problems.synthetic import rosenbrock

SIZE = 80


class Known(NamedTuple):
    fun: Callable[..., Array]
    x0: Any
    args: tuple
    lowest: float


def _robust_loss(w: Array, design: Array, y: Array) -> Array:
    return jnp.sum(jnp.logaddexp(design @ w - y, y - design @ w))


def _factorisation_loss(x: Array, target: Array) -> Array:
    left, right = x.reshape(2, len(target), -1)
    return jnp.sum((left @ right.T - target) ** 2)


def chain(seed: int) -> Known:
    return Known(rosenbrock, np.random.default_rng(seed).uniform(0, 0.5, SIZE), (), 0.0)


def robust_fit(seed: int) -> Known:
    """From so far off that f is piecewise linear, on columns of uneven size."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(3 * SIZE, SIZE)) * np.geomspace(1, 30, SIZE)
    y = design @ rng.normal(0, 30, SIZE)
    return Known(_robust_loss, np.zeros(SIZE), (design, y), len(y) * np.log(2))


def factorisation(seed: int) -> Known:
    """From beside its saddle, to a flat minimum that the singular values give."""
    rng = np.random.default_rng(seed)
    target = rng.normal(size=(SIZE // 4, SIZE // 4))
    lowest = np.sum(np.linalg.svd(target, compute_uv=False)[2:] ** 2)
    return Known(_factorisation_loss, rng.normal(0, 1e-3, SIZE), (target,), lowest)


def saddle(seed: int) -> Known:
    made = hidden_saddle(SIZE, seed=seed)
    return Known(*made[:3], made.minimum)


PROBLEMS = {make.__name__: make for make in (chain, robust_fit, factorisation, saddle)}
