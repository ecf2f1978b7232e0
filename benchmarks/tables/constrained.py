"""Constraints: CUTEst and control beside peers, the first call, one large problem and many small.

`python benchmarks score --parts cutest-constrained` counts with x64 off and in random units.
"""

from functools import partial
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
from peers import constrained as peers
from problems import constrained, control, cutest

from ahom_jax import Constraint, Status, minimize

PARTS = ["cutest", "control", "first-call", "large", "batched"]
FIRST_CALLS = ["HS71", "HS100", "HS113"]


def ahom(problem: constrained.Programme, with_rows: bool = True) -> Any:
    rows = Constraint(problem.rows, 0, problem.upper) if with_rows else None
    settings = dict(bounds=problem.bounds, constraints=rows, max_gradients=20_000)
    return jax.jit(lambda x0: minimize(problem.fun, x0, **settings))


METHODS = {"AHOM": ahom, "SLSQP": peers.slsqp} | ({"IPOPT": peers.ipopt} if peers.HAS_IPOPT else {})


def race(methods: list[str], name: str, best: float) -> dict[str, Any]:
    problem = constrained.load(name)
    solvers = {method: METHODS[method](problem) for method in methods}
    row: dict[str, Any] = {"problem": name}
    for method, solve in solvers.items():
        jax.block_until_ready(solve(problem.x0))
        outcome, seconds = common.quickest(partial(solve, problem.x0))
        x = np.array(getattr(outcome, "x", outcome))
        value, violation = problem.value(x), problem.violation(x)
        row[method] = {"reached": constrained.has_reached(value, violation, best), "s": seconds}
        if method == "AHOM":
            row |= {"f": value, "violation": violation, "status": Status(int(outcome.status)).name}
            ours = x
    if "IPOPT" in solvers and row.get("status") == "CONVERGED":
        x = solvers["IPOPT"](ours)
        row["improved"] = not constrained.has_reached(row["f"], 0, problem.value(x))
        row["improved"] &= problem.violation(x) <= 1e-6
    print(row, flush=True)
    jax.clear_caches()  # Linux limits the memory maps of a process
    return row


def cutest_table(settings: Any) -> list[dict[str, Any]]:
    best = cutest.best_values("cutest-constrained")
    names = (settings.problems or list(best))[:: settings.every]
    with common.processes(settings.jobs) as pool:
        rows = list(pool.map(partial(race, settings.methods), names, map(best.get, names)))
    summary = [
        {
            "method": method,
            "reached": sum(row[method]["reached"] for row in rows),
            "median milliseconds": 1e3 * float(np.median([row[method]["s"] for row in rows])),
            "misses": " ".join(row["problem"] for row in rows if not row[method]["reached"]),
        }
        for method in settings.methods
    ]
    common.print_table(f"{len(rows)} problems", summary)
    print("\nSuccesses that IPOPT improves:", [r["problem"] for r in rows if r.get("improved")])
    return rows


def controlled(name: str) -> dict[str, Any]:
    """Each Hessian after the interior steps' is factorised too, or decomposed."""
    problem, iterations = control.PROBLEMS[name](), []
    result = ahom(problem)(problem.x0)
    row = {
        "problem": name,
        "variables": problem.x0.size,
        "status": Status(int(result.status)).name,
        "interior factorisations": int(result.clues.factorisations),
        "Hessians in all": int(result.counts.hessians),
        "gradients": int(result.counts.gradients),
    }
    if peers.HAS_IPOPT:
        x = peers.ipopt(problem, on_iteration=iterations.append)(problem.x0)
        row["IPOPT's iterations"] = iterations[-1]
        row["its f over ours, less 1"] = problem.value(x) / float(result.fun) - 1
    return row


def first_call(name: str, with_rows: bool) -> float:
    problem = constrained.load(name)
    jax.jit(jnp.linalg.eigh)(jnp.eye(3))  # neither pays for starting the backend
    return common.timed(partial(ahom(problem, with_rows), problem.x0))[1]


def large() -> dict[str, Any]:
    fun, x0, targets, rows = constrained.spheres(1000, 100)
    solve = jax.jit(partial(minimize, fun, constraints=rows)).lower(x0, targets).compile()
    result, seconds = common.timed(partial(solve, x0, targets))
    return {
        "status": Status(int(result.status)).name,
        "violation": float(result.violation),
        "seconds": seconds,
        "peak MiB": common.peak_rss_mib(),
    }


def batched() -> dict[str, Any]:
    """Portfolios of 8 assets: weights on the simplex, and the most return for a capped variance."""
    rng = np.random.default_rng(0)
    means, roots = rng.normal(size=(1000, 8)), rng.normal(size=(1000, 8, 8)) / 8**0.5

    def solve(mean: Any, root: Any) -> Any:
        cap = jnp.sum(root.mean(axis=1) ** 2)
        rows = [
            Constraint(jnp.sum, 1, 1),
            Constraint(lambda w: jnp.sum((root @ w) ** 2), upper=cap),
        ]
        return minimize(lambda w: -mean @ w, jnp.full(8, 1 / 8), bounds=(0, None), constraints=rows)

    solve_all = jax.jit(jax.vmap(solve)).lower(means, roots).compile()
    result, seconds = common.timed(partial(solve_all, means, roots))
    return {
        "outcomes": result.message,
        "violation": float(result.violation.max()),
        "seconds": seconds,
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--problems", nargs="+", help="names, in the place of all 164")
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the problems")
    parser.add_argument("--every", type=int, default=1, help="take one problem in so many")
    settings, results = parser.parse_args(), {}
    if "cutest" in settings.parts:
        results["cutest"] = cutest_table(settings)
    if "control" in settings.parts:
        results["control"] = list(map(controlled, control.PROBLEMS))
        common.print_table("Optimal control in 60 intervals", results["control"])
    if "first-call" in settings.parts:
        results["first-call"] = [
            {"problem": name}
            | {
                title: common.in_fresh_process(first_call, name, with_rows)
                for title, with_rows in (("with constraints", True), ("bounds alone", False))
            }
            for name in FIRST_CALLS
        ]
        common.print_table("Seconds of the first call", results["first-call"])
    for part, title, measure in (
        ("large", "10^5 variables and 10^3 constraints", large),
        ("batched", "1,000 problems under vmap", batched),
    ):
        if part in settings.parts:
            results[part] = common.in_fresh_process(measure)
            common.print_table(title, [results[part]])
    common.save(settings.out, "constrained", results)


if __name__ == "__main__":
    main()
