"""AHOM beside its peers on the paper's six sets: warm time and work, and the paper's figures."""

from functools import partial
from pathlib import Path
from typing import Any

import common
import figures
import numpy as np
from peers import solvers
from problems import libsvm

from ahom_jax import minimize
from ahom_jax.problems import logistic_loss


def compare(folder: Path, dataset: str, rounds: int) -> tuple[dict, dict]:
    """A row and a curve for each method."""
    x0, data = libsvm.load(folder, dataset)
    methods = {
        name: solvers.METHODS[name](logistic_loss, common.TOL) for name in ("AHOM", *solvers.RIVALS)
    }
    methods["AHOM, default tol"] = solvers.ahom(logistic_loss, None)
    calls = {name: partial(solve, x0, data, solvers.BUDGET) for name, solve in methods.items()}
    outcomes = {name: call() for name, call in calls.items()}
    warm, rows = common.warm_times(calls, rounds), {}
    for name, outcome in outcomes.items():
        value, grad_norm = solvers.measures(logistic_loss, outcome.x, data)
        work = {field: int(getattr(outcome, field)) for field in solvers.Outcome._fields[1:6]}
        rows[name] = {
            "warm ms": 1e3 * warm[name],
            "f": f"{value:.5f}",
            "grad norm": grad_norm,
        } | work
    curves = {"AHOM": own_curve(x0, data)}
    return rows, curves | {n: curve(methods[n], x0, data, rows[n]["steps"]) for n in solvers.RIVALS}


def curve(solve: solvers.Solve, x0: Any, data: tuple, steps: int) -> list[dict[str, float]]:
    """The loss after a separately timed solve for each of several budgets."""
    points = []
    for budget in np.unique(np.geomspace(1, max(steps, 1), 8).round().astype(int)).tolist():
        outcome, seconds = common.quickest(partial(solve, x0, data, budget))
        value = solvers.measures(logistic_loss, outcome.x, data)[0]
        points.append({"moves": budget, "seconds": seconds, "f": value})
    return points


def own_curve(x0: Any, data: tuple) -> list[dict[str, float]]:
    """Each accepted move, at a time interpolated between solves with budgets of gradients."""

    def solve(budget: int) -> Any:
        return minimize(logistic_loss, x0, data, tol=common.TOL, max_gradients=budget)

    whole = minimize(logistic_loss, x0, data, tol=common.TOL, history="moves")
    values = np.asarray(whole.history.fun)
    values = values[np.isfinite(values)]
    budgets = np.unique(np.geomspace(2, int(whole.counts.gradients) + 1, 12).round().astype(int))
    solve(2)
    runs = [common.quickest(partial(solve, budget)) for budget in budgets.tolist()]
    moves = [np.argmin(np.abs(values - float(run.fun))) for run, _ in runs]
    # Noise only adds time, and a larger budget repeats all the work of a smaller one.
    times = np.minimum.accumulate([seconds for _, seconds in runs][::-1])[::-1]
    seconds = np.interp(np.arange(len(values)), moves, times)
    return [{"moves": k, "seconds": seconds[k], "f": values[k]} for k in range(1, len(values))]


def ratios(results: dict[str, Any], peer: str) -> dict[str, Any]:
    """The second mean leaves out the sets where AHOM ends in a higher minimum than the peer."""
    each = {s: rows[peer]["warm ms"] / rows["AHOM"]["warm ms"] for s, rows in results.items()}
    fair = [s for s, r in results.items() if float(r["AHOM"]["f"]) <= float(r[peer]["f"]) + 1e-4]
    means = {"mean": common.geometric_mean(each.values()), "sets as low": len(fair)}
    return (
        each | means | {"mean on those": common.geometric_mean([each[s] for s in fair] or [np.nan])}
    )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    settings = parser.parse_args()
    results, curves = {}, {}
    for name in common.available(settings.data, libsvm.PAPER):
        results[name], curves[name] = compare(settings.data, name, settings.rounds)
        common.print_table(
            name, [{"method": method} | row for method, row in results[name].items()]
        )
    if not results:
        return
    table = [{"peer": p} | ratios(results, p) for p in (*solvers.RIVALS, "AHOM, default tol")]
    common.print_table("The peer's time over AHOM's, and geometric means", table)
    common.save(settings.out, "speed", dict(sets=results, curves=curves))
    for against in ("moves", "seconds"):
        figures.loss_curves(curves, against, settings.out / f"loss_against_{against}.png")


if __name__ == "__main__":
    main()
