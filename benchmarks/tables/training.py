"""`minibatch` beside tuned optimisers, at equal steps: the held-out loss.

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
from peers.trainer import OURS, SCHEDULED, Trainer, best_rate
from problems import encoder, models, scripts, unseen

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
UNSEEN = [unseen.stacked_transformer, unseen.recommender, unseen.diffusion, unseen.mixer]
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
    scripts.single_examples,
]
FINE_TUNING = [encoder.fine_tuning, encoder.fine_tuning_in_bfloat16]
PEERS = "schedule-free", "Muon"
DECAYS = 0.01, 0.1
"""AdamW's rate is tuned with the first, and then the second is tried too."""


class Runs:
    """The losses of any method on one task and batch size."""

    def __init__(self, make: Callable[..., Any], large: int, data: Path, out: Path) -> None:
        self.task, self.name = make(data), make.__name__
        self.size = self.task.batches[large]
        self.trainer = cache(partial(Trainer, self.task, size=self.size))
        self.kept = out / "peers" / f"{self.name}_{self.size}.json"
        self.known = json.loads(self.kept.read_text()) if self.kept.exists() else {}

    def loss(self, method: str, rate: float, steps: int, seed: int, decay: float) -> float:
        def key(count: int) -> str:
            return f"{method}, {rate:g}, {count}, {seed}, {decay:g}"

        if key(steps) not in self.known:
            is_shared = method not in SCHEDULED and steps in self.task.steps
            longest = self.task.steps[-1] if is_shared else steps
            losses = self.trainer(method).losses(rate, longest, seed, decay=decay)
            ends = losses if is_shared else [steps]
            self.known |= {key(count): losses[count] for count in ends}
            peers = {k: loss for k, loss in self.known.items() if not k.startswith(OURS)}
            self.kept.parent.mkdir(parents=True, exist_ok=True)
            self.kept.write_text(json.dumps(peers))
        return self.known[key(steps)]

    def best(
        self, method: str, steps: int, seeds: range, summary: Any = np.mean
    ) -> tuple[float, float]:
        """The best rate, and the `summary` of its losses over the seeds."""

        def loss_at(rate: float, decay: float = DECAYS[0]) -> float:
            return float(summary([self.loss(method, rate, steps, seed, decay) for seed in seeds]))

        if method in OURS:
            return 1.0, loss_at(1.0)
        rate, lowest = best_rate(loss_at, self.task.rate * (3 if method != "Adam" else 1))
        return rate, min(lowest, loss_at(rate, DECAYS[1])) if method == "AdamW" else lowest


def model_rows(runs: Runs, peers: list[str], seeds: int = 3) -> list[dict[str, Any]]:
    """The mean loss over the seeds: unaveraged over Adam's, and the others over AdamW's."""
    rows = []
    for steps in runs.task.steps:
        best = partial(runs.best, steps=steps, seeds=range(seeds))
        rate, adamw = best("AdamW")
        row = {"batch": runs.size, "steps": steps, "AdamW's rate": f"{rate:g}", "AdamW": adamw}
        row["unaveraged over Adam"] = best("minibatch")[1] / best("Adam")[1]
        rows.append(row | {m: best(m)[1] / adamw for m in ("averaged", "minibatch", *peers)})
    return rows


def unseen_rows(runs: Runs, peers: list[str]) -> list[dict[str, Any]]:
    """The same, for two seeds of the models that chose no constant."""
    return model_rows(runs, peers, seeds=2)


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
    "unseen": (unseen_rows, [(make, 0) for make in UNSEEN]),
    "scripts": (script_rows, [(make, 0) for make in SCRIPTS]),
    "fine-tuning": (fine_tuning_rows, [(make, 0) for make in FINE_TUNING]),
}


def measure(settings: Any, part: str, make: Callable[..., Any], large: int) -> list[dict[str, Any]]:
    with jax.enable_x64(False):
        rows = PARTS[part][0](Runs(make, large, settings.data, settings.out), settings.peers)
    jax.clear_caches()
    return [{"task": make.__name__} | row for row in rows]


def has_data(settings: Any, make: Callable[..., Any]) -> bool:
    return make is not models.logistic or bool(common.available(settings.data, ["phishing"]))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS)[:3])
    parser.add_argument("--tasks", nargs="+", help="only these")
    parser.add_argument(
        "--peers", nargs="*", choices=[*PEERS, "with a cosine"], default=list(PEERS)
    )
    parser.add_argument("--jobs", type=int, default=1)
    settings = parser.parse_args()

    def is_wanted(make: Callable[..., Any]) -> bool:
        return has_data(settings, make) and make.__name__ in (settings.tasks or [make.__name__])

    for part in settings.parts:
        cases = [case for case in PARTS[part][1] if is_wanted(case[0])]
        with common.processes(settings.jobs) as pool:
            found = [pool.submit(measure, settings, part, *case) for case in cases]
            rows = [row for future in found for row in future.result()]
        common.print_table(PARTS[part][0].__doc__, rows)
        common.save(settings.out, f"training_{part}", rows)


if __name__ == "__main__":
    main()
