"""A referee that knows nothing of the solver refutes no success, and does refute false ones."""

import jax.numpy as jnp
import numpy as np
import pytest
import referee
from problems import families

from ahom_jax import minimize

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.slow
@pytest.mark.parametrize("name", families.FAMILIES)
def test_no_success_is_refuted(name):
    for seed in range(8):
        draw = families.drawn(name, seed)
        result = draw.solve()
        fault = draw.fault(result)
        assert fault is None and (result.success or "infinity" in result.message), seed


def valley(x):
    return 1 + (x[0] + x[1] - 2) ** 2 + 1e-3 * (x[0] - x[1]) ** 2


def test_it_refutes_each_kind_of_false_claim():
    x0 = jnp.array([3.0, 0.0])
    true = minimize(valley, x0)

    def verdict(x, fun=None, bounds=None):
        x = jnp.array(x)
        claim = true._replace(x=x, fun=valley(x) if fun is None else fun)
        return referee.refutation(valley, x0, (), claim, bounds)

    assert verdict(true.x) is None
    assert "outside" in verdict(true.x, bounds=(1.5, None))
    assert "not 0.9" in verdict(true.x, fun=np.float32(0.9))
    assert "falls" in verdict([1.1, 1.1]) and "falls" in verdict([2.0, 0.0])
