"""Calls that a cache, a thread or a wrapper could make stale or break."""

import os
import subprocess
import sys
import textwrap
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import ROSENBROCK_START, rosenbrock

from ahom_jax import ahom, minimize

pytestmark = pytest.mark.slow

TARGET = 1.0


def model(x):
    return (x - TARGET) ** 2


class Settings(NamedTuple):
    weight: float

    def loss(self, x):
        return self.weight * (x - TARGET) ** 2


def test_functions_and_methods_inside_arguments_are_read_afresh(monkeypatch):
    def calls(x, f):
        return f(x)

    def asks(x, p):
        return p.loss(x)

    partial, settings = jax.tree_util.Partial(model), Settings(1.0)
    for target in 1.0, 5.0:
        monkeypatch.setitem(globals(), "TARGET", target)
        assert minimize(calls, 0.0, (partial,)).x == pytest.approx(target)
        assert minimize(asks, 0.0, (settings,)).x == pytest.approx(target)


def test_a_setting_of_jax_is_followed():
    def draw():
        return jax.random.uniform(jax.random.key(0), (2,))

    def fun(x):
        return jnp.sum((x - draw()) ** 2)

    ends = []
    for partitionable in True, False:
        with jax.threefry_partitionable(partitionable):
            ends.append(minimize(fun, np.zeros(2)).x)
            np.testing.assert_allclose(ends[-1], jax.jit(draw)())
    assert not np.allclose(*ends)


def output_of(script, **variables):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)],
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr[-3000:]
    return done.stdout.split()


def test_a_late_import_freed_memory_and_an_unjoined_thread():
    script = """
        import threading, jax

        def solve(target):
            import ahom_jax
            return ahom_jax.minimize(lambda x: (x - target) ** 2, 0.0).x

        print(round(jax.jit(solve)(1.0)), round(solve(2.0)))
        for array in jax.live_arrays():
            array.delete()
        jax.clear_caches()
        threading.Thread(target=lambda: print(round(solve(3.0)))).start()
    """
    assert output_of(script) == ["1", "2", "3"]


def test_a_second_process_with_the_persistent_cache_compiles_nothing(tmp_path):
    script = """
        import collections, jax, ahom_jax

        events = collections.Counter()
        jax.monitoring.register_event_listener(lambda e, **_: events.update([e.split("/")[-1]]))

        def solve(target):
            return ahom_jax.minimize(lambda x: (x - target) ** 2, 0.0).x

        assert round(solve(1.0)) == 1 and round(jax.jit(solve)(2.0)) == 2
        print(events["compile_requests_use_cache"], events["cache_hits"])
    """
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    (requests, hits), second = output_of(script, **settings), output_of(script, **settings)
    assert int(requests) >= int(hits) + 2 and second == [requests, requests]


def bowl(w, l2=0.0):
    return jnp.sum(jnp.cosh(w - 3)) + l2 * w @ w


def train(optimizer, steps, **extra):
    w = jnp.ones(2)
    state = optimizer.init(w)
    for _ in range(steps):
        updates, state = optimizer.update(jax.grad(bowl)(w), state, w, value_fn=bowl, **extra)
        w = optax.apply_updates(w, updates)
    return w


@pytest.mark.interpreted
def test_a_wrapper_without_jit():
    np.testing.assert_allclose(train(optax.apply_if_finite(ahom(), 3), 1), train(ahom(), 1))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: optax.chain(optax.clip_by_global_norm(0.1), inner),
        lambda inner: optax.chain(optax.add_decayed_weights(0.01), inner),
        lambda inner: optax.MultiSteps(inner, 2),
    ],
    ids=["clipping", "weight decay", "MultiSteps"],
)
@pytest.mark.interpreted
def test_gradients_that_are_not_read_give_one_warning(wrap):
    if isinstance(wrap(ahom()), optax.MultiSteps):  # it needs two different batches
        optimizer, w = wrap(ahom()), jnp.ones(2)
        state = optimizer.init(w)
        with pytest.warns(UserWarning, match="ahom_jax.minibatch") as seen:
            for l2 in 0.0, 1.0, 0.0, 1.0:
                state = optimizer.update(jax.grad(bowl)(w, l2), state, w, value_fn=bowl, l2=l2)[1]
    else:
        with pytest.warns(UserWarning, match="ahom_jax.minibatch") as seen:
            train(wrap(ahom()), 4)
    assert len(seen) == 1


@pytest.mark.interpreted
def test_the_gradients_of_value_fn_give_no_warning_even_at_the_end(dtype):
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(train(ahom(), 15), 3, rtol=1e-4)


@pytest.mark.interpreted
def test_a_misspelt_keyword_is_named():
    with pytest.warns(UserWarning, match="'L2'.*'l2'"):
        train(ahom(), 1, L2=1.0)


def test_scipys_pairs_for_two_variables_show_both_readings():
    with pytest.warns(UserWarning, match=r"x\[0\] in \[0, 0\].*x\[0\] in \[0, 10\]"):
        minimize(rosenbrock, ROSENBROCK_START, bounds=[(0, 10), (0, 10)])
    with warnings.catch_warnings(action="error"):
        assert minimize(rosenbrock, ROSENBROCK_START, bounds=([0, 0.5], [2, 10])).fun < 1e-20
