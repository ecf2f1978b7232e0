"""AHOM beside its peers on the paper's six sets: time, work and memory, and the paper's figures."""

import multiprocessing
from functools import partial
from pathlib import Path
from typing import Any

import common
import figures
import jax
import jax.numpy as jnp
import numpy as np
import peers

from ahom_jax.problems import logistic_loss

NAMES = ["AHOM", "trust-exact", "L-BFGS-B", "Optimistix BFGS", "optax.lbfgs"]


def compare(folder: Path, dataset: str, rounds: int) -> dict[str, dict[str, Any]]:
    x0, data = common.load(folder, dataset)
    solvers = {name: peers.METHODS[name](logistic_loss, common.TOL) for name in NAMES}
    calls = {name: partial(solve, x0, data, peers.BUDGET) for name, solve in solvers.items()}
    firsts = {name: common.timed(call) for name, call in calls.items()}
    warm = common.warm_times(calls, rounds)
    starts = [common.saturated_start(x0.size, seed) for seed in range(3)]
    rows = {}
    for name, solve in solvers.items():
        outcome, first = firsts[name]
        value, grad_norm = peers.measures(logistic_loss, outcome.x, data)
        saturated = [common.timed(partial(solve, start, data, peers.BUDGET))[1] for start in starts]
        rows[name] = {
            "warm ms": 1e3 * warm[name],
            "first call s": first,
            "compile s": max(0.0, first - warm[name]),
            "f": f"{value:.5f}",
            "grad norm": grad_norm,
            **{field: int(getattr(outcome, field)) for field in peers.Outcome._fields[1:6]},
            "saturated ms": 1e3 * float(np.median(saturated)),
            "curve": curve(solve, x0, data, int(outcome.steps)),
        }
    return rows


def curve(solve: peers.Solve, x0: Any, data: tuple, steps: int) -> list[dict[str, float]]:
    """The loss after a separately timed solve for each of several budgets."""
    points = []
    for budget in np.unique(np.geomspace(1, max(steps, 1), 10).round().astype(int)).tolist():
        runs = [common.timed(partial(solve, x0, data, budget)) for _ in range(2)]
        outcome, seconds = min(runs, key=lambda run: run[1])
        value = peers.measures(logistic_loss, outcome.x, data)[0]
        points.append(
            {"steps": budget, "gradients": int(outcome.gradients), "seconds": seconds, "f": value}
        )
    return points


def peak_memory(folder: Path, name: str) -> float:
    """The peak of a whole process, imports included, that solves a9a once."""
    x0, data = common.load(folder, "a9a")
    solve = peers.METHODS[name](logistic_loss, common.TOL)
    jax.block_until_ready(solve(x0, data, 300))
    return common.peak_rss_mib()


def rows_scaling(folder: Path, rounds: int) -> dict[str, float]:
    solve = peers.ahom(logistic_loss, common.TOL)
    calls = {s: partial(solve, *common.load(folder, s), peers.BUDGET) for s in ("a1a", "a9a")}
    warm = common.warm_times(calls, rounds)
    return {"a1a s": warm["a1a"], "a9a s": warm["a9a"], "ratio": warm["a9a"] / warm["a1a"]}


def ratios(results: dict[str, Any], measure: str, peer: str) -> dict[str, float]:
    each = {s: rows[peer][measure] / rows["AHOM"][measure] for s, rows in results.items()}
    return each | {"geometric mean": common.geometric_mean(each.values())}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    settings = parser.parse_args()
    # Before this process takes hold of an accelerator, or grows and passes its peak on.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        peaks = pool.map(partial(peak_memory, settings.data), NAMES, chunksize=1)
    memory = dict(zip(NAMES, peaks, strict=True))

    jax.jit(jnp.linalg.eigh)(jnp.eye(3))  # no method pays for starting the backend
    results = {name: compare(settings.data, name, settings.rounds) for name in common.PAPER}
    curves = {s: {m: row.pop("curve") for m, row in rows.items()} for s, rows in results.items()}
    for dataset, rows in results.items():
        common.print_table(dataset, [{"method": name} | row for name, row in rows.items()])
    for measure in ("warm ms", "saturated ms", "first call s"):
        table = [{"peer": peer} | ratios(results, measure, peer) for peer in NAMES[1:]]
        common.print_table(f"{measure}: the peer's over AHOM's; above 1, AHOM is faster", table)
    scaling = rows_scaling(settings.data, 5)
    common.print_table("AHOM on 20 times the rows", [scaling])
    common.print_table("Peak MiB of a process on a9a", [memory])

    common.save(settings.out, "speed", dict(sets=results, curves=curves, a9a=scaling, mib=memory))
    for against in ("steps", "gradients", "seconds"):
        figures.loss_curves(curves, against, settings.out / f"loss_against_{against}.png")
    seconds = {name: [rows[name]["warm ms"] for rows in results.values()] for name in NAMES}
    figures.performance_profile(seconds, settings.out / "speed_profile.png")


if __name__ == "__main__":
    main()
