"""Standard errors, against statsmodels and closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

from ahom_jax import covariance, minimize


def logit(w, features, y):
    return jnp.sum(jnp.logaddexp(0, features @ w) - y * (features @ w))


def poisson(w, features, y):
    return jnp.sum(jnp.exp(features @ w) - y * (features @ w))


@pytest.mark.parametrize(
    ("fun", "model", "name"), [(logit, sm.Logit, "spector"), (poisson, sm.Poisson, "cpunish")]
)
def test_errors_match_statsmodels_on_raw_data(fun, model, name):
    data = getattr(sm.datasets, name).load()
    args = sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy()
    expected = model(args[1], args[0]).fit(disp=0, method="newton", tol=1e-12, maxiter=200)
    result = minimize(fun, np.zeros(args[0].shape[1]), args)
    spread = covariance(fun, result.x, args)
    assert result.success
    np.testing.assert_allclose(result.x, expected.params, rtol=1e-7)
    np.testing.assert_allclose(spread.stderr, expected.bse, rtol=1e-7)
    np.testing.assert_allclose(spread.matrix, expected.cov_params(), rtol=1e-6)


def quadratic(x, hessian):
    return x @ hessian @ x / 2


class TestPytree(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_errors_are_shaped_like_x(self):
        widths = {"b": jnp.array(0.5), "w": jnp.arange(1.0, 7).reshape(2, 3)}

        def gaussian(x):
            return sum(jnp.sum((x[name] / widths[name]) ** 2) for name in x) / 2

        spread = self.variant(lambda x: covariance(gaussian, x))(widths)
        chex.assert_shape(spread.matrix, (7, 7))
        chex.assert_trees_all_equal_shapes(spread.stderr, widths)
        chex.assert_trees_all_close(spread.stderr, widths, rtol=1e-12)


def test_any_units_under_jit_and_vmap_and_no_numbers_if_indefinite(float32):
    base, units = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 1]]), np.array([1e8, 1, 1e-8])
    hessians = np.stack(
        [base * np.outer(units, units), (base - np.eye(3)) * np.outer(units, units)]
    )
    spread = jax.jit(jax.vmap(lambda h: covariance(quadratic, jnp.zeros(3), h)))(hessians)
    np.testing.assert_allclose(
        spread.stderr[0], np.diag(np.linalg.inv(base)) ** 0.5 / units, rtol=1e-5
    )
    assert np.all(np.isnan(spread.matrix[1])) and np.all(np.isnan(spread.stderr[1]))
    assert "indefinite" in str(jax.tree.map(lambda a: a[1], spread))


def test_unidentified_and_bounded_parameters_get_no_error_and_the_rest_keep_theirs(dtype):
    t = np.linspace(0, 1, 30)
    y = 1 + 2 * t - t**2 + 0.1 * np.random.default_rng(0).normal(size=30)

    def fun(p):
        return jnp.sum((p["offset"] + p["a"] * p["b"] * t + p["square"] * t**2 - y) ** 2) / 2

    x0 = dict.fromkeys(("a", "b", "offset", "square", "unused"), 1.0)
    bounds = dict.fromkeys(x0) | {"square": 0}, None
    x = minimize(fun, x0, bounds=bounds).x
    design = np.stack([np.ones(30), t], axis=1)
    for off_the_ridge in 0, 1e-5, -1e-5:
        spread = covariance(fun, x | {"a": x["a"] + off_the_ridge}, bounds=bounds)
        assert spread.stderr["offset"] == pytest.approx(
            np.linalg.inv(design.T @ design)[0, 0] ** 0.5, rel=1e-3
        )
        assert "Not identified: x['a'], x['b'], x['unused']\nOn a bound: x['square']" in str(spread)


def test_too_many_parameters_are_refused():
    with pytest.raises(ValueError, match="at most 5000"):
        covariance(lambda x: jnp.sum(x) ** 2, np.zeros(10**4))
