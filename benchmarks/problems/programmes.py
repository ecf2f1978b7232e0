"""Families of random constrained problems, judged by closed forms, SciPy and a referee."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.scipy.special import xlogy
from referee_of_rows import Posed, refutation

from ahom_jax import Constraint, Status, minimize

INF = np.inf
_DECADES = 4
"""Random units lie within this many powers of ten of 1."""


class Instance(NamedTuple):
    """`best` is the least f, or a status that is not a success, or `None` if only the referee can
    judge. With `PRECISION_LIMIT` the infimum is at infinity. x and the rows are posed in units of
    this `size`."""

    x0: np.ndarray
    data: tuple[np.ndarray, ...]
    lower: np.ndarray
    upper: np.ndarray
    best: float | Status | None
    bounds: tuple[float, float] | None = None
    size: float = 1.0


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
    """A quadratic from its stationary point, which is on limits that do not hold it."""
    curvature, matrix = rng.normal(size=(6, 6)), rng.normal(size=(6, 6))
    curvature, upper = curvature + curvature.T, rng.random(6) * (rng.random(6) < 0.5)
    if is_orthant:
        curvature, matrix, upper = curvature + 2, -np.eye(6), np.zeros(6)

    lower = np.full(6, -INF)
    return Instance(np.zeros(6), (matrix, curvature), lower, upper, None, bounds=(-1, 1))


def equations(rng: np.random.Generator) -> Instance:
    """With nothing to minimise."""
    matrix, levels = rng.normal(size=(3, 5)), rng.normal(size=3) * rng.integers(2)
    return Instance(rng.normal(size=5), (matrix,), levels, levels, best=0.0)


def tiny_limits(rng: np.random.Generator) -> Instance:
    """A linear programme in which the zero start says nothing of x's size, which is 2^-40."""
    x0, (matrix, cost), _, upper, best, *_ = linear(rng)
    matrix, upper = np.r_[matrix, np.eye(8)], np.r_[upper, np.full(8, 10)]
    return Instance(
        x0, (matrix, cost), np.full(20, -INF), upper, best, bounds=(0, INF), size=2.0**-40
    )


def free_fall(rng: np.random.Generator) -> Instance:
    """Two rows disagree, and along them f falls without limit."""
    row = rng.normal(size=4)
    data, x0 = (np.stack([row, row]), rng.normal(size=4)), rng.normal(size=4) * rng.integers(2)
    limits = np.array([10 ** rng.uniform(-2, 1), -INF]), np.array([INF, 0])
    return Instance(x0, data, *limits, Status.INFEASIBLE)


def cone(rng: np.random.Generator, *, variables: int, rows: int, is_flat: bool = False) -> Instance:
    """A stationary point at which some rows press and the others are idle. Its cone is not empty.
    If it `is_flat`, only the cubic term can lead down."""
    matrix, curvature = rng.normal(size=(rows, variables)), rng.normal(size=(variables, variables))
    matrix *= np.sign(matrix @ rng.normal(size=variables))[:, None]
    slope = (rng.random(rows) * (rng.random(rows) < 1 / rows)) @ matrix
    curvature = (curvature + curvature.T + rng.uniform(0, 3) * matrix.T @ matrix / rows) * (
        not is_flat
    )
    data = matrix, slope, curvature, 10 * rng.normal(size=variables) * is_flat
    return Instance(np.zeros(variables), data, np.zeros(rows), np.full(rows, INF), None)


def _floor(rng: np.random.Generator) -> float:
    return rng.choice([0, 1e-30, 1e-20, 1e-12, 1e-8])


def floored_entropy(rng: np.random.Generator) -> Instance:
    """The same die with a mean near one end, so that some probabilities are tiny."""
    faces, floor = np.arange(1.0, 7), _floor(rng)
    best = np.exp(rng.uniform(-12, 12) * faces)
    best = np.maximum(best / best.sum(), floor)
    sums = np.stack([np.ones(6), abs(faces - faces[best.argmax()])])
    x0 = (np.full(6, 1 / 6), np.zeros(6), np.eye(6)[rng.integers(6)])[rng.integers(3)]
    return Instance(x0, (sums,), sums @ best, sums @ best, best @ np.log(best), bounds=(floor, INF))


def equilibrium(rng: np.random.Generator) -> Instance:
    """The least Gibbs energy of eight species of three elements, one of which may be a trace."""
    atoms = np.c_[2 * np.eye(3), rng.integers(0, 4, (3, 5)) + np.eye(3)[:, [0, 1, 2, 0, 1]]]
    amounts = rng.uniform(1, 4, 3) * [1, 1, 10 ** -rng.uniform(0, 5)]
    x0 = np.full(8, 0.5) if rng.integers(2) else np.r_[amounts / 2, np.zeros(5)]
    data = atoms, rng.normal(-20, 15, 8)
    return Instance(x0, data, amounts, amounts, None, bounds=(_floor(rng), INF))


def packing(rng: np.random.Generator) -> Instance:
    """The largest sum of the radii of four disjoint circles in a box, from one point."""
    x0 = np.tile([*rng.random(2) * rng.integers(2), rng.choice([0, 0.1])], (4, 1))
    return Instance(x0, (rng.uniform(1, 2, 2),), np.zeros(26), np.full(26, INF), None)


