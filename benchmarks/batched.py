"""1,000 small problems under vmap, beside vmapped Optimistix BFGS."""

from collections.abc import Callable
from functools import partial
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import peers

from ahom_jax.problems import logistic_loss

LANES = 1000
Family = tuple[Callable[..., Any], Any, tuple]


def logistic(rows: int, width: int) -> Family:
    rng = np.random.default_rng(0)
    features, truth = rng.normal(size=(LANES, rows, width)), rng.normal(size=(LANES, width))
    scores = np.einsum("lrw,lw->lr", features, truth) + 2 * rng.normal(size=(LANES, rows))
    data = jnp.asarray(features), jnp.asarray(scores > 0, float)
    return partial(logistic_loss, alpha=1e-2), jnp.zeros((LANES, width)), data


def rosenbrock(width: int) -> Family:
    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return fun, jnp.asarray(np.random.default_rng(0).normal(size=(LANES, width))), ()


def compare(fun: Callable[..., Any], x0: Any, data: tuple) -> dict[str, Any]:
    calls, row = {}, {}
    for name in ("AHOM", "Optimistix BFGS"):
        solve = jax.vmap(peers.METHODS[name](fun, common.TOL), in_axes=(0, 0, None))
        calls[name] = partial(jax.jit(solve), x0, data, peers.BUDGET)
        row[f"{name} mean f"] = f"{jax.vmap(fun)(calls[name]().x, *data).mean():.5g}"
    warm = common.warm_times(calls, 7)
    times = {f"{name} ms": 1e3 * seconds for name, seconds in warm.items()}
    return times | {"AHOM / BFGS": warm["AHOM"] / warm["Optimistix BFGS"]} | row


def main() -> None:
    settings = common.parser(__doc__).parse_args()
    families = {
        "logistic 50 x 5": logistic(50, 5),
        "logistic 100 x 10": logistic(100, 10),
        "Rosenbrock 2": rosenbrock(2),
        "Rosenbrock 10": rosenbrock(10),
    }
    rows = [{"problems": name} | compare(*family) for name, family in families.items()]
    common.print_table(f"{LANES} problems under vmap", rows)
    common.save(settings.out, "batched", rows)


if __name__ == "__main__":
    main()
