"""Profile intervals, against MINOS and closed forms, with x64 off."""

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import brentq

from ahom_jax import Constraint, Options, minimize, profile

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("float32")


def ends_of(fun, best, low, high, rise=0.5):
    return [brentq(lambda t: fun(t) - fun(best) - rise, best, far) for far in (low, high)]


def logit(w, design, y):
    return jnp.sum(jnp.logaddexp(0, design @ w) - y * (design @ w))


def test_they_match_minos_on_raw_data_and_are_printed_and_drawn():
    data = sm.datasets.spector.load()
    design, y = sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy()
    x = minimize(logit, np.zeros(4), (design, y)).x
    intervals = profile(logit, x, (design, y), sigmas=2)

    peer = iminuit.Minuit(lambda w: np.sum(np.logaddexp(0, design @ w) - y * (design @ w)), 1.0 * x)
    peer.errordef, peer.tol, peer.strategy = 2**2 / 2, 1e-3, 2
    errors = peer.migrad().minos().merrors.values()
    np.testing.assert_allclose(intervals.lower - x, [e.lower for e in errors], rtol=2e-3)
    np.testing.assert_allclose(intervals.upper - x, [e.upper for e in errors], rtol=2e-3)
    assert len(str(intervals).splitlines()) == 5 and intervals.better is None
    axes = intervals.plot()
    assert [ax.get_xlabel() for ax in axes] == [f"x[{i}]" for i in range(4)]


def test_a_large_constant_and_odd_units_cost_no_digits():
    def fun(p):
        rate = p["rate"] * 1e6
        return 1e7 + rate - 3 * jnp.log(rate) + (p["other"] / 1e5 - rate) ** 2

    intervals = profile(fun, {"other": 3e5, "rate": 3e-6}, of={"other": False, "rate": True})
    expected = ends_of(lambda rate: rate - 3 * np.log(rate), 3, 0.1, 30)
    found = intervals.lower["rate"], intervals.upper["rate"]
    np.testing.assert_allclose(found, np.array(expected) / 1e6, rtol=1e-4)
    assert np.isnan(intervals.lower["other"]) and np.isnan(intervals.upper["other"])


def test_an_end_is_a_bound_or_infinite_or_nan_with_the_reason():
    def fun(x):
        near, held, levelling, twin, other_twin, broken = x
        value = (near - 0.3) ** 2 / 2 + (held + 1) ** 2 / 2 + (jnp.exp(levelling) - 0.5) ** 2 / 2
        value += (twin + 3 * other_twin - 1) ** 2
        return value + jnp.where(broken < -0.5, jnp.nan, broken**2 / 2)

    x, bounds = np.array([0.3, 0, np.log(0.5), 1, 0, 0]), ([0, 0, *4 * [None]], None)
    intervals, inf = profile(fun, x, bounds=bounds), np.inf
    np.testing.assert_array_equal(intervals.lower, [0, 0, -inf, -inf, -inf, np.nan])
    np.testing.assert_allclose(intervals.upper, [1.3, 2**0.5 - 1, np.log(1.5), inf, inf, 1], 1e-4)
    for line in "bound: x[0], x[1]", "so far: x[2], x[3], x[4]", "failed: x[5]", "x[5] = -0.5":
        assert line in str(intervals)
    assert len(intervals.plot()) == 6


def test_a_profile_that_levels_off_near_its_aim():
    def fun(x, height):
        return height * x**2 / (1 + x**2)

    assert profile(fun, 0.0, 0.4999).upper == np.inf
    assert profile(fun, 0.0, 0.501).upper == pytest.approx(500**0.5, rel=1e-3)


def test_a_pole_on_a_bound_a_narrow_interval_and_a_point_outside():
    def fun(p):
        return p[0] - jnp.log(p[0]) / 10 + ((p[1] - 2459000.5) / 0.01) ** 2

    x = 0.1, 2459000.5, True
    intervals = profile(fun, x, sigmas=3, bounds=(0, None))
    assert 0 <= intervals.lower[0] < 1e-5 and "offset: x[1]" in str(intervals)
    assert "outside its bounds in x[0]" in profile(fun, x, bounds=(1, None)).message


