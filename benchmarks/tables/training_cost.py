"""What `minibatch` costs beside Adam, on models of over 10^5 parameters, and under `vmap`."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
import optax
from peers.trainer import Trainer, best_rate, first_carry, train_step
from problems import models
from problems.task import Task

import ahom_jax

WIDTHS = {models.classifier: 320, models.regression: 256, models.transformer: 128}
PERIOD, STEPS = 192, 600
"""The steps that are timed together, which span whole periods of refreshes, and those of a run."""


def steady_steps(task: Task, optimiser: Any, lanes: int = 0) -> tuple[Any, float]:
    """A call that takes `PERIOD` steps from Python, after as many, and the seconds to compile."""
    step, carry = partial(train_step, task, optimiser), first_carry(task, optimiser, seed=0)
    batch = task.draw(jax.random.key(0), task.batches[-1], None, 0)
    if lanes:
        step = jax.vmap(step)
        carry, batch = jax.tree.map(lambda a: jax.numpy.stack([a] * lanes), (carry, batch))
    began = time.perf_counter()
    compiled = jax.jit(step).lower(carry, batch).compile()
    compiling = time.perf_counter() - began

    def stretch(carry: Any) -> Any:
        for _ in range(PERIOD):
            carry = compiled(carry, batch)
        return carry

    return partial(stretch, stretch(carry)), compiling


def timeline(trainer: Trainer, rate: float, seed: int) -> np.ndarray:
    """Seconds of training and the held-out loss, after each chunk of steps."""
    next(trainer.chunks(rate, STEPS, seed))  # compile
    points, seconds, began = [], 0.0, time.perf_counter()
    for held_out in trainer.chunks(rate, STEPS, seed):
        seconds += time.perf_counter() - began
        points.append((seconds, held_out()))
        began = time.perf_counter()
    return np.array(points)


def time_to_adams_loss(task: Task) -> float:
    """Over Adam's time, for the mean of two seeds."""
    curves = {}
    adam, ours = (Trainer(task, method, task.batches[-1]) for method in ("Adam", "minibatch"))

    def mean_curve(trainer: Trainer, rate: float) -> np.ndarray:
        return np.mean([timeline(trainer, rate, seed) for seed in range(2)], axis=0)

    def final_loss(rate: float) -> float:
        return curves.setdefault(rate, mean_curve(adam, rate))[-1, 1]

    rate, target = best_rate(final_loss, task.rate)
    seconds, losses = mean_curve(ours, 1.0).T
    return np.min(seconds[losses <= target], initial=np.inf) / curves[rate][-1, 0]


def measure(folder: Path, make: Any) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", False)
    jax.jit(jax.numpy.linalg.eigh)(np.eye(3, dtype="float32"))  # nobody pays to start the backend
    task, lanes = make(folder, WIDTHS[make]), 2
    adam, adam_compiling = steady_steps(task, optax.adam(1e-3))
    ours, compiling = steady_steps(task, ahom_jax.minibatch())
    mapped, _ = steady_steps(task, ahom_jax.minibatch(), lanes)
    warm = common.warm_times({"Adam": adam, "ours": ours, "mapped": mapped}, rounds=5)
    return {
        "model": make.__name__,
        "parameters": optax.tree.size(task.start(0)),
        "a step": warm["ours"] / warm["Adam"],
        "compilation": compiling / adam_compiling,
        "to Adam's final loss": time_to_adams_loss(task),
        "a lane, over a run of its own": warm["mapped"] / lanes / warm["ours"],
    }


def main() -> None:
    settings = common.parser(__doc__).parse_args()
    rows = [common.in_fresh_process(measure, settings.data, make) for make in WIDTHS]
    common.print_table("Our seconds over Adam's", rows)
    common.save(settings.out, "training_cost", rows)


if __name__ == "__main__":
    main()
