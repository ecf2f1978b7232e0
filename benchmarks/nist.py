"""NIST's nonlinear regressions: 27 problems from two starts, as given and in random units."""

import sys
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import common
import jax
import jax.numpy as jnp
import nist_problems
import numpy as np
import optimistix as optx
import scipy.optimize
from nist_problems import Regression

import ahom_jax

Fit = tuple[Any, bool]
loss_of = cache(nist_problems.squared_error)


def residuals(model: Callable[..., Any], b: Any, x: Any, y: Any, units: Any, weight: Any) -> Any:
    return jnp.sqrt(weight) * (model(b * units, x) - y)


@partial(jax.jit, static_argnums=(0, 1))
def derivative(model: Callable[..., Any], kind: str, b: Any, *args: Any) -> Any:
    residual, loss = partial(residuals, model), loss_of(model)
    forms = {"r": residual, "J": jax.jacfwd(residual), "f": loss, "g": jax.grad(loss)}
    return (forms | {"H": jax.hessian(loss)})[kind](b, *args)


def numpy(model: Callable[..., Any], kind: str, args: tuple) -> Callable[[Any], Any]:
    return lambda b: np.array(derivative(model, kind, b.astype(args[0].dtype), *args), float)


@partial(jax.jit, static_argnums=0)
def jitted(model: Callable[..., Any], start: Any, args: tuple) -> ahom_jax.Result:
    return ahom_jax.minimize(loss_of(model), start, args)


def ahom(model: Callable[..., Any], start: Any, args: tuple) -> Fit:
    result = jitted(model, start, args)
    return result.x, bool(result.success)


def minpack(model: Callable[..., Any], start: Any, args: tuple) -> Fit:
    """Levenberg-Marquardt, which has the advantage of seeing the residuals."""
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 2 * float(np.finfo(start.dtype).eps))
    r, jacobian = numpy(model, "r", args), numpy(model, "J", args)
    fit = scipy.optimize.least_squares(
        r, start.astype(float), jacobian, method="lm", x_scale="jac", max_nfev=10_000, **tight
    )
    return fit.x, fit.success


def trust_exact(model: Callable[..., Any], start: Any, args: tuple) -> Fit:
    f, g, h = (numpy(model, kind, args) for kind in "fgH")
    limits = {"gtol": 1e-10, "maxiter": 10_000, "max_trust_radius": 1e20}
    fit = scipy.optimize.minimize(f, start, jac=g, hess=h, method="trust-exact", options=limits)
    return fit.x, fit.success


@partial(jax.jit, static_argnums=0)
def bfgs(model: Callable[..., Any], start: Any, args: tuple) -> Fit:
    tight = float(jnp.finfo(start.dtype).eps) ** 0.75
    fit = optx.minimise(
        lambda b, args: loss_of(model)(b, *args),
        optx.BFGS(rtol=tight, atol=tight**2),
        start, args, max_steps=50_000, throw=False,
    )  # fmt: skip
    return fit.value, fit.result == optx.RESULTS.successful


METHODS = {"AHOM": ahom, "MINPACK": minpack, "trust-exact": trust_exact, "Optimistix BFGS": bfgs}


def run(problem: Regression, method: str, start: int, dtype: Any, seed: int | None) -> dict:
    """With a `seed`, each parameter and f are rescaled by random powers of ten."""
    units, weight = np.ones(len(problem.certified)), 1.0
    if seed is not None:
        rng, most = (
            np.random.default_rng([seed, start, len(problem.y)]),
            6 if dtype == np.float64 else 3,
        )
        units, weight = (
            10.0 ** rng.integers(-most, most + 1, len(units)),
            10.0 ** rng.integers(-2 * most, 2 * most + 1),
        )
    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        args = tuple(jnp.asarray(a, dtype) for a in (problem.x, problem.y, units, weight))
        try:
            b, success = METHODS[method](
                problem.model, (problem.starts[start] / units).astype(dtype), args
            )
        except (ValueError, np.linalg.LinAlgError):  # SciPy raises when it meets a NaN
            if method == "AHOM":
                raise
            b, success = np.full(len(units), np.nan), False
        b = np.asarray(b, float) * np.asarray(args[2], float)
        right = problem.is_right(b, dtype == np.float32)
    right = right or problem.has_certified_sum(b)
    return {"right": right, "success": bool(success), "digits": problem.digits(b)}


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
        "mean digits": float(np.mean([r["digits"] for _, r in runs])),
        "AHOM's misses": " ".join(f"{name}x{n}" for name, n in misses.items()) * with_names,
    }


def runs_of(settings: Any, name: str) -> list[tuple[tuple, str, dict]]:
    problem, seeds = (
        nist_problems.read(settings.data / "nist", name),
        (None, *range(settings.seeds)),
    )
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
        for runs in pool.map(partial(runs_of, settings), nist_problems.MODELS):
            for group, *named in runs:
                results[group].append(named)
    rows = [
        {"precision": precision, "units": units, "method": method} | summary(runs, method == "AHOM")
        for (precision, units, method), runs in results.items()
    ]
    common.print_table("A miss marked ? reported failure, and ! success", rows)
    common.save(settings.out, "nist", rows)


if __name__ == "__main__":
    main()
