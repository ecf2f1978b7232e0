"""ATN, the paper's Algorithm 4: a direction along which the third derivative is large."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ahom_jax.core.control import loop, select


class Direction(NamedTuple):
    """Unit coordinates u with `cubic` = T(u, u, u) >= 0, or NaN."""

    u: Array
    cubic: Array
    products: Array


Contraction = Callable[[Array], tuple[Array, Array]]
"""From coordinates u to those of the nearest allowed direction, and of T(u, u, .) there."""


def atn(
    contract: Contraction,
    start: Array,
    *,
    target: ArrayLike,
    max_products: ArrayLike,
    signed: bool = False,
) -> Direction:
    """The best iterate from `start`, stopping as soon as T(u, u, u) >= `target`.

    The paper redraws u until it passes, which need not end. We keep the first draw and improve
    it by power iteration, u <- T(u, u, .). Adding half of the old u damps the cycles that plain
    power iteration has on tensors like xyz. If `signed`, -u is not allowed just because u is.
    """

    def iterate(carry: tuple[Array, Direction]) -> tuple[Array, Direction]:
        u, image = contract(carry[0])
        best, cubic = carry[1], jnp.sum(image * u)
        u = u if signed else jnp.where(cubic < 0, -u, u)
        cubic = jnp.maximum(cubic, 0) if signed else jnp.abs(cubic)
        better = (best.products == 0) | (cubic > best.cubic)
        best = select(better, Direction(u, cubic, best.products), best)
        return _unit(_unit(image) + u / 2), best._replace(products=best.products + 1)

    def unfinished(carry: tuple[Array, Direction]) -> Array:
        best = carry[1]
        return (best.products == 0) | ((best.cubic < target) & (best.products < max_products))

    u = _unit(start)
    return loop(unfinished, iterate, (u, Direction(u, jnp.zeros((), u.dtype), jnp.int32(0))))[1]


@jax.jit
def _unit(u: Array) -> Array:
    size = jnp.max(jnp.abs(u))
    u = u / jnp.where(size > 0, size, 1)
    return u / jnp.maximum(jnp.linalg.norm(u), 1)
