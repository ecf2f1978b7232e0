"""A degenerate saddle hidden in 10^5 and 10^6 variables, each size in a fresh process."""

import multiprocessing
from functools import partial
from typing import Any

import common

import ahom_jax
from ahom_jax.problems import hidden_saddle

STARTS = {"on the saddle": 0.0, "uphill": 1.0}


def measure(size: int) -> list[dict[str, Any]]:
    rows = []
    for name, start in STARTS.items():
        saddle = hidden_saddle(size, start=start)
        solve = partial(ahom_jax.minimize, saddle.fun, saddle.x0, saddle.args)
        result, _ = common.timed(solve)
        rows.append(
            {
                "variables": size,
                "start": name,
                "status": ahom_jax.Status(int(result.status)).name,
                "f / lowest f": f"{result.fun / saddle.minimum:.9f}",
                "order": int(result.certificate.order),
                "products": int(result.counts.products),
                "warm s": common.timed(solve)[1],
                "peak MiB": common.peak_rss_mib(),
            }
        )
    return rows


def main() -> None:
    settings = common.parser(__doc__).parse_args()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        small, large = pool.map(measure, [10**5, 10**6], chunksize=1)
    common.print_table("A hidden saddle, matrix-free", small + large)
    growth = [
        {
            "start": a["start"],
            "time": b["warm s"] / a["warm s"],
            "memory": b["peak MiB"] / a["peak MiB"],
        }
        for a, b in zip(small, large, strict=True)
    ]
    common.print_table("Growth from 10^5 to 10^6 variables", growth)
    common.save(settings.out, "large_saddle", small + large)


if __name__ == "__main__":
    main()
