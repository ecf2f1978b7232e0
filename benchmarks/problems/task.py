"""What a training task is, and the small networks that the tasks share. All are float32."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

Batch = Any
Loss = Callable[[Any, Batch], Array]
_MOST_HELD_OUT = 4000


class Task(NamedTuple):
    """Parameters to train, and how to judge them.

    Attributes:
        init: Draws the parameters from a NumPy generator.
        loss: `loss(params, batch)`. In a game, both it and the parameters are tuples, with an
            entry for each player, and each player has an optimiser.
        draw: `draw(key, size, params, step)` is a batch.
        score: The held-out loss of the parameters. It is positive, and lower is better.
        batches: The batch sizes to train with.
        steps: The lengths of run to report.
        rate: Where the search for Adam's best rate begins.
    """

    init: Callable[[np.random.Generator], Any]
    loss: Loss | tuple[Loss, ...]
    draw: Callable[[Array, int, Any, Array], Batch]
    score: Callable[[Any], Array]
    batches: tuple[int, ...] = 32, 128
    steps: tuple[int, ...] = 300, 1500
    rate: float = 3e-3

    def start(self, seed: int) -> Any:
        return jax.tree.map(_narrow, self.init(np.random.default_rng(seed)))


def supervised(init: Callable[..., Any], loss: Loss, *arrays: np.ndarray, **rest: Any) -> Task:
    """A task on the rows of `arrays`, of which a quarter is held out."""
    rows = len(arrays[0])
    order = np.random.default_rng(0).permutation(rows)
    kept, held = order[: -(rows // 4)], order[-(rows // 4) :]
    held = held[:: -(-len(held) // _MOST_HELD_OUT)]
    train, held_out = ([_narrow(a[part]) for a in arrays] for part in (kept, held))
    return Task(init, loss, partial(draw_rows, train), partial(loss, batch=held_out), **rest)


def draw_rows(arrays: list[Array], key: Array, size: int, *_: Any) -> Batch:
    rows = jax.random.randint(key, (size,), 0, len(arrays[0]))
    return [array[rows] for array in arrays]


def _narrow(array: Any) -> Array:
    narrower = {"float64": "float32", "int64": "int32", "uint8": "int32"}
    return jnp.asarray(array, narrower.get(array.dtype.name))


def layer(rng: np.random.Generator, *shape: int) -> dict[str, np.ndarray]:
    return {"w": rng.normal(size=shape) / np.prod(shape[:-1]) ** 0.5, "b": np.zeros(shape[-1])}


def layers(widths: tuple[int, ...], rng: np.random.Generator) -> list[Any]:
    return [layer(rng, *pair) for pair in pairwise(widths)]


def mlp(params: list[Any], x: Array, activation: Any = jax.nn.gelu, dot: Any = jnp.matmul) -> Array:
    for hidden in params[:-1]:
        x = activation(dot(x, hidden["w"]) + hidden["b"])
    return dot(x, params[-1]["w"]) + params[-1]["b"]


def cross_entropy(logits: Array, labels: Array) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
