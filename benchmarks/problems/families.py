"""Seeded families of everyday fits that tempt a solver into a false success."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import referee
from jax.scipy.special import gammaln

from ahom_jax import Options, minimize
from problems import fits

ROWS = 60


class Draw(NamedTuple):
    """`largest` bounds |x| at any sensible answer, and `runs_off` says that none is finite."""

    fun: Callable[..., Any]
    x0: Any
    args: tuple
    bounds: Any = None
    largest: Any = np.inf
    runs_off: bool = False

    def solve(self, options: Options = Options()) -> Any:
        return minimize(self.fun, self.x0, self.args, bounds=self.bounds, options=options)

    def fault(self, result: Any) -> str | None:
        """What is false in a result."""
        fault = referee.refutation(self.fun, self.x0, self.args, result, self.bounds)
        if result.success and np.any(abs(result.x) > self.largest):
            fault = fault or f"x is {result.x}"
        if result.success and self.runs_off and "infinity" not in result.message:
            fault = fault or f"the run-off to {result.x} is not named"
        if np.isfinite(self.largest).all() and "infinity" in result.message:
            fault = fault or "a run-off is named where there is none"
        return fault


def squares(w: Any, design: Any, y: Any) -> Any:
    return jnp.sum((design @ w - y) ** 2)


def poisson(w: Any, design: Any, y: Any) -> Any:
    return jnp.sum(jnp.exp(design @ w) - y * (design @ w))


def regression(fun: Callable[..., Any], rng: Any, *, is_exact: bool) -> Draw:
    """A column that repeats another in other units, exactly or nearly, and all of three dummies."""
    z, dummies = rng.normal(size=ROWS), np.eye(3)[np.arange(ROWS) % 3]
    column = 10 ** rng.uniform(-3, 3) * (z + rng.uniform(0, 20))
    gap = 0 if is_exact else 10 ** rng.uniform(-4, -1) * rng.normal(size=ROWS)
    twin = rng.uniform(0.2, 5) * (column + rng.integers(2) * column.std()) * (1 + gap)
    design, score = np.c_[np.ones(ROWS), column, twin, dummies], z / 2 + dummies @ [0, 0.5, -0.5]
    y = {
        squares: 3 * score + rng.normal(size=ROWS),
        fits.logit: 1.0 * (score + rng.logistic(size=ROWS) > 0),
        poisson: 1.0 * rng.poisson(np.exp(1 + score)),
    }[fun]
    largest = 1000 / abs(design).max(0) if is_exact else np.inf
    return Draw(fun, np.zeros(6), (design, y), largest=largest)


def masked_line(p: Any, steps: Any, width: Any, cut: Any, y: Any) -> Any:
    t = steps * width
    weights = jnp.where(t <= cut, 1.0, 0.1) * (1 + (t / 0.1).astype(int) % 2)
    weights *= 1 + (y <= jnp.quantile(y, 0.7, method="lower"))
    return jnp.sum(weights * (p[0] + p[1] * t - y) ** 2)


def masks(rng: Any) -> Draw:
    """The cut and the bins fall on rows, so that one bit decides their weights."""
    steps, width = np.arange(21.0), rng.choice([0.1, 0.3, 0.7])
    cut = round(width * rng.integers(3, 18), 1)
    return Draw(masked_line, np.zeros(2), (steps, width, cut, 10 * rng.standard_t(2, 21)))


def beta_binomial(p: Any, k: Any) -> Any:
    a, b = jnp.exp(p)
    terms = gammaln(k + a) + gammaln(12 - k + b) - gammaln(12 + a + b)
    return -jnp.sum(terms - gammaln(a) - gammaln(b) + gammaln(a + b))


def binomial_counts(rng: Any) -> Draw:
    k = 1.0 * rng.binomial(12, rng.uniform(0.2, 0.8), 400)
    is_narrow = k.var() < k.mean() * (1 - k.mean() / 12)
    return Draw(beta_binomial, np.zeros(2), (k,), runs_off=is_narrow)


def negative_binomial(p: Any, y: Any) -> Any:
    return fits.negative_binomial(jnp.stack([p[0], jnp.exp(-p[1])]), y)


def poisson_counts(rng: Any) -> Draw:
    y = 1.0 * rng.poisson(10 ** rng.uniform(0, 1.5), 200)
    return Draw(negative_binomial, np.zeros(2), (y,), runs_off=y.var() < y.mean())


def separation(rng: Any) -> Draw:
    """Every row with the dummy is a success."""
    z, dummy = rng.normal(size=ROWS), np.arange(ROWS) < rng.integers(2, 10)
    y = dummy | (z + rng.logistic(size=ROWS) > 0)
    design = np.c_[np.ones(ROWS), z * 10 ** rng.uniform(-3, 3), dummy]
    return Draw(fits.logit, np.zeros(3), (design, 1.0 * y), runs_off=True)


def margins(w: Any, t: Any, signs: Any) -> Any:
    return jnp.sum(jnp.logaddexp(0, -signs * (w[0] + w[1] * t)))


def complete_separation(rng: Any) -> Draw:
    t = rng.normal(size=ROWS)
    args = t * 10 ** rng.uniform(-2, 2), np.sign(t - rng.uniform(-1, 1))
    return Draw(margins, np.zeros(2), args, runs_off=True)


def cancelling_separation(rng: Any) -> Draw:
    """The same, with the loss as it is usually written. Its terms cancel before they vanish."""
    t, signs = complete_separation(rng).args
    return Draw(fits.logit, np.zeros(2), (np.c_[np.ones(ROWS), t], (1 + signs) / 2), runs_off=True)


def peak(p: Any, t: Any, y: Any) -> Any:
    return jnp.sum((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3] - y) ** 2)


def odd_units(rng: Any) -> Draw:
    """Half of them have their background on its bound."""
    time, height = 10 ** rng.uniform(-6, 6, 2)
    t = np.linspace(0, 10, ROWS)
    y = 5 * np.exp(-(((t - 4) / 1.5) ** 2)) + rng.normal() + 0.3 * rng.normal(size=ROWS)
    x0 = np.array([5 * height, 4 * time, 1.5 * time, height]) * rng.uniform(0.6, 1.6, 4)
    return Draw(peak, x0, (t * time, y * height), (np.array([0, -np.inf, -np.inf, 0]), None))


FAMILIES: dict[str, Callable[[Any], Draw]] = {
    **{
        f"{kind} {fun.__name__}": partial(regression, fun, is_exact=kind == "redundant")
        for kind in ("redundant", "nearly redundant")
        for fun in (squares, fits.logit, poisson)
    },
    **{f.__name__: f for f in (masks, binomial_counts, poisson_counts, odd_units)},
    "separation": separation,
    "complete separation": complete_separation,
    "cancelling separation": cancelling_separation,
}


def drawn(name: str, seed: int) -> Draw:
    draw = FAMILIES[name](np.random.default_rng(seed))
    return draw._replace(args=tuple(map(jnp.asarray, draw.args)))
