"""NIST's nonlinear regressions: 27 problems from two starts, as given and in random units."""

import sys
from collections import Counter, defaultdict
from functools import partial
from itertools import product
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
from peers.least_squares import METHODS
from problems import nist
from problems.nist import Regression


def run(problem: Regression, method: str, start: int, dtype: Any, seed: int | None) -> dict:
    """With a `seed`, each parameter and f are rescaled by random powers of ten."""
    units, weight = np.ones(len(problem.certified)), 1.0
    if seed is not None:
        rng = np.random.default_rng([seed, start, len(problem.y)])
        most = 6 if dtype == np.float64 else 3
        units = 10.0 ** rng.integers(-most, most + 1, len(units))
        weight = 10.0 ** rng.integers(-2 * most, 2 * most + 1)
    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        args = tuple(jnp.asarray(a, dtype) for a in (problem.x, problem.y, units, weight))
        try:
            b, success, *warned = METHODS[method](
                problem.model, (problem.starts[start] / units).astype(dtype), args
            )
        except (ValueError, np.linalg.LinAlgError):  # SciPy raises when it meets a NaN
            if method.startswith("AHOM"):
                raise
            b, success, warned = np.full(len(units), np.nan), False, []
        b = np.asarray(b, float) * np.asarray(args[2], float)
        right = problem.is_right(b, dtype == np.float32)
    right = right or problem.has_certified_sum(b)
    return {
        "right": right,
        "success": bool(success),
        "warned": any(warned),
        "digits": problem.digits(b),
    }


def summary(runs: list[tuple[str, dict]], with_names: bool) -> dict[str, Any]:
    """Every success away from the certified answer counts, though it may be a local minimum."""

    def share(right: bool, success: bool) -> str:
        count = sum((r["right"], r["success"]) == (right, success) for _, r in runs)
        return f"{count} ({100 * count / len(runs):.1f}%)"

    misses = Counter(
        name + ("!" if r["success"] else "?")
        for name, r in runs
        if not (r["right"] and r["success"])
    )
    return {
        "runs": len(runs),
        "right, with success": share(True, True),
        "right, called a failure": share(True, False),
        "success elsewhere": share(False, True),
        "of those, warned of precision": sum(
            r["warned"] and not r["right"] and r["success"] for _, r in runs
        ),
        "mean digits": float(np.mean([r["digits"] for _, r in runs])),
        "AHOM's misses": " ".join(f"{name}x{n}" for name, n in misses.items()) * with_names,
    }


def runs_of(settings: Any, name: str) -> list[tuple[tuple, str, dict]]:
    problem = nist.read(settings.data / "nist", name)
    seeds = None, *range(settings.seeds)
    runs = []
    for precision, seed, method, start in product(
        settings.precisions, seeds, settings.methods, (0, 1)
    ):
        group = precision, "NIST's" if seed is None else "random", method
        runs.append(
            (group, f"{name}/{start + 1}", run(problem, method, start, np.dtype(precision), seed))
        )
    jax.clear_caches()  # Linux limits the memory maps of a process
    return runs


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=20, help="random rescalings")
    parser.add_argument("--precisions", nargs="+", default=["float64", "float32"])
    parser.add_argument("--jobs", type=int, default=1)
    settings = parser.parse_args()
    folder = settings.data / "nist"
    if not folder.is_dir():
        sys.exit(f"{folder} is missing: docs/benchmarks.md says where to get the files.")

    results = defaultdict(list)
    with common.processes(settings.jobs) as pool:
        for runs in pool.map(partial(runs_of, settings), nist.MODELS):
            for group, *named in runs:
                results[group].append(named)
    rows = [
        {"precision": precision, "units": units, "method": method}
        | summary(runs, method.startswith("AHOM"))
        for (precision, units, method), runs in results.items()
    ]
    common.print_table("A miss marked ? reported failure, and ! success", rows)
    common.save(settings.out, "nist", rows)


if __name__ == "__main__":
    main()
