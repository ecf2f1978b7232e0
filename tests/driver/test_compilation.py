"""What compilation costs, in measures that do not depend on a clock."""

import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from conftest import USERS_FLAGS

from ahom_jax import Options, minimize
from ahom_jax.core.control import loop
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.jax_compat import jaxprs, unfused
from ahom_jax.method.descent import quasi_newton


def marked(x):
    """Each copy of this function, or of any derivative of it, has exactly one `expm1`."""
    return jnp.sum(jnp.expm1(x) - 2 * x)


def names(jaxpr):
    return [eqn.primitive.name for eqn in jaxprs.equations(jaxpr)]


def whole(size, curvature=None, bounds=None, **options):
    """`marked` is sparse, so a large one must ask to be matrix-free."""
    curvature = curvature or ("matrix_free" if size > 500 else "dense")
    settings = Options(curvature=curvature, **options)
    return jax.jit(lambda x: minimize(marked, x, bounds=bounds, options=settings)).trace(
        np.zeros(size)
    )


@pytest.mark.parametrize(
    ("size", "curvature", "copies", "lines"),
    [(10, "auto", 9, 5100), (1000, "matrix_free", 12, 6000), (1000, "auto", 15, 8000)],
)
def test_copies_of_the_objective_and_the_size_of_the_module_are_capped(
    size, curvature, copies, lines
):
    traced = whole(size, curvature)
    assert 0 < names(traced.jaxpr).count("expm1") <= copies
    older = 50 * (jax.__version_info__ < (0, 12))  # JAX 0.10 prints about 40 more lines for it
    assert len(traced.lower().as_text().splitlines()) <= lines + older


def test_a_long_special_function_is_unfused_and_keeps_its_derivatives():
    def fun(x):
        return jnp.sum(jax.jit(jax.scipy.special.betaln)(x, x[::-1] + 1))

    x = np.array([0.3, 2.0, 40.0])
    closed = jax.make_jaxpr(fun)(x)
    if not unfused.would_gain(closed):
        pytest.skip("betaln has few branches in this JAX")

    def apart(x):
        return unfused.evaluate(*jaxprs.opened(closed), x)[0]

    assert names(jax.make_jaxpr(apart)(x)).count("optimization_barrier") > 100
    a, b, psi = x, x[::-1] + 1, scipy.special.digamma
    slopes = psi(a) - psi(a + b) + (psi(b) - psi(a + b))[::-1]
    np.testing.assert_allclose(jax.jit(jax.grad(apart))(x), slopes, rtol=1e-12)
    assert not unfused.would_gain(jax.make_jaxpr(fun)(np.ones(10**5)))


def test_no_bounds_cost_nothing():
    assert names(whole(10, bounds=(None, None)).jaxpr) == names(whole(10).jaxpr)
    assert len(names(whole(10).jaxpr)) < len(names(whole(10, bounds=(0, 1)).jaxpr))


@pytest.mark.slow
def test_a_compiled_plain_call_compiles_one_program_and_traces_f_once(compilations):
    chex.clear_trace_counter()
    fun, x0 = chex.assert_max_traces(marked, n=1), np.zeros(7)
    options = Options(beta=21.0, compile="always")
    assert minimize(fun, x0, options=options).success and len(compilations) == 1


@pytest.mark.parametrize("size", [10, 1000])
def test_the_inner_loop_tests_one_condition_for_each_gradient(size, monkeypatch):
    bodies = []

    def spy(is_going, advance, start):
        bodies.append(names(jax.make_jaxpr(advance)(start)))
        return loop(is_going, advance, start)

    monkeypatch.setattr(quasi_newton, "loop", spy)
    whole(size, beta=22.0)  # options of its own, so that it is traced afresh
    assert bodies[0].count("expm1") == 1 and not {"while", "cond", "scan"} & set(bodies[0])


@pytest.mark.slow
@pytest.mark.parametrize("size", [10, 1000])
def test_a_gpus_solver_takes_the_same_steps(size):
    x0, weights = np.linspace(-1, 2, size), np.linspace(1, 9, size)
    job = prepare(lambda x: marked(weights * x / 9), x0, (), max_steps=50, history="moves")
    ours, gpus = (
        jax.jit(lambda inputs, on=on: job.solver.on(on)._solve_whole(inputs))(job.inputs).result
        for on in ("cpu", "gpu")
    )
    np.testing.assert_allclose(gpus.x[0], 9 * np.log(2) / weights, rtol=1e-6)
    np.testing.assert_allclose(gpus.history.fun[:10], ours.history.fun[:10], rtol=1e-9)


@pytest.mark.slow
def test_with_the_compiler_settings_that_users_get():
    tests = [
        "method/test_units.py::test_a_stall_is_not_convergence",
        "method/escape/test_saddles.py::test_hidden_saddle_is_escaped_in_float32[dense]",
    ]
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-m",
            "",
            "--compiled",
            "-p",
            "no:cacheprovider",
            *tests,
        ],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"AHOM_USERS_SETTINGS": "1", "XLA_FLAGS": USERS_FLAGS},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "deselected" not in done.stdout, done.stdout[-3000:]
