"""Families of random constrained problems, whose answers come from closed forms or from SciPy."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.scipy.special import xlogy

from ahom_jax import Constraint, Status, minimize

INF = np.inf
_DECADES = 4
"""Random units lie within this many powers of ten of 1."""


class Instance(NamedTuple):
    """`best` is the least f, a status that is not a success, or the least f near a given point."""

    x0: np.ndarray
    data: tuple[np.ndarray, ...]
    lower: np.ndarray
    upper: np.ndarray
    best: float | Status | Callable[[np.ndarray], float]
    bounds: tuple[float, float] | None = None


class Family(NamedTuple):
    draw: Callable[[np.random.Generator], Instance]
    fun: Callable[..., Any]
    rows: Callable[..., Any]


def linear(rng: np.random.Generator, *, is_degenerate: bool = False) -> Instance:
    """In a degenerate one all twelve rows meet in one point, and the minimiser is not unique."""
    matrix = rng.normal(size=(12, 8))
    upper = matrix @ rng.random(8) + rng.random(12) * (not is_degenerate)
    cost = rng.normal(size=8)
    if is_degenerate:
        cost = -(rng.random(12) * (rng.random(12) < 0.4)) @ matrix
    best = scipy.optimize.linprog(cost, matrix, upper, bounds=(0, 10)).fun
    return Instance(np.zeros(8), (matrix, cost), np.full(12, -INF), upper, best, bounds=(0, 10))


def infeasible(rng: np.random.Generator) -> Instance:
    """By Farkas's lemma: a positive combination of the rows says that 0 is negative."""
    matrix, upper, weights = rng.normal(size=(12, 8)), rng.normal(size=12), rng.random(11)
    matrix[-1], upper[-1] = -weights @ matrix[:-1], -weights @ upper[:-1] - 10 ** rng.uniform(-1, 1)
    x0 = rng.normal(size=8) * 10.0 ** rng.choice([0, 3, 6])
    return Instance(x0, (matrix, rng.normal(size=8)), np.full(12, -INF), upper, Status.INFEASIBLE)


def unbounded(rng: np.random.Generator) -> Instance:
    data = rng.normal(size=(4, 8)), rng.normal(size=8)
    lower, upper = np.array([0, 0, -INF, -INF]), np.array([0.0, 0, 1, 1])
    return Instance(rng.normal(size=8), data, lower, upper, Status.UNBOUNDED)


def eigenvectors(rng: np.random.Generator, *, count: int) -> Instance:
    """The least trace on orthonormal columns, from a saddle, from zero or from anywhere."""
    matrix = rng.normal(size=(6, 6))
    values, vectors = np.linalg.eigh(matrix + matrix.T)
    starts = vectors[:, 2 : 2 + count], np.zeros((6, count)), rng.normal(size=(6, count))
    limits = np.eye(count), np.eye(count)
    return Instance(starts[rng.integers(3)], (matrix + matrix.T,), *limits, values[:count].sum())


def entropy(rng: np.random.Generator) -> Instance:
    """The die of most entropy that has a given mean. Its probabilities are geometric."""
    faces = np.arange(1.0, 7)
    best = np.exp(rng.normal() * faces)
    best /= best.sum()
    limits = np.array([1, best @ faces])
    data = (np.stack([np.ones(6), faces]),)
    return Instance(np.full(6, 1 / 6), data, limits, limits, best @ np.log(best), bounds=(0, 1))


def far_ball(rng: np.random.Generator) -> Instance:
    """A linear function on a unit ball far from the origin."""
    centre, slope = 10 ** rng.uniform(0, 1.5) * rng.normal(size=3), rng.normal(size=3)
    x0 = (np.zeros(3), centre, 1e4 * centre)[rng.integers(3)]
    return Instance(x0, (centre, slope), np.full(1, -INF), np.ones(1), -np.linalg.norm(slope))


def norm_ball(rng: np.random.Generator) -> Instance:
    """The nearest point of a ball. At a zero start the norm has no derivative."""
    target = 3 * rng.normal(size=4)
    best = max(np.linalg.norm(target) - 1, 0) ** 2
    return Instance(np.full(4, rng.integers(2), float), (target,), -np.ones(1), np.ones(1), best)


def isotonic(rng: np.random.Generator) -> Instance:
    y = np.linspace(0, 1, 20) + 0.3 * rng.normal(size=20)
    best = np.sum((scipy.optimize.isotonic_regression(y).x - y) ** 2)
    x0 = rng.normal(size=20) * rng.choice([0, 1e5])
    return Instance(x0, (y,), np.zeros(19), np.full(19, INF), best)


def transport(rng: np.random.Generator) -> Instance:
    """Its sums are dependent, and some are far smaller than others."""
    sums = np.r_[np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))]
    cost, totals = rng.random(12), np.r_[rng.dirichlet([0.5] * 3), rng.dirichlet([0.5] * 4)]
    best = scipy.optimize.linprog(cost, A_eq=sums, b_eq=totals).fun
    return Instance(np.zeros(12), (sums, cost), totals, totals, best, bounds=(0, INF))


