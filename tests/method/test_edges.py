"""No runaways, and a true verdict at the edges of a model."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from conftest import DATA
from jax.scipy.special import xlogy
from problems import clusters, fits, nist

from ahom_jax import Options, Status, covariance, minimize

pytestmark = pytest.mark.slow

PATHS = {"dense": Options(), "matrix_free": Options(curvature="matrix_free", krylov_size=16)}


def regression(w, design, y, logistic):
    z = design @ w
    return jnp.sum(jnp.where(logistic, jnp.logaddexp(0, z) - y * z, (z - y) ** 2))


def fitted(design, y, logistic):
    """The minimum and the shortest minimiser, by Newton's method with `lstsq` in float64."""
    w = np.linalg.lstsq(design, y)[0] * (not logistic)
    for _ in range(30 * logistic):
        p = 1 / (1 + np.exp(-design @ w))
        w -= np.linalg.lstsq(design.T * (p * (1 - p)) @ design, design.T @ (p - y), 1e-12)[0]
    z = design @ w
    return np.sum(np.logaddexp(0, z) - y * z if logistic else (z - y) ** 2), w


@pytest.mark.parametrize("path", PATHS)
def test_a_redundant_column(path, dtype):
    """The matrix-free twin has more rows, and 20 more columns than fit in its basis."""
    rows, more = (40, 0) if path == "dense" else (400, 20)
    for seed in range(20):
        rng, dummy, logistic = (
            np.random.default_rng(seed),
            np.arange(rows) < 3 * rows // 8,
            seed % 2,
        )
        design = np.c_[np.ones(rows), rng.normal(size=rows), dummy, ~dummy]
        y = design @ [1, 1, 1, 0] + rng.normal(size=rows)
        args = np.c_[design, rng.normal(size=(rows, more))], 1.0 * (y > 1.4) if logistic else y
        result = minimize(
            regression, np.zeros(4 + more), (*args, np.array(logistic)), options=PATHS[path]
        )
        lowest, shortest = fitted(*args, logistic)
        assert result.success and abs(result.x).max() <= 3 * abs(shortest).max()
        assert result.fun == pytest.approx(lowest, rel=rows * float(np.finfo(dtype).eps))


def redundant(p, design, y, logistic, kind):
    """With a repeated column, a gauge freedom in scale or in shift, or an unused parameter."""
    w, spare = p[:-1], p[-1]
    first = jnp.stack([w[0] + spare, w[0] * spare, w[0] - 3 * spare, w[0]])[kind]
    return regression(w.at[0].set(first), design, y, logistic)


@pytest.mark.compiled
def test_redundancy_changes_neither_f_nor_the_size_of_x(dtype):
    for seed in range(80):
        rng, kind, logistic = np.random.default_rng(seed), seed % 4, seed // 4 % 2
        units = 10 ** rng.uniform(-3, 3, 4)
        design = rng.normal(size=(60, 4))
        y = design @ rng.normal(size=4) / 2 + rng.normal(size=60)
        y = 1.0 * (y > 0) if logistic else y
        lowest, answer = fitted(design, y, logistic)
        scales = np.append(units, 1 if kind == 1 else units[0])
        start = rng.uniform(0.5, 1.5, 5)
        args = design * units, y, np.array(logistic), np.array(kind)
        result = minimize(redundant, start / scales, args)
        assert result.success and result.fun == pytest.approx(
            lowest, rel=60 * float(np.finfo(dtype).eps)
        )
        assert abs(result.x * scales).max() <= 10 * max(abs(start).max(), abs(answer).max()), seed


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.compiled
def test_a_steep_start_loses_no_atom(path, dtype):
    ends = [
        minimize(clusters.energy, clusters.start(13, seed), options=PATHS[path])
        for seed in range(30)
    ]
    assert not any(clusters.has_lost_an_atom(end.x) for end in ends)
    assert all(end.success for end in ends)
    # A lost atom costs at least three bonds, so 13 must do better than the best cluster of 12.
    assert np.median([end.fun for end in ends]) < -37.968


@pytest.mark.parametrize("name", ["MGH17", "MGH09", "MGH10"])
@pytest.mark.compiled
def test_valleys_to_infinity_are_left_in_any_units(name):
    if not (DATA / "nist").is_dir():
        pytest.skip("NIST's regressions are not in ../shared/data")
    problem, right = nist.read(DATA / "nist", name), 0
    loss, start = nist.squared_error(problem.model), problem.starts[0]
    for seed in range(200):
        weight, *units = 10 ** np.random.default_rng(seed).uniform(-5, 5, len(start) + 1)
        result = minimize(loss, start / units, (problem.x, problem.y, np.array(units), weight))
        right += result.success and problem.has_certified_sum(np.asarray(result.x) * units)
    assert right >= 198  # MGH17 has other local minima, and about one draw in 250 ends at one


def test_a_pole_of_the_likelihood_is_no_success(dtype):
    def fun(p, data):
        z = jnp.log1p(p["shape"] * data / p["scale"])
        return jnp.sum(jnp.log(p["scale"]) + (1 + 1 / p["shape"]) * z)

    for seed in range(10):
        data = scipy.stats.genpareto.rvs(-1.3, scale=2, size=100, random_state=seed)
        result = minimize(fun, {"shape": 0.1, "scale": 1.0}, data)
        assert not result.success and result.certificate.order == 0 and "edge" in result.message


