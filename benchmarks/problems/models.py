"""Ten small models on real data, for minibatch training in float32."""

from functools import partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets

from ahom_jax.cli.libsvm import read_libsvm
from problems.task import Batch, Task, cross_entropy, layer, layers, mlp, supervised

CONTEXT = 16


def text() -> tuple[np.ndarray, np.ndarray]:
    """Pieces of Python's reference manual, and the same one character later."""
    manual = " ".join(" ".join(dict.fromkeys(topics.values())).lower().split())
    codes = np.frombuffer(manual.encode("ascii", "ignore"), np.uint8).clip(32, 127) - 32
    rows = codes[: len(codes) // (CONTEXT + 1) * (CONTEXT + 1)].reshape(-1, CONTEXT + 1)
    return rows[:, :-1], rows[:, 1:]


def _pixels(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each pixel of a photograph, and its colour."""
    image = datasets.load_sample_image(name) / 255
    return np.indices(image.shape[:2]).reshape(2, -1).T, image.reshape(-1, 3)


def patches(name: str) -> np.ndarray:
    image = datasets.load_sample_image(name) / 255 - 0.5
    return np.lib.stride_tricks.sliding_window_view(image, (5, 5, 3))[::3, ::3].reshape(-1, 75)


def classifier(_: Path, width: int = 128) -> Task:
    """A ReLU network on handwritten digits."""
    images, labels = datasets.load_digits(return_X_y=True)

    def loss(p: Any, batch: Batch) -> Array:
        return cross_entropy(mlp(p, batch[0], jax.nn.relu), batch[1])

    return supervised(partial(layers, (64, width, width, 10)), loss, images / 16, labels)


def autoencoder(_: Path, width: int = 64) -> Task:
    """A tanh network with a code of 16, on colour patches of a photograph."""

    def loss(p: Any, batch: Batch) -> Array:
        return jnp.mean((mlp(p, batch[0], jnp.tanh) - batch[0]) ** 2)

    return supervised(partial(layers, (75, width, 16, width, 75)), loss, patches("china.jpg"))


def logistic(folder: Path) -> Task:
    """The paper's nonconvex loss on the phishing set, divided by the rows."""
    features, labels = read_libsvm(folder / "phishing")

    def loss(w: Array, batch: Batch) -> Array:
        errors = jax.nn.sigmoid(batch[0] @ w) - batch[1]
        return (jnp.mean(errors**2) + 1e-5 / len(labels) * w @ w) / 2

    zeros = np.zeros(features.shape[1])
    return supervised(lambda _: zeros, loss, features.toarray(), labels, rate=0.1)


def _convolved(images: Array, kernel: Array) -> Array:
    """A 3 x 3 convolution as one product. Inside a loop, XLA's own is ten times slower on a CPU."""
    side = images.shape[1] - 2
    shifts = [images[:, i : i + side, j : j + side] for i in range(3) for j in range(3)]
    return jnp.concatenate(shifts, axis=3) @ kernel.reshape(-1, kernel.shape[-1])


def convolutional(_: Path) -> Task:
    """Two convolutions and a dense layer, on the digits."""
    images, labels = datasets.load_digits(return_X_y=True)

    def init(rng: np.random.Generator) -> Any:
        return [layer(rng, 3, 3, 1, 8), layer(rng, 3, 3, 8, 16), layer(rng, 256, 10)]

    def loss(p: Any, batch: Batch) -> Array:
        x = batch[0].reshape(-1, 8, 8, 1)
        for kernel in p[:2]:
            x = jax.nn.relu(_convolved(x, kernel["w"]) + kernel["b"])
        return cross_entropy(mlp(p[2:], x.reshape(len(x), -1)), batch[1])

    return supervised(init, loss, images / 16, labels)


def regression(_: Path, width: int = 64) -> Task:
    """A GELU network from a pixel's position to its colour in a photograph."""
    where, colours = _pixels("flower.jpg")

    def loss(p: Any, batch: Batch) -> Array:
        return jnp.mean((mlp(p, batch[0]) - batch[1]) ** 2)

    widths = 2, width, width, width, 3
    return supervised(partial(layers, widths), loss, where / 160 - [4 / 3, 2], colours)


def transformer(_: Path, width: int = 32) -> Task:
    """One block that predicts the next character."""

    def init(rng: np.random.Generator) -> Any:
        return {
            "tokens": rng.normal(size=(96, width)) / width**0.5,
            "places": rng.normal(size=(CONTEXT, width)) / width**0.5,
            "qkv": layers((width, 3 * width), rng),
            "mix": layers((width, width), rng),
            "mlp": layers((width, 2 * width, width), rng),
            "head": layers((width, 96), rng),
        }

    def loss(p: Any, batch: Batch) -> Array:
        norm, x = jax.nn.standardize, p["tokens"][batch[0]] + p["places"]
        heads = jnp.split(mlp(p["qkv"], norm(x)).reshape(*x.shape[:2], 6, -1), 3, axis=2)
        x += mlp(p["mix"], jax.nn.dot_product_attention(*heads, is_causal=True).reshape(x.shape))
        x += mlp(p["mlp"], norm(x))
        return cross_entropy(mlp(p["head"], norm(x)), batch[1])

    return supervised(init, loss, *text(), batches=(8, 32))


def recurrent(_: Path) -> Task:
    """A gated recurrent network that predicts the next character."""

    def init(rng: np.random.Generator) -> Any:
        return rng.normal(size=(96, 16)), layers((48, 64), rng), layers((32, 96), rng)

    def loss(p: Any, batch: Batch) -> Array:
        def step(state: Array, token: Array) -> tuple[Array, Array]:
            gate, new = jnp.split(mlp(p[1], jnp.hstack([state, token])), 2, axis=1)
            return (state + jax.nn.sigmoid(gate) * (jnp.tanh(new) - state),) * 2

        states = jax.lax.scan(step, jnp.zeros((len(batch[0]), 32), "float32"), p[0][batch[0].T])[1]
        return cross_entropy(mlp(p[2], states), batch[1].T)

    return supervised(init, loss, *text(), batches=(8, 32), rate=1e-2)


def factorisation(_: Path) -> Task:
    """Embeddings of a photograph's rows and columns, whose products give its colours."""

    def init(rng: np.random.Generator) -> Any:
        return *(0.3 * rng.normal(size=(n, 8)) for n in (427, 640)), layers((8, 3), rng)

    def loss(p: Any, batch: Batch) -> Array:
        rows, columns = batch[0].T
        return jnp.mean((mlp(p[2], p[0][rows] * p[1][columns]) - batch[1]) ** 2)

    return supervised(init, loss, *_pixels("china.jpg"), rate=3e-2)


def denoiser(_: Path) -> Task:
    """Two residual SiLU blocks with layer normalisation, on noisy patches of a photograph."""
    clean = patches("flower.jpg")
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)

    def loss(p: Any, batch: Batch) -> Array:
        x = batch[0]
        for block in p:
            x += mlp(block, jax.nn.standardize(x), jax.nn.silu) / 10
        return jnp.mean((x - batch[1]) ** 2)

    return supervised(lambda rng: [layers((75, 48, 75), rng) for _ in range(2)], loss, noisy, clean)


def density(_: Path) -> Task:
    """A mixture density network for a pixel's colour, in levels of 255, given its position."""
    where, colours = _pixels("china.jpg")

    def loss(p: Any, batch: Batch) -> Array:
        out = mlp(p, batch[0], jax.nn.relu).reshape(-1, 4, 5)
        logs = jax.scipy.stats.norm.logpdf(batch[1][:, None], out[..., 2:], jnp.exp(out[..., 1:2]))
        weighted = logs.sum(axis=2) + jax.nn.log_softmax(out[..., 0])
        return 3 * float(np.log(255)) - jnp.mean(jax.nn.logsumexp(weighted, axis=1))

    return supervised(partial(layers, (2, 48, 48, 20)), loss, where / 160 - [4 / 3, 2], colours)
