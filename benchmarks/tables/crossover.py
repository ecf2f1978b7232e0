"""Dense against matrix-free curvature as the number of variables grows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import common
import jax
from peers import solvers
from problems.synthetic import Family, scaled_logistic

from ahom_jax import Options
from ahom_jax.problems import hidden_saddle

FAMILIES: dict[str, Callable[[int], Family]] = {
    "hidden saddle": lambda n: hidden_saddle(n, start=1)[:3],
    "logistic": partial(scaled_logistic, spread=1),
    "ill-scaled logistic": partial(scaled_logistic, spread=100),
}


def speed_up(fun: Callable[..., jax.Array], x0: Any, args: tuple) -> float:
    calls = {
        kind: partial(
            solvers.ahom(fun, common.TOL, Options(curvature=kind)), x0, args, solvers.BUDGET
        )
        for kind in ("dense", "matrix_free")
    }
    warm = common.warm_times(calls, 3)
    return warm["dense"] / warm["matrix_free"]


def main() -> None:
    settings = common.parser(__doc__).parse_args()
    rows = []
    for n in (100, 250, 500, 1000):
        ratios = {name: speed_up(*family(n)) for name, family in FAMILIES.items()}
        rows.append({"variables": n} | ratios | {"mean": common.geometric_mean(ratios.values())})
    common.print_table("Dense time over matrix-free time, warm; the mean is geometric", rows)
    common.save(settings.out, "crossover", rows)


if __name__ == "__main__":
    main()
