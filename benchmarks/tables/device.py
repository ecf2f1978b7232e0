"""Check answers on the default backend, and then race two peers there, in 8 minutes at most.

It needs no data and no installation, and only JAX, Optax, chex and Optimistix. x64 is off. Each row
has a process of its own and is saved as it arrives, so a crash or a hang loses no other.
"""

import json
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the checks share the device

import common
import jax
import numpy as np
from peers import solvers
from problems.known_answers import CHECKS
from problems.synthetic import logistic_lanes

from ahom_jax import Options, minimize
from ahom_jax.problems import logistic_loss

Row = dict[str, Any]
OURS, PEERS = "AHOM", ["optax.lbfgs", "Optimistix BFGS"]
METHODS = {
    **{name: solvers.METHODS[name] for name in (OURS, *PEERS)},
    "AHOM in float32": partial(solvers.ahom, options=Options(arithmetic="given")),
}
PLAIN = "AHOM, plain with no options"
SHRINKS_BY = 1e-4
"""Every method stops at this share of the first gradient's norm, which float32 can reach."""
STEPS = 300
SHARE_FOR_CHECKS = 0.4


def check(name: str, size: int) -> Row:
    (success, error, bound), seconds = common.timed(partial(CHECKS[name], size))
    is_right = bool(success and error <= bound)
    return {"right": is_right, "error": float(error), "bound": bound, "seconds": seconds}


def losses(w: Any, features: Any, labels: Any, alpha: float) -> tuple[Any, Any]:
    """The paper's loss and its gradient's norm for each lane, in NumPy's float64."""
    w = np.asarray(w, float)
    chances = (1 + np.tanh(np.einsum("...rw,...w->...r", features, w) / 2)) / 2
    slopes = (chances - labels) * chances * (1 - chances)
    grad = np.einsum("...rw,...r->...w", features, slopes) + alpha * w
    value = np.sum((chances - labels) ** 2, -1) / 2 + alpha * np.sum(w**2, -1) / 2
    return value, np.linalg.norm(grad, axis=-1)


def race(call: Callable[[], Any], x0: Any, data: tuple, alpha: float) -> Row:
    result, first = common.timed(call)
    warm = min(common.timed(call)[1] for _ in range(3))
    value, norm = losses(result.x, *data, alpha)
    shrunk = np.median(norm / losses(x0, *data, alpha)[1])
    return {"first s": first, "warm s": warm, "f": f"{value.mean():.8g}", "gradient share": shrunk}


def tall(method: str, rows: int) -> Row:
    rng, x0, alpha = np.random.default_rng(0), np.zeros(100, "f4"), 1e-5
    features = rng.standard_normal((rows, 100), "f4")
    scores = features @ rng.standard_normal(100, "f4") / 5 + rng.logistic(size=rows)
    data = features, (scores > 0).astype("f4")
    if method == PLAIN:
        return race(partial(minimize, logistic_loss, x0, data), x0, data, alpha)
    solve = METHODS[method](logistic_loss, SHRINKS_BY * float(losses(x0, *data, alpha)[1]))
    return race(partial(solve, *jax.device_put((x0, data)), STEPS), x0, data, alpha)


def lanes(method: str, count: int) -> Row:
    fun, x0, on_device = logistic_lanes(count, rows=50, width=5)
    data, alpha = tuple(map(np.asarray, on_device)), fun.keywords["alpha"]
    tol = SHRINKS_BY * float(np.median(losses(x0, *data, alpha)[1]))
    solve = jax.jit(jax.vmap(METHODS[method](fun, tol), in_axes=(0, 0, None)))
    return race(partial(solve, x0, on_device, STEPS), x0, data, alpha)


def attempt(task: tuple[str, Callable[[], Row]]) -> tuple[str, Row]:
    name, measure = task
    jax.config.update("jax_enable_x64", False)
    try:
        return name, measure() | {"on": common.hardware()}
    except Exception as error:
        return name, {"failed": f"{type(error).__name__}: {error}"[:2000]}


def within(seconds: float, tasks: dict[str, Any], jobs: int = 1) -> Iterator[tuple[str, Row]]:
    """Each task's row as it arrives. Those that are late are stopped."""
    end, late = time.monotonic() + seconds, dict.fromkeys(tasks)
    with multiprocessing.get_context("spawn").Pool(jobs, maxtasksperchild=1) as pool:
        arrivals = pool.imap_unordered(attempt, tasks.items())
        try:
            while late:
                name, row = arrivals.next(max(end - time.monotonic(), 0))
                del late[name]
                yield name, row
        except multiprocessing.TimeoutError:
            yield from ((name, {"failed": f"no answer in {seconds:.0f} s"}) for name in late)


def report(rows: dict[str, Row]) -> None:
    done = {name: dict(row) for name, row in rows.items() if "failed" not in row}
    hardware = {row.pop("on") for row in done.values()}
    common.print_table("Answers", [{"": name} | done[name] for name in CHECKS if name in done])
    races = []
    for name, row in done.items():
        if name not in CHECKS:
            ours = done.get(f"{name.partition(':')[0]}: {OURS}", {}).get("warm s", np.nan)
            races.append({"": name} | row | {f"{OURS} / this, warm": ours / row["warm s"]})
    common.print_table("Speed", races)
    print("", *hardware, sep="\n")


def main() -> None:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--rows", type=int, default=10**6, help="of the paper's loss, which has 100 columns")
    add("--lanes", type=int, default=10**5)
    add("--seconds", type=float, default=460, help="for everything but starting Python")
    add("--jobs", type=int, default=min(len(CHECKS), os.cpu_count() or 1), help="checks at once")
    settings = parser.parse_args()
    end, rows = time.monotonic() + settings.seconds, {}
    settings.out.mkdir(parents=True, exist_ok=True)

    def keep(arrivals: Iterator[tuple[str, Row]]) -> None:
        for name, row in arrivals:
            rows[name] = row
            (settings.out / "device.json").write_text(json.dumps(rows, indent=1, default=float))
            print(f"{name}: {row}", flush=True)

    checks = {name: partial(check, name, settings.lanes) for name in CHECKS}
    keep(within(SHARE_FOR_CHECKS * settings.seconds, checks, settings.jobs))
    races = {
        f"{size:,} {label}: {method}": partial(measure, method, size)
        for label, measure, size, last in [
            ("x 100", tall, settings.rows, PLAIN),
            ("lanes", lanes, settings.lanes, "AHOM in float32"),
        ]
        for method in (OURS, *PEERS, last)
    }
    for done, (name, task) in enumerate(races.items()):
        # Ours take longest to compile, so a row may have twice its share of what is left.
        keep(within((end - time.monotonic()) * min(2 / (len(races) - done), 1), {name: task}))
    report(rows)
    if wrong := [
        name for name, row in rows.items() if "failed" in row or row.get("right") is False
    ]:
        sys.exit(f"Failed: {'; '.join(wrong)}")
