"""Everyday fits that go wrong in float32, or that have no finite answer. Each takes a seed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats


class Fit(NamedTuple):
    fun: Callable[..., Any]
    x0: Any
    args: tuple[Any, ...]
    bounds: Any = None


def _float32(*arrays: Any) -> tuple[np.ndarray, ...]:
    """Data that both precisions hold exactly."""
    return tuple(np.asarray(array, np.float32).astype(float) for array in arrays)


def decay(p: Any, x: Any, y: Any, noise: Any) -> Any:
    return jnp.sum(((p[0] + p[1] * jnp.exp(-p[2] * x) - y) / noise) ** 2) / 2


def saturation(p: Any, x: Any, y: Any, noise: Any) -> Any:
    return decay(p * jnp.array([1, -1, 1]), x, y, noise)


def transient(seed: int) -> Fit:
    x, draws = np.linspace(0, 5, 60), np.random.default_rng(seed).normal(size=60)
    return Fit(saturation, np.ones(3), _float32(x, 640 - 7 * np.exp(-4 * x) + 0.2 * draws, 0.2))


def valley_across_infinity(seed: int) -> Fit:
    x, draws = np.linspace(0, 8, 80), np.random.default_rng(seed).normal(size=80)
    return Fit(decay, np.ones(3), _float32(x, 900 - 9 * np.exp(-4.5 * x) + 0.3 * draws, 0.3))


def straight_line(seed: int) -> Fit:
    """An exponential fitted to an exact line, and noise that leaves it no curvature to explain."""
    x, draws = np.linspace(0, 8, 80), np.random.default_rng(seed).normal(size=80)
    draws -= np.polyval(np.polyfit(x, draws, 2), x)
    return Fit(decay, np.ones(3), (x, 5 - 2 * x + 0.3 * draws, 0.3))


def two_exponentials(b: Any, t: Any, y: Any) -> Any:
    return jnp.sum((b[0] + b[1] * jnp.exp(-b[3] * t) + b[2] * jnp.exp(-b[4] * t) - y) ** 2)


def cancelling_exponentials(seed: int) -> Fit:
    """From far out in the valley where two large terms cancel."""
    rng, t = np.random.default_rng(seed), np.arange(33.0) * 10
    y = 0.4 + 2 * np.exp(-0.013 * t) - 1.5 * np.exp(-0.022 * t)
    size = rng.uniform(50, 200)
    x0 = np.array([0.4, size, 0.5 - size, 0.0167 - 0.0075 / size, 0.0167 + 0.0075 / size])
    return Fit(two_exponentials, x0, (t, y + 1e-3 * rng.normal(size=33)))


def logit(w: Any, design: Any, y: Any) -> Any:
    return jnp.sum(jnp.logaddexp(0, design @ w) - y * (design @ w))


def calendar_year(seed: int) -> Fit:
    rng = np.random.default_rng(seed)
    year, dummy = rng.integers(2010, 2021, 2000), rng.random(2000) < 0.4
    y = 0.1 * (year - 2015) + 0.5 * dummy + rng.logistic(size=2000) > 0
    return Fit(logit, np.zeros(3), _float32(np.c_[np.ones(2000), year, dummy], y))


def huber(p: Any, x: Any, y: Any) -> Any:
    """Owen's concomitant form, which is convex in the line and the scale together."""
    z = abs(y - p[0] - p[1] * x) / p[2]
    return jnp.sum(p[2] * (1 + jnp.where(z <= 1.35, z**2, 2 * 1.35 * z - 1.35**2)))


def robust_line(seed: int) -> Fit:
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 8e5, 40)
    args = _float32(x, 3e4 + 0.7 * x + 2e4 * rng.standard_t(2, 40))
    return Fit(huber, np.array([0.0, 0, 1]), args, (np.array([-np.inf, -np.inf, 1e-10]), None))


def poisson(p: Any, group: Any, design: Any, y: Any) -> Any:
    log_mean = p["effects"][group] + design @ p["slopes"]
    return jnp.sum(jnp.exp(log_mean) - y * log_mean)


def fixed_effects(seed: int, groups: int = 800) -> Fit:
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), 12)
    year, income = np.tile(np.arange(2008, 2020), groups), rng.lognormal(10.5, 0.4, len(group))
    log_mean = rng.normal(1.5, 0.4, groups)[group] + 0.03 * (year - 2014) + 4e-6 * income
    x0 = {"effects": np.zeros(groups), "slopes": np.zeros(2)}
    return Fit(poisson, x0, (group, *_float32(np.c_[year, income], rng.poisson(np.exp(log_mean)))))


def student(p: Any, data: Any) -> Any:
    return -jnp.sum(stats.t.logpdf(data, jnp.exp(p[2]), p[0], jnp.exp(p[1])))


def student_on_normal_data(seed: int) -> Fit:
    data = np.random.default_rng(seed).normal(size=1000)
    return Fit(student, np.array([0, 0, 1.5]), _float32(data))


def lifetime(p: Any, t: Any, y: Any) -> Any:
    return jnp.sum((p["A"] * jnp.exp(-t / p["T"]) - y) ** 2)


def no_decay(seed: int) -> Fit:
    y = 1000 + 30 * np.random.default_rng(seed).normal(size=16)
    return Fit(lifetime, {"A": 1000.0, "T": 50.0}, _float32(np.arange(16), y))


def von_mises(p: Any, angles: Any) -> Any:
    log_i0 = jnp.log(special.i0e(p[1])) + p[1]
    return jnp.sum(log_i0 - p[1] * jnp.cos(angles - p[0]))


def directions(seed: int) -> Fit:
    angles = np.random.default_rng(seed).vonmises(2.5, 4, 200)
    return Fit(von_mises, np.array([0.0, 1]), _float32(angles), (np.array([-np.inf, 0]), None))


def hill(c: Any, low: Any, high: Any, ec50: Any, slope: Any) -> Any:
    return low + (high - low) / (1 + (c / ec50) ** slope)


def hill_squares(p: Any, c: Any, y: Any) -> Any:
    return jnp.sum((hill(c, *p) - y) ** 2)


def dose_response(seed: int) -> Fit:
    c = np.repeat(np.append(0, np.logspace(-9, -4, 11)), 3)
    y = hill(c, 5, 95, 3e-7, 1.3) + 3 * np.random.default_rng(seed).normal(size=len(c))
    return Fit(hill_squares, np.array([0, 100, 1e-6, 1]), _float32(c, y))


def negative_binomial(p: Any, y: Any) -> Any:
    mean, r = jnp.exp(p[0]), 1 / p[1]
    terms = special.gammaln(y + r) - special.gammaln(r) - r * jnp.log1p(mean / r)
    return -jnp.sum(terms + y * jnp.log(mean / (r + mean)))


def beta_binomial(p: Any, successes: Any, trials: Any) -> Any:
    return -jnp.sum(stats.betabinom.logpmf(successes, trials, *jnp.exp(p)))


def overdispersed(seed: int) -> Fit:
    rng = np.random.default_rng(seed)
    trials = rng.integers(5, 40, 200)
    return Fit(
        beta_binomial, np.zeros(2), _float32(rng.binomial(trials, rng.beta(2, 5, 200)), trials)
    )


def underdispersed(seed: int) -> Fit:
    y = 1.0 * np.random.default_rng(seed).binomial(10, 0.5, 100)
    return Fit(negative_binomial, np.array([1, 0.5]), (y,), (np.array([-np.inf, 0]), None))
