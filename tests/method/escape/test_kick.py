"""Saddles that no third derivative shows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems.flat_saddles import SADDLES, reached_bottom

from ahom_jax import Options, certify, minimize

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "name",
    [
        "one bad axis in 50",
        "Peano",
        "symmetric mixture",
        "CP, order 4",
        "linear, depth 8, biases",
    ],
)
def test_flat_saddles_are_left(name, float32):
    for seed in range(10):
        saddle = SADDLES[name](seed)
        result = minimize(*saddle[:3], key=jax.random.key(seed))
        assert result.success and reached_bottom(saddle, result.fun)


def quartic(x, units, weight):
    z = x * units
    return weight * (jnp.sum(z[1:-1] ** 4) - z[0] ** 4 + z[0] ** 6)


def test_in_any_units_and_leaving_the_unused_alone(options):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        units, weight = 10 ** rng.uniform(-5, 5) * np.ones(40), 10 ** rng.uniform(-8, 8)
        x0 = np.append(np.zeros(39), 2.5)
        result = minimize(quartic, x0, (units, weight), options=options, key=jax.random.key(seed))
        assert result.fun / weight == pytest.approx(-4 / 27) and result.x[-1] == 2.5


@pytest.mark.parametrize("method", [Options(kick=False), Options(escape=False), Options.paper()])
def test_methods_without_the_kick_stay(method):
    result = minimize(quartic, np.zeros(3), (np.ones(3), 1.0), options=method)
    assert result.success and result.fun == 0


def test_certify_does_not_kick():
    assert certify(quartic, np.zeros(3), (np.ones(3), 1.0)).order == 3


def test_a_flat_saddle_among_many_uneven_curvatures():
    """The search must not take its upper bound on a zero eigenvalue for a positive one."""

    def fun(x, curvatures):
        return curvatures @ x**2 + x[1] ** 6 - x[1] ** 4

    for seed in range(3):
        curvatures = np.append(np.zeros(10), np.random.default_rng(seed).uniform(size=1990) ** 4)
        assert minimize(fun, np.zeros(2000), (curvatures,)).fun == pytest.approx(-4 / 27)


@pytest.mark.interpreted
def test_under_vmap():
    def solve(key):
        return minimize(quartic, np.zeros(3), (np.array([1e3, 1e-2, 1]), 1.0), key=key).fun

    np.testing.assert_allclose(jax.vmap(solve)(jax.random.split(jax.random.key(0), 10)), -4 / 27)


def test_a_kick_that_falls_straight_back_costs_no_hessian():
    def ring(x, weights):
        return (weights @ x**2 - 1) ** 2 + 1

    weights = np.linspace(1, 3, 20)
    for seed in range(5):
        x0 = np.random.default_rng(seed).normal(size=20)
        x0 /= np.sqrt(weights @ x0**2)
        kicked, left = (
            minimize(ring, x0, weights, options=Options(kick=kick)) for kick in (True, False)
        )
        assert kicked.success and kicked.counts.gradients > left.counts.gradients + 10
        assert kicked.counts.hessians == left.counts.hessians


def test_a_true_minimum_is_returned_unchanged_at_a_bounded_cost():
    def fun(x, weights):
        return weights @ jnp.stack(
            [x @ x, jnp.sum(x**4), (x[0] * x[1] - 6) ** 2, (x[0] + x[1]) ** 2]
        )

    isolated = minimize(fun, np.zeros(2), np.eye(4)[0])
    assert isolated.success and isolated.counts.gradients == 1
    for x0, weights in zip(([0, 0], [2, 3], [5, -5]), np.eye(4)[1:], strict=True):
        result = minimize(fun, np.array(x0, float), weights)
        assert result.success and result.x.tolist() == x0 and result.steps == 0
        assert 1 < result.counts.gradients < 1000  # six starts, each with two runs of 60
