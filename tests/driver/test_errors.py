"""Sandwich and marginal errors, against statsmodels and dense algebra, with x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm

from ahom_jax import Constraint, covariance, minimize, sparsity
from ahom_jax.driver.errors import program

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("float32")


def summed(terms):
    return lambda *inputs: jnp.sum(terms(*inputs))


def squares(w, design, y):
    return (design @ w - y) ** 2


def poisson(w, design, y):
    return jnp.exp(design @ w) - y * (design @ w)


def grunfeld():
    table = sm.datasets.grunfeld.load().data
    design = sm.add_constant(table[["value", "capital"]]).to_numpy()
    return design, table["invest"].to_numpy(), table["firm"].factorize()[0]


def test_sandwich_errors_match_hc0_on_raw_counts():
    data = sm.datasets.cpunish.load()
    args = sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy()
    expected = sm.GLM(args[1], args[0], sm.families.Poisson()).fit(cov_type="HC0", tol=1e-12)
    x = minimize(summed(poisson), np.zeros(7), args).x
    spread = covariance(summed(poisson), x, args, terms=poisson)
    np.testing.assert_allclose(spread.stderr, expected.bse, rtol=1e-4)
    np.testing.assert_allclose(spread.matrix, expected.cov_params(), rtol=1e-3)
    assert len(str(spread).splitlines()) == 8  # no warning


def test_clustered_errors_of_a_mean_loss_for_chosen_parameters_beside_a_redundant_one():
    design, y, firm = grunfeld()
    settings = {"groups": firm, "use_correction": False}
    expected = sm.OLS(y, design).fit(cov_type="cluster", cov_kwds=settings)

    def by_firm(w, design, y):
        return jax.ops.segment_sum(squares(w, design, y), firm, 11) / len(y)

    args, of = (np.c_[design, np.full(len(y), 2.54)], y), np.array([True, True, True, False])
    x = minimize(summed(by_firm), np.zeros(4), args).x
    spread = covariance(summed(by_firm), x, args, terms=by_firm, of=of)
    np.testing.assert_allclose(spread.stderr, [np.inf, *expected.bse[1:], np.nan], rtol=1e-5)
    np.testing.assert_allclose(spread.matrix[1:, 1:], expected.cov_params()[1:, 1:], rtol=1e-4)
    assert "Not identified: x[0]" in str(spread) and "x[3]" not in str(spread)


def test_the_table_says_when_x_is_no_minimum_or_the_terms_are_not_those_of_f():
    design, y, _ = grunfeld()
    x, args = np.linalg.lstsq(design, y)[0], (design, y)

    def mean(*inputs):
        return jnp.mean(squares(*inputs))

    assert "add up to 220 times f" in str(covariance(mean, x, args, terms=squares))
    assert "x is not the minimum" in str(covariance(mean, 1.1 * x, args, terms=squares))
    broken = covariance(mean, x, args, terms=lambda *inputs: jnp.log(squares(*inputs) - 1e3) ** 2)
    assert np.isnan(broken.stderr).all() and "terms or their gradients" in str(broken)


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"of": {"a": True, "b": np.ones(4, bool)}}, ValueError, r"`of` mask of x\['b'\].*\(3,\)"),
        ({"of": {"a": True}}, ValueError, "pytree prefix"),
        ({"of": {"a": None, "b": np.array([0, 2])}}, TypeError, "booleans"),
        ({"of": "a"}, TypeError, "booleans"),
        ({"of": False}, ValueError, "no parameter"),
        ({"terms": lambda x: x["a"] ** 2}, ValueError, "each observation"),
        ({"terms": np.ones(3)}, TypeError, "function"),
    ],
)
def test_bad_input_gets_a_clear_error(settings, error, words):
    with pytest.raises(error, match=words):
        covariance(lambda x: x["a"] ** 2 + x["b"] @ x["b"], {"a": 0, "b": np.zeros(3)}, **settings)


class Mixed:
    """Poisson counts with an effect and a covariate for each group."""

    def __init__(self, groups):
        rng = np.random.default_rng(0)
        self.group, self.z = rng.integers(groups, size=5 * groups), rng.normal(size=groups)
        rates = np.exp(1 + self.z / 2 + rng.normal(size=groups))
        self.args = self.group, self.z, 1.0 * rng.poisson(rates[self.group])
        self.x0, self.of = {"a": np.zeros(2), "u": np.zeros(groups)}, {"a": True, "u": False}

    @staticmethod
    def terms(x, group, z, y):
        scores = (x["a"][0] + x["a"][1] * z + x["u"])[group]
        return jax.ops.segment_sum(jnp.exp(scores) - y * scores, group, len(z)) + x["u"] ** 2 / 2

    def fun(self, *inputs):
        return jnp.sum(self.terms(*inputs))

    def algebra(self, x):
        """The blocks of the Hessian: that of `a`, the coupling, and the diagonal of `u`."""
        design = np.c_[np.ones_like(self.z), self.z]
        weights = np.bincount(self.group, minlength=len(self.z)) * np.exp(design @ x["a"] + x["u"])
        return (design.T * weights) @ design, design.T * weights, weights + 1

    def hessian(self, x):
        corner, coupling, diagonal = self.algebra(x)
        return np.block([[corner, coupling], [coupling.T, np.diag(diagonal)]])


@slow
def test_a_mixed_model_of_6000_effects_gets_marginal_errors_and_all_of_them():
    model = Mixed(6000)
    x = minimize(model.fun, model.x0, model.args).x
    corner, coupling, diagonal = model.algebra(x)
    expected = np.linalg.inv(corner - (coupling / diagonal) @ coupling.T)
    some = covariance(model.fun, x, model.args, of=model.of)
    np.testing.assert_allclose(some.matrix, expected, rtol=1e-4)
    assert np.isnan(some.stderr["u"]).all() and len(str(some).splitlines()) == 3

    every, passed_on = covariance(model.fun, x, model.args), coupling / diagonal
    of_effects = 1 / diagonal + np.einsum("ig,ij,jg->g", passed_on, expected, passed_on)
    np.testing.assert_allclose(every.stderr["a"], np.diag(expected) ** 0.5, rtol=1e-5)
    np.testing.assert_allclose(every.stderr["u"], of_effects**0.5, rtol=1e-5)
    assert every.matrix is None and "5952 more" in str(every)


@pytest.fixture(params=["sparse", pytest.param("conjugate gradients", marks=slow)])
def large(request, monkeypatch):
    """600 effects count as too many for a dense matrix, so that one can be the oracle."""
    monkeypatch.setattr("ahom_jax.uncertainty.MOST", 100)
    monkeypatch.setattr(program, "MOST", 100)
    if request.param != "sparse":
        monkeypatch.setattr("ahom_jax.driver.sparse.choice.may_be_sparse", lambda *_: False)
    model = Mixed(600)
    return model, minimize(model.fun, model.x0, model.args).x, request.param == "sparse"


@slow
def test_a_large_model_gets_sandwich_errors(large):
    model, x, _ = large
    scores = np.hstack(jax.tree.leaves(jax.jacfwd(model.terms)(x, *model.args))).astype(float)
    half = scores @ np.linalg.inv(model.hessian(x))[:, :2]
    spread = covariance(model.fun, x, model.args, of=model.of, terms=model.terms)
    np.testing.assert_allclose(spread.matrix, half.T @ half, rtol=1e-3)


@pytest.mark.parametrize("nudge", [pytest.param(1e-6, marks=slow), -1e-6])
def test_a_large_model_names_what_is_not_identified_or_on_a_bound(large, nudge):
    """The intercept has a twin, the last effect is a product, and one parameter is on a tail."""
    model, x, is_sparse = large
    expected = np.diag(np.linalg.inv(model.hessian(x))) ** 0.5

    def fun(p, *args):
        twin, left, right, tail, bounded = p["b"]
        inner = {"a": p["a"].at[0].add(2.54 * twin), "u": jnp.append(p["u"], left * right)}
        return model.fun(inner, *args) + jnp.exp(-tail) + bounded

    p = {"a": x["a"], "b": np.array([0, 2 + nudge, x["u"][-1] / 2, 30, 0]), "u": x["u"][:-1]}
    bounds = {"a": None, "b": 4 * [None] + [0], "u": None}, None
    for of in [{"a": True, "b": True, "u": None}] + [None] * is_sparse:
        stderr = covariance(fun, p, model.args, bounds=bounds, of=of).stderr
        np.testing.assert_allclose(stderr["a"], [np.inf, expected[1]], rtol=1e-4)
        np.testing.assert_array_equal(stderr["b"], [*4 * [np.inf], np.nan])
    np.testing.assert_allclose(stderr["u"], expected[2:-1] if is_sparse else np.nan, rtol=1e-4)


@slow
def test_a_large_model_gets_no_errors_at_a_saddle(large):
    model, x, _ = large

    def fun(p, *args):
        return model.fun(p, *args) + p["b"] @ p["b"] - 2.01 * p["b"][0] * p["b"][1]

    spread = covariance(fun, x | {"b": np.zeros(2)}, model.args, of=model.of | {"b": False})
    assert np.isnan(spread.matrix).all() and "no minimum" in str(spread)


@slow
def test_a_large_model_gets_errors_within_its_constraints(large):
    model, _, is_sparse = large
    centred = Constraint(lambda x, *_: jnp.sum(x["u"]), 5, 5)
    x = minimize(model.fun, model.x0, model.args, constraints=centred).x
    basis = scipy.linalg.null_space(np.r_[0, 0, np.ones(600)][None])
    expected = np.diag(basis @ np.linalg.solve(basis.T @ model.hessian(x) @ basis, basis.T)) ** 0.5
    for of in [model.of] + [None] * is_sparse:
        stderr = covariance(model.fun, x, model.args, constraints=centred, of=of).stderr
        np.testing.assert_allclose(stderr["a"], expected[:2], rtol=1e-4)
    np.testing.assert_allclose(stderr["u"], expected[2:] if is_sparse else np.nan, rtol=1e-4)


@slow
def test_a_chain_of_constraints_gives_no_slack(large):
    """All 1,000 are one parameter."""
    x, tied, first = np.ones(1000), Constraint(jnp.diff, 0, 0), np.arange(1000) < 1

    def errors(of):
        return covariance(lambda x: jnp.sum((x - 1) ** 2) / 2, x, constraints=tied, of=of)

    assert errors(first).stderr[0] == pytest.approx(1000**-0.5, rel=1e-4)
    if large[2]:
        assert np.isnan(errors(None).stderr).all()


@slow
def test_an_ill_conditioned_walk_gets_its_error_or_an_infinite_one():
    """Entry k of a twice-summed noise has the variance 1^2 + ... + (k + 1)^2."""
    for size in 600, 1000, 5100:
        of, k = np.isin(np.arange(size), [10, 510, size - 1]), np.array([11, 511, size])
        found = covariance(
            lambda x: jnp.sum(jnp.diff(jnp.pad(x, (2, 0)), 2) ** 2) / 2, np.zeros(size), of=of
        ).stderr[of]
        is_right = np.isclose(found, np.sqrt(k * (k + 1.0) * (2 * k + 1) / 6), rtol=0.01)
        assert np.all(is_right | (np.isinf(found) & (size > 600)))


@slow
def test_under_jit_with_a_pattern_that_fits_or_is_stale(monkeypatch):
    monkeypatch.setattr(program, "MOST", 100)
    grid = np.arange(600).reshape(24, 25)
    edges = np.hstack([np.stack([g[1:].ravel(), g[:-1].ravel()]) for g in (grid, grid.T)])

    def fun(x, edges):
        return x @ x / 2 + 50 * jnp.sum((x[edges[0]] - x[edges[1]]) ** 2)

    pattern, x, first = sparsity(fun, np.zeros(600), edges), np.zeros(600), np.arange(600) < 3

    @jax.jit
    def errors(edges):
        return [covariance(fun, x, edges, sparsity=pattern, of=of) for of in (None, first)]

    for moved in edges, np.random.default_rng(0).permutation(600)[edges]:
        differences = np.eye(600)[moved[0]] - np.eye(600)[moved[1]]
        expected = np.linalg.inv(np.eye(600) + 100 * differences.T @ differences)
        every, some = errors(moved)
        np.testing.assert_allclose(some.matrix, expected[:3, :3], rtol=1e-5)
        if moved is edges:
            np.testing.assert_allclose(every.stderr, np.diag(expected) ** 0.5, rtol=1e-6)
    assert np.isnan(every.stderr).all() and "pattern lacks entries" in str(every)
