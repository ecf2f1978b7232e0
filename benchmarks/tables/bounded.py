"""Bounds at scale: nonnegative least squares in 2,000 variables, and a chain of 10^5."""

from collections.abc import Callable
from typing import Any

import common
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from peers import solvers
from problems.synthetic import chain, squares

from ahom_jax import Status, minimize


def race(
    name: str, fun: Callable[..., Any], size: int, args: tuple, bounds: tuple
) -> tuple[dict, Any]:
    x0, rival = jnp.zeros(size), solvers.scipy_method("L-BFGS-B", fun, 0, bounds)
    calls = {
        "AHOM": lambda: minimize(fun, x0, args, bounds=bounds),
        "L-BFGS-B": lambda: rival(x0, args, solvers.BUDGET),
    }
    ours, theirs = (call() for call in calls.values())
    seconds = {f"{name} s": t for name, t in common.warm_times(calls, 1).items()}
    gap = solvers.measures(fun, theirs.x, args)[0] - float(ours.fun)
    return {
        "problem": name,
        "status": Status(int(ours.status)).name,
        "its f less ours": gap,
    } | seconds, ours


def main() -> None:
    settings, rng = common.parser(__doc__).parse_args(), np.random.default_rng(0)
    matrix, target = rng.normal(size=(3000, 2000)), rng.normal(size=3000)
    row, ours = race("NNLS, 2,000", squares, 2000, (jnp.asarray(matrix), target), (0, np.inf))
    expected = scipy.optimize.nnls(matrix, target)[0]
    print("Same active set as scipy.optimize.nnls:", np.array_equal(ours.x == 0, expected == 0))
    print("Largest difference:", np.max(np.abs(ours.x - expected)))
    signal = jnp.asarray(np.sin(np.arange(10**5) / 100) + rng.normal(size=10**5))
    rows = [row, race("chain, 10^5", chain, 10**5, (signal,), (-0.5, 0.5))[0]]
    common.print_table("Warm times", rows)
    common.save(settings.out, "bounded", rows)


if __name__ == "__main__":
    main()
