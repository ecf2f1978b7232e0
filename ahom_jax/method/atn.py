"""ATN: a unit direction along which the third derivative is large."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ahom_jax.core.objective import Bilinear
from ahom_jax.core.vector import Vector


class Direction(NamedTuple):
    """Unit coordinates u in a stack of vectors, with `cubic` = T(u, u, u) >= 0, or NaN."""

    u: Array
    cubic: Array
    products: Array


def atn(
    third: Bilinear,
    vectors: Vector,
    start: Array,
    weights: Array,
    target: ArrayLike,
    max_products: ArrayLike,
) -> Direction:
    """The best iterate from `start`, stopping as soon as T(u, u, u) >= `target`.

    The paper redraws u until it passes, which need not end. We keep the first draw and improve
    it by power iteration, u <- weights * T(u, u, .). Zero weights confine u to a subspace, and
    unequal ones favour some directions in it. Adding half of the old u damps the cycles that
    plain power iteration has on tensors like xyz.
    """

    def iterate(carry: tuple[Array, Direction]) -> tuple[Array, Direction]:
        u, best = carry
        vector = vectors.combine(u)
        image = vectors.project(third(vector, vector))
        cubic = jnp.sum(image * u)
        u = jnp.where(cubic < 0, -u, u)
        better = (best.products == 0) | (jnp.abs(cubic) > best.cubic)
        best = Direction(
            jnp.where(better, u, best.u),
            jnp.where(better, jnp.abs(cubic), best.cubic),
            best.products + 1,
        )
        return _unit(_unit(weights * image) + u / 2), best

    def unfinished(carry: tuple[Array, Direction]) -> Array:
        best = carry[1]
        return (best.products == 0) | ((best.cubic < target) & (best.products < max_products))

    u = _unit(start)
    unknown = Direction(u, jnp.zeros((), u.dtype), jnp.int32(0))
    return jax.lax.while_loop(unfinished, iterate, (u, unknown))[1]


def _unit(u: Array) -> Array:
    norm = jnp.linalg.norm(u)
    return u / jnp.where(norm > 0, norm, 1)
