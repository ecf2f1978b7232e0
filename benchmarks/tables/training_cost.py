"""What `minibatch` costs on models of over 10^5 parameters, and its loss at equal time."""

import time
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
import optax
from peers.trainer import first_carry, in_whole_chunks, train_step
from problems import models, unseen
from problems.task import Task

import ahom_jax
from tables.training import Runs

WIDTHS = {models.classifier: 320, models.regression: 256, models.transformer: 128}
LARGE = [*WIDTHS, unseen.stacked_transformer, unseen.recommender, unseen.diffusion, unseen.mixer]
PERIOD, STEPS, SEEDS = 96, 500, range(2)
"""The steps that are timed together, which span a period of refreshes, and those of our runs."""


def steady_steps(task: Task, optimiser: Any) -> tuple[Any, float]:
    """A call that takes `PERIOD` steps from Python, after as many, and the seconds to compile."""
    step, carry = partial(train_step, task, optimiser), first_carry(task, optimiser, seed=0)
    carry = jax.tree.map(jax.numpy.array, carry)  # it will be donated
    batch = task.draw(jax.random.key(0), task.batches[-1], None, 0)
    began = time.perf_counter()
    compiled = jax.jit(step, donate_argnums=0).lower(carry, batch).compile()
    compiling = time.perf_counter() - began

    def stretch() -> Any:
        nonlocal carry
        for _ in range(PERIOD):
            carry = compiled(carry, batch)
        return carry

    stretch()
    return stretch, compiling


def measure(folder: Path, out: Path, make: Any, peers: list[str]) -> dict[str, Any]:
    """A peer gets as many more steps as its own are cheaper, and is tuned for that many."""
    jax.config.update("jax_enable_x64", False)
    jax.jit(jax.numpy.linalg.eigh)(np.eye(3, dtype="float32"))  # nobody pays to start the backend
    wide = update_wrapper(partial(make, width=WIDTHS[make]), make) if make in WIDTHS else make
    runs = Runs(wide, -1, folder, out / "large")
    task, ours = runs.task, ahom_jax.minibatch(average=True)
    optimisers = {"ours": ours, "AdamW": optax.adamw(1e-3), "Muon": optax.contrib.muon(1e-3)}
    made = {name: steady_steps(task, optimisers[name]) for name in ("ours", "AdamW", *peers)}
    warm = common.warm_times({name: call for name, (call, _) in made.items()}, rounds=3)
    parameters = optax.tree.size(task.start(0))
    row = {
        "model": make.__name__,
        "parameters": parameters,
        "state": optax.tree.size(ours.init(task.start(0))) / (2 * parameters),
        "compilation": made["ours"][1] / made["AdamW"][1],
        "a step": warm["ours"] / warm["AdamW"],
    }
    loss = runs.best("averaged", STEPS, SEEDS)[1]
    for peer in dict.fromkeys(("AdamW", *peers)):
        steps = in_whole_chunks(STEPS * warm["ours"] / warm[peer])
        row[f"loss over {peer}'s at equal time"] = loss / runs.best(peer, steps, SEEDS)[1]
    print(*row.values(), flush=True)
    return row


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--tasks", nargs="+", help="only these")
    parser.add_argument("--peers", nargs="*", choices=["Muon"], default=["Muon"])
    settings = parser.parse_args()
    rows = [
        common.in_fresh_process(measure, settings.data, settings.out, make, settings.peers)
        for make in LARGE
        if make.__name__ in (settings.tasks or [make.__name__])
    ]
    common.print_table("With averaging, over AdamW", rows)
    common.save(settings.out, "training_cost", rows)


if __name__ == "__main__":
    main()
