"""float64 inside a float32 program: the same function and dtypes, under any transform."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.experimental import sparse

from ahom_jax import Options, Result, Status, certify, covariance, minimize
from ahom_jax.driver.running.prepare import prepare

pytestmark = pytest.mark.usefixtures("float32")
slow = pytest.mark.slow
in_numpy = slow, pytest.mark.interpreted
EPS = float(np.finfo(np.float32).eps)

TIMES = np.float32(50_000 + np.arange(12))
DESIGN = np.c_[np.ones(12), TIMES]
VALUES = np.float32(3 + np.arange(12) / 2 + np.random.default_rng(0).normal(size=12))
SOLUTION = np.linalg.pinv(DESIGN)
"""The scaled Hessian's condition number is 1e9, so float32 resolves none of this."""


def line(p, y):
    return jnp.sum((p[0] + p[1] * TIMES - y) ** 2) / 2


def fit(y):
    return minimize(line, jnp.zeros(2), y).x


def solver_of(fun, x0, *args, **options):
    return prepare(fun, x0, args, options=Options(**options)).solver


def test_the_result_has_the_users_dtypes_and_belongs_to_the_rounded_point():
    def fun(p, y):
        return line(p, y), {"slope": 2 * p[1], "rows": jnp.int32(12)}

    result = minimize(fun, np.zeros(2), VALUES, has_aux=True, history=True)
    assert result.success and not jax.enable_x64.value
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(result)} == {1, 4}
    np.testing.assert_array_equal(result.x, np.float32(SOLUTION @ VALUES))
    residuals = DESIGN @ np.asarray(result.x, float) - VALUES
    np.testing.assert_allclose(result.fun, residuals @ residuals / 2, rtol=EPS)
    np.testing.assert_allclose(result.grad, residuals @ DESIGN, rtol=1e-5)
    assert result.certificate.grad_norm == pytest.approx(np.linalg.norm(result.grad), rel=1e-5)
    assert result.aux["slope"] == 2 * result.x[1] and result.history.fun[result.steps] == result.fun
    assert certify(line, result.x, VALUES).order == 3
    assert certify(line, result.x + np.float32([500, -1e-2]), VALUES).order == 0


def scanned(function):
    return lambda rows: jax.lax.scan(lambda _, row: (None, function(row)), None, rows)[1]


@pytest.mark.parametrize(
    "transform",
    [
        pytest.param(lambda f: jax.vmap(jax.jit(f)), id="vmap-jit"),
        pytest.param(lambda f: jax.jit(scanned(f)), id="jit-scan", marks=in_numpy),
        pytest.param(
            lambda f: lambda y: jax.vmap(scanned(jax.vmap(f)))(y[None, None])[0, 0],
            id="vmap-scan-vmap",
            marks=in_numpy,
        ),
    ],
)
@slow
def test_batches(transform):
    rows = np.stack([VALUES, 2 * VALUES])
    np.testing.assert_allclose(transform(fit)(rows), rows @ SOLUTION.T, rtol=EPS)


@pytest.mark.parametrize(
    "derivative",
    [
        pytest.param(lambda f: jax.jit(jax.jacrev(f)), id="jit-reverse"),
        pytest.param(lambda f: jax.jacrev(jax.jit(f)), id="reverse-jit", marks=in_numpy),
        pytest.param(jax.jacfwd, id="forward", marks=in_numpy),
        pytest.param(
            lambda f: lambda y: jax.jacrev(lambda y: scanned(f)(y[None])[0])(y),
            id="reverse-scan",
            marks=in_numpy,
        ),
        pytest.param(
            lambda f: jax.jacfwd(lambda y: jax.vmap(jax.jit(f))(y[None])[0]),
            id="forward-vmap",
            marks=in_numpy,
        ),
    ],
)
def test_derivatives_are_those_of_float64(derivative):
    """The condition number times float64's eps is 2e-7."""
    np.testing.assert_allclose(derivative(fit)(VALUES), SOLUTION, rtol=1e-5)


@slow
def test_second_derivatives_and_those_of_a_covariance():
    curvature = jax.hessian(lambda y: minimize(line, jnp.zeros(2), y).fun)(VALUES)
    np.testing.assert_allclose(curvature, np.eye(12) - DESIGN @ SOLUTION, atol=1e-5)

    def errors(weight):
        return covariance(lambda p: weight * line(p, VALUES), fit(VALUES)).stderr

    expected = np.linalg.norm(SOLUTION, axis=1)
    np.testing.assert_allclose(jax.jacrev(errors)(1.0), -expected / 2, rtol=1e-5)


@jax.custom_vjp
def tilted(x):
    return x**2


tilted.defvjp(lambda x: (x**2, x), lambda x, g: (g * (2 * x + 1),))


@jax.custom_jvp
def steeper(x):
    return x**2


steeper.defjvp(lambda x, t: (x[0] ** 2, 3 * x[0] * t[0]))
MATRIX = np.float32([[2, 1], [1, 3]])


def looped(x):
    total = jax.lax.fori_loop(0, 3, lambda k, total: total + jnp.sin(x + k), 0 * x)
    return jax.lax.cond(x[0] > 0, jax.checkpoint(jnp.exp), jnp.cos, total)


