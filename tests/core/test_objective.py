"""Derivatives, against closed forms."""

import numpy as np
import oracles
import pytest
from pieces import objective_of, random_polynomial, vector

from ahom_jax.core.objective import Autodiff


@pytest.mark.parametrize("mode", ["mixed", "reverse", "forward"])
def test_derivatives_match_closed_forms_in_every_mode(mode):
    terms = random_polynomial(0, 4)
    x, u, v = np.random.default_rng(1).normal(size=(3, 4))
    g, hessian, tensor = oracles.polynomial_derivatives(x, *terms)
    objective = objective_of(lambda y: oracles.polynomial(y, *terms), Autodiff(mode))
    point, product = objective.linearize(vector(x))
    third = objective.third(vector(x))(vector(u), vector(v))
    np.testing.assert_allclose(point.grad.blocks[0], g, rtol=1e-12)
    np.testing.assert_allclose(product(vector(u)).blocks[0], hessian @ u, rtol=1e-12)
    np.testing.assert_allclose(third.blocks[0], tensor @ u @ v, rtol=1e-12)
