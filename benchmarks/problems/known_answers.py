"""One solve of each kind, and its error against an answer that needs no solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse.linalg

from ahom_jax import Constraint, covariance, minibatch, minimize
from ahom_jax.problems import hidden_saddle


class Check(NamedTuple):
    """A solve is right if it claims `success` and its `error` is at most `bound`."""

    success: Any
    error: Any
    bound: float


def dense(_: int) -> Check:
    saddle = hidden_saddle(50)
    result = minimize(*saddle[:3])
    return Check(result.success, abs(result.fun / saddle.minimum - 1), 1e-5)


def matrix_free(size: int) -> Check:
    """Each term is lowest at its centre, with curvatures from 1 to 100."""

    def fun(x: Any, centre: Any, weights: Any) -> Any:
        return jnp.sum(weights * jnp.sqrt(1 + (x - centre) ** 2) - weights)

    centre = np.random.default_rng(0).normal(size=size)
    result = minimize(fun, np.zeros(size), (centre, np.geomspace(1, 100, size)))
    return Check(result.success, np.abs(result.x - centre).max(), 1e-3)


def flat_saddle(_: int) -> Check:
    """No derivative up to the third shows the way down from 0. The minimum is -4/27."""
    result = minimize(lambda x: x[0] ** 2 - x[1] ** 4 + x[1] ** 6, np.zeros(2))
    return Check(result.success, abs(result.fun + 4 / 27), 1e-6)


def sparse(_: int) -> Check:
    """A stiff smoother of 5,000 points, which is a banded linear system."""
    size, stiffness = 5000, 1e6
    noise = np.random.default_rng(0).normal(size=size)
    y = np.float32(np.sin(np.linspace(0, 9, size)) + noise)
    result = minimize(
        lambda x: jnp.sum((x - y) ** 2) + stiffness * jnp.sum(jnp.diff(x, 2) ** 2), np.zeros(size)
    )
    bends = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size))
    system = (scipy.sparse.eye_array(size) + stiffness * bends.T @ bends).tocsc()
    exact = scipy.sparse.linalg.spsolve(system, np.float64(y))
    return Check(result.success, np.abs(result.x - exact).max(), 1e-5)


def random_effects(_: int) -> Check:
    """3,000 groups of four, and a mean with a redundant twin. The error is the larger relative one
    of their sum, which is the data's mean, and of the standard error of a mean that is alone."""

    def fun(p: Any, y: Any) -> Any:
        residuals = y - jnp.sum(p["means"]) - p["effects"][:, None]
        return (jnp.sum(residuals**2) + jnp.sum(p["effects"] ** 2)) / 2

    rng, groups = np.random.default_rng(0), 3000
    y = np.float32(170 + rng.normal(size=(groups, 1)) + rng.normal(size=(groups, 4)))
    result = minimize(fun, {"means": np.zeros(2), "effects": np.zeros(groups)}, (y,))
    alone = result.x | {"means": result.x["means"].sum()}
    stderr = covariance(fun, alone, (y,), of={"means": True, "effects": False}).stderr["means"]
    ratios = alone["means"] / y.mean(dtype=float), stderr / np.sqrt((1 + 1 / 4) / groups)
    return Check(result.success, np.abs(np.array(ratios) - 1).max(), 1e-5)


def lasso(_: int) -> Check:
    """With orthonormal columns, each coefficient is shrunk by the weight or is exactly zero."""
    rng = np.random.default_rng(0)
    design, y = np.linalg.qr(rng.normal(size=(200, 40)))[0], rng.normal(size=200)
    result = minimize(lambda w: jnp.sum((design @ w - y) ** 2) / 2, np.zeros(40), l1=0.7)
    exact = np.sign(design.T @ y) * np.maximum(abs(design.T @ y) - 0.7, 0)
    has_the_zeros = np.array_equal(result.x == 0, exact == 0)
    return Check(result.success & has_the_zeros, np.abs(result.x - exact).max(), 1e-5)


def constrained(_: int) -> Check:
    """The point of the unit ball's positive part that is nearest to a target outside it."""
    target = np.random.default_rng(0).normal(size=30)
    ball, positive = Constraint(lambda x: x @ x, upper=1), np.maximum(target, 0)
    result = minimize(
        lambda x: jnp.sum((x - target) ** 2), np.ones(30), bounds=(0, None), constraints=ball
    )
    return Check(result.success, np.abs(result.x - positive / np.linalg.norm(positive)).max(), 1e-4)


def lanes(size: int) -> Check:
    """Rosenbrock's valley, with its bottom at (a, a^2) for another a in each lane."""

    def fun(x: Any, a: Any) -> Any:
        return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2

    a = np.linspace(0.5, 2, size)
    result = jax.jit(jax.vmap(lambda a: minimize(fun, jnp.array([-1.2, 1.0]), (a,))))(a)
    return Check(result.success.all(), np.abs(result.x - np.c_[a, a**2]).max(), 1e-3)


def derivative(_: int) -> Check:
    """That of ridge regression's coefficients, by the weight of the penalty."""

    def fun(w: Any, weight: Any) -> Any:
        return jnp.sum((design @ w - y) ** 2) + weight * w @ w

    def total(weight: Any) -> Any:
        result = minimize(fun, jnp.zeros(20), (weight,))
        return result.x.sum(), result.success

    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(200, 20)), rng.normal(size=200)
    inverse = np.linalg.inv(design.T @ design + 3 * np.eye(20))
    slope, success = jax.jit(jax.grad(total, has_aux=True))(3.0)
    return Check(success, abs(slope / -np.sum(inverse @ inverse @ design.T @ y) - 1), 1e-3)


def minibatch_in_bfloat16(_: int) -> Check:
    """Least squares. The error is the share by which the loss ends above its minimum."""

    def step(carry: tuple, batch: tuple) -> tuple:
        weights, state = carry
        grad = jax.grad(lambda w: jnp.mean((batch[0] @ w - batch[1]) ** 2))(weights)
        updates, state = optimizer.update(grad, state, weights)
        return (optax.apply_updates(weights, updates), state), None

    rng, optimizer = np.random.default_rng(0), minibatch()
    inputs, start = rng.normal(size=(4096, 32)), rng.normal(size=(32, 8)) / 6
    targets = inputs @ rng.normal(size=(32, 8)) / 6 + 0.3 * rng.normal(size=(4096, 8))
    rows = rng.integers(4096, size=(1000, 128))
    start, *batches = (jnp.asarray(a, jnp.bfloat16) for a in (start, inputs[rows], targets[rows]))
    (weights, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), batches)
    least = np.linalg.lstsq(inputs, targets, rcond=None)[1].sum()
    loss = np.sum((inputs @ np.asarray(weights, float) - targets) ** 2)
    return Check(np.isfinite(loss), loss / least - 1, 0.25)


CHECKS: dict[str, Callable[[int], Check]] = {
    "dense": dense,
    "matrix-free": matrix_free,
    "flat saddle": flat_saddle,
    "sparse": sparse,
    "random effects": random_effects,
    "lasso": lasso,
    "constrained": constrained,
    "lanes": lanes,
    "derivative of a solve": derivative,
    "minibatch in bfloat16": minibatch_in_bfloat16,
}
"""Each takes the number of lanes, which is also that of the matrix-free problem's variables."""
