"""Mapping over unit vectors gives what `vmap` does, with fewer products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ahom_jax.jax_compat import jaxprs, unit_vectors

A, B = np.random.default_rng(0).normal(size=(2, 5, 40))
CUBE = np.random.default_rng(1).normal(size=(3, 40, 2))
LINEAR = {
    # the function, and the products that it still needs
    "from the right": (lambda v: A @ v, 0),
    "from the left": (lambda v: v @ A.T, 0),
    "of a tensor": (lambda v: jnp.tensordot(CUBE, v, (1, 0)) + jnp.tensordot(v, CUBE, (0, 1)), 0),
    "slices": (lambda v: A[:, :20] @ v[3:23] + B[:, :17] @ v[23:], 0),
    "a split": (lambda v: A[:, :30] @ jax.lax.split(v, (10, 30))[1][2:].repeat(2)[:30], 1),
    "parts": (lambda v: sum(A[:, : len(p)] @ p for p in jax.lax.split(v, (17, 23))), 0),
    "in a call": (lambda v: jax.jit(jax.jit(jnp.dot))(A, jax.lax.optimization_barrier(v)), 0),
    "a stride": (lambda v: A[:, :20] @ jax.lax.slice(v, (0,), (40,), (2,)), 1),
    "scaled": (lambda v: A @ (2 * v), 1),
    "twice": (lambda v: B.T @ (A @ v), 1),
}


@pytest.mark.parametrize(("linear", "products"), LINEAR.values(), ids=LINEAR)
def test_it_matches_vmap_also_past_the_last_axis(linear, products):
    def mapped(axes):
        return unit_vectors.mapped(linear, jax.nn.one_hot(axes, 40), axes)

    for axes in np.arange(21), np.arange(21, 42):
        expected = jax.vmap(linear)(jax.nn.one_hot(axes, 40))
        np.testing.assert_allclose(jax.jit(mapped)(axes), expected, atol=1e-13)
    jaxpr = jaxprs.opened(jax.make_jaxpr(mapped)(axes))[0]
    assert sum(eqn.primitive.name == "dot_general" for eqn in jaxprs.equations(jaxpr)) == products
