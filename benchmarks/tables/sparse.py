"""Sparse problems beside IPOPT and Gauss-Newton, their growth with size, and easy ones."""

from functools import partial
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
from peers import sparse as peers
from problems import sparse as models

from ahom_jax import Options, Status, sparsity

PARTS = ["race", "growth", "easy"]
GROWING = {
    "blocks": lambda size: models.mixed_model(size - 2),
    "band": models.smooth_rate,
}
_SAME = 1e-6
"""A peer's time counts if its f is within this share of ours, or of 1."""


def model_of(name: str) -> models.Model:
    return models.MODELS[name]() if name in models.MODELS else models.of_cutest(name)


def compiled(model: models.Model, **options: Any) -> Any:
    """With the start and the data as arguments, so that XLA can fold nothing."""
    if not options:
        options["sparsity"] = sparsity(*model[:3], model.constraints, bounds=model.bounds)

    def solve(x0: Any, args: tuple) -> Any:
        return model._replace(x0=x0, args=args).solve(options=Options(**options))

    inputs = jax.device_put((model.x0, model.args))
    return partial(jax.jit(solve).lower(*inputs).compile(), *inputs)


def race(name: str, rounds: int) -> dict[str, Any]:
    """In a fresh process. The first call is a plain one, with no options."""
    model = model_of(name)
    first = common.timed(model.solve)[1]
    calls = {"AHOM": compiled(model), "IPOPT": peers.ipopt(model)}
    if model.residuals:
        calls["Gauss-Newton"] = peers.gauss_newton(model)
    result, *reached = (call() for call in calls.values())
    seconds, value = common.warm_times(calls, rounds), float(result.fun)
    ours, most = seconds.pop("AHOM"), value + _SAME * max(abs(value), 1)
    best = min(
        (seconds[p] for p, f in zip(seconds, reached, strict=True) if f <= most), default=np.nan
    )
    row = {
        "problem": name,
        "variables": model.x0.size,
        "status": Status(int(result.status)).name,
        "first call": first,
        "warm ms": 1e3 * ours,
        **{f"over {peer}": ours / seconds.get(peer, np.nan) for peer in ("IPOPT", "Gauss-Newton")},
        "over the best at our f": ours / best,
        "f less the peers' lowest": value - min(reached),
    }
    print(*row.values(), flush=True)
    return row


def growth(kind: str, size: int) -> dict[str, Any]:
    model = GROWING[kind](size)
    detection = common.timed(lambda: sparsity(*model[:3]))[1]
    solve = compiled(model)
    result, seconds = min((common.timed(solve) for _ in range(2)), key=lambda timed: timed[1])
    return {
        "problem": kind,
        "variables": size,
        "status": Status(int(result.status)).name,
        "detection": detection,
        "warm seconds": seconds,
        "Hessians": int(result.counts.hessians),
        "peak MiB": common.peak_rss_mib(),
    }


def easy_model(name: str) -> models.Model:
    """Well conditioned, so that a few dozen gradients solve it."""
    rng, side = np.random.default_rng(0), 100

    def denoised(x: Any, y: Any) -> Any:
        roughness = sum(jnp.sum(jnp.diff(x, axis=axis) ** 2) for axis in range(x.ndim))
        return jnp.sum(jnp.sqrt(1 + (x - y) ** 2) + x**2) + roughness

    shape = {"band": (side * side,), "mesh": (side, side)}[name]
    return models.Model(denoised, np.zeros(shape), (rng.normal(size=shape),))


def first_call(name: str, curvature: Any) -> float:
    return common.timed(partial(easy_model(name).solve, options=Options(curvature=curvature)))[1]


def easy(name: str, rounds: int) -> dict[str, Any]:
    ways = "auto", "matrix_free"
    first = [min(common.in_fresh_process(first_call, name, c) for _ in range(2)) for c in ways]
    warm = common.warm_times({c: compiled(easy_model(name), curvature=c) for c in ways}, rounds)
    return {
        "problem": name,
        "first plain call": first[0] / first[1],
        "warm under jit": warm["auto"] / warm["matrix_free"],
    }


def main() -> None:
    parser, names = common.parser(__doc__), [*models.MODELS, *models.CUTEST]
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--problems", nargs="+", default=names)
    parser.add_argument("--sizes", nargs="+", type=int, default=[10**4, 10**5, 10**6])
    parser.add_argument("--rounds", type=int, default=3)
    settings, results = parser.parse_args(), {}
    if "race" in settings.parts:
        rows = [common.in_fresh_process(race, name, settings.rounds) for name in settings.problems]
        ratios = np.array([row["over the best at our f"] for row in rows])
        mean = common.geometric_mean(ratios[np.isfinite(ratios)])
        common.print_table(f"Our time over a peer's: {mean:.2f} of the best in the mean", rows)
        results["race"] = rows
    if "growth" in settings.parts:
        sized = [(kind, size) for kind in GROWING for size in settings.sizes]
        results["growth"] = [common.in_fresh_process(growth, *each) for each in sized]
        common.print_table("Growth with size", results["growth"])
    if "easy" in settings.parts:
        results["easy"] = [easy(name, settings.rounds) for name in ("band", "mesh")]
        common.print_table("Easy problems: the default's time over matrix-free", results["easy"])
    common.save(settings.out, "sparse", results)


if __name__ == "__main__":
    main()
