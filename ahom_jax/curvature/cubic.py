"""The global minimiser of the cubic model."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop

_MAX_ITERATIONS = 100


def minimise_cubic(values: Array, g: Array, sigma: Array) -> Array:
    """Minimise g.s + s.diag(values).s / 2 + sigma |s|^3 / 3, for `values` in rising order.

    The minimiser is s = -g / (values + mu) with mu = sigma |s| >= max(0, -values[0]). We
    solve for delta, the excess of mu over that bound, which keeps its relative accuracy
    next to the pole. The hard case, g[0] = 0, is removed by moving g[0] a rounding error
    away from zero. Newton's method on the concave function 1/|s| - sigma/mu then rises
    monotonically to the root from a lower bound.
    """
    info = jnp.finfo(g.dtype)
    eps, tiny = float(info.eps), float(info.tiny)
    bound = jnp.maximum(0, -values[0])
    gaps = values + bound
    # root^2 is sigma |g|, kept as a square root so that neither factor overflows.
    root = jnp.sqrt(sigma) * jnp.sqrt(jnp.abs(g))
    root = jnp.maximum(root, jnp.where(jnp.arange(g.size) == 0, eps**0.5 * bound, 0))
    # Each coordinate alone needs (gap + delta)(bound + delta) >= sigma |g|.
    divisor = jnp.maximum(gaps + bound + jnp.hypot(gaps - bound, 2 * root), tiny)
    lower = 2 * (root * (root / divisor) - gaps * (bound / divisor))

    def ratios(delta: Array) -> Array:
        """sigma |s| / mu for each coordinate: a unit vector at the solution."""
        return jnp.where(root > 0, (root / (gaps + delta)) * (root / (bound + delta)), 0)

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        delta, _, count = carry
        squares = ratios(delta) ** 2
        norm = jnp.sqrt(jnp.sum(squares))
        slope = jnp.sum(squares * (delta / (gaps + delta))) / norm**3 + delta / (bound + delta)
        growth = jnp.where(norm > 1, (1 - 1 / norm) / slope, 0)
        return delta * (1 + growth), norm, count + 1

    delta, _, _ = loop(
        lambda carry: (carry[1] > 1 + 4 * eps) & (carry[2] < _MAX_ITERATIONS),
        newton,
        (jnp.maximum(jnp.max(lower), tiny), jnp.asarray(2, g.dtype), jnp.int32(0)),
    )
    nudged = jnp.maximum(jnp.abs(g), root * (root / sigma))
    return jnp.where(g > 0, -nudged, nudged) / (gaps + delta)
