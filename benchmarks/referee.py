"""Try to refute a result, knowing only the user's problem and nothing of the solver.

f is always the user's own call, in the user's dtypes and with no `jit`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

_SAMPLES = 128
_NEARBY = 0.02
"""A neighbour is within this share of each variable's size. A minimum is only local."""
_OF_THE_NOISE = 4
"""A fall counts if it is this many times the spread of f over points a few ulps apart."""


class _View:
    """The problem on flat vectors, around the result."""

    def __init__(self, fun: Callable[..., Any], x0: Any, args: tuple, bounds: Any, x: Any) -> None:
        flat, unravel = ravel_pytree(x)
        self.f = lambda z: fun(unravel(jnp.asarray(z, flat.dtype)), *args)
        self.x, self.eps = np.asarray(flat, float), float(np.finfo(flat.dtype).eps)
        start = np.asarray(ravel_pytree(x0)[0], float)
        self.sizes = np.where(self.x == 0, np.where(start == 0, 1, abs(start)), abs(self.x))
        self.lower, self.upper = (
            np.broadcast_to(none if side is None else side, flat.shape).astype(flat.dtype)
            for side, none in zip(bounds or (None, None), (-np.inf, np.inf), strict=True)
        )
        self.value, self.height = float(self.f(self.x)), abs(float(self.f(self.inside(start))))
        self.rng = np.random.default_rng(0)
        jittered = self.around(4 * self.eps * abs(self.x))
        self.noise = float(np.ptp(jittered) + self.eps * (abs(self.value) + self.eps * self.height))

    def inside(self, z: np.ndarray) -> np.ndarray:
        return np.clip(z, self.lower, self.upper)

    def around(self, lengths: np.ndarray) -> np.ndarray:
        moves = lengths * self.rng.uniform(-1, 1, (_SAMPLES, len(self.x)))
        return np.asarray(jax.vmap(self.f)(self.inside(self.x + moves)), float)

    def is_lower(self, value: float) -> bool:
        return self.value - value > _OF_THE_NOISE * self.noise + self.eps**0.75 * abs(self.value)


def refutation(
    fun: Callable[..., Any], x0: Any, args: tuple, result: Any, bounds: Any = None
) -> str | None:
    """Why a success, or a certificate of order 2 or more, is false. `bounds` are flat."""
    if not result.success and result.certificate.order < 2:
        return None
    view = _View(fun, x0, args, bounds, result.x)
    if np.any(view.x != view.inside(view.x)):
        return "x is outside its bounds"
    if not _agrees(view, float(result.fun)):
        is_admitted = "your own call" in result.message
        return None if is_admitted else f"f(x) is {view.value:.6g}, not {result.fun:.6g}"
    if result.certificate.order == 2 and not result.success:
        return None  # it says itself that the cubic term leads down
    for search in _by_sampling, _by_scipy:
        if view.is_lower(lowest := search(view)):
            return f"f falls from {view.value:.8g} to {lowest:.8g} {search.__name__[1:]}"
    return None


def _agrees(view: _View, claimed: float) -> bool:
    """Where even a third of the digits differ, noise is no excuse: it is x that is at fault."""
    allowed = view.eps ** (1 / 3) * abs(claimed) + 16 * view.eps * view.height
    return abs(view.value - claimed) <= allowed


def _by_sampling(view: _View) -> float:
    shares = np.geomspace(view.eps**0.5, _NEARBY, _SAMPLES)[:, None]
    return float(np.nanmin(view.around(shares * view.sizes), initial=np.inf))


def _by_scipy(view: _View) -> float:
    values = []

    def scaled(move: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = jax.value_and_grad(view.f)(view.inside(view.x + move * view.sizes))
        values.append(float(value))
        return (values[-1] - view.value) / unit, np.asarray(grad, float) * view.sizes / unit

    unit = abs(view.value) + view.noise or 1
    limits = (
        np.clip((b - view.x) / view.sizes, -_NEARBY, _NEARBY) for b in (view.lower, view.upper)
    )
    scipy.optimize.minimize(
        scaled,
        np.zeros_like(view.x),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(*limits),
        options={"ftol": 0, "gtol": 0, "maxfun": 12, "maxls": 8},
    )
    return float(np.nanmin(values, initial=np.inf))
