"""Everyday fits with x64 off and no options, against float64 fits by NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from problems import fits, nist

from ahom_jax import Constraint, Options, Status, covariance, minimize

pytestmark = pytest.mark.usefixtures("float32")
slow = pytest.mark.slow
EPS = float(np.finfo(np.float32).eps)
GIVEN = Options(arithmetic="given")


def solve(fit, **settings):
    return minimize(fit.fun, fit.x0, fit.args, bounds=fit.bounds, **settings)


def is_plain_success(result):
    return bool(result.success) and "infinity" not in result.message


def least_squares(residuals, start):
    tight = dict(xtol=1e-15, ftol=1e-15, gtol=1e-15, jac="3-point", diff_step=1e-6)
    return scipy.optimize.least_squares(residuals, start, x_scale=np.abs(start), **tight).x


def decay_fit(fit, truth):
    x, y, _ = fit.args
    return least_squares(lambda p: p[0] + p[1] * np.exp(-p[2] * x) - y, truth)


def test_a_transient_on_a_large_level():
    for fit in map(fits.transient, range(20)):
        result = solve(fit)
        assert is_plain_success(result)
        np.testing.assert_allclose(result.x * np.r_[1, -1, 1], decay_fit(fit, [640, -7, 4]), 1e-5)


def logit_fit(design, y):
    """Newton's method on centred columns, and the errors from the information matrix."""
    shift = np.eye(3)
    shift[0, 1] = -2015
    centred, w = design @ shift, np.zeros(3)
    for _ in range(20):
        p = scipy.special.expit(centred @ w)
        inverse = np.linalg.inv(centred.T * (p * (1 - p)) @ centred)
        w -= inverse @ centred.T @ (p - y)
    return shift @ w, np.sqrt(np.diag(shift @ inverse @ shift.T))


def test_a_calendar_year_is_identified():
    for fit in map(fits.calendar_year, range(5)):
        result, (expected, errors) = solve(fit), logit_fit(*fit.args)
        assert is_plain_success(result) and "float32" not in result.message
        np.testing.assert_allclose(result.x, expected, rtol=2 * EPS)
        spread = covariance(fit.fun, result.x, fit.args)
        np.testing.assert_allclose(spread.stderr, errors, rtol=1e-4)
        assert "identified" not in repr(spread)


@slow
def test_a_constraint_on_another_parameter_leaves_the_blame_on_the_precision():
    fit, cap = fits.calendar_year(0), Constraint(lambda w, *_: w[2], 0.25, 0.25)
    result = minimize(fit.fun, fit.x0, fit.args, constraints=cap, options=GIVEN)
    assert 'arithmetic="float64"' in result.message and "x[1]" in result.message
    assert "x[2]" not in result.message
    assert "float32" not in minimize(fit.fun, fit.x0, fit.args, constraints=cap).message


@slow
@pytest.mark.interpreted
def test_in_float32_the_same_year_is_blamed_on_the_precision():
    fit = fits.calendar_year(0)
    for run in solve, lambda fit, **rest: jax.jit(lambda: solve(fit, **rest))():
        result = run(fit, options=GIVEN)
        assert 'arithmetic="float64"' in result.message and "x[1]" in result.message
        assert "x[2]" not in result.message
    table = repr(covariance(fit.fun, result.x, fit.args, arithmetic="given"))
    assert "float32's precision: x[0], x[1]\n" in table and "Not identified" not in table
    assert "float32" not in solve(fits.transient(0)._replace(x0=np.r_[640.0, 7, 4])).message


@slow
def test_a_robust_loss():
    """The loss is convex, so a point that Nelder and Mead cannot improve is the minimum."""
    for fit in map(fits.robust_line, range(40)):
        result, (x, y) = solve(fit), fit.args

        def loss(p, x=x, y=y):
            return np.sum(p[2] * (1 + 2 * scipy.special.huber(1.35, (y - p[0] - p[1] * x) / p[2])))

        ours = np.asarray(result.x, float)
        polished = scipy.optimize.minimize(loss, ours, method="Nelder-Mead").fun
        assert is_plain_success(result) and loss(ours) <= polished * (1 + EPS)


