"""The right point and a true verdict, in any units and at any origin."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.optimize
from problems import nist

from ahom_jax import Options, Status, certify, minimize

pytestmark = pytest.mark.slow

U = np.linspace(0, 1, 20)


def padded(x, fun, size, *args):
    """`fun` on the first variables, and a bowl on the rest."""
    return fun(x[:size], *args) + jnp.sum(x[size:] ** 2)


@pytest.fixture(params=["0 32 auto", "0 32 given", "0 64 auto", "600 32 auto", "600 32 given"])
def solve(request):
    """In each precision, and matrix-free among 600 more variables."""
    extra, bits, arithmetic = request.param.split()
    extra, options = int(extra), Options(arithmetic=arithmetic)

    def solve(fun, x0, *args):
        x0, size = np.append(x0, np.zeros(extra)), len(x0)
        result = minimize(padded, x0, (fun, size, *args), options=options)
        return result._replace(x=np.asarray(result.x[:size], float))

    with jax.enable_x64(bits == "64"):
        yield solve


def line(p, t, y):
    return jnp.mean((p[0] * t + p[1] - y) ** 2)


def test_one_stiff_direction_excuses_no_other(solve):
    result = solve(line, [0, 0], 2.46e6 + 365 * U, 2 + 5 * U)
    assert result.success and result.fun < 1e-4
    assert result.x[0] == pytest.approx(5 / 365, rel=1e-2)


@pytest.mark.compiled
def test_a_stiff_variable_does_not_spoil_its_neighbours_unit(solve):
    """Rounding the times to float32 moves a residual by at most 5e4 eps / 2."""
    rng = np.random.default_rng(0)
    for span, offset in 10 ** rng.uniform([0, 2], 4, (20, 2)):
        result = solve(line, [0, 0], span * (offset + U), 2 + 5 * U)
        assert result.success and result.fun < 1e-4, (span, offset)


def test_a_first_step_that_is_undone_is_not_counted():
    """No multiple of the identity fits this Hessian, so the only step must use the true one."""
    units = np.logspace(-3, 3, 20)

    def fun(x):
        return jnp.sum((units * x - 1) ** 2)

    result = minimize(fun, np.zeros(20), max_steps=1, history=True)
    assert result.steps == 1 and result.fun < 20
    assert result.counts.hessians == 2  # one for the step, and one for the certificate
    np.testing.assert_allclose(result.history.fun, [20, result.fun])


def test_an_exact_answer_is_a_success():
    t, y = 1.7e9 + 3e7 * U, 2 + 5 * U + 0.1 * np.random.default_rng(0).normal(size=20)
    result = minimize(padded, np.zeros(2), (line, 2, t, y))
    assert result.success and certify(padded, result.x, (line, 2, t, y)).order == 3
    np.testing.assert_allclose(result.x, np.polyfit(t, y, 1), rtol=1e-9)


def test_a_stall_is_not_convergence(solve):
    def decay(p, t, y):
        return jnp.mean((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)

    t = np.linspace(0, 5000, 50)
    result = solve(decay, [2e4, 5e-4, 0], t, 1e4 * np.exp(-t / 1000) + 2000)
    assert result.success
    np.testing.assert_allclose(result.x, [1e4, 1e-3, 2000], rtol=1e-4)


def test_no_uphill_step_far_from_the_origin(solve):
    result = solve(lambda x: -jnp.exp(-((x[0] - 1e5) ** 2) / 2), [1e5 + 1.1])
    assert result.success and result.fun == -1


def test_stiffness_hides_no_saddle(solve):
    def fun(p, stiffness, centre, weights):
        return stiffness * (p[0] - centre) ** 2 + jnp.polyval(weights, p[1])

    for args in (1e7, 1.0, np.array([1.0, 0, -2, 0, 0])), (1e8, 100.0, np.array([3.0, 4, 0, 0, 0])):
        result = solve(fun, [args[1], 0], *args)
        assert result.success and result.fun == pytest.approx(-1, abs=1e-5)


def test_a_small_loss_is_not_thereby_converged(solve):
    def peak(p, w, y):
        return jnp.sum((p[0] * jnp.exp(-(((w - p[1]) / p[2]) ** 2) / 2) - y) ** 2)

    w = np.linspace(0, 10, 80)
    result = solve(peak, [4e-9, 4.6, 1.2], w, 3e-9 * np.exp(-(((w - 4) / 0.8) ** 2) / 2))
    assert result.success
    np.testing.assert_allclose(result.x, [3e-9, 4, 0.8], rtol=1e-4)


def evidence(p, t, y, noise, jitter):
    amplitude, length, sigma = jnp.exp(p)
    kernel = amplitude**2 * jnp.exp(-((t[:, None] - t) ** 2) / (2 * length**2))
    root = jnp.linalg.cholesky(kernel + (noise * sigma**2 + jitter) * jnp.eye(len(t)))
    return y @ jax.scipy.linalg.cho_solve((root, True), y) / 2 + jnp.sum(jnp.log(jnp.diag(root)))


def test_a_noisy_objective_and_one_that_turns_nan(float32, never_widened):
    t = np.linspace(0, 5, 40)
    args = t, np.sin(t) + 0.1 * np.random.default_rng(0).normal(size=40), 1.0, 0.0
    result = minimize(evidence, np.zeros(3), args)
    with jax.enable_x64(True):
        exact = jax.jit(lambda p: evidence(p, *args))
        best = scipy.optimize.minimize(exact, np.zeros(3), method="Nelder-Mead", tol=1e-9)
        assert result.success and exact(np.asarray(result.x, float)) < best.fun + 1e-2

    args = t, np.sin(t), 1.0, 1e-6
    result = minimize(evidence, np.zeros(3), args)
    assert result.fun < evidence(jnp.zeros(3), *args) and "at the start" not in result.message
    assert np.all(np.isfinite(result.x))


def test_zero_modes_far_from_the_origin_are_no_failure(dtype):
    def springs(x):
        i, j = np.triu_indices(4, 1)
        return jnp.sum((jnp.sqrt(jnp.sum((x[i] - x[j]) ** 2, axis=1)) - 1) ** 2)

    for seed in range(3):
        result = minimize(springs, 1000 + np.random.default_rng(seed).normal(size=(4, 3)))
        # Each of the six lengths can be off by a few roundings of 1000.
        assert result.success and result.fun < 6 * (4000 * np.finfo(dtype).eps) ** 2


def test_the_users_guess_is_respected(dtype):
    def fun(p):
        return (p["w"] - 2 * jax.lax.stop_gradient(p["c"])) ** 2

    result = minimize(fun, {"w": 50.0, "c": 3.0, "unused": 7.0})
    assert result.success and result.x == {"w": pytest.approx(6), "c": 3, "unused": 7}


def test_the_shrunken_start_leaves_unused_weights_alone(dataset):
    features, labels = dataset("svmguide1")

    def fun(w):
        return jnp.sum((jax.nn.sigmoid(features @ w[:4]) - labels) ** 2) / 2

    for seed in range(5):
        x0 = 10 * np.random.default_rng(seed).normal(size=5)
        result = minimize(fun, x0)
        assert result.fun < 161.27 and result.x[4] == x0[4]


def test_messages_name_the_parameter():
    result = minimize(
        lambda p: p["a"] ** 2 + jnp.sum(jnp.sqrt(p["b"])), {"a": 1.0, "b": np.array([1.0, 0])}
    )
    assert result.status == Status.NONFINITE and "gradient in x['b'][1]" in result.message


def network(z, weights, targets, xp=jnp):
    """Smooth, nonconvex and bounded below, with a residual that does not vanish."""
    return xp.sum((xp.tanh(weights @ z) - targets) ** 2) + z @ z / 10


def moved(x, units, origin, weight, weights, targets):
    return weight * network((x - origin) * units, weights, targets)


@pytest.mark.parametrize("size", [5, 40])
def test_random_units_and_origins_lead_to_the_same_minimum(dtype, size):
    """Each success is checked by a float64 polish in the problem's own units."""
    options = Options(shrink_start=False, curvature="dense" if size == 5 else "matrix_free")
    eps, spread = np.finfo(dtype).eps, 8 if dtype == np.float64 else 4
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=(3 * size, size)) / size**0.5, 0.7 * rng.normal(size=3 * size)
        z0, values = 0.3 * rng.normal(size=size), []
        for power in 0, spread:
            units, weight = 10 ** rng.uniform(-power, power, size), 10 ** rng.uniform(-power, power)
            origin = (10 * power * rng.normal(size=size) / units).astype(dtype)
            result = minimize(
                moved, origin + z0 / units, (units, origin, weight, *data), options=options
            )
            z = (np.asarray(result.x, float) - origin) * units
            polished = scipy.optimize.minimize(network, z, (*data, np), tol=1e-9).fun
            assert result.success and network(z, *data, np) <= polished * (1 + 100 * eps + 1e-13)
            values.append(polished)
        assert values[0] == pytest.approx(values[1], rel=1e-9)


