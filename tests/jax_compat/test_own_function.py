"""The problem that is solved is the function that the user wrote, under every transform."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
import scipy.optimize
from jax import lax

from ahom_jax import Options, ahom, covariance, minimize, scipy_method
from ahom_jax.driver.running.prepare import prepare

pytestmark = pytest.mark.usefixtures("float32")
slow = pytest.mark.slow
TENTHS = np.float32(np.arange(1, 31) / 10)

FROM_DATA = {
    "a test": lambda d: (jnp.arange(30) * 0.1 <= 0.5) + (d * 0.1 - 0.03 < 0),
    "a quantile": lambda d: jnp.quantile(jnp.arange(11.0), 0.7, method="lower") + d,
    "a bin": lambda d: (d / 0.1).astype(int),
    "a count": lambda d: jax.scipy.stats.poisson.pmf(d * 10, 9.0) > 0,
    "a sum": lambda d: jnp.floor(10 * jnp.cumsum(d - d[::-1] + 0.1)),
    "a logarithm": lambda d: jnp.floor(jnp.log10(10 ** (10 * d))) + jnp.exp(d),
    "a mean": lambda d: (d[:, None] + d[:7]).mean(1) + (jnp.arange(30) / 0.1 - 300),
    "a large integer": lambda d: (jnp.arange(30) + 2**25).astype(float) - 2**25,
}
PLACES = {
    "top": lambda f: f,
    "jit": jax.jit,
    "scan": lambda f: lambda x, d: lax.map(lambda row: f(x, row), d[None])[0],
    "cond": lambda f: lambda x, d: lax.cond(x[0] < 1e9, f, lambda x, d: x[0], x, d),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=slow)])
def test_what_comes_from_the_data_has_the_users_own_bits(place, x64):
    @PLACES[place]
    def fun(x, data):
        return x @ jnp.concatenate([1.0 * make(data) for make in FROM_DATA.values()])

    with jax.enable_x64(x64):
        x, data = jnp.zeros(30 * len(FROM_DATA)), jnp.asarray(np.arange(1, 31) / 10)
        result = minimize(fun, x, data, max_gradients=1)
        np.testing.assert_array_equal(result.grad, jax.grad(fun)(x, data))


def test_a_carry_that_does_not_depend_on_x_keeps_its_rounding():
    def fun(x):
        def step(time, _):
            return time + 0.1, jnp.where(time < 0.7, (x - 10 * time) ** 2, 0)

        return lax.scan(step, 0.0, length=12)[1].sum()

    assert abs(jax.grad(fun)(minimize(fun, 0.0).x)) < 1e-4


def masked(x, y):
    return jnp.sum(jnp.where(jnp.arange(11) * 0.1 <= 0.5, (x - y) ** 2, 0))


@pytest.mark.slow
def test_a_mask_under_jit():
    assert jax.jit(lambda y: minimize(masked, 0.0, y).x)(60.0 * (np.arange(11) == 5)) == 10


KNOTS, HEIGHTS = np.arange(4.0), np.float32([1, 3, 2, 5])
TIMES = np.linspace(0, 3, 13)
SAMPLES = np.float32(np.interp(TIMES, KNOTS, HEIGHTS))


def spline(heights, y):
    shift = jnp.searchsorted(KNOTS, heights[0] + 100) - 4
    return jnp.sum((jnp.interp(TIMES, KNOTS, heights) - y + shift) ** 2) / 2


def fit(y):
    return minimize(spline, jnp.zeros(4), y).x


BASIS = np.stack([np.interp(TIMES, KNOTS, unit) for unit in np.eye(4)], 1)


def one_update():
    optimizer, fun = ahom(options=Options(secant_steps=9)), partial(spline, y=SAMPLES)
    x = jnp.zeros(4)
    return optimizer.update(x, optimizer.init(x), x, value_fn=fun)[0] - HEIGHTS


CALLS = {
    "plain": lambda: fit(SAMPLES) - HEIGHTS,
    "covariance": lambda: (
        covariance(spline, HEIGHTS, SAMPLES).matrix - np.linalg.inv(BASIS.T @ BASIS)
    ),
    "scipy": lambda: (
        scipy.optimize.minimize(spline, np.zeros(4), (SAMPLES,), scipy_method).x - HEIGHTS
    ),
    "all": lambda: jax.jit(jax.vmap(jax.jacrev(fit)))(SAMPLES[None]) - np.linalg.pinv(BASIS),
    "ahom": one_update,
}


@pytest.mark.parametrize(
    "name", [*list(CALLS)[:3], *map(partial(pytest.param, marks=slow), list(CALLS)[3:])]
)
def test_interpolation(name):
    np.testing.assert_allclose(CALLS[name](), 0, atol=1e-4)


def newton(residual, z):
    return lax.fori_loop(0, 30, lambda _, z: z - residual(z) / jax.grad(residual)(z), z)


def by_custom_root(a):
    return lax.custom_root(lambda z: z**3 + z - a, 1.0, newton, lambda g, y: y / g(1.0))


def by_optimistix(a):
    solver = optx.Newton(1e-5, 1e-5)  # from a = 16 on, float32 may have no residual below 1e-6
    return optx.root_find(lambda z, a: z**3 + z - a, solver, jnp.ones(()), a).value


def matrix_of(a):
    return jnp.array([[a, 1], [1, 3.0]])


INNER = {
    "custom_root": (by_custom_root, 2, 10),
    "root_find": (by_optimistix, 2, 10),
    "cg": (lambda a: jax.scipy.sparse.linalg.cg(matrix_of(a), jnp.ones(2))[0][0], 0.25, 3),
    "lineax": (
        lambda a: lx.linear_solve(lx.MatrixLinearOperator(matrix_of(a)), jnp.ones(2)).value[0],
        0.25,
        3,
    ),
    "expm": (lambda a: jax.scipy.linalg.expm(jnp.array([[0, a], [a, 0]]))[0, 1], np.sinh(3), 3),
}


@slow
@pytest.mark.parametrize("name", INNER)
def test_an_inner_solve_is_fitted_by_one_solver(name):
    inner, target, expected = INNER[name]

    def fun(a):
        return (inner(a) - target) ** 2

    result = minimize(fun, 2.0)
    assert result.success and result.x == pytest.approx(expected, rel=1e-4)
    first, second = (prepare(fun, 2.0, ()).solver for _ in range(2))
    assert first is second
    assert first.is_widened == (name not in ("root_find", "lineax"))  # as docs/fitting.md says
    jax.jit(jax.vmap(lambda x0: minimize(fun, x0).x)).lower(np.ones(2))


@pytest.mark.parametrize("place", ["top", "scan"])
def test_a_callback_on_the_data_may_return_float64(place):
    @PLACES[place]
    def fun(x, data):
        doubled = jax.pure_callback(lambda d: 2 * np.asarray(d, float), data, data)
        return jnp.sum((x - doubled) ** 2)

    np.testing.assert_array_equal(minimize(fun, np.zeros(30), TENTHS).x, 2 * TENTHS)


def with_a_rule_for_the_data(sign):
    gap = jax.custom_jvp(lambda x, a: x - a)
    gap.defjvp(lambda p, t: (gap(*p), t[0] - sign * t[1]))
    return lambda x, a: gap(x, a) ** 2


def with_a_rule_on_the_data_alone(sign):
    same = jax.custom_jvp(lambda a: a)
    same.defjvp(lambda p, t: (p[0], sign * t[0]))
    return lambda x, a: (x - same(a)) ** 2


@pytest.mark.parametrize("make", [with_a_rule_for_the_data, with_a_rule_on_the_data_alone])
@pytest.mark.slow
@pytest.mark.interpreted
def test_functions_that_differ_in_a_rule_for_the_data_have_their_own_derivatives(make):
    for sign in 1, -1:
        _, slope = jax.jvp(lambda a, s=sign: minimize(make(s), 0.0, a).x, (2.0,), (1.0,))
        assert slope == pytest.approx(sign)


def test_functions_that_differ_only_in_the_rule_of_a_rule_have_their_own_hessians():
    def make(curvature):
        slope = jax.custom_jvp(lambda x: 2 * x)
        slope.defjvp(lambda p, t: (2 * p[0], curvature * t[0]))
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda p, t: (p[0] ** 2, slope(p[0]) * t[0]))
        return square

    assert [covariance(make(c), 0.0).matrix.item() for c in (2, 4)] == [0.5, 0.25]


@slow
@pytest.mark.interpreted
def test_a_nested_solve_gives_no_warning():
    def outer(a):
        return (minimize(lambda x: (x - a) ** 2 + (x - a) ** 4, 0.0).x - 2) ** 2

    with warnings.catch_warnings(action="error"):
        assert minimize(outer, 0.0).x == pytest.approx(2)


@slow
def test_export_with_a_symbolic_number_of_lanes():
    def exported(arithmetic):
        def solve(a):
            options = Options(arithmetic=arithmetic)
            return minimize(lambda x: jnp.sum((x - a) ** 2), jnp.zeros(3), options=options).x

        shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("lanes, 3"), "f4")
        return jax.export.export(jax.jit(jax.vmap(solve)))(shape)

    with pytest.raises(TypeError, match='arithmetic="given"'):
        exported("auto")
    targets = np.float32(np.arange(6).reshape(2, 3))
    np.testing.assert_allclose(exported("given").call(targets), targets, atol=1e-6)


@pytest.mark.parametrize("x64", [False, True])
def test_a_power_of_a_zero_in_the_data(x64):
    def fun(p, x):
        return jnp.sum((p[0] * (x / p[1]) ** 1.5 + (x / p[1]) ** p[2] - x**1.5 - x**0.5) ** 2)

    def spreading(rate, t):
        return jnp.sum((jnp.sqrt(rate * t) - 2 * jnp.sqrt(t)) ** 2)

    with jax.enable_x64(x64):
        result = minimize(fun, np.array([2.0, 2, 1]), np.arange(8.0))
        assert result.success
        np.testing.assert_allclose(result.x, [1, 1, 0.5], rtol=1e-5)
        assert minimize(spreading, 1.0, np.arange(8.0)).x == pytest.approx(4)
