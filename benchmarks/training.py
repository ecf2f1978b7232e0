"""`minibatch` beside Adam at its best rate and other optimisers: held-out loss, and its cost."""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from training_tasks import HELD_BACK, TUNED, Task

import ahom_jax

jax.config.update("jax_enable_x64", False)

TASKS = TUNED | HELD_BACK
LENGTHS, CHUNK = (300, 1500), 100
OPTIMISERS: dict[str, Callable[[Any], Any]] = {
    "minibatch": lambda rate: ahom_jax.minibatch(scale=rate),
    "Adam": optax.adam,
    "Prodigy": optax.contrib.prodigy,
    "schedule-free AdamW": lambda rate: optax.contrib.schedule_free_adamw(rate(0)),
    "Muon": optax.contrib.muon,
}
SELF_TUNING, DECAYING = ("minibatch", "Prodigy"), ("minibatch", "Adam")
WIDE = {"classifier": 320, "regression": 256, "transformer": 128}
"""Widths that give over 10^5 parameters."""


def stepper(task: Task, optimiser: Any) -> Callable[[Any, Any], Any]:
    def step(carry: Any, batch: Any) -> Any:
        params, state = carry
        loss = partial(task.loss, batch=batch)
        update = optax.with_extra_args_support(optimiser).update
        updates, state = update(jax.grad(loss)(params), state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return step


class Trainer:
    """One compiled program for every rate, decay and seed of an optimiser."""

    def __init__(self, task: Task, name: str, size: int) -> None:
        self.task, self.name, self.size = task, name, size
        self.advance, self.loss = jax.jit(self._advance), jax.jit(task.loss)

    def optimiser(self, rate: Any, decay: Any) -> Any:
        return OPTIMISERS[self.name](lambda step: rate * (1 + jnp.cos(np.pi * step / decay)) / 2)

    def _advance(self, carry: Any, rate: Any, decay: Any, rows: Any, data: Any) -> Any:
        step = stepper(self.task, self.optimiser(rate, decay))
        return jax.lax.scan(lambda c, r: (step(c, [a[r] for a in data]), None), carry, rows)[0]

    def curve(self, rate: float, steps: int, cosine: bool, seed: int) -> np.ndarray:
        """Seconds of training and the held-out loss, after each chunk of steps."""
        task, decay, rng = (
            self.task,
            float(steps if cosine else np.inf),
            np.random.default_rng(seed),
        )
        params, seconds, points = task.start(seed), 0.0, []
        carry = jax.tree.map(np.asarray, (params, self.optimiser(rate, decay).init(params)))
        chunks = rng.integers(len(task.train[0]), size=(steps // CHUNK, CHUNK, self.size))
        self.advance.lower(carry, rate, decay, chunks[0], task.train).compile()
        for rows in chunks:
            carry, taken = common.timed(partial(self.advance, carry, rate, decay, rows, task.train))
            params, seconds = carry[0], seconds + taken
            if self.name.startswith("schedule-free"):
                params = optax.contrib.schedule_free_eval_params(carry[1], params)
            points.append((seconds, float(self.loss(params, task.held_out))))
        return np.nan_to_num(points, nan=np.inf, posinf=np.inf)

    def curves(self, steps: int, cosine: bool, seeds: int) -> np.ndarray:
        """The mean over the seeds, for each rate."""
        rates = [1.0] if self.name in SELF_TUNING else self.task.rates
        return np.mean([[self.curve(r, steps, cosine, s) for r in rates] for s in range(seeds)], 0)


def best(curves: np.ndarray, steps: int) -> np.ndarray:
    curves = curves[:, : steps // CHUNK]
    return curves[np.argmin(curves[:, -1, 1])]


def compare(folder: Path, seeds: int, name: str, large: int) -> tuple[list[dict], dict]:
    """Rows of the table, and the long run's curves."""
    task, found = TASKS[name](folder), {}
    for method in OPTIMISERS:
        trainer = Trainer(task, method, task.batches[large])
        constant = trainer.curves(LENGTHS[-1], False, seeds)
        for steps in LENGTHS:
            found[method, steps] = best(constant, steps)
            if method in DECAYING:
                found[f"{method}, cosine", steps] = best(trainer.curves(steps, True, seeds), steps)
    rows = []
    for steps in LENGTHS:
        final = {method: curve[-1, 1] for (method, n), curve in found.items() if n == steps}
        row = {"model": name, "batch": task.batches[large], "steps": steps, "Adam": final["Adam"]}
        row["cosine over Adam's cosine"] = final["minibatch, cosine"] / final["Adam, cosine"]
        rows.append(row | {m: final[m] / final["Adam"] for m in OPTIMISERS if m != "Adam"})
    return rows, {method: curve for (method, n), curve in found.items() if n == LENGTHS[-1]}


def cost(folder: Path, name: str) -> dict[str, Any]:
    """Ours over Adam's: a step called from Python, its compilation, and Adam's final loss."""
    task = TASKS[name](folder, WIDE[name])
    size, params, calls, compiling = task.batches[1], task.start(0), {}, {}
    batch = [a[:size] for a in task.train]
    jax.jit(jnp.linalg.eigh)(jnp.eye(3))  # neither pays for starting the backend
    for method, optimiser in {"Adam": optax.adam(1e-3), "minibatch": ahom_jax.minibatch()}.items():
        carry, began = (params, optimiser.init(params)), time.perf_counter()
        step = jax.jit(stepper(task, optimiser)).lower(carry, batch).compile()
        compiling[method] = time.perf_counter() - began

        def stretch(carry: Any, step: Any = step) -> Any:
            for _ in range(96):  # the warm-up, or two periods between decompositions
                carry = step(carry, batch)
            return carry

        calls[method] = partial(stretch, stretch(carry))
    warm = common.warm_times(calls, 3)
    adam = best(
        Trainer(task._replace(rates=task.rates[1:4]), "Adam", size).curves(600, False, 1), 600
    )
    ours = Trainer(task, "minibatch", size).curve(1.0, 600, False, 0)
    reached = np.min(ours[ours[:, 1] <= adam[-1, 1], 0], initial=np.inf)
    return {
        "model": name,
        "parameters": optax.tree.size(params),
        "a step": warm["minibatch"] / warm["Adam"],
        "compilation": compiling["minibatch"] / compiling["Adam"],
        "time to Adam's final loss": reached / adam[-1, 0],
    }


def draw(curves: dict[str, dict], path: Path) -> None:
    figure = Figure(figsize=(2.7 * len(curves), 5.4), layout="constrained")
    columns = figure.subplots(2, len(curves), sharey="col", squeeze=False).T
    for (name, lines), (upper, lower) in zip(curves.items(), columns, strict=True):
        for method, curve in lines.items():
            color = f"C{list(OPTIMISERS).index(method.removesuffix(', cosine'))}"
            style = {"color": color, "ls": "--" if "cosine" in method else "-"}
            upper.plot(CHUNK * np.arange(1, len(curve) + 1), curve[:, 1], label=method, **style)
            lower.plot(*curve.T, **style)
        upper.set(title=name, xlabel="steps", yscale="log")
        lower.set(xlabel="seconds", xscale="log")
    figure.supylabel("held-out loss")
    figure.legend(*upper.get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=["loss", "cost"], default=["loss", "cost"])
    parser.add_argument("--models", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    settings = parser.parse_args()
    names = [
        n
        for n in settings.models
        if n != "logistic" or common.available(settings.data, ["phishing"])
    ]
    if "loss" in settings.parts:
        cases = [(name, large) for name in names for large in (0, 1)]
        with common.processes(settings.jobs) as pool:
            run = partial(compare, settings.data, settings.seeds)
            results = list(pool.map(run, *zip(*cases, strict=True)))
        rows = [row for rows, _ in results for row in rows]
        for title, group in ("The constants were chosen on these", TUNED), ("Held back", HELD_BACK):
            common.print_table(
                f"{title}: loss over Adam's", [r for r in rows if r["model"] in group]
            )
        common.save(settings.out, "training", rows)
        draw(
            dict(zip(names, (curves for _, curves in results[1::2]), strict=True)),
            settings.out / "training.png",
        )
    if "cost" in settings.parts:
        rows = [common.in_fresh_process(cost, settings.data, n) for n in names if n in WIDE]
        common.print_table("Seconds over Adam's", rows)
        common.save(settings.out, "training_cost", rows)


if __name__ == "__main__":
    main()
