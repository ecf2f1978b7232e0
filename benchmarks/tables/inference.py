"""L1 penalties, profile intervals and marginal errors, warm, beside the usual tools."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import iminuit
import jax
import jax.numpy as jnp
import numpy as np
from problems import sparse
from sklearn import linear_model

from ahom_jax import Options, covariance, minimize, profile
from ahom_jax.cli.libsvm import read_libsvm

_SAME = 1e-6
"""A peer gets the loosest of these tolerances with which its f is within this share of ours."""
_TOLERANCES = 10.0 ** -np.arange(1, 11)
_WARM_UP = 5
"""Plain calls, since the first few run in NumPy."""


def row(name: str, calls: dict[str, Callable[[], Any]], rounds: int, **rest: Any) -> dict[str, Any]:
    (_, ours), (peer, theirs) = common.warm_times(calls, rounds).items()
    found = {"work": name, "seconds": ours, "peer": peer, "over the peer": ours / theirs} | rest
    print(*found.values(), flush=True)
    return found


def lasso(_: Path, rounds: int) -> list[dict[str, Any]]:
    """50 weights, from the one that leaves no coefficient down to a thousandth of it."""
    rng = np.random.default_rng(0)
    design = np.float32(rng.normal(size=(1000, 400)) + 0.5 * rng.normal(size=(1000, 1)))
    y = np.float32(design[:, :20] @ rng.normal(size=20) + rng.normal(size=1000))
    weights = np.float32(np.geomspace(1, 1e-3, 50) * abs(design.T @ y).max() / len(y))
    wide = np.asfortranarray(design, float), np.asarray(y, float)

    def values(path: Any) -> np.ndarray:
        path = np.asarray(path, float)
        return np.mean((path @ wide[0].T - y) ** 2, axis=1) / 2 + weights * abs(path).sum(axis=1)

    def by_rows(design: Any, y: Any) -> Any:
        return lambda w: jnp.mean((design @ w - y) ** 2) / 2

    def by_gram(design: Any, y: Any) -> Any:
        gram, moments = design.T @ design / len(y), y @ design / len(y)
        return lambda w: w @ (gram @ w / 2 - moments) + jnp.mean(y**2) / 2

    def ours(loss: Any) -> Callable[[], Any]:
        def path(design: Any, y: Any) -> Any:
            fun = loss(design, y)

            def advance(w: Any, weight: Any) -> Any:
                result = minimize(fun, w, l1=weight)
                return result.x, (result.x, result.success)

            return jax.lax.scan(advance, jnp.zeros(400), weights)[1]

        inputs, compiled = jax.device_put((design, y)), jax.jit(path)
        return lambda: compiled(*inputs)

    def theirs(tol: float) -> Callable[[], Any]:
        return lambda: linear_model.lasso_path(*wide, alphas=weights, tol=tol)[1].T

    rows = []
    for name, loss in ("lasso path", by_rows), ("the same, from the Gram matrix", by_gram):
        call = ours(loss)
        path, successes = call()
        tol = next(
            t for t in _TOLERANCES if np.all(values(theirs(t)()) <= values(path) * (1 + _SAME))
        )
        calls = {"AHOM": call, f"lasso_path, tol {tol:g}": theirs(tol)}
        rows.append(row(name, calls, rounds, check=f"{successes.sum()} of 50 succeed"))
    return rows


def logistic(folder: Path, rounds: int) -> list[dict[str, Any]]:
    """The weight is 1, liblinear's default. It gets the sparse matrix, and AHOM a dense one."""
    if not common.available(folder, ["a9a"]):
        return []
    features, labels = read_libsvm(folder / "a9a")
    features.indices, features.indptr = map(np.int32, (features.indices, features.indptr))
    signed = jnp.asarray(features.toarray() * (1 - 2 * labels)[:, None], "float32")

    def value(w: Any) -> float:
        w = np.asarray(w, float)
        return np.logaddexp(0, (1 - 2 * labels) * (features @ w)).sum() + abs(w).sum()

    def loss(w: Any, signed: Any) -> Any:
        return jnp.sum(jax.nn.softplus(signed @ w))

    solve = jax.jit(lambda signed: minimize(loss, jnp.zeros(signed.shape[1]), signed, l1=1.0))
    result = solve(signed)

    def theirs(tol: float) -> Callable[[], Any]:
        settings = {"solver": "liblinear", "fit_intercept": False, "random_state": 0}
        model = linear_model.LogisticRegression(l1_ratio=1, tol=tol, max_iter=10**4, **settings)
        return lambda: model.fit(features, labels).coef_[0]

    tol = next(t for t in _TOLERANCES if value(theirs(t)()) <= value(result.x) * (1 + _SAME))
    calls = {"AHOM": lambda: solve(signed), f"liblinear, tol {tol:g}": theirs(tol)}
    check = f"success {result.success}, f = {value(result.x):.4f}"
    return [row("L1 logistic, a9a", calls, rounds, check=check)]


