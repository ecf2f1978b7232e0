"""A binned likelihood in the style of HistFactory, whose modifiers are found by many gathers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

CHANNELS, SAMPLES, BINS, SYSTEMATICS = 4, 3, 12, 6
"""With a signal strength and a factor for each bin, that makes 61 parameters."""


def histogram_model() -> tuple[Any, Array, tuple[Any, ...]]:
    rng, bins = np.random.default_rng(0), CHANNELS * BINS
    nominal = rng.uniform(5, 50, (CHANNELS, SAMPLES, BINS))
    shifts = 0.05 * nominal * rng.normal(size=(SYSTEMATICS, 1, SAMPLES, BINS))
    ups = rng.uniform(1.02, 1.15, (SYSTEMATICS, CHANNELS, SAMPLES))
    shape_at, norm_at = 1 + np.arange(2 * SYSTEMATICS).reshape(2, -1)
    bin_at = 1 + 2 * SYSTEMATICS + np.arange(bins).reshape(CHANNELS, BINS)

    def poisson(count: Array, mean: Array) -> Array:
        return jnp.sum(mean - xlogy(count, mean) + gammaln(count + 1))

    def expected(p: Array, channel: int, sample: int) -> Array:
        """A shape is linear in its pull, and a normalisation exponential, with unequal sides."""
        shape, norm, up = p[shape_at], p[norm_at], ups[:, channel, sample]
        rate = nominal[channel, sample] + shape @ shifts[:, channel, sample]
        factor = jnp.exp(jnp.sum(norm * np.log(up) * (1 + 0.2 * jnp.tanh(norm))))
        return rate * factor * (p[0] if sample == 0 else p[bin_at[channel]])

    def fun(p: Array, counts: Array) -> Array:
        means = [sum(expected(p, c, s) for s in range(SAMPLES)) for c in range(CHANNELS)]
        pulls = jnp.sum(p[shape_at] ** 2) + jnp.sum(p[norm_at] ** 2)
        return poisson(counts, jnp.stack(means)) + poisson(400.0, 400 * p[bin_at]) + pulls / 2

    start = jnp.asarray(np.r_[1, np.zeros(2 * SYSTEMATICS), np.ones(bins)])
    return fun, start, (jnp.asarray(rng.poisson(nominal.sum(axis=1)), float),)
