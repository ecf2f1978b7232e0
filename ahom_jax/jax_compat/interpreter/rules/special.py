"""Elementary and special functions. SciPy is imported only when one of its functions is met."""

from typing import Any

import numpy as np

from ahom_jax.jax_compat.interpreter.rules.registry import Run, made, plain, rule

plain({"sqrt": np.sqrt, "rsqrt": lambda x: 1 / np.sqrt(x)}, weight=2)
plain(
    {
        "exp": np.exp,
        "exp2": np.exp2,
        "expm1": np.expm1,
        "log": np.log,
        "log2": np.log2,
        "log1p": np.log1p,
        "logistic": lambda x: 1 / (1 + np.exp(-x)),
        "cbrt": np.cbrt,
        "sin": np.sin,
        "cos": np.cos,
        "tan": np.tan,
        "asin": np.arcsin,
        "acos": np.arccos,
        "atan": np.arctan,
        "atan2": np.arctan2,
        "sinh": np.sinh,
        "cosh": np.cosh,
        "tanh": np.tanh,
        "asinh": np.arcsinh,
        "acosh": np.arccosh,
        "atanh": np.arctanh,
    },
    weight=4,
)
_IN_SCIPY = {
    "digamma": "digamma",
    "erf": "erf",
    "erfc": "erfc",
    "bessel_i0e": "i0e",
}


@rule("pow", weight=10)
def _power(eqn: Any) -> Run | None:
    dtype = made(eqn).dtype
    return (lambda x, y: np.power(x, y.astype(dtype))) if dtype.kind == "f" else None


@rule("sinpi", "cospi", weight=20)
def _of_half_turns(eqn: Any) -> Run:
    """Whole half turns are taken off first, which is exact, so that the zeros are too."""

    def run(x: Any) -> Any:
        turns = np.rint(x)
        rest, sign = x - turns, 1 - 2 * abs(np.fmod(turns, 2))
        found = sign * np.sin(np.pi * (0.5 - abs(rest) if is_cosine else rest))
        return np.where(found == 0, 0 if is_cosine else np.copysign(0, x), found)[()]

    is_cosine = eqn.primitive.name == "cospi"
    return run


@rule(*_IN_SCIPY, weight=20)
def _from_scipy(eqn: Any) -> Run:
    import scipy.special

    return getattr(scipy.special, _IN_SCIPY[eqn.primitive.name])


@rule("bessel_i1e", weight=20)
def _odd_bessel(eqn: Any) -> Run:
    from scipy.special import i1e

    return lambda x: np.copysign(i1e(x), x)


@rule("lgamma", weight=20)
def _log_gamma(eqn: Any) -> Run:
    from scipy.special import gammaln

    return lambda x: np.where(np.isinf(x), abs(x), gammaln(x))[()]


@rule("polygamma", weight=200)
def _polygamma(eqn: Any) -> Run:
    """By Hurwitz's zeta function. An order that is no natural number gives NaN."""
    from scipy.special import digamma, gamma, zeta

    def run(order: Any, x: Any) -> Any:
        sign = np.where(order % 2 == 1, 1, -1)
        found = sign * gamma(order + 1.0) * zeta(order + 1.0, x)
        if np.any(order == 0):
            found = np.where(order == 0, digamma(x), found)
        is_natural = (order >= 0) & (order == np.floor(order))
        return np.where(is_natural, found, np.nan).astype(x.dtype)[()]

    return run
