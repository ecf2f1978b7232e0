"""A degenerate saddle hidden in 10^5 and 10^6 variables, each size in a fresh process."""

import multiprocessing
from functools import partial
from typing import Any

import common
import numpy as np

import ahom_jax
from ahom_jax.problems import hidden_saddle

STARTS = {"on the saddle": 0.0, "uphill": 1.0}
SEEDS = 5


def solve(size: int, start: float, seed: int) -> dict[str, float]:
    saddle = hidden_saddle(size, start=start, seed=seed)
    result, seconds = common.timed(partial(ahom_jax.minimize, saddle.fun, saddle.x0, saddle.args))
    bottom = abs(result.fun / saddle.minimum - 1) < 1e-6
    return {
        "solved": bool(bottom & result.success & (result.certificate.order == 3)),
        "gradients": int(result.counts.gradients),
        "products": int(result.counts.products),
        "warm s": seconds,
    }


def measure(size: int) -> list[dict[str, Any]]:
    """Medians over the seeds."""
    first = solve(size, 0, SEEDS)["warm s"]
    rows = []
    for name, start in STARTS.items():
        runs = [solve(size, start, seed) for seed in range(SEEDS)]
        medians = {key: float(np.median([run[key] for run in runs])) for key in runs[0]}
        solved = f"{sum(run['solved'] for run in runs)}/{SEEDS}"
        rows.append(
            {"variables": size, "start": name}
            | medians
            | {"solved": solved, "first call s": first, "peak MiB": common.peak_rss_mib()}
        )
    return rows


def main() -> None:
    settings = common.parser(__doc__).parse_args()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        small, large = pool.map(measure, [10**5, 10**6], chunksize=1)
    common.print_table("A hidden saddle, matrix-free", small + large)
    growth = [
        {"start": a["start"]} | {key: b[key] / a[key] for key in ("warm s", "peak MiB")}
        for a, b in zip(small, large, strict=True)
    ]
    common.print_table("Growth from 10^5 to 10^6 variables", growth)
    common.save(settings.out, "large_saddle", small + large)


if __name__ == "__main__":
    main()
