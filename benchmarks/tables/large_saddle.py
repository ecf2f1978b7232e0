"""A degenerate saddle hidden in 10^5 and 10^6 variables, each size in a fresh process."""

from functools import partial
from typing import Any

import common
import numpy as np

import ahom_jax
from ahom_jax.problems import hidden_saddle

STARTS = (0.0, 0.5, 1.0, 4.0)
"""0 is on the saddle. From uphill, chance decides if descent steps over it or needs an escape."""
SIZES = (10**5, 10**6)


def measure(size: int) -> tuple[list[dict[str, Any]], float]:
    """A row for each start, and the peak memory of this process."""
    rows = []
    for start in STARTS:
        saddle = hidden_saddle(size, start=start)
        solve = partial(ahom_jax.minimize, saddle.fun, saddle.x0, saddle.args)
        result = solve()
        bottom = abs(result.fun / saddle.minimum - 1) < 1e-6
        rows.append(
            {
                "variables": size,
                "start": start,
                "at the bottom, order 3": bool(bottom & (result.certificate.order == 3)),
                "escapes": int(result.counts.escapes),
                "gradients": int(result.counts.gradients),
                "products": int(result.counts.products),
                "warm s": common.timed(solve)[1],
            }
        )
    return rows, common.peak_rss_mib()


def main() -> None:
    settings = common.parser(__doc__).parse_args()
    (small, small_mib), (large, large_mib) = (common.in_fresh_process(measure, n) for n in SIZES)
    common.print_table("A hidden saddle, matrix-free", small + large)
    before, after = (np.array([row["warm s"] for row in rows]) for rows in (small, large))
    pairs = {f"seconds from {start}": (before[i], after[i]) for i, start in enumerate(STARTS)}
    pairs["seconds from all uphill starts"] = before[1:].sum(), after[1:].sum()
    pairs["peak MiB"] = small_mib, large_mib
    growth = [{"": name, "10^5": a, "10^6": b, "growth": b / a} for name, (a, b) in pairs.items()]
    common.print_table("Growth", growth)
    common.save(settings.out, "large_saddle", {"runs": small + large, "growth": growth})


if __name__ == "__main__":
    main()
