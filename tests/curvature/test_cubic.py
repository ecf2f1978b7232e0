"""The global minimiser of the cubic model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ahom_jax.curvature.cubic import minimise_cubic

SPECTRA = {
    "definite": [0.5, 1, 2, 3, 10],
    "indefinite": [-2, -1, 0.5, 3, 4],
    "singular": [0, 0, 1, 2, 3],
    "repeated negative": [-1, -1, -1, 2, 3],
    "zero": [0, 0, 0, 0, 0],
    "wide": [-1e-6, 1e-8, 1, 1e4, 1e9],
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
def test_cubic_step_meets_the_conditions_for_a_global_minimum(spectrum, dtype):
    solve, eps = jax.jit(minimise_cubic), np.finfo(dtype).eps
    values = np.array(spectrum, dtype)
    for mask in ([1, 1, 1, 1, 1], [0, 1, 1, 1, 1], [1e-12, 0, 0, 1, 1], [0, 0, 0, 1, 1], [0] * 5):
        for sigma in (1e-10, 1e-3, 1.0, 1e8):
            g = (np.random.default_rng(0).normal(size=5) * mask).astype(dtype)
            s = np.asarray(solve(values, g, dtype(sigma)), np.float64)
            mu = sigma * np.linalg.norm(s)
            size = np.abs(g) + np.abs(values * s) + mu * np.linalg.norm(s)
            assert np.all(np.abs((values + mu) * s + g) <= 50 * eps * size), (mask, sigma)
            assert values[0] + mu >= -50 * eps * mu


def test_hard_case_has_its_closed_form():
    values, g = jnp.array([-1.0, 1.0]), jnp.array([0.0, 1.0])
    s = minimise_cubic(values, g, jnp.array(1.0))
    np.testing.assert_allclose([abs(s[0]), s[1]], [3**0.5 / 2, -0.5], rtol=1e-12)
    assert g @ s + values @ s**2 / 2 + jnp.linalg.norm(s) ** 3 / 3 == pytest.approx(-5 / 12)
