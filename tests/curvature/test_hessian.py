"""The interface to the Hessian, against dense algebra, for each way of storing it."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from pieces import operator, vector

from ahom_jax import minimize
from ahom_jax.curvature import kernels
from ahom_jax.curvature.dense import Dense
from ahom_jax.curvature.interface import Purpose
from ahom_jax.curvature.krylov import Krylov

EPS = float(np.finfo(float).eps)
CURVATURES = {
    "eliminated": Dense(6, EPS, kernels=kernels.ON_A_CPU),
    "library": Dense(6, EPS),
    "Krylov": Krylov(6, EPS, theta=1e-30, max_products=100, unit_free=False),
}


def scaled(curvature, matrix, grad, unit=None):
    g = vector(grad)
    unit = g.map(jnp.ones_like) if unit is None else vector(unit)
    formed = curvature.form(operator(matrix), g)[0]
    return curvature.scaled(formed, unit, Purpose(g, sigma=jnp.ones(())))[0]


@pytest.mark.parametrize("curvature", CURVATURES.values(), ids=CURVATURES)
def test_a_factor_solves_whitens_and_says_whether_it_is_definite(curvature):
    @jax.jit
    def use(matrix, b, shift):
        hessian = scaled(curvature, matrix, b)
        factor, b = hessian.factor(shift), vector(b)
        u, pairs = factor.whiten(b), hessian.with_eigenpairs(jnp.bool_(True)).spectrum
        return (
            factor.is_definite,
            factor.solve(b),
            factor.rows(),
            (u, factor.coordinates(factor.move(u))),
            pairs,
        )

    rng = np.random.default_rng(0)
    for lowest, shift in (0.5, 0.0), (0.5, 3.0), (0.0, 0.0), (0.0, 1.0), (-2.0, 1.0), (-2.0, 2.5):
        values = np.r_[lowest, 1:6]
        matrix, b = oracles.with_spectrum(rng, values), rng.normal(size=6)
        is_definite, solved, rows, (u, again), pairs = use(matrix, b, shift)
        vectors = np.asarray(pairs.vectors.blocks[0])
        np.testing.assert_allclose(pairs.values, values, atol=1e-12)
        np.testing.assert_allclose(vectors.T * values @ vectors, matrix, atol=1e-12)
        assert is_definite == (lowest + shift > 0)
        if is_definite:
            inverse, rows = np.linalg.inv(matrix + shift * np.eye(6)), rows.blocks[0]
            np.testing.assert_allclose(solved.blocks[0], inverse @ b, atol=1e-12)
            np.testing.assert_allclose(rows.T @ rows, inverse, atol=1e-12)
            np.testing.assert_allclose(again, u, atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 3, 131])
def test_the_dense_eigenpairs_are_the_eigendecomposition(n):
    @jax.jit
    def model(matrix):
        return (
            scaled(Dense(n, 2e-16), matrix, np.zeros(n)).with_eigenpairs(jnp.bool_(True)).spectrum
        )

    rng = np.random.default_rng(n)
    rotated = [oracles.with_spectrum(rng, rng.normal(size=n)) for _ in range(8)]
    for matrix in [*rotated, np.eye(n), np.ones((n, n)), np.diag(np.arange(n, 0.0, -1))]:
        spectrum = model(matrix)
        rows = np.asarray(spectrum.vectors.blocks[0])
        np.testing.assert_allclose(spectrum.values, np.linalg.eigvalsh(matrix), atol=1e-11)
        np.testing.assert_allclose(rows.T * np.asarray(spectrum.values) @ rows, matrix, atol=1e-11)


@pytest.mark.parametrize("n", [1, 2, 9, 40, 131])
def test_a_definite_matrix_gets_bounds_and_a_singular_one_is_never_taken_for_it(n):
    dense, rng = Dense(n, EPS, kernels=kernels.ON_A_CPU), np.random.default_rng(n)
    of = jax.jit(lambda matrix: scaled(dense, matrix, np.ones(n)))
    for least in 1e-1, 1e-4, 1e-7:
        values = np.geomspace(least, 1, n)
        matrix = oracles.with_spectrum(rng, values)
        hessian = of(matrix)
        assert not hessian.is_decomposed
        np.testing.assert_allclose(hessian.root @ matrix @ hessian.root.T, np.eye(n), atol=1e-7)
        assert values[0] / n <= hessian.spectrum.values[0] * (1 + 1e-7) <= values[0] * (1 + 1e-6)
    for condition in 1e0, 1e4, 1e8, 1e12:  # of the first columns, which the others repeat
        half = (n + 1) // 2
        columns = rng.normal(size=(2 * n, half)) * np.geomspace(1, condition**-0.5, half)
        columns = columns @ oracles.rotation(rng, half)
        design = np.c_[columns, rng.normal(size=(2 * n, n - half))]
        design[:, -1] = design[:, : n - 1] @ rng.normal(size=n - 1)
        hessian = of(design.T @ design)
        assert hessian.is_decomposed and not hessian.spectrum.definite


@pytest.mark.parametrize("gap", [1.0, 1e-2, 1e-6, 1e-9, 0])
def test_the_lowest_eigenvalue_in_the_users_units_is_exact_in_any_cluster(gap):
    n, rng = 12, np.random.default_rng(0)
    values = np.r_[1 + gap * np.arange(6), np.geomspace(10, 1e3, 6)]
    matrix, unit = oracles.with_spectrum(rng, values), rng.uniform(0.1, 10, n)
    hessian = scaled(Dense(n, EPS), matrix, np.ones(n), unit)
    assert not hessian.is_decomposed
    lowest = hessian.in_user_units(vector(unit), jnp.bool_(True)).values[0]
    assert lowest == pytest.approx(1, rel=1e-10)


def test_a_definite_problem_is_solved_and_certified_with_no_eigendecomposition(monkeypatch):
    sizes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a, *rest: sizes.append(len(a)) or eigh(a, *rest))

    def fun(x, bend):
        return jnp.sum(jnp.cosh(jnp.cumsum(x) - 1)) - bend * x[0] ** 2

    result = minimize(fun, np.zeros(7), (0.0,))
    assert result.success and result.certificate.exact and not sizes
    assert minimize(fun, np.zeros(7), (10.0,)).success and set(sizes) == {7}
