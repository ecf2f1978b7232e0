"""The command's methods that use gradients alone, on the logistic loss."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ahom_jax.adapters.minibatch import minibatch
from ahom_jax.cli.data import Batches
from ahom_jax.problems import logistic_loss

METHODS = "lbfgs", "bfgs", "adam", "minibatch"


class Progress(NamedTuple):
    """`going` is false once BFGS or L-BFGS can lower f no further."""

    x: Array
    state: Any
    steps: Array
    going: Array


class Training:
    """BFGS and L-BFGS see all the rows in `args`. The others see batches of those on the `host`,
    with a cosine decay over the budget."""

    def __init__(
        self,
        method: str,
        args: tuple[Any, ...],
        *,
        host: tuple[Any, Any],
        batch_size: int,
        rate: float,
        budget: int,
        seed: int,
    ) -> None:
        self.budget, self.method, self.whole = budget, method, method in ("lbfgs", "bfgs")
        *self.data, self.alpha = args
        cosine = partial(optax.cosine_decay_schedule, decay_steps=max(budget, 1))
        if self.whole:
            self.optimizer = optax.lbfgs()
            return
        self.optimizer = (
            optax.adam(cosine(rate)) if method == "adam" else minibatch(scale=cosine(1.0))
        )
        self.data = [Batches.of(*host, batch_size, np.random.default_rng(seed))]
        self.alpha *= min(batch_size / len(host[1]), 1)

    def compiled(self, x0: Array) -> Iterator[Progress]:
        """The run, in pieces that grow until one takes about a second."""
        if self.method == "bfgs":
            from ahom_jax.cli import bfgs

            state = bfgs.init(jnp.sum, x0)  # which needs only the type of the loss
        else:
            state = self.optimizer.init(x0)
        start = Progress(x0, state, jnp.int32(0), jnp.bool_(True))
        start = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), start)
        advance = jax.jit(self._advance).lower(start, self.data, np.int32(0)).compile()

        def pieces(now: Progress) -> Iterator[Progress]:
            length = 1
            while True:
                began, stop = time.perf_counter(), min(int(now.steps) + length, self.budget)
                now = jax.block_until_ready(advance(now, self.data, np.int32(stop)))
                length += (length // 4 + 1) * (time.perf_counter() - began < 1)
                yield now
                if stop == self.budget or not now.going:
                    return

        return pieces(start)

    def _advance(self, start: Progress, data: list[Any], stop: Array) -> Progress:
        def step(now: Progress) -> Progress:
            rows = data if self.whole else data[0].take(now.steps)

            def loss(x: Array) -> Array:
                return logistic_loss(x, *rows, self.alpha)  # type: ignore[call-arg]

            if self.method == "bfgs":
                from ahom_jax.cli import bfgs

                x, state, going = bfgs.step(loss, now.x, now.state)
                return Progress(x, state, now.steps + 1, going)
            if self.whole:
                value, grad = optax.value_and_grad_from_state(loss)(now.x, state=now.state)
            else:
                value, grad = jax.value_and_grad(loss)(now.x)
            given = dict(value=value, grad=grad, value_fn=loss)
            updates, state = self.optimizer.update(grad, now.state, now.x, **given)
            going = optax.tree.get(state, "value") < value if self.whole else now.going
            return Progress(jnp.where(going, now.x + updates, now.x), state, now.steps + 1, going)

        with jax.default_matmul_precision("highest"):
            return jax.lax.while_loop(lambda now: now.going & (now.steps < stop), step, start)
