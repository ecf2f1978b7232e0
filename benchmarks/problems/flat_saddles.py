"""Saddles that no third derivative shows. Each starts at zero."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ahom_jax.problems.saddles import Saddle


def _rotated(x: Array, fun: Callable[[Array], Array], basis: Array) -> Array:
    return fun(basis @ x)


def _polynomial(fun: Callable[[Array], Array], n: int, minimum: float, seed: int) -> Saddle:
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
    return Saddle(_rotated, jnp.zeros(n), (fun, jnp.asarray(basis)), minimum)


def _quartic(z: Array) -> Array:
    return jnp.sum(z[1:] ** 4) - z[0] ** 4 + z[0] ** 6


def _quintic(z: Array) -> Array:
    return z[0] ** 5 / 5 + z[0] ** 6 / 6 + jnp.sum(z[1:] ** 2)


def _product(z: Array) -> Array:
    return z[0] * z[1] * z[2] * z[3] + jnp.sum(z**6) / 6


def _peano(z: Array) -> Array:
    """Every line through 0 has a minimum there, but f falls along a parabola."""
    return (z[1] - z[0] ** 2) * (z[1] - 3 * z[0] ** 2) + z[0] ** 6


def _cp(factors: list[Array], target: Array) -> Array:
    letters = "ijklm"[: len(factors)]
    fit = jnp.einsum(",".join(f"{i}r" for i in letters) + f"->{letters}", *factors)
    return jnp.mean((fit - target) ** 2)


def _factorisation(order: int, seed: int) -> Saddle:
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(3, 2)) for _ in range(order)]
    letters = "ijklm"[:order]
    target = np.einsum(",".join(f"{i}r" for i in letters) + f"->{letters}", *factors)
    return Saddle(_cp, [jnp.zeros((3, 2))] * order, (jnp.asarray(target / target.std()),), 0.0)


def _mixture(p: Array, data: Array) -> Array:
    means, spread = p[:2], jnp.exp(p[2])
    logs = jax.scipy.stats.norm.logpdf(data[:, None], means[None, :], spread)
    return -jnp.mean(jax.nn.logsumexp(logs, axis=1) - jnp.log(2))


def _symmetric_mixture(seed: int) -> Saddle:
    """Two equal components on symmetric data of unit variance. The bottom has one on each half."""
    half = 1 + 0.2 * np.random.default_rng(seed).normal(size=50)
    half /= np.sqrt(np.mean(half**2))
    data = jnp.asarray(np.concatenate([half, -half]))
    fitted = jnp.array([half.mean(), -half.mean(), np.log(half.std())])
    return Saddle(_mixture, jnp.zeros(3), (data,), float(_mixture(fitted, data)))


def _identity(x: Array) -> Array:
    return x


def _forward(layers: Any, activation: Callable[[Array], Array], inputs: Array) -> Array:
    for layer in layers:
        outputs = inputs @ layer["w"] + layer.get("b", 0)
        inputs = activation(outputs)
    return outputs


def _regression(
    layers: Any, activation: Callable[[Array], Array], inputs: Array, targets: Array
) -> Array:
    return jnp.mean((_forward(layers, activation, inputs) - targets) ** 2)


def _zeros(widths: tuple[int, ...], biases: bool) -> list[dict[str, Array]]:
    return [
        {"w": jnp.zeros((m, n))} | ({"b": jnp.zeros(n)} if biases else {})
        for m, n in pairwise(widths)
    ]


def _network(activation: Callable[[Array], Array], depth: int, biases: bool, seed: int) -> Saddle:
    """The targets are linear in the inputs, which each kind of network can fit, with variance 1."""
    rng, width = np.random.default_rng(seed), 8 if activation is jax.nn.relu else 3
    inputs = rng.normal(size=(24, 2))
    targets = inputs @ rng.normal(size=(2, 1))
    args = activation, jnp.asarray(inputs), jnp.asarray(targets / targets.std())
    return Saddle(_regression, _zeros((2, *[width] * (depth - 1), 1), biases), args, 0.0)


def _classification(layers: Any, images: Array, labels: Array) -> Array:
    logits = _forward(layers, jnp.tanh, images)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def _digits(seed: int) -> Saddle:
    """Four layers and 10,898 parameters, on the first 500 images."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    args = jnp.asarray(images[:500] / 16), jnp.asarray(labels[:500])
    return Saddle(_classification, _zeros((64, 64, 56, 46, 10), biases=True), args, 0.0)


SADDLES: dict[str, Callable[[int], Saddle]] = {
    "x^4 - y^4 + y^6": partial(_polynomial, _quartic, 2, -4 / 27),
    "one bad axis in 50": partial(_polynomial, _quartic, 50, -4 / 27),
    "quintic": partial(_polynomial, _quintic, 5, -1 / 30),
    "product of four": partial(_polynomial, _product, 4, -1 / 3),
    "Peano": partial(_polynomial, _peano, 2, -4 / 27),
    "CP, order 4": partial(_factorisation, 4),
    "CP, order 5": partial(_factorisation, 5),
    "symmetric mixture": _symmetric_mixture,
    "linear, depth 4": partial(_network, _identity, 4, False),
    "linear, depth 8, biases": partial(_network, _identity, 8, True),
    "tanh, depth 5, biases": partial(_network, jnp.tanh, 5, True),
    "tanh, depth 8": partial(_network, jnp.tanh, 8, False),
    "ReLU, depth 4": partial(_network, jax.nn.relu, 4, False),
    "ReLU, depth 6, biases": partial(_network, jax.nn.relu, 6, True),
    "digits, depth 4, biases": _digits,
}


def reached_bottom(saddle: Saddle, value: float) -> bool:
    """Whether all but a thousandth of the fall from the saddle is done."""
    height = float(saddle.fun(saddle.x0, *saddle.args)) - saddle.minimum
    return value <= saddle.minimum + 1e-3 * height