def test_an_explicit_tolerance_is_absolute():
    for scale in 1e-8, 1.0, 1e8:
        result = minimize(oracles.rosenbrock, np.full(4, 0.5), scale, tol=1e-6)
        assert result.success == (np.linalg.norm(result.grad) <= 1e-6)
        np.testing.assert_array_equal(result.certificate.tolerance, 1e-6)


@pytest.mark.parametrize("name", ["MGH10", "MGH17", "Rat43", "Misra1a", "Thurber"])
def test_nist(name, nist_folder):
    problem = nist.read(nist_folder, name)
    for start in problem.starts:
        for units in np.ones(len(start)), 10.0 ** np.resize([5, -4, 2], len(start)):
            args = problem.x, problem.y, units, 1e-6
            result = minimize(nist.squared_error(problem.model), start / units, args)
            assert result.success and problem.digits(result.x * units) >= 7


def test_a_valley_whose_fall_shows_only_far_inward_is_followed(float32, never_widened):
    """Two large exponentials cancel, and noise hides the slope until they are 20 times smaller."""
    t, truth = np.arange(33.0) * 10, np.array([0.4, 2.0, -1.5, 0.013, 0.022])

    def model(b):
        return b[0] + b[1] * jnp.exp(-b[3] * t) + b[2] * jnp.exp(-b[4] * t)

    y = model(truth) + 1e-3 * np.random.default_rng(0).normal(size=33)

    def loss(b):
        return jnp.sum((model(b) - y) ** 2)

    for size in 100, 130, 160, 190:
        gap = 0.0075 / size
        result = minimize(loss, jnp.array([0.4, size, 0.5 - size, 0.0167 - gap, 0.0167 + gap]))
        assert result.success and result.fun <= loss(truth)


