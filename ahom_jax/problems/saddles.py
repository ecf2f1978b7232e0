"""Functions with degenerate saddles: zero gradient, no negative curvature, and a way down."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Saddle(NamedTuple):
    """`fun(x, *args)`, a start `x0`, and the function's lowest value."""

    fun: Callable[..., Array]
    x0: Any
    args: tuple[Any, ...]
    minimum: float


def monkey_saddle(x: Array) -> Array:
    """The paper's first toy. It has a degenerate saddle at 0 and no lower bound."""
    return x[0] ** 3 - 3 * x[0] * x[1] ** 2


def cubic_quartic(x: Array) -> Array:
    """The paper's second toy. It has degenerate saddles at (0, +-1) and no lower bound."""
    return x[0] ** 3 / 3 + x[1] ** 4 / 4 - x[1] ** 2 / 2


def hidden_saddle(
    n: int = 10, a: float = 1.0, b: float = 1.0, start: float = 0.0, seed: int = 0
) -> Saddle:
    """a t^3/3 + b t^4/4 along a random direction through a random point, in n variables.

    The other directions have curvatures from 1 to 10. The start is at t = `start` a/b: 0 is
    on the saddle, a positive value is uphill of it, and the bottom is at -1.
    """
    rng = np.random.default_rng(seed)
    direction, centre = rng.normal(size=(2, n))
    direction /= np.linalg.norm(direction)
    arrays = tuple(map(jnp.asarray, (direction, centre, rng.uniform(1, 10, n))))
    x0 = jnp.asarray(centre + start * a / b * direction)
    return Saddle(_hidden_saddle, x0, (float(a), float(b), *arrays), -(a**4) / (12 * b**3))


def _hidden_saddle(
    x: Array, a: Array, b: Array, direction: Array, centre: Array, curvatures: Array
) -> Array:
    t = direction @ (x - centre)
    rest = x - centre - t * direction
    return a * t**3 / 3 + b * t**4 / 4 + jnp.sum(curvatures * rest**2) / 2


def linear_network(
    widths: tuple[int, int, int, int] = (4, 3, 3, 2), samples: int = 20, seed: int = 0
) -> Saddle:
    """Mean squared error of a three-layer linear network on realisable targets, from zero."""
    rng = np.random.default_rng(seed)
    shapes = list(pairwise(widths))
    inputs = rng.normal(size=(samples, widths[0]))
    targets = np.linalg.multi_dot([inputs, *(rng.normal(size=s) / s[0] ** 0.5 for s in shapes)])
    x0 = [jnp.zeros(shape) for shape in shapes]
    return Saddle(_linear_network, x0, (jnp.asarray(inputs), jnp.asarray(targets)), 0.0)


def _linear_network(layers: list[Array], inputs: Array, targets: Array) -> Array:
    first, second, third = layers
    return jnp.mean((inputs @ first @ second @ third - targets) ** 2)


def cp_factorisation(
    shape: tuple[int, int, int] = (4, 5, 6), rank: int = 2, seed: int = 0
) -> Saddle:
    """Mean squared error of a CP factorisation of a tensor that has this rank, from zero."""
    rng = np.random.default_rng(seed)
    target = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, rank)) for n in shape))
    x0 = [jnp.zeros((n, rank)) for n in shape]
    return Saddle(_cp_factorisation, x0, (jnp.asarray(target),), 0.0)


def _cp_factorisation(factors: list[Array], target: Array) -> Array:
    return jnp.mean((jnp.einsum("ir,jr,kr->ijk", *factors) - target) ** 2)
