"""1,000 small problems under vmap, beside vmapped Optimistix BFGS."""

from collections.abc import Callable
from functools import partial
from typing import Any

import common
import jax
from peers import solvers
from problems.synthetic import logistic_lanes, rosenbrock_lanes

LANES = 1000


def compare(fun: Callable[..., Any], x0: Any, data: tuple) -> dict[str, Any]:
    calls, row = {}, {}
    for name in ("AHOM", "Optimistix BFGS"):
        solve = jax.vmap(solvers.METHODS[name](fun, common.TOL), in_axes=(0, 0, None))
        calls[name] = partial(jax.jit(solve), x0, data, solvers.BUDGET)
        row[f"{name} mean f"] = f"{jax.vmap(fun)(calls[name]().x, *data).mean():.5g}"
    warm = common.warm_times(calls, 7)
    times = {f"{name} ms": 1e3 * seconds for name, seconds in warm.items()}
    return times | {"AHOM / BFGS": warm["AHOM"] / warm["Optimistix BFGS"]} | row


def main() -> None:
    settings = common.parser(__doc__).parse_args()
    families = {
        "logistic 50 x 5": logistic_lanes(LANES, rows=50, width=5),
        "logistic 100 x 10": logistic_lanes(LANES, rows=100, width=10),
        "Rosenbrock 2": rosenbrock_lanes(LANES, width=2),
        "Rosenbrock 10": rosenbrock_lanes(LANES, width=10),
    }
    rows = [{"problems": name} | compare(*family) for name, family in families.items()]
    common.print_table(f"{LANES} problems under vmap", rows)
    common.save(settings.out, "batched", rows)


if __name__ == "__main__":
    main()