@pytest.mark.slow
def test_small_units_hide_no_difference_between_two_columns(float32):
    """They differ by 80 ulps, so the fit has one finite answer. Newton's method finds it in an
    orthonormal basis."""

    def loss(w, design, y):
        return jnp.sum(jnp.logaddexp(0, design @ w) - y * (design @ w))

    for seed in range(30):
        rng = np.random.default_rng(seed)
        design = rng.normal(size=(120, 17))
        y = 1.0 * (0.3 * design @ rng.normal(size=17) + rng.logistic(size=120) > 0)
        design[:, 1] = design[:, 2] + 1e-5 * design[:, 1]
        design = np.float32(design * 10 ** rng.uniform(-3, 3, 17))
        basis, w = np.linalg.qr(design.astype(float))[0], np.zeros(17)
        for _ in range(12):
            p = 1 / (1 + np.exp(-basis @ w))
            w -= np.linalg.solve(basis.T * (p * (1 - p)) @ basis, basis.T @ (p - y))
        least = np.sum(np.logaddexp(0, basis @ w) - y * (basis @ w))
        result = minimize(loss, np.zeros(17), (design, y))
        assert result.success and "infinity" not in result.message, seed
        assert result.fun < least + 1e-2, seed  # rounding coefficients of 1e5 costs up to this


@pytest.mark.slow
def test_no_kick_runs_off_along_the_null_space_of_a_quadratic():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        axes, unit = np.linalg.qr(rng.normal(size=(17, 16)))[0], 10 ** rng.uniform(-5, 5, 17)
        data = axes @ axes.T, axes @ rng.normal(size=16), unit
        result = minimize(lambda x, h, b, u: (x / u) @ h @ (x / u) / 2 - b @ (x / u), unit, data)
        assert result.success and abs(result.x / unit).max() < 100, seed


@pytest.mark.slow
def test_a_minimum_in_a_corner_at_which_f_underflows():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        axes = np.linalg.qr(rng.normal(size=(17, 17)))[0]
        hessian = axes * np.logspace(-7, 0, 17) @ axes.T
        result = minimize(lambda x, h: x @ h @ x / 2, rng.random(17), hessian, bounds=(0, None))
        assert result.success and result.fun < 1e-30, seed
