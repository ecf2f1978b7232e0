"""Small inputs that break optimisers, the hardest of them on the Krylov path too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import referee
from jax.experimental.ode import odeint
from oracles import ROSENBROCK_START, rosenbrock

from ahom_jax import Options, Status, minimize


def cosines(x):
    return jnp.sum(jnp.cos(x))


def powers(x, weights):
    return jnp.polyval(weights, x)


def polynomial(options, x0, **weights):
    weights = jnp.array([weights.get(f"x{k}", 0.0) for k in (4, 3, 2, 1)] + [weights.get("c", 0.0)])
    return minimize(powers, x0, weights, options=options)


def plane(v, weights):
    x, y = v
    return weights @ jnp.stack([x**3, x**4, y**2, x**2, y**4, (x + y) ** 2])


def all_finite(result):
    return all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(result))


def test_starts_on_a_maximum(options):
    result = minimize(cosines, np.zeros(2), options=options)
    assert result.success and result.fun == pytest.approx(-2)


def test_starts_on_a_degenerate_saddle(options):
    result = minimize(plane, np.zeros(2), np.array([1 / 3, 1 / 4, 1, 0, 0, 0]), options=options)
    assert result.success and result.fun == pytest.approx(-1 / 12)
    np.testing.assert_allclose(result.x, [-1, 0], atol=1e-6)


def test_starts_on_the_answer(options):
    results = [polynomial(options, 0.0, x2=1), polynomial(options, 0.0, x4=1)]
    for result in [*results, minimize(lambda x: 3, 0.0, options=options)]:
        assert result.success and result.x == 0 and result.steps == 0 and all_finite(result)


def test_hard_case_is_left_along_the_negative_curvature(options):
    result = minimize(plane, [0.0, 1.0], np.array([0, 1 / 4, 1, -1 / 2, 0, 0]), options=options)
    assert result.success and result.fun == pytest.approx(-1 / 4)


@pytest.mark.parametrize(
    ("x0", "weights"), [([0, 1e-6], [0, 0, 0, 1, 1, 0]), ([1e-9, 0], [0, 0, 0, 0, 0, 1])]
)
def test_nearly_singular(options, x0, weights):
    result = minimize(plane, np.array(x0), np.array(weights, float), options=options)
    assert result.success and result.steps <= 10 and result.fun <= 1e-18


def test_nan_or_infinity(options):
    for result in (polynomial(options, 1.0, c=np.nan), polynomial(options, np.inf, x2=1)):
        assert result.status == Status.NONFINITE and result.steps == 0
        assert result.certificate.order == 0 and "x0" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("weights", [[0, 0, 1, 0], [0, -1, 0, 0], [1, 0, 0, 0]])
@pytest.mark.parametrize("x64", [True, False])
def test_unbounded(options, weights, x64):
    with jax.enable_x64(x64):
        result = minimize(powers, 0.0, np.array(weights, float), options=options)
        assert result.status == Status.UNBOUNDED and result.steps < 40
        assert np.isfinite(result.x) and np.isfinite(result.fun)


@pytest.mark.slow
def test_no_minimiser(options):
    result = minimize(jnp.exp, 0.0, options=options)
    assert result.success and np.isfinite(result.x) and np.exp(result.x) <= 1e-6


def barrier(x):
    return x - jnp.log(x)


@pytest.mark.slow
def test_trial_leaves_the_domain():
    for x0 in (3.0, 100.0):
        result = minimize(barrier, x0)
        assert result.success and result.x == pytest.approx(1, abs=2e-6)


@pytest.mark.slow
def test_zero_tolerance_and_zero_budget():
    result = minimize(jnp.cos, 0.1, tol=0)
    assert result.fun == -1 and result.steps < 30 and result.status == Status.PRECISION_LIMIT
    result = minimize(jnp.cos, 0.1, tol=0, max_steps=0)
    assert result.x == 0.1 and result.status == Status.MAX_STEPS


@pytest.mark.slow
def test_budget_runs_out():
    def fun(x):
        return rosenbrock(x), {"twice": 2 * x}

    for budget in range(1, 11):
        result = minimize(fun, ROSENBROCK_START, has_aux=True, max_steps=budget)
        assert result.status == Status.MAX_STEPS and result.steps == budget
        assert (
            result.fun == pytest.approx(float(rosenbrock(result.x)), rel=1e-12)
            and result.fun <= 24.2
        )
        np.testing.assert_allclose(result.grad, jax.grad(rosenbrock)(result.x), rtol=1e-9)
        np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scale(options, scale):
    result = minimize(rosenbrock, ROSENBROCK_START, scale, tol=1e-6 * scale, options=options)
    assert result.success and result.steps < 40
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.slow
def test_decrease_below_rounding(float32):
    result = minimize(lambda x: 1e4 + (x - 1) ** 2, 1.01)
    assert result.success and abs(result.x - 1) <= 5e-7


@pytest.mark.slow
def test_rosenbrock_in_float32(options, float32):
    result = minimize(rosenbrock, ROSENBROCK_START, options=options)
    assert result.success and result.steps < 40
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.slow
def test_nan_third_derivative():
    def fun(x):
        return 100 * (x[1] - x[0] ** 2.0) ** 2.0 + (1 - x[0]) ** 2.0

    exact, usual = (minimize(fun, x0) for x0 in (np.ones(2), ROSENBROCK_START))
    assert exact.success and exact.certificate.order == 2 and "NaN" in exact.message
    assert usual.success and usual.certificate.order == 3 - np.isnan(usual.certificate.third_order)
    np.testing.assert_allclose([exact.x, usual.x], 1, atol=1e-5)


@pytest.mark.slow
def test_nan_gradient():
    result = minimize(lambda x: jnp.linalg.norm(x) ** 2, np.zeros(2))
    assert result.status == Status.NONFINITE and "gradient" in result.message
    assert np.all(result.x == 0) and result.fun == 0


@pytest.mark.slow
def test_a_minimum_whose_own_gradient_is_nan_is_approached_promptly():
    def fun(x):
        r = jnp.linalg.norm(x)
        return r**2 * (1 + r * (1.5 - x[0] / r / 2))

    result = minimize(fun, np.array([3.0, 4.0]), max_steps=100)
    assert result.status != Status.MAX_STEPS and result.fun < 1e-60


@pytest.mark.slow
def test_kink(options):
    result = minimize(lambda x: jnp.abs(x - 1) + x**2 / 10, 3.0, options=options)
    assert result.x == pytest.approx(1) and result.steps < 200
    assert result.status == Status.PRECISION_LIMIT and result.certificate.order == 0


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.compiled
def test_relu_network_ends_promptly(x64):
    def loss(p, inputs, targets):
        return jnp.mean((jax.nn.relu(inputs @ p[0]) @ p[1] - targets) ** 2)

    for seed in range(6):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=(30, 3)), rng.normal(size=30)
        x0 = rng.normal(size=(3, 4)), rng.normal(size=4)
        with jax.enable_x64(x64):
            result = minimize(loss, x0, data, history=True)
            assert referee.refutation(loss, x0, data, result) is None
        assert result.fun < loss(x0, *data) and result.steps < 200
        assert np.all(np.isfinite(result.history.fun[: result.steps + 1]))
        assert result.success or result.status == Status.PRECISION_LIMIT


@pytest.mark.slow
def test_a_large_offset_is_not_taken_for_a_kink():
    result = minimize(lambda x: 1e12 + jnp.sqrt(1 + (x - 1e3) ** 2), 0.0)
    assert result.success and result.x == pytest.approx(1e3)


@pytest.mark.slow
def test_reverse_mode_only():
    def fun(k):
        u = odeint(lambda u, t, k: -k * u, 1.0, jnp.array([0.0, 1.0]), k)
        return (u[1] - np.exp(-1)) ** 2

    result = minimize(fun, 0.5)
    assert result.success and result.x == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_forward_mode_only():
    def fun(x):
        return jax.lax.while_loop(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * (x - 2)), (0, 1.0)
        )[1]

    result = minimize(fun, 0.0)
    assert result.success and result.x == pytest.approx(2)


@pytest.mark.slow
def test_float32_start_with_float64_data():
    def fun(x, data):
        return jnp.sum(1e3 * (x - data) ** 2)

    data = np.array([0.1, 0.7])
    result = minimize(fun, np.zeros(2, np.float32), data)
    assert result.success and result.x.dtype == result.grad.dtype == np.float32
    np.testing.assert_array_equal(result.x, data.astype(np.float32))
    assert result.fun == pytest.approx(float(fun(result.x, data)), rel=1e-9, abs=0)


@pytest.mark.slow
def test_mixed_dtypes():
    def fun(p):
        return sum(jnp.sum((leaf - 0.3) ** 2) for leaf in p)

    x0 = [jnp.ones(2, dtype) for dtype in (jnp.bfloat16, jnp.float16, jnp.float32, jnp.float64)]
    result = minimize(fun, x0)
    assert result.success
    for leaf, start in zip(result.x, x0, strict=True):
        assert leaf.dtype == start.dtype
        np.testing.assert_allclose(
            leaf.astype(float), 0.3, rtol=float(jnp.finfo(leaf.dtype).eps) + 1e-6
        )


def distance(x, target, mode="square", weight=None):
    assert mode == "square" and weight is None
    return jnp.sum((jnp.asarray(x) - target) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [1.5, 1, np.float64(2), [1, 2], np.array([1, 2])], ids=repr)
def test_what_people_type(x0):
    result = minimize(distance, x0, (3.0, "square", None))
    assert result.success and jax.tree.structure(result.x) == jax.tree.structure(x0)
    np.testing.assert_allclose(result.x, 3)


@pytest.mark.slow
def test_args_without_the_tuple():
    result = minimize(distance, np.zeros(2), np.array([1.0, 2.0]))
    np.testing.assert_allclose(result.x, [1, 2])


@pytest.mark.slow
def test_trees():
    x0 = {"w": np.eye(2), "nest": ((1.0, np.ones(3)), None), "empty": np.zeros((0, 2)), "none": ()}
    result = minimize(lambda p: sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(p)), x0)
    assert result.success and result.fun < 1e-12
    for tree in (result.x, result.grad, result.certificate.direction):
        assert jax.tree.map(np.shape, tree) == jax.tree.map(np.shape, x0)


@pytest.mark.parametrize(
    ("fun", "x0", "error", "words"),
    [
        (lambda z: z**2, 0j, TypeError, "real scalar"),
        (lambda x: x**2, np.ones(2), ValueError, r"shape \(2,\).*jnp.sum"),
        (lambda x: (x**2, 1), 1.0, TypeError, "has_aux=True"),
        (lambda x: np.sin(x), 1.0, TypeError, "jax.numpy"),
        (lambda x: x if x > 0 else -x, 1.0, TypeError, "jnp.where"),
        (lambda x: jnp.sum(x**2), [1, 2], TypeError, "jnp.array"),
        (lambda x: 0.0, {"name": "w"}, TypeError, "str"),
        (lambda x: 0.0, {}, ValueError, "no variables"),
    ],
)
def test_misuse_names_the_cause_and_the_fix(fun, x0, error, words):
    with pytest.raises(error, match=words):
        minimize(fun, x0)


@pytest.mark.slow
@pytest.mark.interpreted
def test_one_bad_lane(options):
    result = jax.vmap(lambda a: minimize(distance, 0.0, a, options=options))(
        jnp.array([1, np.nan, 3])
    )
    assert result.status.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.CONVERGED]
    np.testing.assert_allclose(result.x, [1, 0, 3], atol=1e-6)
    assert result.message == "2 CONVERGED, 1 NONFINITE"


def test_too_large_for_dense():
    with pytest.raises(ValueError, match="matrix_free"):
        minimize(cosines, np.zeros(10**6), options=Options(curvature="dense"))
