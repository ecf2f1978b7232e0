"""What each rule below the ceiling of `minibatch` earns: the loss without it, over that with it."""

import importlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import common
import jax
import numpy as np
from peers.trainer import Trainer

from ahom_jax.stochastic import length
from tables import training

RULES: dict[str, dict[str, float]] = {
    "overshoot": {"_TARGET": 1e6},
    "burst": {"_BURST_CUT": 1.0},
    "floor": {"_MOST_CUT": 1e30},
    "late gain": {"_LATE_GAIN": 0.0},
}
"""The constants that switch each off."""


class Ablated(Trainer):
    """The constants are traced, so one compilation serves every rule."""

    constants: dict[str, Any]

    def _chunk(self, carry: Any, setting: Any, key: Any, first: Any) -> Any:
        adapter = importlib.import_module("ahom_jax.adapters.minibatch")
        unjitted = mock.patch.object(adapter, "_step", adapter._step.__wrapped__)
        with mock.patch.multiple(length, **setting[1]), unjitted:
            return super()._chunk(carry, setting[0], key, first)

    def _traced(self, setting: Any) -> Any:
        return setting, jax.tree.map(np.float32, self.constants)


def measure(settings: Any, make: Callable[..., Any]) -> dict[str, Any]:
    task = make(settings.data)
    trainer, steps = Ablated(task, "minibatch", task.batches[0]), task.steps[-1]
    usual = {name: getattr(length, name) for changes in RULES.values() for name in changes}

    def loss(changes: dict[str, float]) -> float:
        trainer.constants = usual | changes
        return np.mean([trainer.losses(1, steps, seed)[steps] for seed in range(settings.seeds)])

    whole = loss({})
    row = {"task": make.__name__} | {rule: loss(changes) / whole for rule, changes in RULES.items()}
    jax.clear_caches()
    print(*row.values(), flush=True)
    return row


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    settings = parser.parse_args()
    tasks = [
        make for make in training.MODELS + training.SCRIPTS if training.has_data(settings, make)
    ]
    with jax.enable_x64(False):
        rows = [measure(settings, make) for make in tasks]
    ratios = {rule: [row[rule] for row in rows] for rule in RULES}
    for name, summary in ("geometric mean", common.geometric_mean), ("most", max), ("least", min):
        rows.append({"task": name} | {rule: summary(each) for rule, each in ratios.items()})
    common.print_table("The loss without a rule, over that with it", rows)
    common.save(settings.out, "training_rules", rows)


if __name__ == "__main__":
    main()
