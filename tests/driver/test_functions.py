"""The function that the caller has now, and any function that has a gradient."""

import gc
import weakref
from functools import partial
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special

from ahom_jax import Options, Status, minimize
from ahom_jax.driver.running import cache

pytestmark = pytest.mark.slow

TARGET = 1.0
COMPILED = Options(compile="always")


class Model:
    def __init__(self, t):
        self.t = t

    def loss(self, x):
        return (x - self.t) ** 2

    __call__ = loss


def reads_a_global(x):
    return (x - TARGET) ** 2


def test_every_kind_of_change_is_seen(monkeypatch):
    model, array, table = Model(1.0), np.ones(()), {"t": 1.0}
    calls = [
        (model.loss, ()),
        (model, ()),
        (lambda x, m: m.loss(x), (model,)),
        (lambda x: model.loss(x), ()),
        (lambda x: (x - array) ** 2, ()),
        (lambda x, a: (x - a) ** 2, (array,)),
        (lambda x: (x - table["t"]) ** 2, ()),
        (lambda x: reads_a_global(x), ()),
    ]
    for t in 1.0, 5.0:
        model.t = array[()] = table["t"] = t
        monkeypatch.setitem(globals(), "TARGET", t)
        assert [float(minimize(f, 0.0, args).x) for f, args in calls] == pytest.approx([t] * 8)


def test_constants_in_nested_jaxprs_and_custom_rules_are_seen():
    def nested(t):
        data = np.full(2, t)
        return lambda x: jax.jit(lambda y: jnp.sum((y - data) ** 2))(x)

    def ruled(slope):
        f = jax.custom_jvp(lambda x: x**2)
        f.defjvp(lambda x, dx: (f(*x), slope * dx[0]))
        return f

    for t in 1.0, 5.0:
        assert minimize(nested(t), 0.0).x == pytest.approx(t)
        assert minimize(ruled(t), 1.0, max_gradients=1).grad == t


@pytest.mark.interpreted
def test_a_tracer_stored_on_an_object_has_a_derivative():
    model = Model(1.0)
    minimize(model.loss, 0.0)

    def argmin(t):
        model.t = 3 * t
        return minimize(model.loss, 0.0).x

    assert jax.grad(argmin)(2.0) == pytest.approx(3)


def test_a_plain_call_traces_once_and_new_data_compile_nothing(compilations):
    def fun(x, data, weight):
        calls.append(1)
        return weight * jnp.sum((x - data) ** 2)

    calls = []
    for i in range(10):
        result = minimize(fun, np.ones(2), (np.full(2, i + 0.5), i + 1.0), options=COMPILED)
        np.testing.assert_allclose(result.x, i + 0.5)
        if i == 0:
            compilations.clear()
    assert len(calls) == 10 and not compilations


def frame(t):
    return pd.DataFrame({"a": [1.0, 2.0], "y": [t, 2 * t]})


KINDS = {
    "lambda": lambda t: (lambda x: (x - t) ** 2, ()),
    "instance": lambda t: (Model(t).loss, ()),
    "partial": lambda t: (partial(Model.loss, Model(t)), ()),
    "DataFrame": lambda t: (lambda x, d: jnp.sum((x * d["a"].values - d.y) ** 2), (frame(t),)),
    "Series": lambda t: (lambda x, a, y: jnp.sum((x * a - y) ** 2), (frame(t).a, frame(t).y)),
}


def memory_maps():
    maps = Path("/proc/self/maps")
    return len(maps.read_text().splitlines()) if maps.exists() else 0


@pytest.mark.parametrize("kind", KINDS)
def test_300_solves_of_the_same_computation_compile_and_keep_nothing(kind, compilations):
    for t in np.linspace(1, 2, 300).tolist():
        fun, args = KINDS[kind](t)
        assert minimize(fun, 0.0, args, options=COMPILED).x == pytest.approx(t)
        if t == 1:
            gc.collect()
            compilations.clear()
            maps, objects = memory_maps(), len(gc.get_objects())
    gc.collect()
    assert not compilations and memory_maps() < maps + 50 and len(gc.get_objects()) < objects + 3000