def test_a_logarithm_at_a_bound(dtype):
    def fun(p, k):
        return -jnp.sum(xlogy(k, p) + xlogy(10 - k, 1 - p))

    result = minimize(fun, np.full(3, 0.01), np.array([0.0, 5, 10]), bounds=(0, 1))
    assert result.success and result.x[0] == 0 and result.x[2] == 1
    assert result.x[1] == pytest.approx(0.5, abs=float(np.finfo(dtype).eps) ** 0.5)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e4])
def test_entropy_leaves_a_start_on_its_bound(unit):
    """The curvature of x log x beside 0 makes Newton's step look too slight to take."""

    def fun(x, costs, unit):
        return jnp.sum(xlogy(x / unit, x / unit) + costs * x / unit)

    costs = np.array([7.0, 3, 0])
    expected = unit * np.exp(-1 - costs)
    for x0 in 0 * expected, expected * [0, 1, 1]:
        result = minimize(fun, x0, (costs, unit), bounds=(0, None))
        assert result.success
        np.testing.assert_allclose(result.x, expected, rtol=1e-5)


def test_an_edge_that_is_no_bound_stalls_no_other_variable(dtype):
    def fun(p, data):
        return -jnp.sum(jax.scipy.stats.pareto.logpdf(data, p[0], scale=p[1]))

    for seed in range(10):
        data = scipy.stats.pareto.rvs(2.5, scale=3, size=100, random_state=seed)
        result = minimize(fun, np.array([5, 2.9]), data)
        expected = [100 / np.log(data / data.min()).sum(), data.min()]
        np.testing.assert_allclose(result.x, expected, rtol=10 * np.finfo(dtype).eps ** 0.5)
        assert not result.success and "edge" in result.message and "x[1]" in result.message


def test_an_adaptive_integrator():
    times, truth = np.linspace(0, 10, 20), np.array([1.0, 0.5, 1.0, 0.3])

    def field(t, u, k):
        return u * jnp.stack([k[0] - k[1] * u[1], k[3] * u[0] - k[2]])

    def path(rates, rtol):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Bosh3(),
            0.0,
            10.0,
            0.1,
            jnp.array([5.0, 1.0]),
            rates,
            saveat=diffrax.SaveAt(ts=times),
            adjoint=diffrax.ForwardMode(),
            throw=False,
            stepsize_controller=diffrax.PIDController(rtol, rtol / 100),
        ).ys

    def fun(rates, data, rtol):
        return jnp.sum((path(rates, rtol) - data) ** 2)

    clean, solve = path(truth, 1e-8), jax.jit(lambda *args: minimize(fun, 1.1 * truth, args))
    for seed, rtol in enumerate([1e-3, 1e-5] * 5):
        data = clean + 0.1 * np.random.default_rng(seed).normal(size=clean.shape)
        result = solve(data, rtol)
        assert result.success, (seed, result)
        np.testing.assert_allclose(result.x, truth, rtol=0.05)


def test_a_collapsing_mixture_names_the_parameter_that_ran_off(dtype):
    def fun(p, data):
        logs = jax.scipy.stats.norm.logpdf(data[:, None], p["mean"], jnp.exp(p["log_sigma"]))
        return -jnp.sum(jax.nn.logsumexp(logs, axis=1))

    collapsed = 0
    for seed in range(40):
        data = np.append(np.random.default_rng(seed).normal(size=50), 8.0)
        result = minimize(fun, {"mean": np.array([0, 7.5]), "log_sigma": np.array([0, -1.0])}, data)
        if result.x["log_sigma"].min() < -5:  # the likelihood also has ordinary local minima
            collapsed += 1
            assert not result.success and "x['log_sigma'][1]" in result.message, result
            assert "sqrt" not in result.message
    assert collapsed >= 24


def test_no_error_is_made_of_rounding():
    for fun, x0, (y,), bounds in map(fits.underdispersed, range(30)):
        result = minimize(fun, x0, y, bounds=bounds)
        assert result.x[0] == pytest.approx(np.log(y.mean()), rel=1e-3) and result.x[1] < 1e-4
        assert not np.isfinite(covariance(fun, result.x, y, bounds=bounds).stderr[1])


def test_an_estimate_at_infinity_is_named_and_has_no_finite_error(dtype):
    def fun(p, design, y):
        return regression(jnp.append(p["w"], p["dummy"]), design, y, True)

    for seed in range(20):
        rng, dummy = np.random.default_rng(seed), np.arange(60) < 8
        design = np.c_[np.ones(60), rng.normal(size=60), dummy]
        y = 1.0 * (dummy | (design[:, 1] + rng.logistic(size=60) > 0))
        result = minimize(fun, {"w": np.zeros(2), "dummy": 0.0}, (design, y))
        assert "infinity" in result.message and "x['dummy']" in result.message, (seed, result)
        assert "x['w']" not in result.message
        errors = covariance(fun, result.x, (design, y)).stderr
        assert np.isinf(errors["dummy"]) and np.all(errors["w"] < 1), seed


def test_a_function_without_a_lower_bound_names_what_ran_off():
    result = minimize(lambda p: (p["near"] - 1e3) ** 2 - p["far"], {"near": 0.0, "far": 0.0})
    assert result.status == Status.UNBOUNDED
    assert "x['far']" in result.message and "x['near']" not in result.message
