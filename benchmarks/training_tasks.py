"""Ten small models on real data, for minibatch training in float32."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn import datasets

from ahom_jax.cli.libsvm import read_libsvm

Batch = tuple[Array, Array]
_CONTEXT = 16
_MOST_HELD_OUT = 4000


class Task(NamedTuple):
    """`init(rng)` draws the parameters of `loss(params, batch)`.

    `batches` are a small and a large size, and `rates` the five that suit Adam.
    """

    init: Callable[[np.random.Generator], Any]
    loss: Callable[[Any, Batch], Array]
    train: Batch
    held_out: Batch
    batches: tuple[int, int] = 32, 128
    rates: tuple[float, ...] = 3e-4, 1e-3, 3e-3, 1e-2, 3e-2

    def start(self, seed: int) -> Any:
        return jax.tree.map(
            partial(jnp.asarray, dtype=np.float32), self.init(np.random.default_rng(seed))
        )


def _split(*arrays: np.ndarray) -> tuple[Any, Any]:
    """A quarter of the rows is held out."""
    rows = len(arrays[0])
    order = np.random.default_rng(0).permutation(rows)
    held = order[-(rows // 4) :]
    parts = order[: -(rows // 4)], held[:: -(-len(held) // _MOST_HELD_OUT)]
    narrow = [a.astype(np.float32 if a.dtype.kind == "f" else np.int32) for a in arrays]
    train, held_out = (tuple(jnp.asarray(a[part]) for a in narrow) for part in parts)
    return train, held_out


def _text() -> tuple[Any, Any]:
    """Pieces of Python's reference manual, and the same one character later."""
    text = " ".join(" ".join(dict.fromkeys(topics.values())).lower().split())
    codes = np.frombuffer(text.encode("ascii", "ignore"), np.uint8).clip(32, 127) - 32
    rows = codes[: len(codes) // (_CONTEXT + 1) * (_CONTEXT + 1)].reshape(-1, _CONTEXT + 1)
    return _split(rows[:, :-1], rows[:, 1:])


def _pixels(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each pixel of a photograph, and its colour."""
    image = datasets.load_sample_image(name) / 255
    return np.indices(image.shape[:2]).reshape(2, -1).T, image.reshape(-1, 3)


def _patches(name: str) -> np.ndarray:
    image = datasets.load_sample_image(name) / 255 - 0.5
    return np.lib.stride_tricks.sliding_window_view(image, (5, 5, 3))[::3, ::3].reshape(-1, 75)


def _layer(rng: np.random.Generator, *shape: int) -> dict[str, np.ndarray]:
    return {"w": rng.normal(size=shape) / np.prod(shape[:-1]) ** 0.5, "b": np.zeros(shape[-1])}


def _layers(widths: tuple[int, ...], rng: np.random.Generator) -> list[Any]:
    return [_layer(rng, *pair) for pair in pairwise(widths)]


def _mlp(layers: list[Any], x: Array, activation: Any = jax.nn.gelu) -> Array:
    for layer in layers[:-1]:
        x = activation(x @ layer["w"] + layer["b"])
    return x @ layers[-1]["w"] + layers[-1]["b"]


def _entropy(logits: Array, labels: Array) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def classifier(_: Path, width: int = 128) -> Task:
    """A ReLU network on handwritten digits."""
    images, labels = datasets.load_digits(return_X_y=True)

    def loss(p: Any, batch: Batch) -> Array:
        return _entropy(_mlp(p, batch[0], jax.nn.relu), batch[1])

    return Task(partial(_layers, (64, width, width, 10)), loss, *_split(images / 16, labels))


def autoencoder(_: Path, width: int = 64) -> Task:
    """A tanh network with a code of 16, on colour patches of a photograph."""

    def loss(p: Any, batch: Batch) -> Array:
        return jnp.mean((_mlp(p, batch[0], jnp.tanh) - batch[0]) ** 2)

    return Task(partial(_layers, (75, width, 16, width, 75)), loss, *_split(_patches("china.jpg")))


def logistic(folder: Path) -> Task:
    """The paper's nonconvex loss on the phishing set, divided by the rows."""
    features, labels = read_libsvm(folder / "phishing")

    def loss(w: Array, batch: Batch) -> Array:
        errors = jax.nn.sigmoid(batch[0] @ w) - batch[1]
        return (jnp.mean(errors**2) + 1e-5 / len(labels) * w @ w) / 2

    data, rates = _split(features.toarray(), labels), (1e-2, 3e-2, 0.1, 0.3, 1.0)
    return Task(lambda _: np.zeros(features.shape[1]), loss, *data, rates=rates)


def convolutional(_: Path) -> Task:
    """Two convolutions and a dense layer, on the digits."""
    images, labels = datasets.load_digits(return_X_y=True)

    def init(rng: np.random.Generator) -> Any:
        return [_layer(rng, 3, 3, 1, 8), _layer(rng, 3, 3, 8, 16), _layer(rng, 256, 10)]

    def loss(p: Any, batch: Batch) -> Array:
        x, layout = batch[0].reshape(-1, 8, 8, 1), ("NHWC", "HWIO", "NHWC")
        for layer in p[:2]:
            x = jax.lax.conv_general_dilated(x, layer["w"], (1, 1), "VALID", None, None, layout)
            x = jax.nn.relu(x + layer["b"])
        return _entropy(_mlp(p[2:], x.reshape(len(x), -1)), batch[1])

    return Task(init, loss, *_split(images / 16, labels))


def regression(_: Path, width: int = 64) -> Task:
    """A GELU network from a pixel's position to its colour in a photograph."""
    where, colours = _pixels("flower.jpg")

    def loss(p: Any, batch: Batch) -> Array:
        return jnp.mean((_mlp(p, batch[0]) - batch[1]) ** 2)

    widths = 2, width, width, width, 3
    return Task(partial(_layers, widths), loss, *_split(where / 160 - [4 / 3, 2], colours))


def transformer(_: Path, width: int = 32) -> Task:
    """One block that predicts the next character."""

    def init(rng: np.random.Generator) -> Any:
        return {
            "tokens": rng.normal(size=(96, width)) / width**0.5,
            "places": rng.normal(size=(_CONTEXT, width)) / width**0.5,
            "qkv": _layers((width, 3 * width), rng),
            "mix": _layers((width, width), rng),
            "mlp": _layers((width, 2 * width, width), rng),
            "head": _layers((width, 96), rng),
        }

    def loss(p: Any, batch: Batch) -> Array:
        norm, x = jax.nn.standardize, p["tokens"][batch[0]] + p["places"]
        heads = jnp.split(_mlp(p["qkv"], norm(x)).reshape(*x.shape[:2], 6, -1), 3, axis=2)
        x += _mlp(p["mix"], jax.nn.dot_product_attention(*heads, is_causal=True).reshape(x.shape))
        x += _mlp(p["mlp"], norm(x))
        return _entropy(_mlp(p["head"], norm(x)), batch[1])

    return Task(init, loss, *_text(), batches=(8, 32))


def recurrent(_: Path) -> Task:
    """A gated recurrent network that predicts the next character."""

    def init(rng: np.random.Generator) -> Any:
        return rng.normal(size=(96, 16)), _layers((48, 64), rng), _layers((32, 96), rng)

    def loss(p: Any, batch: Batch) -> Array:
        def step(state: Array, token: Array) -> tuple[Array, Array]:
            gate, new = jnp.split(_mlp(p[1], jnp.hstack([state, token])), 2, axis=1)
            return (state + jax.nn.sigmoid(gate) * (jnp.tanh(new) - state),) * 2

        states = jax.lax.scan(step, jnp.zeros((len(batch[0]), 32), "float32"), p[0][batch[0].T])[1]
        return _entropy(_mlp(p[2], states), batch[1].T)

    return Task(init, loss, *_text(), (8, 32), (1e-3, 3e-3, 1e-2, 3e-2, 0.1))


def factorisation(_: Path) -> Task:
    """Embeddings of a photograph's rows and columns, whose products give its colours."""

    def init(rng: np.random.Generator) -> Any:
        return *(0.3 * rng.normal(size=(n, 8)) for n in (427, 640)), _layers((8, 3), rng)

    def loss(p: Any, batch: Batch) -> Array:
        rows, columns = batch[0].T
        return jnp.mean((_mlp(p[2], p[0][rows] * p[1][columns]) - batch[1]) ** 2)

    return Task(init, loss, *_split(*_pixels("china.jpg")), rates=(1e-3, 3e-3, 1e-2, 3e-2, 0.1))


def denoiser(_: Path) -> Task:
    """Two residual SiLU blocks with layer normalisation, on noisy patches of a photograph."""
    clean = _patches("flower.jpg")
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)

    def loss(p: Any, batch: Batch) -> Array:
        x = batch[0]
        for block in p:
            x += _mlp(block, jax.nn.standardize(x), jax.nn.silu) / 10
        return jnp.mean((x - batch[1]) ** 2)

    return Task(
        lambda rng: [_layers((75, 48, 75), rng) for _ in range(2)], loss, *_split(noisy, clean)
    )


def density(_: Path) -> Task:
    """A mixture density network for a pixel's colour, in levels of 255, given its position."""
    where, colours = _pixels("china.jpg")

    def loss(p: Any, batch: Batch) -> Array:
        out = _mlp(p, batch[0], jax.nn.relu).reshape(-1, 4, 5)
        logs = jax.scipy.stats.norm.logpdf(batch[1][:, None], out[..., 2:], jnp.exp(out[..., 1:2]))
        weighted = logs.sum(axis=2) + jax.nn.log_softmax(out[..., 0])
        return 3 * float(np.log(255)) - jnp.mean(jax.nn.logsumexp(weighted, axis=1))

    return Task(partial(_layers, (2, 48, 48, 20)), loss, *_split(where / 160 - [4 / 3, 2], colours))


TUNED = {t.__name__: t for t in (classifier, autoencoder, logistic, regression, transformer)}
"""The constants of `minibatch` were chosen on these."""
HELD_BACK = {t.__name__: t for t in (convolutional, recurrent, factorisation, denoiser, density)}