def nan_beyond(rng: np.random.Generator) -> Instance:
    """f has the square root of a row's slack, and its minimum is just inside."""
    slope, weight = rng.normal(size=3), 10 ** rng.uniform(-4, 0)
    x0 = rng.normal(size=3) * rng.choice([0, 0.3, 3])
    best = -np.sqrt(slope @ slope + weight**2)
    return Instance(x0, (slope, weight), np.full(1, -INF), np.ones(1), best)


def hyperbola(rng: np.random.Generator) -> Instance:
    """The least x with x y^p >= 1 is at an infinite y."""
    data, x0 = (rng.uniform(0.5, 2, 1),), 10 ** rng.uniform(-1, 1, 2)
    return Instance(x0, data, np.ones(1), np.full(1, INF), Status.PRECISION_LIMIT, bounds=(0, INF))


def _on_a_cone(x: Any, _: Any, slope: Any, curvature: Any, cubes: Any) -> Any:
    return slope @ x + x @ curvature @ x / 2 + cubes @ x**3 + jnp.sum(x**4)


def _clearances(circles: Any, box: Any) -> Any:
    (i, j), centres, radii = np.triu_indices(len(circles), 1), circles[:, :2], circles[:, 2:]
    apart = jnp.sum((centres[i] - centres[j]) ** 2 - (radii[i] + radii[j]) ** 2 / 2, axis=1)
    return jnp.concatenate([apart, jnp.c_[centres - radii, box - centres - radii, radii].ravel()])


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
    "tiny limits": Family(tiny_limits, _cost, _products),
    "free fall": Family(free_fall, _cost, _products),
    "cone": Family(partial(cone, variables=3, rows=3), _on_a_cone, _products),
    "cone of many rows": Family(partial(cone, variables=8, rows=14), _on_a_cone, _products),
    "flat cone": Family(partial(cone, variables=3, rows=3, is_flat=True), _on_a_cone, _products),
    "floored entropy": Family(floored_entropy, lambda p, _: jnp.sum(xlogy(p, p)), _products),
    "equilibrium": Family(
        equilibrium, lambda n, _, g: jnp.sum(n * (g + jnp.log(n / jnp.sum(n)))), _products
    ),
    "packing": Family(packing, lambda circles, _: -jnp.sum(circles[:, 2]), _clearances),
    "NaN beyond a row": Family(
        nan_beyond,
        lambda x, slope, weight: slope @ x - weight * jnp.sqrt(1 - x @ x),
        lambda x, *_: (x @ x)[None],
    ),
    "hyperbola": Family(hyperbola, lambda x, _: x[0], lambda x, p: x[:1] * x[1] ** p),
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
        powers = (is_rescaled * rng.uniform(-_DECADES, _DECADES, shape) for shape in shapes)
        units = (instance.size * np.float32(10**power).astype(float) for power in powers)
        return cls(family, instance, *units)

    def fun(self, x: Any) -> Any:
        return self.of_f * self.family.fun(x / self.of_x, *self.instance.data)

    def solve(self, **settings: Any) -> Any:
        family, (x0, data, lower, upper, _, bounds, _), _, of_x, of_rows = self
        return minimize(
            lambda x: self.fun(x),
            of_x * x0,
            bounds=bounds and (of_x * bounds[0], of_x * bounds[1]),
            constraints=Constraint(
                lambda x: of_rows * family.rows(x / of_x, *data), of_rows * lower, of_rows * upper
            ),
            **settings,
        )

    def fault(self, result: Any) -> str | None:
        """What is wrong with the result, in the problem's own units."""
        family, (_, data, lower, upper, best, bounds, _) = self.family, self.instance
        x = np.asarray(result.x, float) / self.of_x
        if not np.isfinite(self.fun(result.x)):
            return None if result.status == best else "the user's own f is not finite"
        with jax.enable_x64(True):
            # On the edge of f's domain, float64 can give NaN where the user's float32 does not.
            x *= 1 if np.isfinite(family.fun(x, *data)) else 1 - 2e-7
            value, rows = float(family.fun(x, *data)), np.asarray(family.rows(x, *data))
        is_feasible = np.all((lower - 1e-4 <= rows) & (rows <= upper + 1e-4))
        if best is Status.PRECISION_LIMIT:
            return None if is_feasible and "infinity" in result.message else "no run-off is named"
        if isinstance(best, Status):
            return None if result.status == best else f"it is {best.name}"
        if not is_feasible or (best is not None and not value <= best + 1e-4 * max(1, abs(best))):
            return f"it is infeasible, or f is {value:.8g} and not {best}"
        posed = Posed(family.fun, family.rows, data, lower, upper, bounds or (-INF, INF))
        multipliers = np.ravel(np.asarray(result.multipliers, float) * self.of_rows / self.of_f)
        return refutation(posed, x, multipliers, claimed=float(result.fun) / self.of_f)

    def claims_an_answer(self, result: Any) -> bool:
        is_named = self.instance.best is Status.PRECISION_LIMIT and "infinity" in result.message
        is_final = int(result.status) in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)
        return is_named or is_final


def attempt(name: str, seed: int, *, is_rescaled: bool) -> tuple[Any, bool]:
    """The result for one draw, and whether it is right."""
    drawn = Drawn.of(name, seed, is_rescaled=is_rescaled)
    result = drawn.solve()
    return result, drawn.fault(result) is None
