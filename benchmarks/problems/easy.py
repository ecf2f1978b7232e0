"""Easy problems of four kinds. Each gives a function, a start, arguments and a tolerance."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.cli.data import synthetic
from problems import clusters


def tall(rows: int) -> tuple[Any, ...]:
    data = tuple(jnp.asarray(a, "float32") for a in synthetic(rows, 100, 0, "float32"))

    def fun(w: Array, features: Array, labels: Array) -> Array:
        return jnp.mean(jnp.logaddexp(0, features @ w) - labels * (features @ w))

    return fun, jnp.zeros(100, "float32"), data, 1e-4


def kalman() -> tuple[Any, ...]:
    """A noisy autoregression whose level does not drift, so that variance tends to 0."""
    rng, series = np.random.default_rng(0), [0.0]
    for shock in rng.normal(size=499):
        series.append(0.7 * series[-1] + shock)

    def fun(p: Array, ys: Array) -> Array:
        decay, shocks = jnp.array([1, jnp.tanh(p[0])]), jnp.diag(jnp.exp(p[1:3]))

        def step(carry: tuple[Array, Array], y: Array) -> tuple[Any, Array]:
            mean, cov = decay * carry[0], jnp.outer(decay, decay) * carry[1] + shocks
            error, spread, gain = y - mean.sum(), cov.sum() + jnp.exp(p[3]), cov.sum(axis=1)
            after = mean + gain * error / spread, cov - jnp.outer(gain, gain) / spread
            return after, (jnp.log(spread) + error**2 / spread) / 2

        return jax.lax.scan(step, (jnp.zeros(2), jnp.eye(2)), ys)[1].sum()

    return fun, jnp.zeros(4), (jnp.array(series + 0.5 * rng.normal(size=500)),), 1e-6


def gaussian_process() -> tuple[Any, ...]:
    t = np.linspace(0, 10, 200)

    def fun(p: Array, y: Array) -> Array:
        amplitude, length, noise = jnp.exp(2 * p)
        kernel = amplitude * jnp.exp(-((t[:, None] - t) ** 2) / (2 * length))
        root = jnp.linalg.cholesky(kernel + noise * jnp.eye(len(t)))
        return y @ jax.scipy.linalg.cho_solve((root, True), y) / 2 + jnp.log(jnp.diag(root)).sum()

    return fun, jnp.zeros(3), (np.sin(t) + 0.1 * np.random.default_rng(0).normal(size=200),), 1e-6


PROBLEMS = {
    "logistic, 200,000 x 100, float32": partial(tall, 200_000),
    "Kalman likelihood": kalman,
    "13 atoms": lambda: (clusters.energy, clusters.start(13, 0), (), 1e-6),
    "Gaussian process": gaussian_process,
}
