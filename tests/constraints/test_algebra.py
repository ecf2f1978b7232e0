"""The merit function and the linear algebra of the active rows, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
from pieces import vector

from ahom_jax.constraints.jacobian import Matrix, Products
from ahom_jax.constraints.merit import lagrangian_terms, merit
from ahom_jax.constraints.tangent import Reduced

EPS = float(np.finfo(float).eps)


def test_the_merit_function_is_the_least_over_the_slacks_and_gives_the_next_multipliers():
    rng, lower, upper = np.random.default_rng(0), np.r_[0, -np.inf, -1, 2], np.r_[np.inf, 1, 1, 2]

    def evaluate(x, _):
        return jnp.sum(x.blocks[0] ** 2), x.blocks[0]

    @jax.jit
    def measured(x, multipliers, penalties):
        terms = lagrangian_terms(multipliers, vector(x), is_dense=False)
        terms = terms._replace(penalties=penalties, lower=lower, upper=upper)
        value, grad = jax.value_and_grad(lambda x: merit(evaluate, vector(x), ((), terms)))(x)
        return value, grad, terms.next_multipliers(vector(x), x)

    for _ in range(20):
        (x, multipliers), penalties = rng.normal(0, 2, (2, 4)), rng.uniform(0.5, 3, 4)
        gaps = x - np.clip(x + multipliers / penalties, lower, upper)
        value, grad, following = measured(x, multipliers, penalties)
        assert value == pytest.approx(x @ x + multipliers @ gaps + penalties @ gaps**2 / 2)
        np.testing.assert_allclose(grad, 2 * x + following, atol=1e-12)


@pytest.mark.parametrize("is_dependent", [False, True])
@pytest.mark.parametrize("is_stored", [True, False])
def test_a_split_matches_the_pseudo_inverse(is_stored, is_dependent):
    rng = np.random.default_rng(0)
    rows, z = rng.normal(size=(4, 7)), rng.normal(size=7)
    rows[2] = rows[0] - rows[1] if is_dependent else rows[2]
    factors, free = np.r_[0.5, 2, 1, 0], np.r_[rng.uniform(0.5, 2, 6), 0]
    active = factors[:, None] * rows * free

    @jax.jit
    def use(rows, z):
        products = Products(
            lambda v: rows @ v.blocks[0], lambda w: vector(w @ rows), EPS, 99, float
        )
        split = (Matrix(rows, EPS) if is_stored else products).split(
            jnp.asarray(factors), vector(free)
        )
        parts = split.normal(jnp.dot(active, z)), split.tangent(vector(z))
        return *parts, split.multipliers(vector(z)), split.is_independent(factors != 0)

    z[-1], inverse = 0, np.linalg.pinv(active, rcond=1e-10)
    normal, tangent, multipliers, is_independent = use(rows, z)
    np.testing.assert_allclose(normal.blocks[0], inverse @ active @ z, atol=1e-7)
    np.testing.assert_allclose(tangent.blocks[0], z - inverse @ active @ z, atol=1e-7)
    np.testing.assert_allclose(multipliers, z @ inverse, atol=1e-6)
    assert is_independent != is_dependent


@pytest.mark.parametrize("lowest", [-0.5, 0.5])
def test_the_reduced_hessian_has_the_eigenvalues_of_the_null_space(lowest):
    rng = np.random.default_rng(0)
    rows, unit = rng.normal(size=(2, 6)), rng.uniform(0.3, 3, 6)
    basis = scipy.linalg.null_space(rows)
    hessian = basis @ oracles.with_spectrum(rng, [lowest, 1, 2, 3]) @ basis.T - 5 * rows.T @ rows
    scaled = scipy.linalg.null_space(rows * unit)
    reduced = Reduced.of(unit[:, None] * hessian * unit, jnp.asarray(scaled @ scaled.T), eps=EPS)
    assert reduced.lowest(jnp.asarray(unit)) == pytest.approx(lowest)
