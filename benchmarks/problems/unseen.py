"""Four larger models that chose none of the constants of `minibatch`."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets

from problems.models import CONTEXT, patches, text
from problems.task import Batch, Task, cross_entropy, layers, mlp, supervised

_SIZES = {"batches": (64,), "steps": (300, 1000)}


def stacked_transformer(_: Path) -> Task:
    """Three blocks that predict the next character. They are stacked for `scan`, and the kernels of
    their attention have an axis for the heads, as in Flax."""
    depth, width, heads = 3, 64, 4

    def init(rng: np.random.Generator) -> Any:
        def stacked(inputs: int, *shape: int) -> np.ndarray:
            return rng.normal(size=(depth, *shape)) / inputs**0.5

        blocks = {name: stacked(width, width, heads, width // heads) for name in "qkv"}
        blocks["out"] = stacked(2 * depth * width, heads, width // heads, width)
        blocks["up"] = stacked(width, width, 2 * width)
        blocks["down"] = stacked(4 * depth * width, 2 * width, width)
        tokens, places = (0.3 * rng.normal(size=(rows, width)) for rows in (96, CONTEXT))
        return tokens, places, blocks, layers((width, 96), rng)

    def block(x: Array, p: Any) -> tuple[Array, None]:
        parts = (jnp.einsum("btd,dhe->bthe", jax.nn.standardize(x), p[name]) for name in "qkv")
        mixed = jax.nn.dot_product_attention(*parts, is_causal=True)
        x += jnp.einsum("bthe,hed->btd", mixed, p["out"])
        return x + jax.nn.gelu(jax.nn.standardize(x) @ p["up"]) @ p["down"], None

    def loss(p: Any, batch: Batch) -> Array:
        x = jax.lax.scan(block, p[0][batch[0]] + p[1], p[2])[0]
        return cross_entropy(mlp(p[3], jax.nn.standardize(x)), batch[1])

    return supervised(init, loss, *text(), **_SIZES | {"batches": (8,)})


def recommender(_: Path) -> Task:
    """Two tables and a small network, on simulated ratings of 2,000 items by 4,000 users."""
    rng, counts = np.random.default_rng(0), (4000, 2000)
    shares = [1 / (np.arange(count) + 10) for count in counts]
    pairs = np.stack([rng.choice(len(s), 200_000, p=s / s.sum()) for s in shares], axis=1)
    user, item = (rng.normal(size=(n, 4))[i] for n, i in zip(counts, pairs.T, strict=True))
    ratings = np.tanh(np.sum(user * item, axis=1) / 2) + (user[:, 0] + item[:, 1]) / 2
    ratings += 0.3 * rng.normal(size=len(ratings))

    def init(rng: np.random.Generator) -> Any:
        return *(0.1 * rng.normal(size=(n, 16)) for n in counts), layers((48, 64, 1), rng)

    def loss(p: Any, batch: Batch) -> Array:
        user, item = p[0][batch[0][:, 0]], p[1][batch[0][:, 1]]
        return jnp.mean((mlp(p[2], jnp.hstack([user, item, user * item]))[:, 0] - batch[1]) ** 2)

    return supervised(init, loss, pairs, ratings, **_SIZES | {"batches": (256,)}, rate=1e-2)


def diffusion(_: Path) -> Task:
    """A residual network that finds the noise in patches of a photograph, at any level of it."""
    clean, rng = 4 * np.tile(patches("china.jpg"), (3, 1)), np.random.default_rng(0)
    angle, noise = rng.uniform(0.02, 1.5, (len(clean), 1)), rng.normal(size=clean.shape)
    level = np.hstack([wave(angle * 2.0 ** np.arange(6)) for wave in (np.sin, np.cos)])
    inputs = np.hstack([np.cos(angle) * clean + np.sin(angle) * noise, level])

    def init(rng: np.random.Generator) -> Any:
        blocks = [layers((128, 192, 128), rng) for _ in range(2)]
        return layers((inputs.shape[1], 128), rng), blocks, layers((128, 75), rng)

    def loss(p: Any, batch: Batch) -> Array:
        x = mlp(p[0], batch[0])
        for block in p[1]:
            x += mlp(block, jax.nn.standardize(x), jax.nn.silu)
        return jnp.mean((mlp(p[2], x) - batch[1]) ** 2)

    return supervised(init, loss, inputs, noise, **_SIZES)


def mixer(_: Path) -> Task:
    """An MLP-Mixer that adds two noisy handwritten digits, modulo 10."""
    (images, digits), rng = datasets.load_digits(return_X_y=True), np.random.default_rng(0)
    pairs = rng.integers(len(digits), size=(40_000, 2))
    rows = images[pairs].reshape(-1, 8, 16) / 16 + 0.2 * rng.normal(size=(len(pairs), 8, 16))

    def init(rng: np.random.Generator) -> Any:
        blocks = [(layers((8, 32, 8), rng), layers((96, 288, 96), rng)) for _ in range(2)]
        return layers((16, 96), rng), blocks, layers((96, 10), rng)

    def loss(p: Any, batch: Batch) -> Array:
        x = mlp(p[0], batch[0])
        for across, within in p[1]:
            x += mlp(across, jax.nn.standardize(x).mT, jax.nn.relu).mT
            x += mlp(within, jax.nn.standardize(x), jax.nn.relu)
        return cross_entropy(mlp(p[2], jax.nn.standardize(x.mean(axis=1))), batch[1])

    labels = digits[pairs].sum(axis=1) % 10
    return supervised(init, loss, rows, labels, **_SIZES | {"batches": (32,)})
