"""Large problems whose Hessians are sparse. The data are simulated, and passed in `args`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax import Constraint, Result, minimize
from problems import constrained, control, cutest


class Model(NamedTuple):
    """`residuals` are those whose squares sum to twice f, if there are any."""

    fun: Callable[..., Any]
    x0: np.ndarray
    args: tuple = ()
    bounds: Any = None
    constraints: Constraint | None = None
    residuals: Callable[..., Any] | None = None
    tol: float | None = None

    @classmethod
    def of_squares(cls, residuals: Callable[..., Any], x0: np.ndarray, *args: Any) -> "Model":
        return cls(lambda *a: jnp.sum(residuals(*a) ** 2) / 2, x0, args, residuals=residuals)

    def solve(self, **settings: Any) -> Result:
        given = {"bounds": self.bounds, "constraints": self.constraints, "tol": self.tol}
        return minimize(self.fun, self.x0, self.args, **given | settings)


def growth_curves(subjects: int = 2000, seed: int = 0) -> Model:
    """Blocks with a border: each subject's height, midpoint and log width vary about a mean."""
    rng, spread = np.random.default_rng(seed), np.array([20, 1.5, 0.2])
    subject = rng.permutation(8 * subjects) // 8
    age = rng.uniform(0, 20, len(subject))

    def predicted(x: Any, subject: Any, age: Any) -> Any:
        height, midpoint, log_width = (x[:3] + x[3:].reshape(-1, 3))[subject].T
        return height * jax.nn.sigmoid((age - midpoint) * jnp.exp(-log_width))

    def residuals(x: Any, subject: Any, age: Any, size: Any) -> Any:
        errors = (predicted(x, subject, age) - size) / 4
        return jnp.concatenate([errors, (x[3:].reshape(-1, 3) / spread).ravel()])

    true = np.r_[200, 9, 0.8, rng.normal(0, spread, (subjects, 3)).ravel()]
    size = np.asarray(predicted(true, subject, age)) + rng.normal(0, 4, len(age))
    return Model.of_squares(residuals, np.r_[150, 8, 1, np.zeros(3 * subjects)], subject, age, size)


def _penalised_poisson(log_rate: Any, counts: Any) -> Any:
    return jnp.sum(jnp.exp(log_rate) - counts * log_rate) + 1e7 * jnp.sum(
        jnp.diff(log_rate, 2) ** 2
    )


def smooth_rate(size: int = 5000, seed: int = 0) -> Model:
    """A band, with a condition number of 1e8."""
    counts = np.random.default_rng(seed).poisson(np.exp(1 + np.sin(np.arange(size) / 250)))
    return Model(_penalised_poisson, np.zeros(size), (counts.astype(float),))


def soap_film(side: int = 70) -> Model:
    """A mesh: the surface of least area in a wavy frame."""
    along = np.linspace(0, 1, side + 2)
    frame = np.outer(np.sin(3 * np.pi * along), np.cos(2 * np.pi * along)) / 3
    frame[1:-1, 1:-1] = 0

    def area(heights: Any, frame: Any) -> Any:
        film = (frame + jnp.pad(heights.reshape(side, side), 1)) * (side + 1)
        north, east = film[1:, 1:] - film[:-1, 1:], film[1:, 1:] - film[1:, :-1]
        return jnp.mean(jnp.sqrt(1 + north**2 + east**2))

    return Model(area, np.zeros(side * side), (frame,))


_POSE_ERRORS = np.array([0.05, 0.05, 0.005])


def _relative(poses: Any, edges: Any) -> Any:
    """Where the second pose of each edge is, as seen from the first."""
    (x, y, turn), heading = (poses[edges[:, 1]] - poses[edges[:, 0]]).T, poses[edges[:, 0], 2]
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    return jnp.stack([cos * x + sin * y, cos * y - sin * x, turn], axis=1)


def _pose_residuals(x: Any, edges: Any, seen: Any) -> Any:
    errors = (_relative(x.reshape(-1, 3), edges) - seen) / _POSE_ERRORS
    return jnp.concatenate([errors.ravel(), 100 * x[:3]])


def _measured(true: np.ndarray, closures: Any, rng: Any) -> tuple[np.ndarray, np.ndarray]:
    steps = np.arange(len(true) - 1)[:, None] + [0, 1]
    edges = np.concatenate([steps, closures])
    return edges, np.asarray(_relative(true, edges)) + rng.normal(0, _POSE_ERRORS, (len(edges), 3))


def odometry(poses: int = 1500, seed: int = 0) -> Model:
    """Laps of a ring, of 100 poses each. Every tenth is tied to the lap before."""
    rng, angle = np.random.default_rng(seed), 2 * np.pi * np.arange(poses) / 100
    true = np.column_stack([16 * np.sin(angle), 16 * (1 - np.cos(angle)), angle])
    edges, seen = _measured(true, np.arange(0, poses - 100, 10)[:, None] + [0, 100], rng)
    return Model.of_squares(_pose_residuals, rng.normal(true, [1, 1, 0.1]).ravel(), edges, seen)


