"""CUTEst through sif2jax: the problems in a table of best known values, scored on f.

Every method runs to its tightest tolerance, within the same budget of evaluations.
"""

from functools import partial
from typing import Any

import common
import figures
import jax
import numpy as np
from peers import solvers
from problems import cutest

import ahom_jax

EVALUATIONS = 20_000
TIGHT = 1e-13


def solver(method: str, fun: Any, bounds: Any) -> solvers.Solve:
    if method == "AHOM":
        return solvers.ahom_by_gradients(fun, bounds=bounds)
    if method == "optax.lbfgs":
        return solvers.optax_lbfgs(fun, TIGHT, EVALUATIONS)
    if method == "Optimistix BFGS":
        return solvers.optimistix_bfgs(fun, TIGHT, EVALUATIONS)
    return solvers.scipy_method(method, fun, TIGHT, bounds)


def run(problem: Any, method: str, bounded: bool) -> dict[str, Any]:
    def fun(x: jax.Array) -> jax.Array:
        return problem.objective(x, problem.args)

    x0, bounds = jax.numpy.asarray(problem.y0, float), problem.bounds if bounded else None
    solve = partial(solver(method, fun, bounds), x0, (), EVALUATIONS)
    try:
        outcome, seconds = common.timed(solve)
        seconds = common.timed(solve)[1] if seconds < 20 else seconds
    except (ValueError, np.linalg.LinAlgError):  # SciPy raises when it meets a NaN
        if method == "AHOM":
            raise
        return {"f": np.inf, "seconds": np.inf, "status": "raised"}
    row = {"f": solvers.measures(fun, outcome.x, ())[0], "seconds": seconds, "status": ""}
    if outcome.status is not None:
        row["status"] = ahom_jax.Status(int(outcome.status)).name
        polished = solvers.scipy_method("L-BFGS-B", fun, 0, bounds)(outcome.x, (), 200).x
        gain = row["f"] - solvers.measures(fun, polished, ())[0]
        row["false"] = row["status"] == "CONVERGED" and gain > 1e-9 * max(1, abs(row["f"]))
    return row


def race(methods: list[str], bounded: bool, name: str, lowest: float) -> dict[str, Any]:
    problem = cutest.load(name)
    runs = {method: run(problem, method, bounded) for method in methods}
    for row in runs.values():
        row["reached"] = bool(row["f"] <= lowest + 1e-6 * max(1, abs(lowest)))
    cells = (
        f"{m}: {r['f']:.8g} {r['status']}{'' if r['reached'] else ' MISS'} {r['seconds']:.2g} s"
        for m, r in runs.items()
    )
    print(name, *cells, sep="  ", flush=True)
    jax.clear_caches()  # Linux limits the memory maps of a process
    return runs


def report(results: dict[str, dict[str, Any]], best: dict[str, float], methods: list[str]) -> None:
    def relative_time(method: str) -> float:
        both = [r for r in results.values() if r[method]["reached"] and r[methods[0]]["reached"]]
        return float(np.median([r[method]["seconds"] / r[methods[0]]["seconds"] for r in both]))

    summary = [
        {
            "method": method,
            "reached the best value": sum(runs[method]["reached"] for runs in results.values()),
            "median time over the first method's, where both did": relative_time(method),
        }
        for method in methods
    ]
    common.print_table(f"{len(results)} problems", summary)
    ours = {name: runs["AHOM"] for name, runs in results.items() if "AHOM" in runs}
    misses = [
        {"problem": name, "f": f"{r['f']:.7g}", "best": f"{best[name]:.7g}", "status": r["status"]}
        for name, r in ours.items()
        if not r["reached"] or r["status"] != "CONVERGED"
    ]
    common.print_table("AHOM's misses and failures", misses)
    print(
        "\nCONVERGED, but L-BFGS-B goes lower from there:",
        [n for n, r in ours.items() if r["false"]],
    )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--bounded", action="store_true", help="the bound-constrained problems")
    parser.add_argument("--methods", nargs="+", choices=["AHOM", *solvers.RIVALS])
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the problems")
    settings = parser.parse_args()
    methods = settings.methods or ["AHOM", *(["L-BFGS-B"] if settings.bounded else solvers.RIVALS)]
    stem = "cutest-bounded" if settings.bounded else "cutest"
    best = cutest.best_values(stem)
    with common.processes(settings.jobs) as pool:
        races = pool.map(partial(race, methods, settings.bounded), best, best.values())
        results = dict(zip(best, races, strict=True))
    for name in cutest.UNBOUNDED & set(results):
        print(f"{name} has no lower bound, so it is not counted.")
        del results[name]
    report(results, best, methods)
    common.save(settings.out, stem, results)
    seconds = {
        m: [runs[m]["seconds"] if runs[m]["reached"] else np.inf for runs in results.values()]
        for m in methods
    }
    figures.performance_profile(seconds, settings.out / f"{stem}_profile.png")


if __name__ == "__main__":
    main()
