"""Certificates against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

from ahom_jax import Options, Status, certify, minimize
from ahom_jax.problems import linear_network

MATRIX_FREE = Options(curvature="matrix_free")


def powers(x, weights):
    return weights @ jnp.stack([x, x**2, x**3, x**4])


@pytest.mark.parametrize(
    ("weights", "x", "order"),
    [
        ([1, 0, 0, 0], 0, 0),
        ([0, -1, 0, 0], 0, 1),
        ([0, 0, 1, 0], 0, 2),
        ([0, 0, -1, 0], 0, 2),
        ([0, 0, 1 / 3, 30 / 4], 9e-4, 2),  # positive curvature, on the way into the saddle
        ([0, 0, 0, 1], 0, 3),
        ([0, 0, 0, -1], 0, 3),
        ([0, 1, 1, 0], 0, 3),
    ],
)
def test_order_and_direction_in_one_variable(options, weights, x, order):
    weights = jnp.array(weights, float)
    certificate = certify(powers, float(x), weights, tol=1e-6, options=options)
    assert certificate.order == order
    assert certify(powers, float(x), weights).order == order
    assert abs(certificate.direction) == (order < 3)
    if order < 3:
        assert powers(x + 1e-3 * certificate.direction, weights) < powers(float(x), weights)


def test_nan_derivatives_lower_the_order():
    def fun(x, power):
        return jnp.abs(x) ** power

    orders = [int(certify(fun, 0.0, p).order) for p in (np.nan, 0.5, 1.5, 2.0)]
    assert orders == [0, 0, 2, 2]  # differences stand in for an infinite Hessian, but not for T
    result = minimize(fun, 0.0, 1.5)
    assert result.success and result.x == 0 and not result.certificate.exact


def test_measures_match_the_full_tensor_at_a_zero_network():
    model = linear_network()
    certificate = certify(model.fun, model.x0, model.args)
    flat, unravel = jax.flatten_util.ravel_pytree(model.x0)
    tensor = jax.jit(jax.jacfwd(jax.hessian(lambda x: model.fun(unravel(x), *model.args))))(flat)
    assert (certificate.order, certificate.subspace_size) == (2, flat.size) and certificate.exact
    assert certificate.third_order == pytest.approx(np.linalg.norm(tensor))
    lower = [0.1 * d for d in certificate.direction]
    assert model.fun(lower, *model.args) < model.fun(model.x0, *model.args)


def test_minimize_and_certify_agree(options):
    result = minimize(oracles.rosenbrock, np.zeros(5), options=options)
    ours, again = result.certificate, certify(oracles.rosenbrock, result.x, options=options)
    assert ours.order == again.order == 3 and ours.exact == (options.curvature == "dense")
    np.testing.assert_allclose(ours[1:4], again[1:4], rtol=1e-10)
    hessian = jax.hessian(oracles.rosenbrock)(result.x)
    assert ours.min_eigenvalue == pytest.approx(np.linalg.eigvalsh(hessian)[0])


def quadratic(x, hessian):
    return x @ hessian @ x / 2


@pytest.mark.parametrize(
    "rest", [np.linspace(1, 10, 299), np.geomspace(1e-2, 1e3, 299), np.ones(299)]
)
@pytest.mark.parametrize("lowest", [-1.0, -1e-5, 0.0, 1e-3])
def test_matrix_free_finds_the_lowest_eigenvalue(lowest, rest):
    hessian = oracles.with_spectrum(np.random.default_rng(0), np.append(lowest, rest))
    certificate = certify(quadratic, np.zeros(300), hessian, options=MATRIX_FREE)
    assert certificate.order == (1 if lowest < 0 else 3) and not certificate.exact
    assert certificate.min_eigenvalue == pytest.approx(lowest, rel=1e-2, abs=1e-9)


def test_an_eigen_search_that_did_not_converge_certifies_nothing():
    hessian = oracles.with_spectrum(np.random.default_rng(0), np.geomspace(1e-4, 1e4, 300))
    hasty = Options(curvature="matrix_free", max_products=20)
    result = minimize(quadratic, np.zeros(300), hessian, options=hasty)
    assert result.status == Status.UNCERTIFIED and result.certificate.order == 1
    assert "max_products" in result.message


def test_float32_noise_is_not_curvature_or_a_third_order_term(options, float32):
    def valley(x, matrix, target):
        """Zero on a curved manifold, along which the Hessian is singular."""
        return jnp.sum((jnp.sinh(matrix @ x) - target) ** 2)

    for seed in range(4):
        rng = np.random.default_rng(seed)
        matrix, x = rng.normal(size=(20, 40)), 0.2 * rng.normal(size=40)
        result = minimize(valley, x, (matrix, np.sinh(matrix @ x)), options=options)
        assert result.success and result.certificate.order == 3 and result.counts.escapes == 0
        assert certify(valley, x + 1e-3, (matrix, np.sinh(matrix @ x)), options=options).order == 0


@pytest.mark.parametrize("turns", [0, 1])
def test_a_maximum_that_a_constant_hides_from_f_fails_order_two(turns):
    def fun(x, rates):
        return 1e20 + jnp.sum(jnp.cos(rates * x))

    rates = np.array([1.3, 1.7])
    assert certify(fun, 2 * np.pi * turns / rates, rates).order <= 1


def test_a_saddle_at_the_origin_in_units_far_apart(float32):
    """The lowest eigenvalue is -2.56e-8, which is below the rounding of the largest."""
    matrix = np.array([[2.0, 1, 1], [1, 2, 3], [1, 3, 2]])

    def fun(x, units):
        return (x * units) @ matrix @ (x * units) / 2

    certificate = certify(fun, np.zeros(3), np.array([1e-4, 1e-4, 1e4]))
    assert certificate.order == 1 and not certificate.exact
    assert -2.57e-8 < certificate.min_eigenvalue < 0


def test_a_rigid_variable_does_not_excuse_the_slope_of_another():
    """The second has a slope of 1, at an edge beyond which no fall can be seen."""

    def fun(x):
        return 1e80 * (x[0] - 1) ** 2 + x[0] + jnp.where(x[1] >= 5, x[1], jnp.nan)

    assert certify(fun, np.array([1.0, 5.0])).order == 0
    assert not minimize(fun, np.array([1.0, 7.0])).success
