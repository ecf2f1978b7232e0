"""Train a `Task` with an optimiser, and search for that optimiser's best rate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from problems.task import Task

import ahom_jax

CHUNK = 100
OPTIMISERS: dict[str, Callable[[Any], Any]] = {
    "minibatch": lambda rate: ahom_jax.minibatch(scale=rate),
    "Adam": optax.adam,
    "Prodigy": optax.contrib.prodigy,
    "schedule-free AdamW": lambda rate: optax.contrib.schedule_free_adamw(rate(0)),
    "Muon": optax.contrib.muon,
}
SELF_TUNING = "minibatch", "Prodigy"
RATES = [digit * 10.0**power for power in range(-7, 2) for digit in (1, 3)]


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

    def _optimiser(self, rate: Any, decay_steps: Any) -> Any:
        def schedule(step: Any) -> Any:
            return rate * (1 + jnp.cos(np.pi * step / decay_steps)) / 2

        return OPTIMISERS[self.method](schedule)

    def _chunk(self, carry: Any, rate: Any, decay_steps: Any, key: Any, first: Any) -> Any:
        task, optimiser = self.task, self._optimiser(rate, decay_steps)

        def step(carry: Any, count: Any) -> Any:
            batch = task.draw(
                jax.random.fold_in(key, count), self.size, joined(task, carry[0]), count
            )
            return train_step(task, optimiser, carry, batch), None

        return jax.lax.scan(step, carry, first + jnp.arange(CHUNK))[0]

    def chunks(self, rate: float, steps: int, seed: int, cosine: bool = False) -> Any:
        """Yield the held-out loss as a call to make, after each chunk of steps."""
        decay_steps, key = float(steps if cosine else np.inf), jax.random.key(seed + 1)
        carry = first_carry(self.task, self._optimiser(rate, decay_steps), seed)
        carry = jax.tree.map(lambda leaf: jnp.array(leaf, leaf.dtype), carry)  # it will be donated
        for first in range(0, steps, CHUNK):
            carry = jax.block_until_ready(self._advance(carry, rate, decay_steps, key, first))
            yield partial(self._held_out, *carry)

    def _held_out(self, parts: Any, states: Any) -> float:
        if self.method.startswith("schedule-free"):
            parts = list(map(optax.contrib.schedule_free_eval_params, states, parts))
        return float(np.nan_to_num(self._score(joined(self.task, parts)), nan=np.inf))

    def losses(self, rate: float, steps: int, seed: int, cosine: bool = False) -> dict[int, float]:
        """The held-out loss after each length of run that the task reports, up to `steps`."""
        ends = zip(
            range(CHUNK, steps + 1, CHUNK), self.chunks(rate, steps, seed, cosine), strict=True
        )
        return {count: held_out() for count, held_out in ends if count in self.task.steps}


def best_rate(loss_at: Callable[[float], float], guess: float) -> tuple[float, float]:
    """The best of `RATES` near `guess`, and its loss. The search widens until it is at no edge."""
    centre, found = int(np.argmin(abs(np.log(np.divide(RATES, guess))))), {}
    while missing := {centre - 1, centre, centre + 1} - set(found):
        found |= {index: loss_at(RATES[index]) for index in sorted(missing)}
        centre = min(found, key=found.__getitem__)
    return RATES[centre], found[centre]