def intervals(_: Path, rounds: int) -> list[dict[str, Any]]:
    """A Poisson regression on 500 rows. MINOS's time leaves out MIGRAD and HESSE."""
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(500), rng.normal(size=(500, 59)) + 0.5 * rng.normal(size=(500, 1))]
    args = design, 1.0 * rng.poisson(np.exp(design @ rng.normal(size=60) / 10))

    def loss(w: Any, design: Any, y: Any) -> Any:
        return jnp.sum(jnp.exp(design @ w) - y * (design @ w))

    x = minimize(loss, np.zeros(60), args).x

    def ours() -> Any:
        options = Options(compile="always")
        return profile(loss, x, args, options=options, progress=False)

    with jax.enable_x64(True):
        data = jax.device_put(args)
        example = np.zeros(60)
        value, grad = (
            jax.jit(lambda w, f=f: f(w, *data)).lower(example).compile()
            for f in (loss, jax.grad(loss))
        )
        peer = iminuit.Minuit(value, np.asarray(x, float), grad=lambda w: np.asarray(grad(w)))
        peer.errordef, peer.strategy = 0.5, 0
        peer.migrad().hesse()

    def theirs() -> Any:
        with jax.enable_x64(True):
            return np.array([[e.lower, e.upper] for e in peer.minos().merrors.values()]).T

    found = [ours() for _ in range(_WARM_UP)][-1]
    apart = abs(np.array([found.lower - x, found.upper - x]) / theirs() - 1).max()
    calls = {"AHOM": ours, "MINOS": theirs}
    return [row("60 intervals", calls, rounds, check=f"they differ by {apart:.1g}")]


def marginal(_: Path, rounds: int) -> list[dict[str, Any]]:
    """Plain calls, on a Poisson model with 10^5 effects."""
    model, rows = sparse.mixed_model(10**5), []
    options = Options(compile="always")
    x = [model.solve(options=options).x for _ in range(2)][-1]  # the first is matrix-free on trial
    for name, of in ("errors of 2 of 10^5", np.arange(x.size) < 2), ("errors of all 10^5", None):

        def errors(of: Any = of) -> Any:
            return covariance(model.fun, x, model.args, of=of)

        first = [errors().stderr[1] for _ in range(_WARM_UP)][-1]
        calls = {"AHOM": errors, "the fit": lambda: model.solve(options=options)}
        rows.append(row(name, calls, rounds, check=f"the covariate's is {first:.5f}"))
    return rows


PARTS = {part.__name__: part for part in (lasso, logistic, intervals, marginal)}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=3)
    settings = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")  # that a loose tolerance has not converged
    with jax.enable_x64(False):
        rows = [r for part in settings.parts for r in PARTS[part](settings.data, settings.rounds)]
    common.print_table("Warm, with x64 off", rows)
    common.save(settings.out, "inference", rows)


if __name__ == "__main__":
    main()
