"""NIST's nonlinear regressions: 27 problems from two starts, as given and in random units."""

import sys
from collections.abc import Callable
from functools import cache, partial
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


def ahom(model: Callable[..., Any], start: Any, args: tuple) -> Fit:
    result = ahom_jax.minimize(loss_of(model), start, args)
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


def can_still_fall(problem: Regression, b: np.ndarray, dtype: Any) -> bool:
    """Whether MINPACK in float64 lowers f by a tenth, and by more than `dtype` can hide."""
    with jax.enable_x64(True):
        args = problem.x, problem.y, np.ones_like(b), 1.0
        loss = numpy(problem.model, "f", args)
        if not np.isfinite(loss(b)):
            return True
        before, after = loss(b), loss(minpack(problem.model, b, args)[0])
    blur = 2 * np.finfo(dtype).eps * np.linalg.norm(problem.y)  # the error of the residuals
    return bool(after < 0.9 * before and before**0.5 - after**0.5 > blur)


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
        false = bool(success) and not right and can_still_fall(problem, b, dtype)
    return {"right": right, "success": bool(success), "false": false, "digits": problem.digits(b)}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=1, help="random rescalings")
    parser.add_argument("--precisions", nargs="+", default=["float64", "float32"])
    settings = parser.parse_args()
    folder = settings.data / "nist"
    if not folder.is_dir():
        sys.exit(f"{folder} is missing: docs/benchmarks.md says where to get the files.")

    results: dict[tuple, dict[str, dict]] = {}
    for name in nist_problems.MODELS:
        problem = nist_problems.read(folder, name)
        for precision in settings.precisions:
            for seed in (None, *range(settings.seeds)):
                for method in settings.methods:
                    runs = results.setdefault((precision, seed, method), {})
                    for start in 0, 1:
                        runs[f"{name}/{start + 1}"] = run(
                            problem, method, start, np.dtype(precision), seed
                        )
    rows = [
        {
            "precision": precision,
            "units": "NIST's" if seed is None else f"random {seed}",
            "method": method,
            "right, with success": sum(r["right"] and r["success"] for r in runs.values()),
            "right, called a failure": sum(r["right"] and not r["success"] for r in runs.values()),
            "false success": sum(r["false"] for r in runs.values()),
            "mean digits": float(np.mean([r["digits"] for r in runs.values()])),
            "AHOM's misses": " ".join(
                name + ("!" if r["false"] else "" if r["success"] else "?")
                for name, r in runs.items()
                if method == "AHOM" and not (r["right"] and r["success"])
            ),
        }
        for (precision, seed, method), runs in results.items()
    ]
    common.print_table("54 runs. A miss marked ? reported failure, and ! a false success", rows)
    common.save(settings.out, "nist", rows)


if __name__ == "__main__":
    main()
