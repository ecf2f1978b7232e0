"""Training scripts whose loss is noisy, moves, or is not what the gradient differentiates."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from sklearn import datasets

from problems.task import Batch, Task, cross_entropy, layers, mlp, supervised

_DIGITS_NETWORK = partial(layers, (64, 64, 10))


def _on_digits(init: Callable[..., Any], logits: Callable[[Any, Array], Array]) -> Task:
    images, labels = datasets.load_digits(return_X_y=True)

    def loss(p: Any, batch: Batch) -> Array:
        return cross_entropy(logits(p, batch[0]).astype("float32"), batch[1])

    return supervised(init, loss, images / 16, labels, batches=(32,), steps=(300,), rate=1e-2)


def _linen_in_bfloat16(param_dtype: str) -> Task:
    dense = partial(nn.Dense, dtype=jnp.bfloat16, param_dtype=jnp.dtype(param_dtype))
    network = nn.Sequential([dense(64), nn.gelu, dense(10)])

    def init(rng: np.random.Generator) -> Any:
        return network.init(jax.random.key(rng.integers(2**31)), jnp.zeros(64))

    return _on_digits(init, network.apply)


def mixed_precision(_: Path) -> Task:
    """Linen layers that compute in bfloat16."""
    return _linen_in_bfloat16("float32")


def bfloat16_parameters(_: Path) -> Task:
    """The same, with the parameters stored in bfloat16 too."""
    return _linen_in_bfloat16("bfloat16")


def _with_rounded_products(bits: int) -> Task:
    rounded = partial(jax.lax.reduce_precision, exponent_bits=8, mantissa_bits=bits)
    return _on_digits(_DIGITS_NETWORK, partial(mlp, dot=lambda x, w: rounded(x) @ rounded(w)))


def gpu_products(_: Path) -> Task:
    """The inputs of each product keep 10 bits, as in TF32."""
    return _with_rounded_products(10)


def tpu_products(_: Path) -> Task:
    """The inputs of each product keep 7 bits, as in bfloat16."""
    return _with_rounded_products(7)


def straight_through(_: Path) -> Task:
    """Weights are rounded to 4 bits, and the gradient ignores the rounding."""

    def dot(x: Array, w: Array) -> Array:
        spacing = jnp.max(abs(w)) / 7
        return x @ (w + stop_gradient(jnp.round(w / spacing) * spacing - w))

    return _on_digits(_DIGITS_NETWORK, partial(mlp, dot=dot))


def single_examples(_: Path) -> Task:
    """A batch is one digit. Most gradients are soon all but zero, and a few carry the training."""
    task = _on_digits(_DIGITS_NETWORK, partial(mlp, activation=jax.nn.relu))
    return task._replace(batches=(1,), steps=(8000,), rate=3e-3)


def _log_probability(logits: Array, actions: Array) -> Array:
    return jnp.take_along_axis(jax.nn.log_softmax(logits), actions[..., None], -1)[..., 0]


def constant_value(_: Path) -> Task:
    """A policy is rewarded for naming a digit. Its surrogate loss is zero at the parameters that
    the gradient is taken at, and everywhere else. The score is its chance of a wrong answer."""
    images, labels = datasets.load_digits(return_X_y=True)

    def error_rate(p: Any, batch: Batch) -> Array:
        return 1 - jnp.mean(jnp.exp(_log_probability(mlp(p, batch[0]), batch[1])))

    task = supervised(_DIGITS_NETWORK, error_rate, images / 16, labels)

    def draw(key: Array, size: int, p: Any, step: Array) -> Batch:
        for_rows, for_actions = jax.random.split(key)
        seen, truth = task.draw(for_rows, size, p, step)
        actions = jax.random.categorical(for_actions, mlp(p, seen))
        rewards = (actions == truth).astype("float32")
        return seen, actions, rewards - rewards.mean()

    def loss(p: Any, batch: Batch) -> Array:
        seen, actions, advantages = batch
        logp = _log_probability(mlp(p, seen), actions)
        return -jnp.mean(jnp.exp(logp - stop_gradient(logp)) * advantages)

    return task._replace(loss=loss, draw=draw, batches=(64,), steps=(600,))


_HORIZON = 200


def _pushed(state: Array, action: Array) -> Array:
    """The cart-pole of Barto, Sutton and Anderson (1983), a fiftieth of a second later."""
    _, speed, angle, spin = state.T
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (jnp.where(action == 1, 10.0, -10.0) + 0.05 * spin**2 * sin) / 1.1
    turn = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
    return state + 0.02 * jnp.stack([speed, push - 0.05 * turn * cos / 1.1, spin, turn], axis=1)


def _episodes(key: Array, size: int, p: Any) -> tuple[Array, Array, Array]:
    """The states, the actions, and whether the pole was still up, at each time."""

    def advance(carry: Any, noise: Array) -> Any:
        state, alive = carry
        action = jnp.argmax(mlp(p, state, jnp.tanh) + noise, axis=1)
        after = _pushed(state, action)
        stays = alive & (abs(after[:, 0]) < 2.4) & (abs(after[:, 2]) < 0.21)
        return (jnp.where(stays[:, None], after, state), stays), (state, action, alive)

    for_start, for_actions = jax.random.split(key)
    start = jax.random.uniform(for_start, (size, 4), minval=-0.05, maxval=0.05)
    noise = jax.random.gumbel(for_actions, (_HORIZON, size, 2))
    return jax.lax.scan(advance, (start, jnp.ones(size, bool)), noise)[1]


def reinforce(_: Path) -> Task:
    """Advantages are normalised in each batch, so the loss cancels to about zero. The score is
    the longest possible episode over the mean one."""

    def draw(key: Array, size: int, p: Any, _: Array) -> Batch:
        states, actions, alive = _episodes(key, size, p)
        returns = 1 - 0.99 ** (alive.sum(axis=0) - jnp.arange(_HORIZON)[:, None])
        centred = returns - jnp.mean(returns, where=alive)
        advantages = centred / (jnp.std(returns, where=alive) + 1e-8)
        return states, actions, jnp.where(alive, advantages, 0) / alive.sum()

    def loss(p: Any, batch: Batch) -> Array:
        states, actions, weights = batch
        return -jnp.sum(_log_probability(mlp(p, states, jnp.tanh), actions) * weights)

    def score(p: Any) -> Array:
        return 1 / jnp.mean(_episodes(jax.random.key(0), 128, p)[2])

    return Task(partial(layers, (4, 32, 2)), loss, draw, score, (16,), (200,), rate=1e-2)


def gan(_: Path) -> Task:
    """A ring of 8 Gaussians. The score is the sliced Wasserstein distance to the data."""
    latent = 8

    def draw(key: Array, size: int, *_: Any) -> Batch:
        for_modes, for_noise = jax.random.split(key)
        angle = jax.random.randint(for_modes, (size,), 0, 8) * (np.pi / 4)
        noise = jax.random.normal(for_noise, (size, 2 + latent))
        ring = 2 * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)
        return ring + 0.1 * noise[:, :2], noise[:, 2:]

    def init(rng: np.random.Generator) -> Any:
        return layers((2, 64, 64, 1), rng), layers((latent, 64, 64, 2), rng)

    network = partial(mlp, activation=partial(jax.nn.leaky_relu, negative_slope=0.2))

    def critic_loss(p: Any, batch: Batch) -> Array:
        real, fake = network(p[0], batch[0]), network(p[0], network(p[1], batch[1]))
        return jnp.mean(jax.nn.softplus(-real) + jax.nn.softplus(fake))

    def generator_loss(p: Any, batch: Batch) -> Array:
        return jnp.mean(jax.nn.softplus(-network(p[0], network(p[1], batch[1]))))

    def score(p: Any) -> Array:
        real, noise = draw(jax.random.key(0), 2000)
        angles = jnp.arange(16) * (np.pi / 16)
        lines = jnp.stack([jnp.cos(angles), jnp.sin(angles)])
        ours, theirs = (jnp.sort(x @ lines, axis=0) for x in (network(p[1], noise), real))
        return jnp.mean(abs(ours - theirs))

    return Task(init, (critic_loss, generator_loss), draw, score, (128,), (2000,), rate=1e-3)


def new_data(_: Path) -> Task:
    """A teacher network is replaced at step 5,000 of 6,000."""
    rng = np.random.default_rng(0)
    old, new = jax.tree.map(np.float32, [layers((8, 16, 1), rng) for _ in range(2)])

    def draw(key: Array, size: int, _: Any, step: Any) -> Batch:
        noise = jax.random.normal(key, (size, 9))
        x = noise[:, 1:]
        y = jnp.where(step < 5000, mlp(old, x, jnp.tanh), mlp(new, x, jnp.tanh))
        return x, y + 0.03 * noise[:, :1]

    def loss(p: Any, batch: Batch) -> Array:
        return jnp.mean((mlp(p, batch[0], jnp.tanh) - batch[1]) ** 2)

    score = partial(loss, batch=draw(jax.random.key(0), 2000, None, 6000))
    return Task(partial(layers, (8, 64, 1)), loss, draw, score, (32,), (6000,))


def skip_gram(_: Path) -> Task:
    """1,000 Zipfian words in 20 topics, with five negative samples and the output table at zero."""
    words, topics, pairs, rng = 1000, 20, 200_000, np.random.default_rng(0)
    frequency = 1 / np.arange(1, words + 1)
    frequency /= frequency.sum()
    centres, contexts = rng.choice(words, size=(2, pairs), p=frequency)
    contexts += centres % topics - contexts % topics
    flattened = frequency**0.75 / np.sum(frequency**0.75)
    negatives = rng.choice(words, size=(pairs, 5), p=flattened)

    def init(rng: np.random.Generator) -> Any:
        return rng.uniform(-0.5, 0.5, (words, 16)) / 16, np.zeros((words, 16))

    def loss(p: Any, batch: Batch) -> Array:
        centre = p[0][batch[0]]
        near = jnp.sum(centre * p[1][batch[1]], axis=1)
        far = jnp.einsum("bd,bkd->bk", centre, p[1][batch[2]])
        return jnp.mean(jax.nn.softplus(-near) + jax.nn.softplus(far).sum(axis=1))

    data = centres, contexts, negatives
    return supervised(init, loss, *data, batches=(64,), steps=(1500,), rate=1e-2)


def variational(_: Path) -> Task:
    """Mean-field inference for a linear regression with unknown noise, from one draw a step. The
    score is the negative evidence lower bound."""
    rng = np.random.default_rng(0)
    x = np.float32(np.c_[np.ones(100), rng.normal(size=(100, 5))])
    y = np.float32(x @ [10, 3, -2, 1, 0.5, 0] + 0.5 * rng.normal(size=100))

    def loss(p: Any, noise: Array) -> Array:
        sample = p["mean"] + jnp.exp(p["log_scale"]) * noise
        fitted, sigma = sample[:, 1:] @ x.T, jnp.exp(sample[:, :1])
        likelihood = jax.scipy.stats.norm.logpdf(y, fitted, sigma).sum(axis=1)
        prior = jax.scipy.stats.norm.logpdf(sample, 0, 10).sum(axis=1)
        return -jnp.mean(likelihood + prior) - p["log_scale"].sum()

    def init(rng: np.random.Generator) -> Any:
        return {"mean": rng.uniform(-2, 2, 7), "log_scale": np.full(7, np.log(0.1))}

    def draw(key: Array, size: int, *_: Any) -> Array:
        return jax.random.normal(key, (size, 7))

    score = partial(loss, noise=draw(jax.random.key(0), 2000))
    return Task(init, loss, draw, score, (1,), (1000,), rate=3e-2)
