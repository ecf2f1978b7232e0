"""Each thing that `jax_compat` takes for granted. A JAX that changes one fails here, by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback

from ahom_jax.jax_compat import constants, identity, jaxprs, primitives, products, sealed, tracing
from ahom_jax.jax_compat.dependence import Dependence

X = np.float32([0.3, 0.7])


def traced(function, *inputs):
    return jaxprs.opened(jax.make_jaxpr(function)(*inputs or [X]))[0]


def any_is(test, function):
    return any(map(test, jaxprs.equations(traced(function))))


@jax.custom_jvp
def forward_rule(x):
    return x


forward_rule.defjvp(lambda x, t: (x[0], 2 * t[0]))


@jax.custom_vjp
def reverse_rule(x):
    return x


reverse_rule.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))


def root(x):
    return lax.custom_root(lambda z: z - x, x, lambda *_: x, lambda _, y: y)


def with_a_reference(x):
    cell = jax.new_ref(jnp.asarray(x))
    return cell[...]


TIED = {
    "bitcast": lambda x: lax.bitcast_convert_type(x, "i4"),
    "nextafter": lambda x: lax.nextafter(x, x),
    "reduce_precision": lambda x: lax.reduce_precision(x, 5, 10),
    "gamma": lambda x: jax.random.gamma(jax.random.key(0), x),
    "rng_uniform": lambda x: lax.rng_uniform(x[0], x[1], ()),
    "pure_callback": lambda x: jax.pure_callback(np.sin, x, x),
    "io_callback": lambda x: io_callback(np.sin, x, x),
    "print": lambda x: jax.debug.print("{}", x),
    "ffi": lambda x: jax.ffi.ffi_call("name", jax.ShapeDtypeStruct(x.shape, x.dtype))(x),
    "sealed": lambda x: sealed.call(sealed.Program(lambda _, x: x, lambda _: False), x),
}


@pytest.mark.parametrize("name", TIED)
def test_what_is_tied_to_a_dtype_is_recognised(name):
    assert any_is(primitives.is_tied_to_its_dtype, TIED[name])
    assert not any_is(primitives.is_tied_to_its_dtype, jnp.exp)


def test_rules_are_recognised_with_their_kind_and_their_source():
    for function, is_reverse in (forward_rule, False), (reverse_rule, True), (root, False):
        (eqn,) = filter(primitives.has_a_rule, traced(function).eqns)
        assert primitives.has_only_a_reverse_rule(eqn) == is_reverse
        assert len(primitives.foreign_rules(traced(function))) == 1
    for function in jax.nn.relu, jax.nn.softplus, jax.scipy.special.log_ndtr:
        assert any_is(primitives.has_a_rule, function)
        assert not primitives.foreign_rules(traced(function))


def test_what_may_fail_late_is_recognised():
    def looped(x):
        return lax.while_loop(lambda x: x[0] < 1, lambda x: 2 * x, x)

    for function in looped, reverse_rule, TIED["pure_callback"]:
        assert primitives.may_fail_late(traced(function))
    assert not primitives.may_fail_late(traced(jax.nn.relu))


def test_effects_are_told_apart():
    for name in "print", "io_callback":
        jaxpr = traced(TIED[name])
        assert jaxprs.has_effects(jaxpr) and primitives.has_only_host_effects(jaxpr)
    assert not primitives.has_only_host_effects(traced(with_a_reference))
    assert not any_is(lambda e: not all(map(primitives.is_array, e.outvars)), jnp.sin)
    assert any_is(lambda e: not all(map(primitives.is_array, e.outvars)), with_a_reference)
    summed = jax.make_jaxpr(lambda x: lax.psum(x, "i"), axis_env=[("i", 2)])(X)
    assert primitives.collective(jaxprs.opened(summed)[0]) == ("psum", "i")


def test_indexing_and_masking_are_exact_and_arithmetic_is_not():
    def moved(x):
        return jnp.where(x > 0, jnp.stack([x, -x]).T[np.array([1, 0])], 0)[::-1].ravel()

    assert all(map(primitives.is_exact, traced(moved).eqns))
    for function in jnp.sum, jnp.exp, lambda x: x * x, lambda x: x / 3:
        assert not all(map(primitives.is_exact, traced(function).eqns))
    assert any_is(primitives.makes_a_mask, lambda x: (x > 0) * x)


def test_the_equations_of_one_call_share_a_traceback():
    first, second, third = (e.source_info.traceback for e in traced(lambda x: -x.mean()).eqns)
    assert first is second and second is not third
    with tracing.one_traceback():
        assert len({id(e.source_info.traceback) for e in traced(lambda x: -x.mean()).eqns}) == 1


def test_no_high_primitive_is_left_once_a_jaxpr_is_lowered():
    closed = jax.make_jaxpr(lambda x: jnp.searchsorted(x, root(x)))(X)
    is_there = any(map(primitives.is_high, jaxprs.equations(closed)))
    assert is_there == jaxprs.opened(closed)[0].is_high
    lowered = jaxprs.lowered(closed)
    assert not any(map(primitives.is_high, jaxprs.equations(lowered)))
    assert jaxprs.evaluate(*jaxprs.opened(lowered), X)[0].tolist() == [0, 1]


def test_a_solve_of_lineax_is_recognised():
    lx = pytest.importorskip("lineax")
    assert any_is(
        primitives.is_of_equinox, lambda x: lx.linear_solve(lx.DiagonalLinearOperator(x), x)
    )


CONTROL = {
    "jit": jax.jit(lambda x, d: (2 * x, 2 * d)),
    "checkpoint": jax.checkpoint(lambda x, d: (2 * x, 2 * d)),
    "cond": lambda x, d: lax.cond(x[0] > 0, lambda: (2 * x, 2 * d), lambda: (3 * d, 3 * d)),
    "scan": lambda x, d: lax.scan(lambda c, _: ((c[0] + x, 2 * c[1]), None), (d, d), length=2)[0],
    "while": lambda x, d: lax.while_loop(
        lambda c: c[1][0] < d[1], lambda c: (c[0] + x, 2 * c[1]), (d, d)
    ),
}


@pytest.mark.parametrize("name", CONTROL)
def test_dependence_is_followed_inside(name):
    """The first output moves with x, and the second does not."""
    jaxpr = traced(CONTROL[name], X, X)
    assert Dependence().outputs(jaxpr, [True, False]) == (True, False)
    apart = constants.isolated(jaxpr, [True, False])
    assert any(map(primitives.is_as_given, jaxprs.equations(apart)))
    np.testing.assert_array_equal(jaxprs.evaluate(apart, (), X, X), CONTROL[name](X, X))


def test_a_fingerprint_sees_parameters_and_no_labels():
    def key(function):
        return identity.fingerprint(traced(function))

    assert key(jax.jit(lambda x: jnp.cumsum(x))) == key(jax.jit(lambda y: jnp.cumsum(y)))
    assert key(lax.cumsum) != key(lambda x: lax.cumsum(x, reverse=True))
    for function in forward_rule, reverse_rule, root, TIED["pure_callback"]:
        assert key(lambda x, f=function: f(x)) == key(lambda x, f=function: f(x))


def test_the_precision_of_a_product_can_be_set_afterwards():
    def key(precision):
        with jax.default_matmul_precision(precision):
            return traced(jax.jit(lambda x: x @ jnp.convolve(x, x, "same")))

    for precision in "highest", "high":
        ours, theirs = products.at_precision(key(None), precision), key(precision)
        assert identity.fingerprint(ours) == identity.fingerprint(theirs)


def test_a_sealed_call_keeps_float64_inside_under_every_transform():
    def wide(_, x):
        return ((x.astype("f8") + 1e9) - 1e9).astype("f4") ** 2

    def call(x):
        return sealed.call(sealed.Program(wide, x64=lambda _: True), x)

    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(jax.jit(call))))(X), 2 * X, 1e-5)
        lanes = jax.jit(jax.vmap(lambda x: x + call(X[0])))(X)
        np.testing.assert_allclose(lanes, X + X[0] ** 2, 1e-5)