def test_a_lower_minimum_and_a_point_that_is_none_are_reported():
    def wells(x):
        well = jnp.exp(-((x[0] - 1) ** 2) / 0.02)
        return x[0] ** 2 / 2 - well + (x[1] - x[0]) ** 2

    deep = brentq(lambda t: t + 100 * (t - 1) * np.exp(-((t - 1) ** 2) / 0.02), 0.95, 1)
    for start, words in (0.0, "along x[0] found a lower minimum"), (1.0, "x is no minimum"):
        intervals = profile(wells, np.full(2, start + 0.02))
        assert words in str(intervals) and np.isnan(intervals.upper).all()
        np.testing.assert_allclose(intervals.better, deep, rtol=1e-5)
    with pytest.raises(ValueError, match="nothing to draw"):
        intervals.plot()


@slow
def test_shares_that_add_up_to_one_get_the_binomial_interval():
    counts = np.array([3.0, 2e5, 8e5])
    intervals = profile(
        lambda p: -jnp.sum(counts * jnp.log(p)),
        counts / counts.sum(),
        bounds=(0, None),
        constraints=Constraint(jnp.sum, 1, 1),
    )
    for k, low, high in zip(counts, intervals.lower, intervals.upper, strict=True):
        n, best = counts.sum(), k / counts.sum()
        ends = ends_of(lambda p, k=k, n=n: -k * np.log(p) - (n - k) * np.log1p(-p), best, 1e-9, 0.9)
        np.testing.assert_allclose(np.array([low, high]) - best, np.array(ends) - best, rtol=2e-3)


@slow
def test_constraints_can_end_an_interval():
    disc = Constraint(lambda x: x @ x, upper=0.25)
    intervals = profile(lambda x: x @ x / 2, np.zeros(2), of=[True, False], constraints=disc)
    np.testing.assert_allclose([intervals.lower[0], intervals.upper[0]], [-0.5, 0.5], rtol=1e-4)
    assert "constraints allow no more: x[0]" in str(intervals)


@slow
def test_a_mean_beside_a_thousand_effects():
    y = np.random.default_rng(0).normal(size=1000)

    def fun(p):
        return jnp.sum((y - p["mean"] - p["u"]) ** 2 + p["u"] ** 2) / 2

    x = {"mean": y.mean(), "u": (y - y.mean()) / 2}
    intervals = profile(fun, x, of={"mean": True, "u": False})
    assert intervals.upper["mean"] - y.mean() == pytest.approx((2 / 1000) ** 0.5, rel=1e-4)


@slow
def test_refits_share_the_solver_of_the_fit(compilations):
    def fun(x, y):
        return jnp.sum(x - y * jnp.log(x))

    settings = {"bounds": (0, None), "options": Options(compile="always")}
    y = np.array([3.0, 5, 9])
    x = minimize(fun, np.ones(3), y, **settings).x
    before = len(compilations)
    profile(fun, x, y, **settings)
    assert len(compilations) - before <= 1  # f alone
    before = len(compilations)
    profile(fun, 2 * y, 2 * y, sigmas=3, **settings)
    assert len(compilations) == before


def test_long_work_shows_progress(monkeypatch, capsys):
    for seconds, is_shown in (1000, False), (0, True):
        monkeypatch.setattr("ahom_jax.profiles.profile._QUIET_SECONDS", seconds)
        profile(lambda x: x**2, 0.0)
        assert ("Profiles" in capsys.readouterr().err) == is_shown


def test_misuse_gets_a_clear_error():
    with pytest.raises(ValueError, match="sigmas"):
        profile(jnp.square, 0.0, sigmas=-1)
    with pytest.raises(ValueError, match="`of` mask"):
        profile(jnp.square, 0.0, of=[True, False])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: profile(jnp.square, x).lower)(0.0)
