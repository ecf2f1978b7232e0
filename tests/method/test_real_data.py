"""The paper's experiments, with the work that they may take."""

import jax
import numpy as np
import oracles
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from problems import digits
from sklearn.datasets import load_digits

from ahom_jax import Options, minimize
from ahom_jax.problems import logistic_loss

pytestmark = pytest.mark.slow

SETS = list(oracles.PAPER_AHOM)


def at_or_below_paper(name, value):
    return value <= oracles.PAPER_AHOM[name] + 5e-5  # the paper gives four decimals


@pytest.mark.parametrize("name", SETS)
def test_from_zero(dataset, name):
    data = dataset(name)
    n = data[0].shape[1]
    result = minimize(logistic_loss, np.zeros(n), data, tol=1e-6)
    value, grad = oracles.logistic(result.x, *data)
    assert result.success and result.certificate.order == 3
    assert at_or_below_paper(name, value) and np.linalg.norm(grad) <= 1e-6
    counts = result.counts
    # One Hessian for the metric, at most two more for descent, and one for the certificate.
    assert counts.hessians <= 4 and counts.gradients <= 2.5 * (n + 32) and counts.products <= 30


@pytest.mark.parametrize("name", ["sonar_scale", "svmguide3"])
def test_a_wrong_first_guess_does_not_choose_the_valley(dataset, name):
    """These have several minima below the paper's. SciPy's trust region finds a low one."""
    data = dataset(name)
    x0, hessian = np.zeros(data[0].shape[1]), jax.jit(jax.hessian(logistic_loss))
    peer = scipy.optimize.minimize(
        oracles.logistic, x0, data, "trust-exact", jac=True, hess=lambda *a: np.array(hessian(*a))
    )
    assert minimize(logistic_loss, x0, data, tol=1e-6).fun <= peer.fun + 1e-6


@pytest.mark.compiled
def test_nine_in_ten_saturated_starts_reach_the_papers_value(dataset):
    reached = []
    for name in SETS:
        data = dataset(name)
        for seed in range(10):
            x0 = 10 * np.random.default_rng(seed).normal(size=data[0].shape[1])
            value, _ = oracles.logistic(minimize(logistic_loss, x0, data).x, *data)
            reached.append(at_or_below_paper(name, value))
    assert np.mean(reached) >= 0.9


def test_a_warm_start_is_not_shrunk(dataset):
    data = dataset("splice")
    solved = minimize(logistic_loss, np.zeros(60), data)
    again = minimize(logistic_loss, np.asarray(solved.x), data)
    assert again.success and again.steps == 0
    np.testing.assert_array_equal(again.x, solved.x)


@pytest.mark.parametrize("name", SETS)
def test_float32(dataset, name, options, float32):
    """Matrix-free on a1a, rounding decides how many steps follow the last that float32 shows."""
    data, steps = dataset(name), []
    x0, is_chaotic = np.zeros(data[0].shape[1]), (name, options.curvature) == ("a1a", "matrix_free")
    for seed in range(5 if is_chaotic else 1):
        result = minimize(logistic_loss, x0, data, options=options, key=jax.random.key(seed))
        assert result.success
        assert oracles.logistic(result.x, *data)[0] <= oracles.PAPER_AHOM[name] * (1 + 1e-4)
        steps.append(result.steps)
    assert np.median(steps) <= 25


@pytest.mark.compiled
def test_ill_conditioned_float32_solves_do_not_stall_without_a_hessian(dataset, float32):
    data, options = dataset("a1a"), Options(curvature="matrix_free")
    for x0 in 0.01 * np.random.default_rng(0).normal(size=(5, data[0].shape[1])):
        assert minimize(logistic_loss, x0, data, options=options).success


def test_matrix_free_agrees_with_dense(dataset):
    data = dataset("splice")
    dense, free = (
        minimize(logistic_loss, np.zeros(60), data, options=options)
        for options in (Options(), Options(curvature="matrix_free"))
    )
    assert free.success and free.certificate.order == 3
    np.testing.assert_allclose(free.x, dense.x, atol=1e-5)
    assert free.certificate.min_eigenvalue == pytest.approx(0.3029, abs=1e-4)


def test_a_network_needs_little_more_gradients_than_lbfgs():
    """A metric that followed the weights' sizes would need three times as many."""
    images, labels = load_digits(return_X_y=True)
    start, unravel = ravel_pytree(digits.initial("random", 0))

    def fun(x):
        return digits.loss(unravel(x), images / 16, labels)

    peer = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(fun)), start, jac=True, method="L-BFGS-B", options={"maxfun": 66}
    )
    assert minimize(fun, start, max_gradients=100).fun <= peer.fun
