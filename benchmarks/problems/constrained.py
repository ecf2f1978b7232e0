"""Constrained CUTEst problems in one form, and problems of any size with known answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ahom_jax import Constraint
from problems import cutest


class Programme(NamedTuple):
    """Minimise `fun` within `bounds`, with 0 <= rows(x) <= upper."""

    fun: Callable[[Any], Any]
    rows: Callable[[Any], Any]
    upper: np.ndarray
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]

    def violation(self, x: Any) -> float:
        with jax.enable_x64(True):
            rows = np.asarray(jax.jit(self.rows)(np.asarray(x, float)))
        excess = [-rows, rows - self.upper, self.bounds[0] - x, x - self.bounds[1]]
        return float(np.max(np.nan_to_num(np.concatenate(excess), nan=np.inf, neginf=0)))

    def value(self, x: Any) -> float:
        with jax.enable_x64(True):
            return float(jax.jit(self.fun)(np.asarray(x, float)))


def load(name: str) -> Programme:
    problem = cutest.load(name)
    x0 = np.array(problem.y0, float)

    def rows(x: Any) -> Any:
        return ravel_pytree(problem.constraint(x))[0].astype(x.dtype)

    shapes = jax.eval_shape(problem.constraint, x0)
    equations, others = (sum(leaf.size for leaf in jax.tree.leaves(side)) for side in shapes)
    lower, upper = (np.full(x0.size, side, float) for side in problem.bounds or (-np.inf, np.inf))
    return Programme(
        fun=lambda x: jnp.asarray(problem.objective(x, problem.args), x.dtype),
        rows=rows,
        upper=np.r_[np.zeros(equations), np.full(others, np.inf)],
        x0=x0,
        bounds=(lower, upper),
    )


def has_reached(value: float, violation: float, best: float) -> bool:
    return bool(value <= best + 1e-5 * max(1, abs(best)) and violation <= 1e-6)


class Units(NamedTuple):
    """Of f, of each variable and of each row."""

    value: Any
    x: np.ndarray
    rows: np.ndarray

    @classmethod
    def drawn(cls, seed: int | None, variables: int, rows: int) -> "Units":
        """Powers of ten between -3 and 3, or all 1 with no seed."""
        powers = np.random.default_rng(seed or 0).uniform(-3, 3, 1 + variables + rows)
        units = 10 ** (powers * (seed is not None))
        return cls(units[0], units[1 : 1 + variables], units[1 + variables :])


def spheres(blocks: int, width: int) -> tuple[Any, np.ndarray, np.ndarray, Constraint]:
    """A chain of unit vectors, each drawn to a target and to its neighbours."""
    rng = np.random.default_rng(0)

    def fun(x: Any, targets: Any) -> Any:
        return jnp.sum((x - targets) ** 2) + jnp.sum((x[1:] - x[:-1]) ** 2)

    unit_length = Constraint(lambda x, _: jnp.sum(x**2, axis=1), 1, 1)
    return fun, *rng.normal(size=(2, blocks, width)), unit_length
