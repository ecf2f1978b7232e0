"""Which ingredient earns which gain: on degenerate saddles, and from saturated starts."""

from functools import partial
from pathlib import Path
from typing import Any

import common
import numpy as np
from peers import solvers
from problems import libsvm

from ahom_jax import Options
from ahom_jax.problems import cp_factorisation, hidden_saddle, linear_network, logistic_loss

BUDGET = 1000
"""For the AHOM variants. The paper's algorithm forms the whole tensor at each new point."""

VARIANTS = {
    "ARC": Options.paper(escape=False),
    "the paper's AHOM": Options.paper(),
    "ARC + probes": Options.paper(probe=True),
    "ARC + shrunken start": Options.paper(escape=False, shrink_start=True),
    "default": Options(),
}
METHODS: dict[str, solvers.Method] = {
    **{name: partial(solvers.ahom, options=options) for name, options in VARIANTS.items()},
    **{name: solvers.METHODS[name] for name in ("trust-exact", "Optimistix BFGS", "optax.lbfgs")},
}
SCALES = [(1, 1), (1, 30), (1e-2, 1e-2), (1e2, 1e4), (1e2, 1), (1e-2, 1)]


def saddles(method: str, seeds: int) -> dict[str, str]:
    """How many runs end within 0.1% of the lowest value, or below 1e-10 where that is 0."""
    families = {
        "on a saddle": [hidden_saddle(10, *ab, 0, seed) for ab in SCALES for seed in range(seeds)],
        "uphill of it": [hidden_saddle(10, *ab, 1, seed) for ab in SCALES for seed in range(seeds)],
        "linear network": [linear_network(seed=seed) for seed in range(seeds)],
        "CP": [cp_factorisation(seed=seed) for seed in range(seeds)],
    }
    row = {}
    for family, problems in families.items():
        solve = METHODS[method](problems[0].fun, common.TOL)
        ends = [
            solvers.measures(p.fun, solve(p.x0, p.args, budget(method)).x, p.args)[0]
            for p in problems
        ]
        reached = [f <= (0.999 * p.minimum or 1e-10) for f, p in zip(ends, problems, strict=True)]
        row[family] = f"{sum(reached)}/{len(reached)}"
    return row


def saturated(method: str, seeds: int, folder: Path) -> dict[str, Any]:
    """How many runs from 10 N(0, I) end at or below the paper's AHOM value."""
    reached, work, sets = [], [], [name for name in libsvm.PAPER if (folder / name).exists()]
    if not sets or not seeds:
        return dict.fromkeys(("saturated", "median gradients", "median Hessians"), "not run")
    solve = METHODS[method](logistic_loss, common.TOL)
    for name in sets:
        x0, data = libsvm.load(folder, name)
        for seed in range(seeds):
            outcome = solve(libsvm.saturated_start(x0.size, seed), data, budget(method))
            value, _ = solvers.measures(logistic_loss, outcome.x, data)
            reached.append(libsvm.reaches_paper(name, value))
            work.append((outcome.gradients, outcome.hessians))
    gradients, hessians = np.median(work, axis=0).round().astype(int)
    count = f"{sum(reached)}/{len(reached)}"
    return {"saturated": count, "median gradients": gradients, "median Hessians": hessians}


def budget(method: str) -> int:
    return BUDGET if method in VARIANTS else solvers.BUDGET


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--paper-seeds", type=int, default=0, help="saturated runs take it minutes")
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    settings = parser.parse_args()
    common.available(settings.data, libsvm.PAPER)
    rows = []
    for method in settings.methods:
        seeds = settings.paper_seeds if method == "the paper's AHOM" else settings.seeds
        row = saddles(method, settings.seeds) | saturated(method, seeds, settings.data)
        rows.append({"method": method} | row)
        print(method, row, flush=True)
    common.print_table("Runs that reach the bottom, or the paper's AHOM value", rows)
    common.save(settings.out, "ablation", rows)


if __name__ == "__main__":
    main()
