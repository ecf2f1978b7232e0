"""A tanh network of about 10^4 parameters on scikit-learn's digits: loss against time."""

from functools import partial
from typing import Any

import common
import figures
import jax
import jax.numpy as jnp
import numpy as np
import optax
import peers
from sklearn.datasets import load_digits

WIDTHS = (64, 80, 56, 10)
ADAM_RATES = (1e-3, 3e-3, 1e-2, 3e-2)
TITLES = {"random": "Random start", "zero": "No biases, zero start"}
RACE_BUDGETS = (100, 200, 400)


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


def curve(solve: peers.Solve, x0: Any, data: tuple, budgets: list[int]) -> list[tuple[float, ...]]:
    """(seconds, loss) after a separate warm solve for each budget."""
    jax.block_until_ready(solve(x0, data, max(budgets)))  # AHOM compiles what it reaches
    runs = [common.timed(partial(solve, x0, data, budget)) for budget in budgets]
    return [(seconds, peers.measures(loss, outcome.x, data)[0]) for outcome, seconds in runs]


def race(ahom: peers.Solve, lbfgs: peers.Solve, seed: int, data: tuple) -> dict[int, float]:
    """AHOM's time over optax.lbfgs's, to the loss that the latter has after each budget."""
    x0, ratios = initial("random", seed), {}
    for budget in RACE_BUDGETS:
        outcome, seconds = common.timed(partial(lbfgs, x0, data, budget))
        target = peers.measures(loss, outcome.x, data)[0]
        needed = peers.gradients_to_reach(ahom, loss, x0, data, target, 2 * max(RACE_BUDGETS))
        ratios[budget] = (
            common.timed(partial(ahom, x0, data, needed))[1] / seconds if needed else np.inf
        )
    return ratios


def main() -> None:
    settings = common.parser(__doc__).parse_args()
    images, labels = load_digits(return_X_y=True)
    data = jnp.asarray(images / 16), jnp.asarray(labels)
    lbfgs, ahom = peers.optax_lbfgs(loss, common.TOL), peers.ahom_by_gradients(loss)
    adams = {rate: peers.adam(rate, loss, 0) for rate in ADAM_RATES}

    results = {}
    for start, title in TITLES.items():
        x0 = initial(start, 0)
        rate = min(ADAM_RATES, key=lambda r, x0=x0: curve(adams[r], x0, data, [100])[0][1])
        curves = results[title] = {
            "AHOM": curve(ahom, x0, data, [50, 100, 200, 400]),
            "optax.lbfgs": curve(lbfgs, x0, data, [50, 100, 200, 400]),
            f"optax.adam({rate})": curve(adams[rate], x0, data, [100, 200, 400]),
        }
        final = [
            {"method": name, "seconds": p[-1][0], "loss": f"{p[-1][1]:.5g}"}
            for name, p in curves.items()
        ]
        common.print_table(f"{title}: the largest budget", final)

    ratios = [race(ahom, lbfgs, seed, data) for seed in range(3)]
    rows = [{"seed": i} | {f"{b} steps": r for b, r in row.items()} for i, row in enumerate(ratios)]
    print("\nMedian of the next table:", np.median([list(row.values()) for row in ratios]).round(2))
    common.print_table("Random starts: AHOM's time over optax.lbfgs's", rows)
    common.save(settings.out, "digits", {"curves": results, "races": rows})
    figures.best_loss_by_time(results, settings.out / "digits.png")


if __name__ == "__main__":
    main()
