"""CUTEst through sif2jax, whose import takes minutes.

By default: the problems in a table of best known values. With --large: every second one of
the first 40, by name, with 1,000 to 5,000 variables; the lowest value of the run counts as best.
"""

import csv
import gc
from functools import partial
from pathlib import Path
from typing import Any

import common
import figures
import jax
import numpy as np
import peers

import ahom_jax

SMALL = ["AHOM", "trust-exact", "L-BFGS-B", "Optimistix BFGS", "optax.lbfgs"]
LARGE = ["AHOM", "trust-krylov", "optax.lbfgs"]
LARGE_BUDGETS = {"AHOM": 500, "trust-krylov": 2000, "optax.lbfgs": 50_000}
"""About 50,000 gradients each. A trust-krylov step can take thousands of products."""


def run(problem: Any, method: str, budget: int) -> dict[str, Any]:
    def fun(x: jax.Array) -> jax.Array:
        return problem.objective(x, problem.args)

    x0 = jax.numpy.asarray(problem.y0, float)
    solve = partial(peers.METHODS[method](fun, common.TOL), x0, ())
    try:
        jax.block_until_ready(solve(1))
        outcome, seconds = common.timed(partial(solve, budget))
    except (ValueError, np.linalg.LinAlgError):  # SciPy raises when it meets a NaN
        if method == "AHOM":
            raise
        return {"f": np.inf, "grad_norm": np.inf, "seconds": np.inf, "status": "raised"}
    value, grad_norm = peers.measures(fun, outcome.x, ())
    status = "" if outcome.status is None else ahom_jax.Status(int(outcome.status)).name
    return {"f": value, "grad_norm": grad_norm, "seconds": seconds, "status": status}


def relative_time(results: dict[str, dict[str, Any]], method: str, other: str) -> float:
    both = [runs for runs in results.values() if runs[method]["reached"] and runs[other]["reached"]]
    return float(np.median([runs[method]["seconds"] / runs[other]["seconds"] for runs in both]))


def report(results: dict[str, dict[str, Any]], best: dict[str, float], methods: list[str]) -> None:
    for name, runs in results.items():
        for row in runs.values():
            row["reached"] = bool(row["f"] <= best[name] + 1e-6 * max(1, abs(best[name])))
    summary = [
        {
            "method": method,
            "reached the best value": sum(runs[method]["reached"] for runs in results.values()),
            "gradient norm <= 1e-6": sum(
                runs[method]["grad_norm"] <= common.TOL for runs in results.values()
            ),
            "median time / the first method's, on problems both reached": relative_time(
                results, method, methods[0]
            ),
        }
        for method in methods
    ]
    common.print_table(f"{len(results)} problems", summary)
    ours = {name: runs["AHOM"] for name, runs in results.items() if "AHOM" in runs}
    misses = [
        {"problem": n, "best": f"{best[n]:.7g}"} | r for n, r in ours.items() if not r["reached"]
    ]
    if misses:
        common.print_table("AHOM's misses", [row | {"f": f"{row['f']:.7g}"} for row in misses])
    statuses = [row["status"] for row in ours.values()]
    print("\nAHOM's statuses:", {status: statuses.count(status) for status in set(statuses)})
    false = [
        n for n, r in ours.items() if r["status"] == "CONVERGED" and r["grad_norm"] > common.TOL
    ]
    print("CONVERGED, but with a recomputed gradient norm above the tolerance:", false or "none")


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--best", type=Path, default=common.ROOT.parent / "shared/cutest-best.tsv")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--methods", nargs="+", choices=list(peers.METHODS))
    settings = parser.parse_args()
    methods = settings.methods or (LARGE if settings.large else SMALL)

    import sif2jax

    gc.freeze()  # its many objects would slow every collection, and so every trace
    problems = {p.name: p for p in sif2jax.unconstrained_minimisation_problems}
    if settings.large:
        names = sorted(name for name, p in problems.items() if 1000 <= p.y0.size <= 5000)[:40:2]
    else:
        with settings.best.open() as file:
            best = {
                r["problem"]: float(r["best_value"]) for r in csv.DictReader(file, delimiter="\t")
            }
        names = list(best)

    results = {}
    for name in names:
        budgets = LARGE_BUDGETS if settings.large else {}
        runs = results[name] = {
            m: run(problems[name], m, budgets.get(m, peers.BUDGET)) for m in methods
        }
        print(
            name,
            *(f"{m}: {r['f']:.8g} in {r['seconds']:.2g} s" for m, r in runs.items()),
            sep="  ",
            flush=True,
        )
        jax.clear_caches()  # or the executables exhaust the process's memory maps
    if settings.large:
        best = {name: np.nanmin([r["f"] for r in runs.values()]) for name, runs in results.items()}
    report(results, best, methods)

    stem = "cutest_large" if settings.large else "cutest"
    common.save(settings.out, stem, results)
    seconds = {
        m: [runs[m]["seconds"] if runs[m]["reached"] else np.inf for runs in results.values()]
        for m in methods
    }
    figures.performance_profile(seconds, settings.out / f"{stem}_profile.png")


if __name__ == "__main__":
    main()
