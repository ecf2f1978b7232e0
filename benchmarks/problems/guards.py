"""Small awkward functions, each of a kind that some rule of the method is for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ahom_jax import Result, Status


class Guard(NamedTuple):
    """f(x, c) for a random c between 1 and 2, and whether a result is right. Status counts."""

    fun: Callable[[Any, Any], Any]
    is_right: Callable[[Result, Any], Any]
    tol: float | None = None
    spread: float = 1.0


def _ends_by_itself(result: Result) -> bool:
    return int(result.status) != Status.MAX_STEPS


GUARDS = {
    "an edge of f": Guard(
        lambda x, c: jnp.where(x[0] < -4, jnp.nan, 10 * x[0]) + jnp.cosh(x[1] - 3 * c[0]),
        lambda result, c: abs(result.x[1] - 3 * c[0]) < 1e-3 and not result.success,
    ),
    "a curved kink": Guard(
        lambda x, c: 100 * abs(x[1] - c[0] * x[0] ** 2) + (x[0] - c[1]) ** 2 + 1,
        lambda result, _: _ends_by_itself(result) and (not result.success or result.fun < 1.0001),
    ),
    "a flat valley, with a tolerance": Guard(
        lambda x, c: (x[0] - c[0]) ** 2 + 1e-4 * jnp.sqrt(1 + (x[1] / 1e3 - c[1]) ** 2),
        lambda result, _: result.success and result.fun < 1e-4 + 1e-6,
        tol=1e-6,
    ),
    "a maximum under a constant": Guard(
        lambda x, c: 1e20 + jnp.sum(jnp.cos(c * x)),
        lambda result, c: not result.success or np.all(np.cos(c * result.x) < 0),
        spread=0.0,
    ),
    "a collapsing variance": Guard(
        lambda x, c: 50 * x[1] + (x[0] - c[0]) ** 2 * jnp.exp(-2 * x[1]) + jnp.cosh(x[0] - c[1]),
        lambda result, _: _ends_by_itself(result) and not result.success,
    ),
    "a wide minimum far from a wall": Guard(
        lambda x, c: jnp.exp(-c[0] * x[0]) + (x[0] / 1e3) ** 8 + (x[1] - c[1]) ** 2 + 1,
        lambda result, _: result.success and result.fun < 1 + 1e-9,
    ),
    "a concave slope": Guard(
        lambda x, c: -jnp.exp(-jnp.sum((x - 3 * c) ** 2) / 2),
        lambda result, _: result.success and result.fun < -1 + 1e-9,
    ),
}


def centred(p: Any, group: Any, y: Any) -> Any:
    """A hierarchical normal model, whose density is infinite where the spread is zero."""
    prior = jnp.sum(((p["a"] - p["mean"]) / jnp.exp(p["spread"])) ** 2 / 2 + p["spread"])
    return prior + jnp.sum(((y - p["a"][group]) / jnp.exp(p["noise"])) ** 2 / 2 + p["noise"])


def hierarchy(seed: int, groups: int) -> tuple[Any, tuple]:
    """A start and data for it."""
    rng = np.random.default_rng(seed)
    group = np.r_[np.arange(groups), rng.integers(0, groups, 3 * groups)]
    y = rng.normal(0, 0.3, groups)[group] + rng.normal(0, 0.7, len(group))
    return {"a": np.zeros(groups), "mean": 0.0, "spread": 0.0, "noise": 0.0}, (group, y)
