"""A noisy linear regression, and a loop that trains it, for the tests of `minibatch`."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ahom_jax import minibatch

NOISE = 0.01
"""The variance of the targets about a linear model, and so the least expected loss."""
PLAIN = minibatch()


def batches(count, size=32):
    rng = np.random.default_rng(0)
    mixing, truth = np.eye(6) + 0.3 * rng.normal(size=(6, 6)), rng.normal(size=(6, 3))
    x = rng.normal(size=(count, size, 6)) @ mixing
    return np.float32(x), np.float32(x @ truth + 1 + NOISE**0.5 * rng.normal(size=(count, size, 3)))


def start(dtype="float32"):
    return {"w": jnp.full((6, 3), 0.1, dtype), "b": jnp.zeros(3, dtype)}


def loss(params, batch, weight=1.0):
    return weight * jnp.mean((batch[0] @ params["w"] + params["b"] - batch[1]) ** 2)


def step(optimizer, carry, extra, fun=loss):
    params, state = carry
    updates, state = optimizer.update(jax.grad(fun)(params, **extra), state, params)
    return optax.apply_updates(params, updates), state


@cache
def scanned(optimizer, fun=loss):
    """From a carry and the keywords of each step, to the last carry and each step's parameters."""

    def advance(carry, extra):
        carry = step(optimizer, carry, extra, fun)
        return carry, carry[0]

    return jax.jit(partial(jax.lax.scan, advance))


def train(optimizer=PLAIN, steps=600, params=None, weights=1.0, fun=loss, data=None):
    params = start() if params is None else params
    extras = {"batch": data or batches(steps), "weight": np.float32(weights * np.ones(steps))}
    return scanned(optimizer, fun)((params, optimizer.init(params)), extras)[0]


def is_fitted(params):
    return loss(params, batches(100)) < 1.25 * NOISE
