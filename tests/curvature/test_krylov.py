"""Curvature from products alone."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from pieces import SEED, operator, vector

from ahom_jax.curvature.cg import conjugate_gradients
from ahom_jax.curvature.cubic import minimise_cubic
from ahom_jax.curvature.equilibrate import equilibrate
from ahom_jax.curvature.interface import Purpose
from ahom_jax.curvature.krylov import Krylov


def spectrum_of(curvature, product, g, sigma):
    g = vector(g)
    hessian, work = curvature.scaled(product, g.map(jnp.ones_like), Purpose(g, sigma))
    return hessian.spectrum, work


def test_lanczos_meets_the_step_condition_early_and_survives_breakdown():
    n, theta, sigma = 200, 1e-3, 1.0
    krylov = Krylov(32, 2e-16, theta, 1000, False)
    model = jax.jit(lambda m, g: spectrum_of(krylov, operator(m), g, jnp.array(sigma)))
    rng = np.random.default_rng(0)
    spread, clustered = np.linspace(-1, 10, n), np.repeat([1.0, 3.0], n // 2)
    for values, size, most in [
        (spread, 1, 31),
        (clustered, 1, 2),
        (0 * spread, 1, 1),
        (spread, 0, 0),
    ]:
        matrix, g = oracles.with_spectrum(rng, values), size * rng.normal(size=n)
        spectrum, spent = model(matrix, g)
        rows = np.asarray(spectrum.vectors.blocks[0])
        s = np.asarray(minimise_cubic(spectrum.values, rows @ g, jnp.array(sigma))) @ rows
        assert np.linalg.norm(g + matrix @ s + sigma * np.linalg.norm(s) * s) <= theta * s @ s
        assert spent[3] <= most


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lanczos_stays_orthonormal_as_outliers_converge(dtype):
    n, eps = 300, np.finfo(dtype).eps
    krylov = Krylov(32, 0.0, 1e-30, 1000, False)
    model = jax.jit(lambda m, g: spectrum_of(krylov, operator(m), g, dtype(1e-6))[0])
    rng = np.random.default_rng(0)
    outliers = np.append(np.linspace(1e-3, 1, n - 3), [1e2, 1e4, 1e6])
    for values in (outliers, np.geomspace(1e-8, 1, n), np.linspace(1e-3, 1, n)):
        matrix = oracles.with_spectrum(rng, values)
        spectrum = model(matrix.astype(dtype), rng.normal(size=n).astype(dtype))
        rows = np.asarray(spectrum.vectors.blocks[0], float)
        np.testing.assert_allclose(rows @ rows.T, np.eye(32), atol=40 * eps)
        np.testing.assert_allclose(
            rows @ matrix @ rows.T, np.diag(spectrum.values), atol=40 * eps * values.max()
        )


def test_equilibration_undoes_any_units():
    n, rng = 200, np.random.default_rng(0)
    hessian = oracles.with_spectrum(rng, np.linspace(1, 10, n))
    units = 10 ** rng.uniform(-8, 8, n) * (np.arange(n) > 0)
    stiffness, _ = equilibrate(operator(hessian * np.outer(units, units)), vector(np.ones(n)), SEED)
    ratios = np.asarray(stiffness.blocks[0])[1:] / units[1:]
    assert stiffness.blocks[0][0] == 0 and ratios.max() / ratios.min() < 1000


def test_equilibration_corrects_outliers_without_spoiling_units_that_are_alike():
    rng = np.random.default_rng(0)
    diagonal = np.concatenate([np.full(5, 1e-6), np.exp(rng.uniform(-2, 2, 995))])
    stiffness, _ = equilibrate(operator(np.diag(diagonal)), vector(np.ones(1000)), SEED)
    stiffness = np.asarray(stiffness.blocks[0])
    usual = np.isclose(stiffness, np.median(stiffness), rtol=1e-12)
    assert usual[5:].mean() > 0.98 and np.all(stiffness[:5] < np.median(stiffness) / 10)


def test_conjugate_gradients_solve_or_find_negative_curvature():
    rng = np.random.default_rng(0)
    matrix, b = oracles.with_spectrum(rng, np.linspace(-0.5, 5, 40)), rng.normal(size=40)
    solved = conjugate_gradients(operator(matrix + np.eye(40)), vector(b), 1e-12, 200)
    assert solved.converged
    expected = np.linalg.solve(matrix + np.eye(40), b)
    np.testing.assert_allclose(solved.vector.blocks[0], expected, atol=1e-9)
    found = conjugate_gradients(operator(matrix + 0.4 * np.eye(40)), vector(b), 1e-12, 200)
    p = found.vector.blocks[0]
    assert found.indefinite and not found.converged and p @ matrix @ p <= -0.4 * p @ p
