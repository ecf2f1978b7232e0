"""For each public function of JAX, what we solve has the user's own value and gradient."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sweep import SWEPT, VALUES, call_of

from ahom_jax import Options
from ahom_jax.driver.running.prepare import prepare

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.slow]
GROUPS = [SWEPT[first : first + 24] for first in range(0, len(SWEPT), 24)]
"""Each shares a program."""
in_groups = pytest.mark.parametrize("names", GROUPS, ids=[names[0] for names in GROUPS])


def test_every_function_is_called_or_has_a_reason():
    assert len(SWEPT) > 700 and [name for name in SWEPT if not call_of(name)] == []


def gradient_and_aux(solver, inputs):
    """Of the function that the solver has."""
    parts, operands = solver.widen((inputs.parts, inputs.operands))
    grad, aux = jax.grad(solver.function.evaluate, has_aux=True)(parts, operands)
    return jax.tree.map(lambda leaf: leaf.astype("f4"), (grad, aux))


def as_solved(fun, x, data):
    job = prepare(fun, x, (data,), has_aux=True, options=Options(arithmetic="float64"))
    assert job.solver.is_widened
    return job.apply(gradient_and_aux)


@in_groups
def test_what_is_computed_from_data_has_the_same_bits(names):
    def fun(x, data):
        return x**2, [x * call_of(name)(data) for name in names]

    _, found = as_solved(fun, 1.0, jnp.asarray(VALUES))
    for name, ours in zip(names, found, strict=True):
        np.testing.assert_array_equal(ours, call_of(name)(jnp.asarray(VALUES)), err_msg=name)


def differentiable(name):
    """Where JAX has no reverse derivative, only the value is compared."""
    try:
        with warnings.catch_warnings(action="ignore"):
            jax.eval_shape(jax.grad(lambda v: call_of(name)(v).sum()), VALUES)
    except (NotImplementedError, TypeError, ValueError):
        return lambda v: call_of(name)(jax.lax.stop_gradient(v))
    return call_of(name)


def weighted(calls):
    def fun(x, data):
        values = [call(part) for call, part in zip(calls, x, strict=True)]
        return sum(v @ np.linspace(1, 2, len(v), dtype="f4") for v in values) * data, values

    return fun


def agrees(ours, theirs):
    """To three digits of the largest entry. Float32's own formulas can lose the rest."""
    ours, theirs = np.concatenate(ours), np.concatenate(theirs)
    size = np.abs(theirs[np.isfinite(theirs)]).max(initial=1)
    return np.allclose(ours, theirs, rtol=0, atol=1e-3 * size, equal_nan=True)


def in_float64(name):
    """At a tie, removing the rounding from what depends on x may rightly change the answer."""
    with jax.enable_x64(True):
        fun = weighted([differentiable(name)])
        (grad,), (value,) = jax.grad(fun, has_aux=True)([jnp.asarray(VALUES, float)], 1.0)
    return grad, value


@in_groups
def test_what_is_computed_from_x_has_the_same_value_and_gradient(names):
    fun, x = weighted(list(map(differentiable, names))), [VALUES] * len(names)
    ours, own = as_solved(fun, x, 1.0), jax.jit(jax.grad(fun, has_aux=True))(x, 1.0)
    rows = zip(names, zip(*ours, strict=True), zip(*own, strict=True), strict=True)
    assert [n for n, a, b in rows if not (agrees(a, b) or agrees(a, in_float64(n)))] == []
    jax.jit(jax.vmap(lambda data: as_solved(fun, x, data))).lower(np.ones(2))
