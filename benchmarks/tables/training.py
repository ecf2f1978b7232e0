"""`minibatch` beside Adam at its best rate and other optimisers: the held-out loss.

The peers' runs are kept under --out, since they take most of the time and do not change with ours.
"""

import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
from peers.trainer import SELF_TUNING, Trainer, best_rate
from problems import encoder, models, scripts

MODELS = [
    models.classifier,
    models.logistic,
    models.regression,
    models.transformer,
    models.factorisation,
    models.autoencoder,
    models.convolutional,
    models.recurrent,
    models.denoiser,
    models.density,
]
SCRIPTS = [
    scripts.bfloat16_parameters,
    scripts.reinforce,
    scripts.gan,
    scripts.new_data,
    scripts.variational,
    scripts.mixed_precision,
    scripts.gpu_products,
    scripts.tpu_products,
    scripts.constant_value,
    scripts.straight_through,
    scripts.skip_gram,
]
FINE_TUNING = [encoder.fine_tuning, encoder.fine_tuning_in_bfloat16]
TUNED = {*MODELS[:5], *SCRIPTS[:5], FINE_TUNING[0]}
"""`minibatch`'s constants were chosen on these, with seeds from 100. Others were held back."""
PEERS = "Prodigy", "schedule-free AdamW", "Muon"


class Runs:
    """The losses of any method on one task and batch size."""

    def __init__(self, make: Callable[..., Any], large: int, data: Path, out: Path) -> None:
        self.task, self.name = make(data), make.__name__
        self.size = self.task.batches[large]
        self.trainer = cache(partial(Trainer, self.task, size=self.size))
        self.kept = out / "peers" / f"{self.name}_{self.size}.json"
        self.known = json.loads(self.kept.read_text()) if self.kept.exists() else {}

    def loss(self, method: str, rate: float, steps: int, seed: int, cosine: bool) -> float:
        def key(count: int) -> str:
            return f"{method}, {rate:g}, {count}, {seed}, {cosine and steps}"

        if key(steps) not in self.known:
            longest = steps if cosine else self.task.steps[-1]
            losses = self.trainer(method).losses(rate, longest, seed, cosine)
            self.known |= {key(count): loss for count, loss in losses.items()}
            peers = {k: loss for k, loss in self.known.items() if not k.startswith("minibatch")}
            self.kept.parent.mkdir(parents=True, exist_ok=True)
            self.kept.write_text(json.dumps(peers))
        return self.known[key(steps)]

    def best(
        self, method: str, steps: int, seeds: range, summary: Any = np.mean, cosine: bool = False
    ) -> tuple[float, float]:
        """The best rate, and the `summary` of its losses over the seeds."""

        def loss_at(rate: float) -> float:
            return float(summary([self.loss(method, rate, steps, seed, cosine) for seed in seeds]))

        if method not in SELF_TUNING:
            return best_rate(loss_at, self.task.rate)
        scale = 2.0 if cosine else 1.0  # so its mean over the run is 1
        return scale, loss_at(scale)


def model_rows(runs: Runs, peers: list[str]) -> list[dict[str, Any]]:
    """The mean loss over three seeds, over Adam's."""
    rows = []
    for steps in runs.task.steps:
        best = partial(runs.best, steps=steps, seeds=range(3))
        rate, adam = best("Adam")
        row = {"batch": runs.size, "steps": steps, "Adam's rate": f"{rate:g}", "Adam": adam}
        row |= {method: best(method)[1] / adam for method in ("minibatch", *peers)}
        cosine = best("minibatch", cosine=True)[1] / best("Adam", cosine=True)[1]
        rows.append(row | {"both with cosine decay": cosine})
    return rows


def script_rows(runs: Runs, _: list[str]) -> list[dict[str, Any]]:
    """The worst loss over ten seeds, and the median, over Adam's at its best rate for each."""
    row: dict[str, Any] = {}
    for name, summary in ("worst", np.max), ("median", np.median):
        best = partial(runs.best, steps=runs.task.steps[0], seeds=range(10), summary=summary)
        row[name] = best("minibatch")[1] / best("Adam")[1]
    return [row]


def fine_tuning_rows(runs: Runs, _: list[str]) -> list[dict[str, Any]]:
    """The loss on each of two seeds."""
    rows = []
    for seed in range(2):
        best = partial(runs.best, steps=runs.task.steps[0], seeds=range(seed, seed + 1))
        rate, adam = best("Adam")
        ours = best("minibatch")[1]
        rows.append({"seed": seed, "Adam's rate": f"{rate:g}", "Adam": adam, "minibatch": ours})
    return rows


PARTS = {
    "models": (model_rows, [(make, large) for make in MODELS for large in (0, 1)]),
    "scripts": (script_rows, [(make, 0) for make in SCRIPTS]),
    "fine-tuning": (fine_tuning_rows, [(make, 0) for make in FINE_TUNING]),
}


def measure(settings: Any, part: str, make: Callable[..., Any], large: int) -> list[dict[str, Any]]:
    with jax.enable_x64(False):
        rows = PARTS[part][0](Runs(make, large, settings.data, settings.out), settings.peers)
    jax.clear_caches()
    return [{"task": make.__name__, "held back": make not in TUNED} | row for row in rows]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=["models", "scripts"])
    parser.add_argument("--tasks", nargs="+", help="only these")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--jobs", type=int, default=1)
    settings = parser.parse_args()

    def is_wanted(make: Callable[..., Any]) -> bool:
        has_data = make is not models.logistic or common.available(settings.data, ["phishing"])
        return bool(has_data) and make.__name__ in (settings.tasks or [make.__name__])

    for part in settings.parts:
        cases = [case for case in PARTS[part][1] if is_wanted(case[0])]
        with common.processes(settings.jobs) as pool:
            found = [pool.submit(measure, settings, part, *case) for case in cases]
            rows = [row for future in found for row in future.result()]
        common.print_table(PARTS[part][0].__doc__, rows)
        common.save(settings.out, f"training_{part}", rows)


if __name__ == "__main__":
    main()
