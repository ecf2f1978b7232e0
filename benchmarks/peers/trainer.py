"""Train a `Task` with an optimiser, and search for that optimiser's best rate."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from problems.task import Task

import ahom_jax

CHUNK, WARM_UP = 100, 0.05
"""The steps in one call, and the share of a run over which a schedule warms up."""


class Setting(NamedTuple):
    """What is tuned, and the length of the run. All are traced, so a new one compiles nothing."""

    rate: Any
    steps: Any
    decay: Any = 0.01

    def cosine(self, step: Any) -> Any:
        rise = (step + 1) / (WARM_UP * self.steps)
        done = (step / self.steps - WARM_UP) / (1 - WARM_UP)
        return self.rate * jnp.where(rise < 1, rise, (1 + jnp.cos(np.pi * done)) / 2)

    def warmed_up(self, step: Any) -> Any:
        return self.rate * jnp.minimum((step + 1) / (CHUNK / 4), 1)


OPTIMISERS: dict[str, Callable[[Setting], Any]] = {
    "minibatch": lambda at: ahom_jax.minibatch(scale=at.rate),
    "averaged": lambda at: ahom_jax.minibatch(scale=at.rate, average=True),
    "with a cosine": lambda at: ahom_jax.minibatch(scale=at.cosine),
    "Adam": lambda at: optax.adam(at.rate),
    "AdamW": lambda at: optax.adamw(at.cosine, weight_decay=at.decay),
    "Muon": lambda at: optax.contrib.muon(at.cosine, consistent_rms=0.2),
    "schedule-free": lambda at: optax.contrib.schedule_free(
        optax.adamw(at.warmed_up, b1=0.0), at.warmed_up
    ),
}
"""Muon's updates are scaled to AdamW's size, so that one rate serves it and the AdamW inside it."""
OURS, SCHEDULED = ("minibatch", "averaged", "with a cosine"), ("with a cosine", "AdamW", "Muon")
RATES = [digit * 10.0**power for power in range(-7, 2) for digit in (1, 3)]


def in_whole_chunks(steps: float) -> int:
    """The nearest number of steps that a `Trainer` can take."""
    return CHUNK * max(round(steps / CHUNK), 1)


def players(task: Task, params: Any) -> tuple[Any, ...]:
    """The parameters that each optimiser trains. There is one, except in a game."""
    return params if isinstance(task.loss, tuple) else (params,)


def joined(task: Task, parts: Any) -> Any:
    return tuple(parts) if isinstance(task.loss, tuple) else parts[0]


def first_carry(task: Task, optimiser: Any, seed: int) -> Any:
    parts = players(task, task.start(seed))
    return list(parts), [optimiser.init(part) for part in parts]


def train_step(task: Task, optimiser: Any, carry: Any, batch: Any) -> Any:
    """Each player moves in turn."""
    parts, states = map(list, carry)
    for k, loss in enumerate(players(task, task.loss)):
        grads = players(task, jax.grad(loss)(joined(task, parts), batch))[k]
        updates, states[k] = optimiser.update(grads, states[k], parts[k])
        parts[k] = optax.apply_updates(parts[k], updates)
    return parts, states


class Trainer:
    """One compiled program for every rate, decay and seed of an optimiser."""

    def __init__(self, task: Task, method: str, size: int) -> None:
        self.task, self.method, self.size = task, method, size
        self._advance = jax.jit(self._chunk, donate_argnums=0)
        self._score = jax.jit(task.score)

    def _chunk(self, carry: Any, setting: Setting, key: Any, first: Any) -> Any:
        task, optimiser = self.task, OPTIMISERS[self.method](setting)

        def step(carry: Any, count: Any) -> Any:
            batch = task.draw(
                jax.random.fold_in(key, count), self.size, joined(task, carry[0]), count
            )
            return train_step(task, optimiser, carry, batch), None

        return jax.lax.scan(step, carry, first + jnp.arange(CHUNK))[0]

    def chunks(self, setting: Setting, seed: int) -> Any:
        """Yield the held-out loss as a call to make, after each chunk of steps."""
        key, traced = jax.random.key(seed + 1), Setting(*map(np.float32, setting))
        carry = first_carry(self.task, OPTIMISERS[self.method](traced), seed)
        carry = jax.tree.map(lambda leaf: jnp.array(leaf, leaf.dtype), carry)  # it will be donated
        for first in range(0, setting.steps, CHUNK):
            carry = jax.block_until_ready(self._advance(carry, self._traced(traced), key, first))
            yield partial(self._held_out, *carry)

    def _traced(self, setting: Setting) -> Any:
        """What a chunk gets as its setting."""
        return setting

    def _held_out(self, parts: Any, states: Any) -> float:
        if self.method == "schedule-free":
            parts = list(map(optax.contrib.schedule_free_eval_params, states, parts))
        if self.method == "averaged":
            parts = list(map(ahom_jax.averaged, states))
        return float(np.nan_to_num(self._score(joined(self.task, parts)), nan=np.inf))

    def losses(self, rate: float, steps: int, seed: int, **rest: float) -> dict[int, float]:
        """The held-out loss after `steps`, and after each shorter run that the task reports."""
        chunks = self.chunks(Setting(rate, steps, **rest), seed)
        ends = zip(range(CHUNK, steps + 1, CHUNK), chunks, strict=True)
        return {count: held_out() for count, held_out in ends if count in (*self.task.steps, steps)}


def best_rate(loss_at: Callable[[float], float], guess: float) -> tuple[float, float]:
    """The best of `RATES` near `guess`, and its loss. The search widens until it is at no edge."""
    centre, found = int(np.argmin(abs(np.log(np.divide(RATES, guess))))), {}
    while missing := {centre - 1, centre, centre + 1} - set(found):
        found |= {index: loss_at(RATES[index]) for index in sorted(missing)}
        centre = min(found, key=found.__getitem__)
    return RATES[centre], found[centre]