FUNCTIONS = {
    "loops": (looped, lambda x: np.exp(sum(np.sin(x + k) for k in range(3))), None),
    "solve": (lambda x: jnp.linalg.solve(MATRIX, x), lambda x: np.linalg.solve(MATRIX, x), None),
    "scatter": (
        lambda x: jnp.zeros(3).at[jnp.array([1, 1])].add(x) ** 2,
        lambda x: x.sum() ** 2,
        None,
    ),
    "fft": (lambda x: abs(jnp.fft.fft(x)) ** 2, lambda x: 2 * x @ x, None),
    "sparse": (lambda x: sparse.BCOO.fromdense(MATRIX, nse=4) @ x, lambda x: MATRIX @ x, None),
    "probit": (jax.scipy.special.log_ndtr, scipy.special.log_ndtr, None),
    "gamma": (jax.scipy.special.gamma, scipy.special.gamma, None),
    "sign": (lambda x: jnp.copysign(x, -x), np.negative, None),
    "custom_vjp": (tilted, np.square, lambda x: 2 * x + 1),
    "custom_jvp": (steeper, np.square, lambda x: 3 * x),
}


def widened(fun, x):
    job = prepare(lambda x: jnp.sum(fun(x)), x, ())
    assert job.solver.function.eps == np.finfo(float).eps
    with jax.enable_x64(True):
        (x,), operands = job.solver.widen(([jnp.asarray(x)], job.inputs.operands))
        return jax.value_and_grad(lambda x: job.solver.function.evaluate([x], operands)[0])(x)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_widened_function_is_the_same_to_twelve_digits(name):
    (ours, exact, slope), x = FUNCTIONS[name], np.float32([0.3, 0.7])
    value, grad = widened(ours, x)
    x = x.astype(float)
    assert float(value) == pytest.approx(np.sum(exact(x)), rel=1e-12)
    if slope:
        np.testing.assert_allclose(grad, slope(x), rtol=1e-14)
    else:
        ends = [[np.sum(exact(x + side * move)) for move in 1e-5 * np.eye(2)] for side in (1, -1)]
        np.testing.assert_allclose(grad, np.subtract(*ends) / 2e-5, rtol=1e-8)


def test_random_draws_and_data_stay_what_they_were():
    data = np.array([0.1, 0.2])  # float64, which JAX rounds

    def draws():
        key = jax.random.key(3)
        return jax.random.normal(key, (2,)), jax.random.gamma(key, jnp.ones(2)), jnp.asarray(data)

    for k, expected in enumerate(draws()):
        _, grad = widened(lambda x, k=k: x * draws()[k], np.ones(2, np.float32))
        np.testing.assert_array_equal(grad, expected)


@jax.custom_jvp
def on_the_host(x):
    def square(x):
        assert x.dtype == np.float32
        return np.square(x)

    return jax.pure_callback(square, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


on_the_host.defjvp(lambda x, t: (on_the_host(x[0]), 2 * x[0] * t[0]))


@slow
def test_what_cannot_be_widened_keeps_its_dtype_and_its_error():
    def fun(x):
        return jnp.sum(on_the_host(x - 1.5))

    assert not solver_of(fun, np.zeros(2)).is_widened
    assert not solver_of(lambda x: jnp.sum(x.astype(jnp.bfloat16) ** 2), np.zeros(2)).is_widened
    forced = solver_of(fun, np.zeros(2), arithmetic="float64")
    assert forced.is_widened and forced.function.eps == EPS
    result = minimize(fun, np.zeros(2), options=Options(arithmetic="float64"))
    assert result.success and np.all(result.x == 1.5)


def test_auto_widens_only_what_is_cheap_and_never_on_a_tpu():
    def squares(x, data):
        return jnp.sum((data @ x) ** 2)

    tall = np.zeros(100), np.zeros((200_000, 100), np.float32)
    assert not solver_of(squares, *tall).is_widened
    assert not solver_of(lambda x: x @ x, np.zeros(10**6)).is_widened
    assert solver_of(squares, *tall, arithmetic="float64").is_widened
    assert not solver_of(line, np.zeros(2), VALUES, arithmetic="given").is_widened
    solver = solver_of(line, np.zeros(2), VALUES)
    assert solver.on("gpu").is_widened and not solver.on("tpu").is_widened
    with jax.enable_x64(True):
        assert solver_of(line, np.zeros(2, np.float32), VALUES).is_widened


@slow
def test_rounding_respects_budgets_tolerances_and_edges():
    for budget in range(1, 12):
        result = minimize(line, np.zeros(2), VALUES, max_gradients=budget)
        residuals = DESIGN @ np.asarray(result.x, float) - VALUES
        assert result.counts.gradients <= budget and result.status != Status.RUNNING
        assert result.fun == pytest.approx(residuals @ residuals / 2, rel=EPS)

    result = minimize(line, np.zeros(2), VALUES, tol=1e-3)  # which only an unrounded x meets
    assert result.status == Status.PRECISION_LIMIT and np.linalg.norm(result.grad) > 1e-3

    for edge in np.float32([1, 2, 4, 5, 7, 8]):  # f is NaN past edge / 3, which float32 lacks
        result = minimize(lambda x, edge: 0 * jnp.sqrt(edge - 3 * x) - x, 0.0, edge)
        assert np.isfinite(result.fun) and result.x == pytest.approx(edge / 3, rel=2 * EPS)


def test_a_result_is_still_the_released_tuple():
    result = minimize(line, np.zeros(2), VALUES)
    assert len(result) == 10 and Result(*result).message == result.message
    for copy in pickle.loads(pickle.dumps(result)), result._replace(aux=None):
        assert jax.tree.structure(copy) == jax.tree.structure(result)
