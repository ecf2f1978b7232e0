"""Physics-informed tanh networks for the Poisson and Burgers equations."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

WIDTHS = {"small": (2, 9, 9, 1), "medium": (2, 28, 28, 1), "large": (2, 37, 37, 37, 1)}
"""127, 925 and 2,961 parameters."""
VISCOSITY = 0.1 / np.pi


class Network(NamedTuple):
    """`loss(params, *args)`, a start, and the relative error of the solution for `params`."""

    loss: Callable[..., Array]
    params: Any
    args: tuple[Array, ...]
    error: Callable[[Any], Array]


def _initial(widths: tuple[int, ...], rng: np.random.Generator) -> list[tuple[Array, Array]]:
    return [
        (jnp.asarray(rng.normal(size=(m, n)) * (2 / (m + n)) ** 0.5), jnp.zeros(n))
        for m, n in pairwise(widths)
    ]


def _output(params: Any, point: Array) -> Array:
    for weights, bias in params[:-1]:
        point = jnp.tanh(point @ weights + bias)
    return (point @ params[-1][0] + params[-1][1])[0]


def _outputs(params: Any, points: Array) -> Array:
    return jax.vmap(_output, (None, 0))(params, points)


def _relative_error(points: np.ndarray, truth: np.ndarray) -> Callable[[Any], Array]:
    return jax.jit(lambda p: jnp.linalg.norm(_outputs(p, points) - truth) / np.linalg.norm(truth))


def poisson_loss(params: Any, inside: Array, source: Array, edge: Array) -> Array:
    laplacian = jax.vmap(lambda p: jnp.trace(jax.hessian(_output, 1)(params, p)))(inside)
    return jnp.mean((laplacian + source) ** 2) + jnp.mean(_outputs(params, edge) ** 2)


def poisson(widths: tuple[int, ...], seed: int) -> Network:
    """-laplacian(u) = 2 pi^2 u on the unit square, solved by sin(pi x) sin(pi y)."""
    rng = np.random.default_rng(seed)
    params, inside, test = _initial(widths, rng), rng.random((256, 2)), rng.random((4096, 2))
    s, zero = np.linspace(0, 1, 16, endpoint=False), np.zeros(16)
    edge = np.hstack([[s, zero], [zero + 1, s], [1 - s, zero + 1], [zero, 1 - s]]).T
    source = 2 * np.pi**2 * np.sin(np.pi * inside).prod(axis=1)
    args = tuple(map(jnp.asarray, (inside, source, edge)))
    return Network(poisson_loss, params, args, _relative_error(test, np.sin(np.pi * test).prod(1)))


def burgers_loss(params: Any, inside: Array, edge: Array, values: Array) -> Array:
    def residual(point: Array) -> Array:
        u, (u_x, u_t) = jax.value_and_grad(_output, 1)(params, point)
        return u_t + u * u_x - VISCOSITY * jax.hessian(_output, 1)(params, point)[0, 0]

    mismatch = _outputs(params, edge) - values
    return jnp.mean(jax.vmap(residual)(inside) ** 2) + jnp.mean(mismatch**2)


def burgers(widths: tuple[int, ...], seed: int) -> Network:
    """u_t + u u_x = nu u_xx for |x| < 1 and t < 1, from -sin(pi x). Cole and Hopf solved it."""
    rng = np.random.default_rng(seed)
    params = _initial(widths, rng)
    inside, test = (rng.random((n, 2)) * [2, 1] - [1, 0] for n in (512, 4096))
    x, t = np.linspace(-1, 1, 48), np.linspace(0, 1, 16)
    edge = np.hstack([[x, 0 * x], [0 * t - 1, t], [0 * t + 1, t]]).T
    args = tuple(map(jnp.asarray, (inside, edge, -np.sin(np.pi * edge[:, 0]))))

    nodes, weights = np.polynomial.hermite.hermgauss(100)
    y = np.pi * (test[:, :1] - np.sqrt(4 * VISCOSITY * test[:, 1:]) * nodes)
    kernel = weights * np.exp(-np.cos(y) / (2 * np.pi * VISCOSITY))
    truth = -np.sum(np.sin(y) * kernel, axis=1) / kernel.sum(axis=1)
    return Network(burgers_loss, params, args, _relative_error(test, truth))