def test_no_user_object_is_kept_alive():
    model = Model(jnp.ones(()) * 2)
    minimize(model.loss, 0.0)
    alive = weakref.ref(model), weakref.ref(model.t)
    del model
    gc.collect()
    assert [ref() for ref in alive] == [None, None]


def test_a_solver_that_leaves_the_cache_frees_its_executables():
    def used():
        gc.collect()
        return memory_maps()

    cache._cached.cache_clear()
    before = used()
    minimize(Model(1.0), 0.0, options=Options(beta=3.0))
    one = used() - before
    for beta in 4.0, 5.0:
        cache._cached.cache_clear()  # as when the cache is full
        minimize(Model(1.0), 0.0, options=Options(beta=beta))
    assert used() - before <= 1.5 * one and cache._cached.cache_info().maxsize <= 16


def assert_estimated(result, x):
    assert result.success and result.x == pytest.approx(x, rel=1e-4)
    assert not result.certificate.exact and result.certificate.order == 2


def test_a_gradient_is_enough_for_gammainc():
    result = minimize(lambda a: (jax.scipy.special.gammainc(a, 2.0) - 0.5) ** 2, 1.0)
    assert_estimated(result, scipy.special.gdtrib(1, 0.5, 2))


def test_a_gradient_is_enough_for_a_callback_and_it_stays_in_bounds():
    seen = []

    def on_host(fun, x):
        return jax.pure_callback(lambda x: fun(seen.append(np.array(x)) or np.asarray(x)), x, x)

    f = jax.custom_vjp(partial(on_host, np.cosh))
    f.defvjp(lambda x: (f(x), x), lambda x, g: (g * on_host(np.sinh, x),))
    result = minimize(lambda x: jnp.sum(f(x - 2)), np.zeros(2), bounds=(0, np.array([1, 5])))
    assert_estimated(result, np.array([1, 2]))
    assert result.certificate.min_eigenvalue == pytest.approx(1, rel=1e-6)
    assert np.all((np.array(seen) >= -2) & (np.array(seen) <= [-1, 3]))


def test_a_decay_rate_through_diffrax():
    def fun(k):
        term = diffrax.ODETerm(lambda t, u, k: -k * u)
        u = diffrax.diffeqsolve(term, diffrax.Heun(), 0.0, 1.0, 0.002, 1.0, k, max_steps=512).ys
        return (u[0] - np.exp(-1)) ** 2

    result = minimize(fun, 0.5)
    assert result.success and result.x == pytest.approx(1, rel=1e-4)


def test_complex_leaves_keys_and_masks():
    def fun(p):
        return jnp.sum(jnp.where(p["mask"], abs(p["z"] - (1 + 2j)) ** 2, abs(p["z"] - 1j) ** 2))

    fixed = {
        "mask": np.array([True, False]),
        "key": jax.random.key(3),
        "raw": jax.random.PRNGKey(4),
    }
    x0 = {"z": np.zeros(2, complex)} | fixed
    result = minimize(fun, x0)
    assert result.success and result.certificate.order >= 2  # T is NaN at the exact answer
    np.testing.assert_allclose(result.x["z"], [1 + 2j, 1j], atol=1e-12)
    assert all(jnp.all(result.x[name] == leaf) for name, leaf in fixed.items())
    expected = jax.grad(lambda z: fun(fixed | {"z": z}))(x0["z"])
    np.testing.assert_allclose(minimize(fun, x0, max_steps=0).grad["z"], expected)


@pytest.mark.parametrize("flag", [jax.debug_nans, jax.debug_infs, jax.disable_jit])
def test_debug_flags_stop_at_no_placeholder(flag):
    def solve(x0):
        return minimize(lambda x: x - jnp.log(x), x0, history=True, max_steps=50)

    with flag(True):
        assert solve(3.0).x == pytest.approx(1) and jax.jit(solve)(3.0).x == pytest.approx(1)


def test_debug_nans_raises_at_the_users_own_nan():
    assert minimize(jnp.log, -1.0).status == Status.NONFINITE
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        minimize(jnp.log, -1.0)
