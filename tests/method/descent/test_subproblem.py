"""The step by factorisations, against the conditions of Moré and Sorensen."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from pieces import at_the_start

from ahom_jax import Options
from ahom_jax.method.descent.subproblem import within_radius

RADII = 1e-3, 1.0, 1e3
RUNG = 2.45
SPECTRA = {"definite": [0.1, 1, 2, 9], "indefinite": [-2, -1, 1, 3], "singular": [0, 1, 2, 3]}


def solved(g, hessian, *, least_sigma=0.0):
    def body(stage):
        def step(radius):
            found = within_radius(stage.model, radius=radius, least_sigma=least_sigma, wanted=True)
            return found.s.blocks[0], found.curved, found.shift

        return jax.lax.map(step, jnp.array(RADII))

    args, options = (g, hessian), Options(unit_free=False)
    found = at_the_start(body, lambda x, g, h: g @ x + x @ h @ x / 2, 0 * g, args, options=options)
    return zip(RADII, *map(np.asarray, found), strict=True)


@pytest.mark.parametrize("least_sigma", [0.0, 0.3])
@pytest.mark.parametrize("values", SPECTRA.values(), ids=SPECTRA)
def test_the_step_solves_the_shifted_system_on_the_lowest_rung_that_fits(values, least_sigma):
    rng, least = np.random.default_rng(0), 1.01 * max(-values[0], 0)
    hessian, g = oracles.with_spectrum(rng, np.array(values, float)), rng.normal(size=4)

    def fits(shift, radius):
        length = np.linalg.norm(np.linalg.solve(hessian + shift * np.eye(4), g))
        return length <= radius and shift >= least_sigma * length

    for radius, s, curved, shift in solved(g, hessian, least_sigma=least_sigma):
        assert fits(shift, radius) and curved == pytest.approx(s @ hessian @ s / 2, abs=1e-6)
        if shift > least:
            np.testing.assert_allclose(hessian @ s + shift * s, -g, atol=1e-9)
            assert not fits(least + (shift - least) / RUNG, radius)


def test_in_the_hard_case_the_step_follows_the_negative_curvature():
    for radius, s, curved, _ in solved(np.zeros(3), np.diag([2.0, -1.0, 3.0])):
        np.testing.assert_allclose(abs(s), [0, radius / 2, 0], atol=1e-12)
        assert curved == pytest.approx(-(radius**2) / 8)