@slow
@pytest.mark.compiled
def test_many_fixed_effects_do_not_run_off():
    """Given the slopes, each effect has a closed form."""
    for fit in map(fits.fixed_effects, range(20)):
        result, (group, design, y) = solve(fit), fit.args
        assert is_plain_success(result) and not any(
            map(np.any, jax.tree.leaves(result.certificate.direction))
        )
        centred = design - design.mean(axis=0)

        def score(slopes, group=group, centred=centred, y=y):
            rates = np.exp(centred @ slopes)
            mean = rates * (np.bincount(group, y) / np.bincount(group, rates))[group]
            return centred.T @ (y - mean) / centred.std(axis=0)

        np.testing.assert_allclose(result.x["slopes"], least_squares(score, [0.03, 4e-6]), 1e-5)


@slow
@pytest.mark.parametrize("name", ["Bennett5", "Lanczos1", "Lanczos2", "Lanczos3", "Eckerle4"])
def test_nist(name, nist_folder):
    problem = nist.read(nist_folder, name)
    for start in problem.starts:
        args = problem.x, problem.y, np.ones(len(start)), 1.0
        result = minimize(nist.squared_error(problem.model), start, args)
        is_right = problem.is_right(result.x, True) or problem.has_certified_sum(result.x)
        assert is_plain_success(result) and is_right


@slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_fall_that_no_slope_supports(x64):
    """Where the tails are lighter than normal, the likelihood rises all the way to that limit."""
    light = 0
    for fit in map(fits.student_on_normal_data, range(60)):
        with jax.enable_x64(x64):
            result = solve(fit)
        (data,), (mean, log_sigma, log_nu) = fit.args, np.asarray(result.x, float)
        true = -scipy.stats.t.logpdf(data, np.exp(log_nu), mean, np.exp(log_sigma)).sum()
        assert result.fun == pytest.approx(true, abs=1e-2)
        if scipy.stats.kurtosis(data) < 0:
            light += 1
            np.testing.assert_allclose(
                [mean, np.exp(log_sigma)], [data.mean(), data.std()], 0, 1e-4
            )
            assert "as x[2] run to infinity" in result.message
        elif scipy.stats.kurtosis(data) > 0.01:
            assert is_plain_success(result)
    assert light >= 20


@slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.compiled
def test_a_valley_goes_on_across_infinity(x64):
    for fit in map(fits.valley_across_infinity, range(10)):
        with jax.enable_x64(x64):
            result = solve(fit)
        assert is_plain_success(result)
        np.testing.assert_allclose(result.x, decay_fit(fit, [900, -9, 4.5]), rtol=1e-5)


@slow
def test_few_draws_are_lost_far_out_in_that_valley():
    rates = [solve(fit).x[2] for fit in map(fits.valley_across_infinity, range(200))]
    assert np.sum(abs(np.array(rates) - 4.5) < 2) >= 197


@slow
@pytest.mark.compiled
def test_a_valley_that_ends_at_infinity_is_named():
    for fit in map(fits.straight_line, range(5)):
        result, (x, y, noise) = solve(fit), fit.args
        line = np.sum((np.polyval(np.polyfit(x, y, 1), x) - y) ** 2) / noise**2 / 2
        assert result.fun == pytest.approx(line, rel=1e-3) and result.steps < 200
        assert all(word in result.message for word in ("infinity", "x[0]", "x[1]"))
        assert "x[2]" not in result.message


@slow
@pytest.mark.compiled
def test_such_a_valley_is_not_followed_beyond_what_float32_can_store():
    """At 10^5, rounding the two amplitudes would move the line by 0.01, and raise f by 0.05."""
    for seed in range(40):
        fit, rng = fits.straight_line(seed), np.random.default_rng(seed)
        x, y, noise = fit.args
        y = y + 3 * rng.normal() + rng.uniform(-1, 1) * x
        result = minimize(fit.fun, fit.x0, (x, y, noise))
        line = np.sum((np.polyval(np.polyfit(x, y, 1), x) - y) ** 2) / noise**2 / 2
        assert result.fun < line + 0.01 and "infinity" in result.message