def pose_graph(poses: int = 500, seed: int = 0) -> Model:
    """A walk on a grid, with a loop closure wherever it crosses itself, from dead reckoning."""
    rng = np.random.default_rng(seed)

    def walked(moves: np.ndarray) -> np.ndarray:
        heading = np.r_[0, np.cumsum(moves[:, 2])]
        place = np.r_[0, np.cumsum((moves[:, :2] @ [1, 1j]) * np.exp(1j * heading[:-1]))]
        return np.column_stack([place.real, place.imag, heading])

    turns = rng.choice([0, 0, 0, 1, -1], poses - 1) * np.pi / 2
    true, last_visit, closures = walked(np.outer(turns, [0, 0, 1]) + np.array([1, 0, 0])), {}, []
    for pose, corner in enumerate(map(tuple, np.rint(true[:, :2]))):
        closures += [(last_visit[corner], pose)] if corner in last_visit else []
        last_visit[corner] = pose
    edges, seen = _measured(true, closures, rng)
    return Model.of_squares(_pose_residuals, walked(seen[: poses - 1]).ravel(), edges, seen)


def bundle_adjustment(cameras: int = 8, points: int = 1000, seed: int = 0) -> Model:
    """Each point is seen by four cameras. Nothing fixes the frame, so H is singular at the end."""
    rng = np.random.default_rng(seed)
    camera = np.argsort(rng.random((points, cameras)))[:, :4].ravel()
    point = np.repeat(np.arange(points), 4)

    def residuals(x: Any, camera: Any, point: Any, seen: Any) -> Any:
        poses = x[: 6 * cameras].reshape(-1, 6)[camera]
        place = x[6 * cameras :].reshape(-1, 3)[point] - poses[:, 3:]
        axis = poses[:, :3]  # Cayley's parameters
        across = jnp.cross(axis, place)
        place += 2 * (across + jnp.cross(axis, across)) / (1 + jnp.sum(axis**2, 1, keepdims=True))
        return (500 * place[:, :2] / place[:, 2:] - seen).ravel()

    poses = rng.normal([0, 0, 0, 0, 0, -8], [0.05, 0.05, 0.05, 2, 2, 0.5], (cameras, 6))
    true = np.r_[poses.ravel(), rng.normal(size=3 * points)]
    seen = np.reshape(residuals(true, camera, point, 0), (-1, 2)) + rng.normal(size=(len(point), 2))
    return Model.of_squares(residuals, rng.normal(true, 0.02), camera, point, seen)


def mixed_model(groups: int = 6000, seed: int = 0) -> Model:
    """Poisson counts, with an effect for each group and a covariate that is the same within one."""
    rng = np.random.default_rng(seed)
    group, covariate = rng.integers(groups, size=5 * groups), rng.normal(size=groups)
    counts = rng.poisson(np.exp(1 + 0.5 * covariate + rng.normal(size=groups))[group])

    def fun(x: Any, group: Any, covariate: Any, counts: Any) -> Any:
        log_rate = (x[0] + x[1] * covariate + x[2:])[group]
        return jnp.sum(jnp.exp(log_rate) - counts * log_rate) + jnp.sum(x[2:] ** 2) / 2

    return Model(fun, np.zeros(groups + 2), (group, covariate, counts.astype(float)))


def isotonic(size: int = 1000, seed: int = 0) -> Model:
    """A chain of inequalities, most of which are active."""
    y = np.random.default_rng(seed).normal(np.linspace(0, 3, size))
    rising = Constraint(lambda x, y: jnp.diff(x), lower=0)
    return Model(lambda x, y: jnp.sum((x - y) ** 2) / 2, np.zeros(size), (y,), constraints=rising)


def cart_pole(intervals: int = 120) -> Model:
    programme = control.cart_pole(intervals)
    defects = Constraint(programme.rows, 0, 0)
    return Model(programme.fun, programme.x0, bounds=programme.bounds, constraints=defects)


MODELS: dict[str, Callable[[], Model]] = {
    "growth curves": growth_curves,
    "smooth rate": smooth_rate,
    "soap film": soap_film,
    "odometry": odometry,
    "pose graph": pose_graph,
    "bundle adjustment": bundle_adjustment,
    "mixed model": mixed_model,
    "cart-pole": cart_pole,
    "isotonic, 1,000": isotonic,
    "isotonic, 10,000": partial(isotonic, 10_000),
}

CUTEST = ["BDQRTIC", "CRAGGLVY", "DIXMAANJ", "DIXON3DQ", "FMINSRF2", "LIARWHD", "NONDQUAR"]
CUTEST += ["DTOC5", "HAGER2", "LUKVLE3", "OPTCDEG2", "ORTHREGC"]
"""Of 3,000 to 10,000 variables: seven without constraints, and five with."""


def of_cutest(name: str) -> Model:
    problem = cutest.load(name)
    if not hasattr(problem, "constraint"):
        # Toward a quartic zero the default would go on to underflow, so that one gets IPOPT's.
        tol, x0 = 1e-8 if name == "NONDQUAR" else None, np.array(problem.y0, float)
        return Model(lambda x: problem.objective(x, problem.args), x0, tol=tol)
    programme = constrained.load(name)
    rows = Constraint(programme.rows, 0, programme.upper)
    return Model(programme.fun, programme.x0, bounds=programme.bounds, constraints=rows)
