"""A tanh network of about 10^4 parameters on scikit-learn's digits: loss against time."""

from functools import partial
from typing import Any

import common
import figures
import jax
import jax.numpy as jnp
import numpy as np
from peers import solvers
from problems.digits import initial, loss
from sklearn.datasets import load_digits

ADAM_RATES = (1e-3, 3e-3, 1e-2, 3e-2)
TITLES = {"random": "Random start", "zero": "No biases, zero start"}
RACE_BUDGETS = (100, 200, 400)


def curve(
    solve: solvers.Solve, x0: Any, data: tuple, budgets: list[int]
) -> list[tuple[float, ...]]:
    """(seconds, loss) after a separate warm solve for each budget."""
    jax.block_until_ready(solve(x0, data, max(budgets)))  # AHOM compiles what it reaches
    runs = [common.timed(partial(solve, x0, data, budget)) for budget in budgets]
    return [(seconds, solvers.measures(loss, outcome.x, data)[0]) for outcome, seconds in runs]


def race(ahom: solvers.Solve, lbfgs: solvers.Solve, seed: int, data: tuple) -> dict[int, float]:
    """AHOM's time over optax.lbfgs's, to the loss that the latter has after each budget."""
    x0, ratios = initial("random", seed), {}
    for budget in RACE_BUDGETS:
        outcome, seconds = common.timed(partial(lbfgs, x0, data, budget))
        target = solvers.measures(loss, outcome.x, data)[0]
        needed = solvers.gradients_to_reach(ahom, loss, x0, data, target, 2 * max(RACE_BUDGETS))
        ratios[budget] = (
            common.timed(partial(ahom, x0, data, needed))[1] / seconds if needed else np.inf
        )
    return ratios


def main() -> None:
    settings = common.parser(__doc__).parse_args()
    images, labels = load_digits(return_X_y=True)
    data = jnp.asarray(images / 16), jnp.asarray(labels)
    lbfgs, ahom = solvers.optax_lbfgs(loss, common.TOL), solvers.ahom_by_gradients(loss)
    adams = {rate: solvers.adam(rate, loss, 0) for rate in ADAM_RATES}

    results = {}
    for start, title in TITLES.items():
        x0 = initial(start, 0)
        rate = min(ADAM_RATES, key=lambda r, x0=x0: curve(adams[r], x0, data, [100])[0][1])
        curves = results[title] = {
            "AHOM": curve(ahom, x0, data, [50, 100, 200, 400]),
            "optax.lbfgs": curve(lbfgs, x0, data, [50, 100, 200, 400]),
            f"optax.adam({rate})": curve(adams[rate], x0, data, [100, 200, 400]),
        }
        final = [
            {"method": name, "seconds": p[-1][0], "loss": f"{p[-1][1]:.5g}"}
            for name, p in curves.items()
        ]
        common.print_table(f"{title}: the largest budget", final)

    ratios = [race(ahom, lbfgs, seed, data) for seed in range(3)]
    rows = [{"seed": i} | {f"{b} steps": r for b, r in row.items()} for i, row in enumerate(ratios)]
    print("\nMedian of the next table:", np.median([list(row.values()) for row in ratios]).round(2))
    common.print_table("Random starts: AHOM's time over optax.lbfgs's", rows)
    common.save(settings.out, "digits", {"curves": results, "races": rows})
    figures.best_loss_by_time(results, settings.out / "digits.png")


if __name__ == "__main__":
    main()