def indefinite(rng: np.random.Generator, *, is_orthant: bool = False) -> Instance:
    """A quadratic from its stationary point, which is on limits that do not hold it. The answer is
    only local: SLSQP must find nothing lower nearby."""
    curvature, matrix = rng.normal(size=(6, 6)), rng.normal(size=(6, 6))
    curvature, upper = curvature + curvature.T, rng.random(6) * (rng.random(6) < 0.5)
    if is_orthant:
        curvature, matrix, upper = curvature + 2, -np.eye(6), np.zeros(6)

    def least_near(x: np.ndarray) -> float:
        ends = [
            scipy.optimize.minimize(
                lambda x: (x @ curvature @ x, 2 * curvature @ x),
                x + 0.01 * rng.normal(size=6),
                method="SLSQP",
                jac=True,
                bounds=np.clip(np.c_[x - 0.02, x + 0.02], -1, 1),
                constraints=scipy.optimize.LinearConstraint(matrix, ub=upper),
                tol=1e-12,
            )
            for _ in range(10)
        ]
        return min((end.fun for end in ends if np.all(matrix @ end.x < upper + 1e-7)), default=INF)

    lower = np.full(6, -INF)
    return Instance(np.zeros(6), (matrix, curvature), lower, upper, least_near, bounds=(-1, 1))


def equations(rng: np.random.Generator) -> Instance:
    """With nothing to minimise."""
    matrix, levels = rng.normal(size=(3, 5)), rng.normal(size=3) * rng.integers(2)
    return Instance(rng.normal(size=5), (matrix,), levels, levels, best=0.0)


def _cost(x: Any, _: Any, cost: Any) -> Any:
    return cost @ x


def _products(x: Any, matrix: Any, *_: Any) -> Any:
    return matrix @ x


def _distance(x: Any, target: Any) -> Any:
    return jnp.sum((x - target) ** 2)


def _trace(x: Any, matrix: Any) -> Any:
    return jnp.sum(x * (matrix @ x))


def _quadratic(x: Any, _: Any, curvature: Any) -> Any:
    return x @ curvature @ x


def _gram(x: Any, _: Any) -> Any:
    return x.T @ x


FAMILIES = {
    "linear": Family(linear, _cost, _products),
    "degenerate": Family(partial(linear, is_degenerate=True), _cost, _products),
    "infeasible": Family(infeasible, lambda x, _, target: _distance(x, target), _products),
    "unbounded": Family(unbounded, _cost, _products),
    "transport": Family(transport, _cost, _products),
    "sphere": Family(partial(eigenvectors, count=1), _trace, _gram),
    "orthonormal": Family(partial(eigenvectors, count=3), _trace, _gram),
    "entropy": Family(entropy, lambda p, _: jnp.sum(xlogy(p, p)), _products),
    "far ball": Family(
        far_ball,
        lambda x, centre, slope: slope @ (x - centre),
        lambda x, centre, _: _distance(x, centre)[None],
    ),
    "norm ball": Family(norm_ball, _distance, lambda x, _: jnp.linalg.norm(x, keepdims=True)),
    "isotonic": Family(isotonic, _distance, lambda x, _: jnp.diff(x)),
    "indefinite": Family(indefinite, _quadratic, _products),
    "orthant": Family(partial(indefinite, is_orthant=True), _quadratic, _products),
    "equations": Family(
        equations, lambda x, _: 0 * x[0], lambda x, matrix: matrix @ x + jnp.exp(x[:3]) - 1
    ),
}


class Drawn(NamedTuple):
    """One instance of a family, and the units of f, x and the rows in which it is posed."""

    family: Family
    instance: Instance
    of_f: Any
    of_x: Any
    of_rows: Any

    @classmethod
    def of(cls, name: str, seed: int, *, is_rescaled: bool) -> "Drawn":
        family, rng = FAMILIES[name], np.random.default_rng(seed)
        instance = Instance(*family.draw(rng))
        shapes = (), instance.x0.shape, instance.lower.shape
        units = (10 ** (is_rescaled * rng.uniform(-_DECADES, _DECADES, s)) for s in shapes)
        return cls(family, instance, *units)

    def solve(self, **settings: Any) -> Any:
        family, (x0, data, lower, upper, _, bounds), of_f, of_x, of_rows = self
        return minimize(
            lambda x: of_f * family.fun(x / of_x, *data),
            of_x * x0,
            bounds=bounds and (of_x * bounds[0], of_x * bounds[1]),
            constraints=Constraint(
                lambda x: of_rows * family.rows(x / of_x, *data), of_rows * lower, of_rows * upper
            ),
            **settings,
        )

    def is_right(self, result: Any) -> bool:
        """Within 1e-4, in the problem's own units."""
        family, (_, data, lower, upper, best, _) = self.family, self.instance
        if isinstance(best, Status):
            return bool(result.status == best)
        x = np.asarray(result.x, float) / self.of_x
        rows, least = np.asarray(family.rows(x, *data)), best(x) if callable(best) else best
        is_feasible = np.all((lower - 1e-4 <= rows) & (rows <= upper + 1e-4))
        return bool(is_feasible and family.fun(x, *data) <= least + 1e-4 * max(1, abs(least)))


def attempt(name: str, seed: int, *, is_rescaled: bool) -> tuple[Any, bool]:
    """The result for one draw, and whether it is right."""
    drawn = Drawn.of(name, seed, is_rescaled=is_rescaled)
    result = drawn.solve()
    return result, drawn.is_right(result)
