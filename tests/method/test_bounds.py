"""Bounds, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.optimize

from ahom_jax import Status, certify, minimize


def squares(x, matrix, target):
    return jnp.sum((matrix @ x - target) ** 2)


@pytest.mark.parametrize(("size", "seeds"), [(30, 10), (600, 1)])
def test_nonnegative_least_squares_matches_scipy_with_its_active_set(size, seeds):
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(2 * size, size)) * 10 ** rng.uniform(-2, 2, size)
        target = rng.normal(size=2 * size)
        result = minimize(squares, np.zeros(size), (matrix, target), bounds=(0, None))
        expected = scipy.optimize.nnls(matrix, target)[0]
        assert result.success and result.certificate.order == 3
        np.testing.assert_array_equal(result.x == 0, expected == 0)
        np.testing.assert_allclose(result.x, expected, rtol=1e-6)


def test_f_is_never_evaluated_outside(options):
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return oracles.rosenbrock(x[:2]) - x[2] ** 4 + x[3] ** 2 * x[1]

    lower, upper = np.array([-2, 0.1, 0, 0.3]), np.array([0.6, 3, 0.7, 0.3])
    result = minimize(fun, np.array([-5.0, 9, 0, 1]), bounds=(lower, upper), options=options)
    jax.effects_barrier()
    assert result.success and result.x[0] == 0.6 and result.x[2] == 0.7 and result.x[3] == 0.3
    assert len(seen) > 20 and np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))


def corner(v, weights):
    x, y, z = v
    return weights @ jnp.stack([x * y, x * y * z, x**3, x**2, y**2, z**2, x])


@pytest.mark.parametrize(
    ("weights", "lowest", "order"),
    [
        ([-1, 0, 0, 0, 0, 1, 0], -1, 1),
        ([-1, 0, 0, 0, 0, 1, 1e-300], -1, 1),
        ([0, -1, 0, 0, 0, 0, 0], -1, 2),
        ([0, 0, -1, 0, 1, 1, 0], -1, 2),
        ([0, 0, 1, 0, 1, 1, 0], 0, 3),
        ([1, 0, 0, 0, 0, 1, 0], 0, 3),
        ([0, 0, 0, -1, 1, 1, 2], 0, 3),
    ],
    ids=["-xy", "-xy, barely held", "-xyz", "-x^3", "x^3", "xy", "held against its curvature"],
)
def test_a_zero_multiplier_hides_no_way_down_and_invents_none(options, weights, lowest, order):
    problem = corner, np.zeros(3), np.array(weights, float)
    result = minimize(*problem, bounds=(0, 1), options=options)
    assert result.success and result.fun == lowest and (lowest < 0 or not result.x.any())
    certificate = certify(*problem, bounds=(0, 1), options=options)
    assert certificate.order == order and np.all(certificate.direction >= 0)


def test_an_infinite_slope_into_a_bound_is_a_minimum():
    result = minimize(lambda x: jnp.sqrt(x[0]) + (x[1] - 2) ** 2, np.ones(2), bounds=(0, None))
    assert result.success and result.x[0] == 0 and result.x[1] == pytest.approx(2)


def distance(p):
    return jnp.sum((p["a"] - 2) ** 2) + (p["b"][0] + 2) ** 2


@pytest.mark.parametrize(
    ("bounds", "error", "words"),
    [
        ((1, 0), ValueError, r"x\['a'\] leave no room"),
        ((np.nan, None), ValueError, "no room"),
        (({"a": np.zeros(3), "b": None}, None), ValueError, r"lower bound of x\['a'\].*\(2,\)"),
        ((None, {"a": 1}), ValueError, "prefix"),
        ([(0, 1)] * 3, TypeError, "pair"),
    ],
)
def test_bad_bounds_name_the_parameter(bounds, error, words):
    with pytest.raises(error, match=words):
        minimize(distance, {"a": np.zeros(2), "b": (0.0,)}, bounds=bounds)


@pytest.mark.slow
def test_traced_bounds_under_vmap_in_float32(float32):
    def solve(upper):
        return minimize(
            distance, {"a": np.zeros(2), "b": (0.0,)}, bounds=(-0.1, {"a": upper, "b": None})
        )

    result = jax.jit(jax.vmap(solve))(jnp.array([0.3, -1.0, 5.0]))
    assert result.status.tolist() == [Status.CONVERGED, Status.INVALID, Status.CONVERGED]
    assert np.all(result.x["a"][0] == np.float32(0.3)) and result.x["b"][0][0] == np.float32(-0.1)


@pytest.mark.slow
@pytest.mark.interpreted
def test_derivatives_with_active_bounds():
    """With x0 held at u, x1 = a + u / 2 and f = (u - 3)^2."""

    def solve(a, u):
        result = minimize(
            lambda x: (x[0] - 3) ** 2 + (x[1] - a - x[0] / 2) ** 2,
            np.zeros(2),
            bounds=(None, jnp.stack([u, jnp.inf])),
        )
        return jnp.append(result.x, result.fun)

    jacobian = jax.jit(jax.jacrev(solve, (0, 1)))
    np.testing.assert_allclose(jacobian(1.0, 2.0), [[0, 1, 0], [1, 0.5, -2]], atol=1e-12)
    np.testing.assert_allclose(jacobian(1.0, 9.0), [[0, 1, 0], [0, 0, 0]], atol=1e-12)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e15])
def test_x_log_x_leaves_its_bound_in_any_units_and_under_a_constant(unit, float32):
    def fun(x, unit):
        return (
            jax.scipy.special.xlogy(x[0] / unit, x[0] / unit) + x[0] / unit + (x[1] - 1) ** 2 + 1e4
        )

    result = minimize(fun, np.zeros(2), (unit,), bounds=(0, None))
    assert result.success and result.x[0] / unit == pytest.approx(np.exp(-2), rel=1e-4)