def test_a_tail_like_one_over_t():
    """T is infinite exactly when the data slope upward."""
    rising = 0
    for fit in map(fits.no_decay, range(20)):
        result, rises = solve(fit), np.polyfit(*fit.args, 1)[0] > 0
        assert result.success and ("as x['T'] run to infinity" in result.message) == rises
        rising += rises
    assert 5 <= rising <= 15


@slow
@pytest.mark.parametrize("arithmetic", ["auto", "given"])
def test_many_small_coefficients_and_a_redundant_one_do_not_run_off(arithmetic):
    def fun(w, design, y):
        return jnp.sum((design @ w - y) ** 2)

    for rng in map(np.random.default_rng, range(20)):
        design = rng.normal(size=(400, 100))[:, np.r_[:100, 0]]
        args, options = (design, rng.normal(size=400)), Options(arithmetic=arithmetic)
        assert is_plain_success(minimize(fun, np.zeros(101), args, options=options))


@slow
def test_a_bound_that_another_variable_releases():
    for fit in map(fits.directions, range(10)):
        result, (kappa, mean, _) = solve(fit), scipy.stats.vonmises.fit(*fit.args, fscale=1)
        assert is_plain_success(result) and result.x[1] == pytest.approx(kappa, rel=1e-5)
        assert np.exp(1j * float(result.x[0])) == pytest.approx(np.exp(1j * mean), abs=1e-4)


@slow
@pytest.mark.parametrize("extra", [0, 600], ids=["dense", "matrix_free"])
def test_a_hessian_that_is_nan_where_the_gradient_is_not(extra):
    def fun(p, c, y):
        # Added to x, the dose of 0 is no longer seen to be a zero of the data.
        return fits.hill_squares(p[:4], c + 0 * p[0], y) + jnp.sum((p[4:] - 1) ** 2)

    for fit in map(fits.dose_response, range(10)):
        (c, y), x0 = fit.args, np.append(fit.x0, np.zeros(extra))
        result = minimize(fun, x0, fit.args)
        expected = least_squares(lambda p, c=c, y=y: fits.hill(c, *p) - y, [5, 95, 3e-7, 1.3])
        assert is_plain_success(result) and not result.certificate.exact
        np.testing.assert_allclose(result.x[:4], expected, rtol=1e-5)
    assert np.all(np.isfinite(covariance(fun, result.x[:4], fit.args).stderr))
    assert solve(fit).certificate.exact


@pytest.mark.slow
@pytest.mark.interpreted
def test_missing_data_is_found_in_args():
    def fun(p, data):
        return jnp.nansum((p[0] + p[1] * data["t"] - data["y"]) ** 2)

    def solve(y):
        return minimize(fun, np.zeros(2), ({"t": np.arange(9.0), "y": y},))

    y = np.where(np.arange(9) == 6, np.nan, 1)
    for result in solve(y), jax.jit(solve)(y):
        assert result.status == Status.NONFINITE and "sqrt" not in result.message
        assert "args[0]['y'] holds NaN, first in row 6" in result.message
        assert "jnp.where" in result.message


@pytest.mark.parametrize("size", [4, 30])
def test_a_cubic_in_calendar_years_is_fitted_or_said_to_be_hidden(size, float32):
    """Its columns are as nearly redundant as rounding leaves them, but the cubic term is real."""
    year, centred = np.linspace(1960, 2024, 33), np.linspace(-1, 1, 33)
    y = 100 + size * centred**3 + np.random.default_rng(0).normal(size=33)
    result = minimize(lambda p: jnp.sum((jnp.polyval(p, year) - y) ** 2), np.zeros(4))
    if size == 30:
        assert result.x[0] == pytest.approx(np.polyfit(centred, y, 3)[0] / 32**3, rel=1e-3)
    else:
        assert "hides whether f still falls" in result.message
