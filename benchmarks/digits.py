"""A tanh network of about 10^4 parameters on scikit-learn's digits: loss against time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
import peers
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

WIDTHS = (64, 80, 56, 10)
ADAM_RATES = (1e-3, 3e-3, 1e-2, 3e-2)


def loss(layers: list[dict[str, jax.Array]], images: jax.Array, labels: jax.Array) -> jax.Array:
    """Cross-entropy, with a small L2 penalty where the layers have biases."""
    hidden = images
    for layer in layers:
        logits = hidden @ layer["w"] + layer.get("b", 0)
        hidden = jnp.tanh(logits)
    entropy = optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
    return entropy + (5e-5 * optax.tree.norm(layers, squared=True) if "b" in layers[0] else 0)


def initial(start: str, seed: int) -> list[dict[str, jax.Array]]:
    rng = np.random.default_rng(seed)
    shapes = [WIDTHS[i : i + 2] for i in range(3)]
    if start == "zero":
        return [{"w": jnp.zeros(shape)} for shape in shapes]
    return [
        {"w": jnp.asarray(rng.normal(size=shape) / shape[0] ** 0.5), "b": jnp.zeros(shape[1])}
        for shape in shapes
    ]


def adam(rate: float, fun: Callable[..., Any], tol: float) -> peers.Solve:
    optimizer = optax.adam(rate)

    @jax.jit
    def solve(x0: Any, args: tuple, budget: int) -> peers.Outcome:
        def step(_: int, carry: tuple) -> tuple:
            x, state = carry
            updates, state = optimizer.update(jax.grad(fun)(x, *args), state)
            return optax.apply_updates(x, updates), state

        x, _ = jax.lax.fori_loop(0, budget, step, (x0, optimizer.init(x0)))
        return peers.Outcome(x, budget, budget, budget)

    return solve


def curve(solve: peers.Solve, x0: Any, data: tuple, budgets: list[int]) -> list[tuple[float, ...]]:
    """(seconds, loss) after a separate warm solve for each budget."""
    jax.block_until_ready(solve(x0, data, 1))
    runs = [common.timed(partial(solve, x0, data, budget)) for budget in budgets]
    return [(seconds, peers.measures(loss, outcome.x, data)[0]) for outcome, seconds in runs]


def time_to(points: list[tuple[float, ...]], target: float) -> float:
    """The time of the first measured run that reached `target`."""
    return min((seconds for seconds, value in points if value <= target), default=np.inf)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    settings = parser.parse_args()
    images, labels = load_digits(return_X_y=True)
    data = jnp.asarray(images / 16), jnp.asarray(labels)
    lbfgs, ahom = peers.optax_lbfgs(loss, common.TOL), peers.ahom(loss, common.TOL)
    adams = {rate: adam(rate, loss, 0) for rate in ADAM_RATES}

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    results = {}
    for ax, start in zip(figure.subplots(1, 2), ("random", "zero"), strict=True):
        x0 = initial(start, settings.seed)
        rate = min(ADAM_RATES, key=lambda r, x0=x0: curve(adams[r], x0, data, [200])[0][1])
        curves = results[start] = {
            "AHOM": curve(ahom, x0, data, [1, 2, 3, 4, 6, 8]),
            "optax.lbfgs": curve(lbfgs, x0, data, [50, 100, 200, 400, 800]),
            f"optax.adam({rate})": curve(adams[rate], x0, data, [50, 100, 200, 400, 800, 1600]),
        }
        for name, points in curves.items():
            ax.plot(*zip(*points, strict=True), marker="o", label=name)
        title = "Random start" if start == "random" else "No biases, zero start"
        ax.set(title=title, xlabel="seconds", ylabel="loss", yscale="log")
        ax.legend()
        final = [
            {"method": name, "seconds": p[-1][0], "loss": p[-1][1]} for name, p in curves.items()
        ]
        common.print_table(f"{title}: the longest run", final)

    rows = [
        {"loss": f"{value:.5f}"}
        | {f"{name} s": time_to(points, value) for name, points in results["random"].items()}
        | {"AHOM / lbfgs": time_to(results["random"]["AHOM"], value) / seconds}
        for seconds, value in results["random"]["optax.lbfgs"][1:]
    ]
    common.print_table("Random start: time to each loss that optax.lbfgs reached", rows)
    common.save(settings.out, "digits", results)
    figure.savefig(settings.out / "digits.png", dpi=110)


if __name__ == "__main__":
    main()
