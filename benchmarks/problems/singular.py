"""Scored fits whose Hessian is singular or nearly so, with x64 off."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from scoring import Case, Judgement, chosen, minimize


def _margins(w: Any, signed: Any) -> Any:
    return jnp.sum(jnp.logaddexp(0, signed @ w))


def _least_penalised(signed: np.ndarray, weight: float) -> float:
    """By L-BFGS-B, in the two halves of w."""
    both = np.c_[signed, -signed]

    def fun(z: np.ndarray) -> tuple[float, np.ndarray]:
        value = np.logaddexp(0, both @ z).sum() + weight * z.sum()
        return value, scipy.special.expit(both @ z) @ both + weight

    start, settings = np.zeros(both.shape[1]), {"ftol": 1e-15, "gtol": 1e-9}
    bounds = scipy.optimize.Bounds(0, np.inf)
    return scipy.optimize.minimize(fun, start, jac=True, bounds=bounds, options=settings).fun


def penalised(seeds: range) -> Iterator[Case]:
    """L1 logistic regression on every dummy of ten factors, in float32 as a large one would be."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        levels = [rng.choice(6, 4000, p=rng.dirichlet(np.ones(6))) for _ in range(10)]
        design, weight = np.hstack(np.eye(6)[levels]), 10 ** rng.uniform(-1, 0.5)
        signs = np.sign(design @ rng.normal(size=60) / 2 + rng.logistic(size=4000))
        signed, options = design * signs[:, None], chosen(arithmetic="given")
        solve = partial(minimize, _margins, np.zeros(60), signed, l1=weight, options=options)
        most = _least_penalised(signed, weight) * (1 + 1e-5)
        yield Case("penalised dummies", str(seed), solve, partial(_at_most, most), np.float32)


def _at_most(value: float, result: Any) -> Judgement:
    return Judgement(result.fun <= value, result.success)


def _polynomial(p: Any, year: Any, y: Any) -> Any:
    return jnp.sum((jnp.polyval(p, year) - y) ** 2)


def calendar(seeds: range) -> Iterator[Case]:
    """A cubic in 50 to 100 calendar years. Rounding its coefficients costs some of the fit, so it
    is right if it has half of what the cubic term gains."""
    for seed in seeds:
        rng, centred = np.random.default_rng(seed), np.linspace(-1, 1, 40)
        year = np.round(2024 + rng.uniform(25, 50) * (centred - 1))
        y = 100 + rng.uniform(10, 20) * centred**3 + rng.normal(size=40)
        fits = [np.polyfit(year - 2000, y, degree, full=True)[1][0] for degree in (2, 3)]
        solve = partial(minimize, _polynomial, np.zeros(4), (year, y))
        yield Case("calendar cubic", str(seed), solve, partial(_at_most, np.mean(fits)), np.float32)
