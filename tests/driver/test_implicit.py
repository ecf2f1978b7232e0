"""Derivatives through `minimize`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.experimental.ode import odeint

from ahom_jax import minimize


def fun(x, a):
    return jnp.exp(x) - a * x


@pytest.mark.slow
def test_first_and_second_derivatives_in_both_modes(options):
    def argmin(a):
        return minimize(fun, 0.0, a, tol=1e-10, options=options).x

    @jax.jit
    def derivatives(a):
        first = [d(argmin) for d in (jax.grad, jax.jacfwd)]
        return [f(a) for f in first], [jax.grad(first[0])(a), jax.jacfwd(first[0])(a)]

    np.testing.assert_allclose(derivatives(2.0), [[1 / 2] * 2, [-1 / 4] * 2], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.interpreted
def test_a_derivative_keeps_its_digits_where_the_hessian_is_tiny():
    def argmin(a, unit):
        return minimize(lambda x: jnp.sum(((x - a) / unit) ** 2), jnp.zeros(3)).x

    slopes = jax.jit(jax.jacfwd(argmin))(np.ones(3), np.array([1.0, 1e8, 1e12]))
    np.testing.assert_allclose(slopes, np.eye(3), atol=1e-12)


@pytest.mark.slow
@pytest.mark.interpreted
def test_closed_over_values_and_the_value_and_aux():
    def outputs(a):
        result = minimize(lambda x: (fun(x, a), a * x), 0.0, has_aux=True, tol=1e-10)
        return jnp.stack([result.x, result.fun, result.aux])

    log = np.log(2)
    first, second = jax.jit(lambda a: (jax.jacrev(outputs)(a), jax.hessian(outputs)(a)))(2.0)
    np.testing.assert_allclose(first, [1 / 2, -log, log + 1], rtol=1e-8)
    np.testing.assert_allclose(second, [-1 / 4, -1 / 2, 1 / 2], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.interpreted
def test_pytree_jacobian_is_the_inverse_hessian(options):
    rng = np.random.default_rng(0)
    hessian, b = oracles.with_spectrum(rng, np.linspace(1, 20, 40)), rng.normal(size=40)

    def quadratic(p, b, order):
        x = jnp.concatenate([p["a"].ravel(), p["b"]])[order]
        return x @ hessian @ x / 2 - b @ x

    def argmin(b, start):
        x0 = {"a": jnp.full((5, 6), start), "b": jnp.zeros(10)}
        return minimize(quadratic, x0, (b, np.arange(40)), options=options).x["b"]

    by_b, by_start = jax.jit(jax.jacrev(argmin, (0, 1)))(b, 1.0)
    np.testing.assert_allclose(by_b, np.linalg.inv(hessian)[30:], atol=1e-10)
    assert np.all(by_start == 0)


@pytest.mark.slow
@pytest.mark.interpreted
def test_singular_hessians_and_failed_solves_give_nan():
    def solve(a, weights):
        result = minimize(lambda x: jnp.polyval(weights, x) - a * x, 1.0)
        return result.x, result.fun

    regular, singular, offset, unbounded = (
        [0, 0, 1, 0, 0],
        [1, 0, 0, 0, 0],
        [1, 0, 0, 0, 1e6],
        [0, 0, -1, 0, 0],
    )
    weights = jnp.array([regular, singular, offset, unbounded], float)
    by_x, by_fun = jax.jit(jax.vmap(jax.jacfwd(solve), (None, 0)))(0.0, weights)
    np.testing.assert_allclose(by_x, [1 / 2, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(by_fun, [0, 0, 0, np.nan], atol=2e-2)


@pytest.mark.parametrize("mode", ["reverse", "forward"])
@pytest.mark.slow
@pytest.mark.interpreted
def test_objectives_that_allow_one_mode_only(mode):
    def decay(k):
        if mode == "reverse":
            return odeint(lambda u, t, k: -k * u, 1.0, jnp.array([0.0, 1.0]), k)[1]
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, jnp.exp(-k)), (0, k))[1]

    def argmin(target):
        return minimize(lambda k: (decay(k) - target) ** 2, 0.5, tol=1e-9).x

    assert jax.jit(jax.grad(argmin))(0.4) == pytest.approx(-1 / 0.4, rel=1e-5)
