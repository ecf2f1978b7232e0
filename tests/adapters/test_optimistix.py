"""The Optimistix adapter, through `optimistix.minimise`."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

from ahom_jax import Status
from ahom_jax.adapters.optimistix import AHOM


def test_escapes_a_saddle_and_reports_each_outcome():
    def fun(y, quartic):
        return jnp.sum(y["x"] ** 3 / 3 + quartic * y["x"] ** 4 / 4), 2 * y["x"]

    def solve(quartic):
        y0 = {"x": jnp.zeros(2)}
        return optx.minimise(fun, AHOM(), y0, jnp.array(quartic), has_aux=True, throw=False)

    solution = solve(1.0)
    assert solution.result == optx.RESULTS.successful and solution.stats["certificate"].order == 3
    np.testing.assert_allclose(solution.value["x"], -1, atol=1e-6)
    np.testing.assert_array_equal(solution.aux, 2 * solution.value["x"])
    assert solve(np.nan).result == optx.RESULTS.nonfinite
    unbounded = solve(0.0)
    assert unbounded.result != optx.RESULTS.successful
    assert unbounded.stats["status"] == Status.UNBOUNDED


@pytest.mark.interpreted
def test_optimistix_differentiates_the_solution():
    def argmin(a):
        return optx.minimise(
            lambda x, a: jnp.exp(x) - a * x, AHOM(tol=1e-10), jnp.zeros(()), a
        ).value

    assert jax.jit(jax.grad(argmin))(2.0) == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.interpreted
def test_a_wrapper_that_keeps_the_best_point_gets_the_minimum():
    def fun(x, _):
        return jnp.sum((x - 1) ** 2) + x[0] * x[1] / 2, x

    solution = optx.minimise(fun, optx.BestSoFarMinimiser(AHOM()), jnp.zeros(2), has_aux=True)
    np.testing.assert_allclose([solution.value, solution.aux], 0.8, rtol=1e-7)
    cut_short = optx.minimise(fun, AHOM(), jnp.zeros(2), has_aux=True, max_steps=1, throw=False)
    assert cut_short.value.any() and np.array_equal(cut_short.aux, cut_short.value)


@pytest.mark.slow
@pytest.mark.interpreted
def test_roots():
    def root(shift):
        return optx.root_find(
            lambda y, c: y**2 + c, AHOM(), jnp.ones(()), jnp.array(shift), throw=False
        )

    assert root(-2.0).result == optx.RESULTS.successful and root(-2.0).value == pytest.approx(
        2**0.5
    )
    assert root(2.0).result != optx.RESULTS.successful  # the residual's minimum is no root


@pytest.mark.slow
@pytest.mark.interpreted
def test_fixed_points():
    fixed = optx.fixed_point(lambda y, _: jnp.cos(y), AHOM(), jnp.ones(())).value
    assert fixed == pytest.approx(np.cos(fixed), abs=1e-12)


def test_a_derivative_through_the_steps_is_refused_with_the_remedy():
    def solve(a):
        adjoint = optx.RecursiveCheckpointAdjoint()
        return optx.minimise(
            lambda y, a: (y - a) ** 2, AHOM(), jnp.zeros(()), a, adjoint=adjoint
        ).value

    with pytest.raises(TypeError, match="ImplicitAdjoint"):
        jax.eval_shape(jax.grad(solve), 2.0)


@pytest.mark.slow
def test_every_product_is_at_the_highest_precision_on_a_gpu(float32):
    def solve(matrix):
        return optx.minimise(
            lambda y, m: (jnp.sum((m @ y - 1) ** 2), m @ y),
            AHOM(),
            jnp.zeros(3),
            matrix,
            has_aux=True,
            throw=False,
        )

    text = jax.jit(solve).trace(jnp.eye(5, 3)).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and [line for line in products if "HIGHEST" not in line] == []
