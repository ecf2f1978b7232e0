"""Dense against matrix-free curvature as the number of variables grows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import peers

from ahom_jax import Options
from ahom_jax.problems import hidden_saddle, logistic_loss

Family = tuple[Callable[..., jax.Array], Any, tuple]


def logistic(n: int, spread: float) -> Family:
    """4n rows, with column scales that fall from 1 to 1 / spread."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(4 * n, n)) * np.geomspace(1, 1 / spread, n)
    scores = features @ rng.normal(size=n)
    labels = scores + scores.std() * rng.normal(size=4 * n) > 0
    return logistic_loss, jnp.zeros(n), (jnp.asarray(features), jnp.asarray(labels, float), 1e-2)


FAMILIES: dict[str, Callable[[int], Family]] = {
    "hidden saddle": lambda n: hidden_saddle(n, start=1)[:3],
    "logistic": partial(logistic, spread=1),
    "ill-scaled logistic": partial(logistic, spread=100),
}


def speed_up(fun: Callable[..., jax.Array], x0: Any, args: tuple) -> float:
    calls = {
        kind: partial(peers.ahom(fun, common.TOL, Options(curvature=kind)), x0, args, peers.BUDGET)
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
