"""`minibatch` on a transformer in bfloat16, beside tuned AdamW and Muon. It is for a GPU."""

import tempfile
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
import optax
from peers.trainer import CHUNK, Setting, in_whole_chunks
from problems.language import language_model

from tables.training import Runs

SEED = range(1)


def milliseconds(runs: Runs, method: str) -> float:
    """For a step, in the median of five chunks. The first, which compiles, is left out."""
    rate = 1 if method == "averaged" else runs.task.rate
    chunks = runs.trainer(method).chunks(Setting(rate, steps=6 * CHUNK), seed=0)
    seconds = [common.timed(lambda: bool(next(chunks)))[1] for _ in range(6)]
    return 1000 * float(np.median(seconds[1:])) / CHUNK


def measure(runs: Runs, method: str, steps: int, allowed: float | None) -> dict[str, Any]:
    """A peer is also tuned for as many steps as it takes in the milliseconds that ours did."""
    step, (rate, loss) = milliseconds(runs, method), runs.best(method, steps, SEED)
    as_long = steps if allowed is None else in_whole_chunks(allowed / step)
    return {
        "method": method,
        "ms for a step": step,
        "rate": f"{rate:g}",
        "loss": f"{loss:.3f}",
        "steps in equal time": as_long,
        "loss in equal time": f"{runs.best(method, as_long, SEED)[1]:.3f}",
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--width", type=int, default=512)
    parser.add_argument("--depth", type=int, default=6)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--peers", nargs="*", choices=["AdamW", "Muon"], default=["AdamW", "Muon"])
    settings = parser.parse_args()
    jax.config.update("jax_enable_x64", False)
    sizes = {name: getattr(settings, name) for name in ("width", "depth", "steps")}
    make = update_wrapper(partial(language_model, **sizes), language_model)
    with tempfile.TemporaryDirectory() as unkept:  # a peer's run depends on the sizes
        runs, rows = Runs(make, 0, settings.data, Path(unkept)), []
        for method in ("averaged", *settings.peers):
            allowed = settings.steps * rows[0]["ms for a step"] if rows else None
            rows.append(measure(runs, method, settings.steps, allowed))
            print(*rows[-1].values(), flush=True)
    common.print_table(f"{optax.tree.size(runs.task.start(0)):,} parameters", rows)
    common.save(settings.out, "language", rows)


if __name__ == "__main__":
    main()
