"""A tanh network of about 10^4 parameters, on all of scikit-learn's digits at once."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

WIDTHS = 64, 80, 56, 10


def loss(layers: list[dict[str, jax.Array]], images: jax.Array, labels: jax.Array) -> jax.Array:
    """Cross-entropy, with a small L2 penalty where the layers have biases."""
    hidden = images
    for layer in layers:
        logits = hidden @ layer["w"] + layer.get("b", 0)
        hidden = jnp.tanh(logits)
    entropy = optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
    return entropy + (5e-5 * optax.tree.norm(layers, squared=True) if "b" in layers[0] else 0)


def initial(start: str, seed: int) -> list[dict[str, jax.Array]]:
    rng = np.random.default_rng(seed)
    shapes = [WIDTHS[i : i + 2] for i in range(3)]
    if start == "zero":
        return [{"w": jnp.zeros(shape)} for shape in shapes]
    return [
        {"w": jnp.asarray(rng.normal(size=shape) / shape[0] ** 0.5), "b": jnp.zeros(shape[1])}
        for shape in shapes
    ]
