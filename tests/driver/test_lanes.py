"""Under `vmap`, a CPU solves the lanes in groups."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ahom_jax import minimize
from ahom_jax.driver.running import lanes
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.jax_compat import sealed

pytestmark = pytest.mark.slow

MATRIX = np.random.default_rng(0).normal(size=(6, 3))


def squares(x, matrix, target):
    return jnp.sum((matrix @ x - target) ** 2)


def fit(target):
    return minimize(squares, jnp.zeros(3), (MATRIX, target)).x


@pytest.mark.parametrize("size", [2, 3], ids=["in turn", "in groups"])
@pytest.mark.parametrize("shape", [(3,), (997,), (2, 250)], ids=str)
def test_every_lane_gets_its_own_inputs_and_outputs(shape, size):
    function = prepare(squares, np.zeros(size), (MATRIX[:, :size], np.zeros(6))).solver.function
    program = sealed.Program(
        run=lambda _, p: {"sum": p[0] + p[1], "shared": 2 * p[0]},
        x64=lambda _: True,
        batcher=partial(lanes.in_groups, function),
    )
    solve = partial(sealed.call, program)
    for _ in shape:
        solve = jax.vmap(solve, ((None, 0),))
    own = np.arange(np.prod(shape)).reshape(shape)
    outputs = solve((5, own))
    np.testing.assert_array_equal(outputs["sum"], own + 5)
    np.testing.assert_array_equal(outputs["shared"], np.full(shape, 10))


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_many_fits_and_their_derivatives_match_dense_algebra(transform):
    targets = np.random.default_rng(1).normal(size=(997, 6))
    solve = jax.jit(jax.vmap(transform(lambda t: (fit(t),) * 2, has_aux=True))).trace(targets)
    assert "scan" in str(solve.jaxpr)
    slopes, fits = solve.lower().compile()(targets)
    inverse = np.linalg.pinv(MATRIX)
    np.testing.assert_allclose(fits, targets @ inverse.T, atol=1e-10)
    np.testing.assert_allclose(slopes, np.broadcast_to(inverse, slopes.shape), atol=1e-10)
