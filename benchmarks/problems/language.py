"""A transformer of a size for an accelerator, on the bytes of Python's standard library."""

import sysconfig
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from problems.task import Batch, Task, cross_entropy

_CONTEXT, _HEAD, _BATCH, _HELD_OUT = 256, 64, 32, 128
"""Bytes in a sequence, the width of a head, and the sequences in a batch and in the score."""


def _sequences() -> np.ndarray:
    """In random order. Each has one more byte than the context."""
    folder = Path(sysconfig.get_path("stdlib"))
    left_out = {"site-packages", "test", "tests", "encodings"}
    paths = [p for p in sorted(folder.rglob("*.py")) if not left_out & set(p.parts)]
    codes = np.frombuffer(b"".join(path.read_bytes() for path in paths), np.uint8)
    rows = codes[: len(codes) // (_CONTEXT + 1) * (_CONTEXT + 1)].reshape(-1, _CONTEXT + 1)
    return np.random.default_rng(0).permutation(rows)


def language_model(_: Path, *, width: int, depth: int, steps: int) -> Task:
    """GPT-2's blocks and first weights, without biases. It computes in bfloat16."""
    held_out, train = map(jnp.asarray, np.split(_sequences(), [_HELD_OUT]))

    def init(rng: np.random.Generator) -> Any:
        def weights(*shape: int) -> np.ndarray:
            return 0.02 * rng.standard_normal(shape, "f4")

        def block() -> dict[str, np.ndarray]:
            return {
                "gains": (np.ones(width), np.ones(width)),
                "qkv": weights(width, 3 * width),
                "out": weights(width, width) / (2 * depth) ** 0.5,
                "up": weights(width, 4 * width),
                "down": weights(4 * width, width) / (2 * depth) ** 0.5,
            }

        ends = {"bytes": weights(256, width), "places": weights(_CONTEXT, width)}
        return ends | {"blocks": [block() for _ in range(depth)], "head": weights(width, 256)}

    def normalised(x: Array) -> Array:
        return jax.nn.standardize(x.astype("float32")).astype(x.dtype)

    def loss(params: Any, batch: Batch) -> Array:
        p, batch = jax.tree.map(lambda leaf: leaf.astype("bfloat16"), params), batch.astype("int32")
        x = p["bytes"][batch[:, :-1]] + p["places"]
        for block in p["blocks"]:
            heads = (block["gains"][0] * normalised(x)) @ block["qkv"]
            heads = jnp.split(heads.reshape(*x.shape[:2], -1, _HEAD), 3, axis=2)
            x += (
                jax.nn.dot_product_attention(*heads, is_causal=True).reshape(x.shape) @ block["out"]
            )
            x += jax.nn.gelu((block["gains"][1] * normalised(x)) @ block["up"]) @ block["down"]
        return cross_entropy((normalised(x) @ p["head"]).astype("float32"), batch[:, 1:])

    def draw(key: Array, size: int, *_: Any) -> Batch:
        return train[jax.random.randint(key, (size,), 0, len(train))]

    return Task(init, loss, draw, partial(loss, batch=held_out), (_BATCH,), (steps,), rate=3e-4)
