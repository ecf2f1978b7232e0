"""Try to refute a constrained success, knowing only the problem and nothing of the solver.

It works in float64, and in units in which the variables, the rows and f are all about 1.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

_NEARBY = 0.02
"""A neighbour is within this share of each variable, or of 1. A minimum is only local."""
_STARTS = 4
_SLACK = 1e-5
"""Rounding x to float32 moves a row or f by about a hundredth of this share of its terms."""
_ULPS_OF_ONE = 5e-7
"""Dependent rows share their rounding, so a small one may miss by some ulps of the largest."""


class Posed(NamedTuple):
    """Minimise fun(x, *data) with lower <= rows(x, *data) <= upper, within the bounds."""

    fun: Callable[..., Any]
    rows: Callable[..., Any]
    data: tuple
    lower: np.ndarray
    upper: np.ndarray
    bounds: tuple[Any, Any]


@cache
def _derivatives(fun: Callable[..., Any], rows: Callable[..., Any], shape: tuple) -> Any:
    def measure(x: Any, *data: Any) -> Any:
        def flat_rows(x: Any) -> Any:
            return rows(x.reshape(shape), *data).ravel()

        value, grad = jax.value_and_grad(lambda x: fun(x.reshape(shape), *data))(x)
        return value, grad, flat_rows(x), jax.jacfwd(flat_rows)(x)

    return jax.jit(measure)


def refutation(posed: Posed, x: np.ndarray, multipliers: np.ndarray, claimed: float) -> str | None:
    """Why x is no local minimiser at which f is `claimed`, if that can be shown."""
    derivatives, seen = _derivatives(posed.fun, posed.rows, x.shape), {}

    def at(z: np.ndarray) -> list[np.ndarray]:
        if z.tobytes() not in seen:
            with jax.enable_x64(True):
                seen[z.tobytes()] = list(map(np.array, derivatives(z, *posed.data)))
        return seen[z.tobytes()]

    low, high = (np.broadcast_to(side, x.shape).ravel() for side in posed.bounds)
    x, lower, upper = x.ravel(), posed.lower.ravel(), posed.upper.ravel()
    # A change of units rounds a bound, and x with it.
    is_low, is_high = (np.isclose(x, side, rtol=1e-6, atol=0) for side in (low, high))
    if np.any(((x < low) & ~is_low) | ((x > high) & ~is_high)):
        return "x is outside its bounds"
    x = np.where(is_low, low, np.where(is_high, high, x))
    value, grad, rows, jacobian = at(x)
    jacobian = np.nan_to_num(jacobian)
    violations = np.maximum(np.maximum(lower - rows, rows - upper), 0)
    terms = abs(jacobian) @ abs(x) + abs(rows)
    if not np.all(violations <= _SLACK * terms + _ULPS_OF_ONE * (1 + terms.max())):
        return f"a row is violated by {violations.max():.3g}"
    slack = _SLACK * (1 + abs(value) + abs(multipliers) @ terms)
    if not abs(value - claimed) <= slack:
        return f"f(x) is {value:.8g}, not {claimed:.8g}"

    inward = 1.0 * is_low - is_high
    grad = grad if np.all(np.isfinite(grad)) else at(x + 1e-100 * inward)[1]
    pull = -inward * (grad + multipliers @ jacobian)
    if np.any(pull > 1e-3 * (1 + abs(grad) + abs(multipliers) @ abs(jacobian))):
        return f"x[{np.nanargmax(pull)}] rests on a bound that it is pulled away from"

    radius = _NEARBY * np.maximum(abs(x), 1)
    box = np.maximum(low, x - radius), np.minimum(high, x + radius)
    _search(at, x, box, lower, upper)
    for found, _, rows, _ in seen.values():
        is_feasible = np.all((lower - 1e-10 <= rows) & (rows <= upper + 1e-10))
        if is_feasible and found < value - slack:
            return f"f falls from {value:.8g} to {found:.8g} nearby"
    return None


def _search(at: Any, x: np.ndarray, box: tuple, lower: np.ndarray, upper: np.ndarray) -> None:
    """SLSQP from points around x. `at` keeps all that it tries."""
    rng, is_equation = np.random.default_rng(0), lower == upper
    constraints = [
        scipy.optimize.NonlinearConstraint(
            lambda z, which=which: at(z)[2][which],
            lower[which],
            upper[which],
            jac=lambda z, which=which: at(z)[3][which],
        )
        for which in (is_equation, ~is_equation)
        if which.any()
    ]
    for _ in range(_STARTS):
        scipy.optimize.minimize(
            lambda z: at(z)[:2],
            (x + rng.uniform(*box)) / 2,
            method="SLSQP",
            jac=True,
            bounds=scipy.optimize.Bounds(*box),
            constraints=constraints,
            options={"ftol": 1e-10, "maxiter": 15},
        )
