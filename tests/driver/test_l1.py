"""L1 penalties, against scikit-learn and closed forms, with x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn import datasets, linear_model

import ahom_jax
from ahom_jax import Constraint, Options, Status, certify, minimize

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("float32")
DIABETES = datasets.load_diabetes(return_X_y=True, scaled=False)
ZEROS = {"b": 0.0, "w": np.zeros(10)}
Y = np.array([3.0, -2, 0.5, -0.25, 0])


def squares(p, design, y):
    return jnp.mean((design @ p["w"] + p["b"] - y) ** 2) / 2


def distance(x, y=Y):
    return jnp.sum((x - y) ** 2) / 2


def lasso(weight, data=DIABETES):
    return linear_model.Lasso(weight, tol=1e-14, max_iter=10**6).fit(*data)


def shrunk(y, weights):
    return np.sign(y) * np.maximum(abs(y) - weights, 0)


@pytest.mark.parametrize("weight", [1.0, 50.0, 1e4])
def test_a_lasso_on_raw_data(weight, options):
    (design, y), peer = DIABETES, lasso(weight)
    result = minimize(squares, ZEROS, DIABETES, l1={"b": None, "w": weight}, options=options)
    assert result.success and np.array_equal(result.x["w"] != 0, peer.coef_ != 0)
    np.testing.assert_allclose(result.x["w"], peer.coef_, rtol=1e-4)
    lowest = np.mean((peer.predict(design) - y) ** 2) / 2 + weight * abs(peer.coef_).sum()
    assert result.fun == pytest.approx(lowest, rel=1e-6)
    assert np.all(result.grad["w"][peer.coef_ == 0] == 0)
    if options.curvature == "dense":
        kept = np.c_[np.ones(len(y)), design[:, peer.coef_ != 0]]
        eigenvalue = np.linalg.eigvalsh(kept.T @ kept / len(y))[0]
        assert result.certificate.exact
        assert result.certificate.min_eigenvalue == pytest.approx(eigenvalue, rel=1e-4)


def test_logistic_regression_matches_scikit_learn():
    design, y = datasets.load_breast_cancer(return_X_y=True)
    design = (design - design.mean(axis=0)) / design.std(axis=0)
    settings = {
        "solver": "saga",
        "fit_intercept": False,
        "tol": 1e-9,
        "max_iter": 10**6,
        "random_state": 0,
    }
    peer = linear_model.LogisticRegression(l1_ratio=1, **settings).fit(design, y).coef_[0]
    result = minimize(
        lambda w: jnp.sum(jax.nn.softplus((1 - 2 * y) * (design @ w))), 0 * peer, l1=1
    )
    assert result.success and np.array_equal(result.x != 0, peer != 0)
    np.testing.assert_allclose(result.x, peer, atol=1e-4)


def test_weights_for_each_entry_with_bounds():
    weights = np.array([1, 0, np.inf, 0.1, 1])
    lower, upper = np.array([-1, -9, -9, -0.1, 0.5]), np.array([1.5, -1, 9, 9, 9])
    result = minimize(distance, -Y, l1=weights, bounds=(lower, upper))
    expected = np.clip(shrunk(Y, weights), lower, upper).astype(np.float32)
    assert result.success and np.array_equal(result.x, expected)
    np.testing.assert_allclose(result.grad, [-0.5, 0, 0, 0.05, 1.5], atol=1e-6)


def test_the_certificate_is_of_the_penalised_problem():
    certificate = certify(distance, np.zeros(5), l1=1.0)
    assert certificate.order == 0 and certificate.grad_norm == pytest.approx(5**0.5)
    np.testing.assert_allclose(certificate.direction, np.array([2, -1, 0, 0, 0]) / 5**0.5, 1e-6)
    assert certify(distance, shrunk(Y, 1), l1=1.0).order == 3
    assert certify(distance, Y, l1=np.inf).order == certify(distance, Y, bounds=(0, 1)).order == 0


@pytest.mark.parametrize(("slope", "order"), [(0.9, 3), (1.0, 1), (-1.0, 1)])
def test_concavity_counts_only_where_the_penalty_no_longer_holds(slope, order):
    def fun(x, slope):
        return slope * x - x**2 + x**4

    assert certify(fun, 0.0, slope, l1=1.0).order == order
    expected = -slope / 2**0.5 if order == 1 else 0
    assert minimize(fun, 0.0, slope, l1=1.0).x == pytest.approx(expected)


@slow
def test_basis_pursuit_and_a_portfolio_with_a_budget():
    design = np.random.default_rng(0).normal(size=(12, 30))
    b = design[:, :3] @ [2, -1, 0.5]
    peer = scipy.optimize.linprog(np.ones(60), A_eq=np.c_[design, -design], b_eq=b).x
    rows = Constraint(lambda x: design @ x, b, b)
    result = minimize(lambda x: 0.0, np.zeros(30), l1=1.0, constraints=rows)
    assert result.success and np.allclose(result.x, peer[:30] - peer[30:], atol=1e-5)

    result = minimize(distance, np.zeros(5), l1=1.0, constraints=Constraint(jnp.sum, 0.5, 0.5))
    assert result.success and np.array_equal(result.x, [1.75, -1.25, 0, 0, 0])
    assert result.multipliers == pytest.approx(0.25)


@slow
@pytest.mark.interpreted
def test_a_path_under_scan_and_vmap_and_its_derivative():
    def fitted(weight, start=ZEROS):
        return minimize(squares, start, DIABETES, l1={"b": None, "w": weight})

    weights = np.array([100, 30, 3], np.float32)
    expected = np.stack([lasso(float(weight)).coef_ for weight in weights])
    start = jax.tree.map(jnp.float32, ZEROS)
    path = jax.lax.scan(lambda x, weight: 2 * (fitted(weight, x).x,), start, weights)[1]
    lanes = jax.vmap(fitted)(np.r_[weights, -1])
    np.testing.assert_allclose(path["w"], expected, rtol=1e-4)
    np.testing.assert_allclose(lanes.x["w"][:3], expected, rtol=1e-4)
    assert lanes.status[3] == Status.INVALID
    slopes = jax.jacrev(lambda weight: fitted(weight).x["w"])(30.0)
    np.testing.assert_allclose(slopes, (lasso(30.1).coef_ - lasso(29.9).coef_) / 0.2, rtol=1e-3)


@slow
@pytest.mark.interpreted
def test_the_slope_of_f_in_each_weight_is_the_size_of_its_entry():
    weights = np.array([1, 0, 1, 0.1, 1], np.float32)
    slopes = jax.grad(lambda weights: minimize(distance, np.zeros(5), l1=weights).fun)(weights)
    np.testing.assert_allclose(slopes, abs(shrunk(Y, weights)), rtol=1e-6)


@slow
def test_more_variables_than_rows_and_a_sparse_pattern():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(100, 600)) + rng.normal(size=(100, 1))
    data = design, design[:, :4] @ [3, -2, 1, 2] + rng.normal(size=100)
    result = minimize(squares, {"b": 0.0, "w": np.zeros(600)}, data, l1={"b": 0, "w": 0.1})
    assert result.success and np.array_equal(result.x["w"] != 0, lasso(0.1, data).coef_ != 0)

    y = rng.normal(size=600)
    options = Options(sparsity=ahom_jax.sparsity(distance, y, y))
    result = minimize(distance, 0 * y, y, l1=0.5, options=options)
    assert result.certificate.exact and np.allclose(result.x, shrunk(y, 0.5), atol=1e-6)


@slow
@pytest.mark.interpreted
def test_the_optax_adapter():
    optimizer, x = ahom_jax.ahom(l1=1.0), jnp.asarray(-Y + 0.1)
    state = optimizer.init(x)
    while state.status == Status.RUNNING and state.count < 30:
        updates, state = optimizer.update(jax.grad(distance)(x), state, x, value_fn=distance)
        x = optax.apply_updates(x, updates)
    assert state.status == Status.CONVERGED and np.all(x[2:] == 0)
    np.testing.assert_allclose(x, shrunk(Y, 1), rtol=1e-6)


def test_a_gradient_that_is_nan_at_zero_is_no_success():
    result = minimize(lambda x: distance(x) + jnp.linalg.norm(x), np.zeros(5), l1=0.1)
    assert result.status == Status.NONFINITE


def test_a_stall_at_the_kink_of_abs_names_l1():
    result = minimize(lambda p: squares(p, *DIABETES) + 50 * jnp.sum(abs(p["w"])), ZEROS)
    assert not result.success and "l1=" in result.message


@pytest.mark.parametrize(
    ("x0", "l1", "words"),
    [
        (Y, -1.0, "negative"),
        (Y, np.nan, "NaN"),
        (Y, np.ones(4), r"l1 weight of x must .* \(5,\)"),
        ({"a": Y}, {"b": 1.0}, "pytree prefix"),
        (Y, 1j, "l1 weight of x must"),
        (Y + 1j, 1.0, "complex"),
    ],
)
def test_bad_weights_get_a_clear_error(x0, l1, words):
    with pytest.raises(ValueError, match=words):
        minimize(distance, x0, l1=l1)
