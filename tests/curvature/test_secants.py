"""The quasi-Newton memories, against the textbook updates."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
from pieces import vector

from ahom_jax.core.box import Region
from ahom_jax.core.objective import Point
from ahom_jax.curvature.broyden import Broyden
from ahom_jax.curvature.lbfgs import Lbfgs
from ahom_jax.curvature.ritz import RitzFactor
from ahom_jax.curvature.secant import Move, Primer


def primed(memory, unit, point):
    """The memory of a unit Hessian in this metric, once it has arrived at the point."""
    ones, unit, yes = jnp.ones(len(unit)), vector(unit), jnp.bool_(True)
    factor = RitzFactor(vector(np.eye(len(ones))), ones, yes)
    memory = memory.primed(Primer(factor, ones[0], unit, unit, None, ~yes))
    return memory.learn(Region(), Move(point, point, 1.0, yes, ~yes))[0]


def test_compact_lbfgs_matches_dense_updates_on_the_latest_pairs():
    n, m, rng, yes = 7, 3, np.random.default_rng(0), jnp.bool_(True)
    hessian, unit = oracles.with_spectrum(rng, np.geomspace(1, 50, n)), rng.uniform(0.5, 2, n)
    xs = rng.normal(size=(12, n))
    points = [Point(vector(x), 0, vector(hessian @ x)) for x in xs]
    memory = primed(Lbfgs.blank(points[0].x, m), unit, points[0])
    learn = jax.jit(lambda memory, *ends: memory.learn(Region(), Move(*ends, 1.0, yes, yes))[0])
    for k in range(1, len(xs)):
        memory, moves = learn(memory, points[k - 1], points[k]), np.diff(xs[: k + 1], axis=0)[-m:]
        y = hessian @ moves[-1]
        inverse = np.diag(unit**2) * (moves[-1] @ y) / np.sum((unit * y) ** 2)
        for s, y in zip(moves, moves @ hessian, strict=True):
            left = np.eye(n) - np.outer(s, y) / (s @ y)
            inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(
            memory.direction.blocks[0], -inverse @ hessian @ xs[k], rtol=1e-8
        )


def test_broyden_in_product_form_matches_the_textbook_update():
    n, rng = 6, np.random.default_rng(0)
    hessian, x = oracles.with_spectrum(rng, np.geomspace(0.1, 50, n)), rng.normal(size=n)

    def at(x):
        return Point(vector(x), 0, vector(hessian @ x))

    memory, inverse = primed(Broyden.blank(vector(x), seeded=True), np.ones(n), at(x)), np.eye(n)
    for share, accepted in zip([0.01, 2, 1, 0.3, 1], [True, False, True, True, False], strict=True):
        s = -share * inverse @ hessian @ x
        memory, _ = memory.learn(Region(), Move(at(x), at(x + s), share, jnp.bool_(accepted), True))
        x, y = x + accepted * s, hessian @ s
        b, h = s @ np.linalg.solve(inverse, s) / (s @ y), y @ inverse @ y / (s @ y)
        a = b * h - 1
        rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = 1 + theta * a
        root, most = sigma ** (1 / (1 - n)), min(1, 1 / b)
        tau = min(most * root, sigma) if theta <= 0 else most * min(root, 1 / theta)
        hy = inverse @ y
        v = s / (s @ y) - hy / (y @ hy)
        kept = (
            inverse - np.outer(hy, hy) / (y @ hy) + (1 - theta) / sigma * (y @ hy) * np.outer(v, v)
        )
        inverse = kept / tau + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(memory.factor.T @ memory.factor, inverse, rtol=1e-7)
        np.testing.assert_allclose(memory.direction.blocks[0], -inverse @ hessian @ x, rtol=1e-7)
