"""The interface of `minimize`: options, transformations, history and long runs."""

import functools
import signal
import subprocess
import sys
from dataclasses import FrozenInstanceError

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import ROSENBROCK_START, rosenbrock

from ahom_jax import Options, Status, certify, covariance, minimize, profile
from ahom_jax.cli.data import synthetic
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.problems import hidden_saddle, logistic_loss

VARIANTS = [Options(), Options(curvature="matrix_free", order=3), Options.paper()]


@pytest.mark.parametrize(
    "bad",
    [
        {"order": 4},
        {"curvature": "banded"},
        {"escape": "no"},
        {"beta": 0},
        {"zeta": 1.0},
        {"eta1": 0.95},
        {"sigma0": float("nan")},
        {"secant_steps": -1},
        {"krylov_size": 2},
    ],
)
def test_options_are_validated(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Options(**bad)


def test_options_are_frozen_and_hashable():
    assert len({Options(), Options(), Options.paper()}) == 2
    with pytest.raises(FrozenInstanceError):
        Options().order = 3


@pytest.mark.parametrize(
    "bad",
    [
        {"tol": -1},
        {"tol": (1, 2)},
        {"max_steps": -1},
        {"max_gradients": 0},
        {"history": "all"},
        {"options": {}},
        {"key": 3},
        {"has_aux": True},
    ],
)
def test_arguments_are_validated(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        minimize(rosenbrock, ROSENBROCK_START, **bad)


@pytest.mark.parametrize("call", [minimize, certify, covariance, profile])
def test_a_result_in_the_place_of_its_parameters_is_named(call):
    with pytest.raises(TypeError, match=r"result\.x"):
        call(rosenbrock, minimize(rosenbrock, ROSENBROCK_START))


@pytest.mark.slow
def test_three_tolerances_apply_to_their_own_measures():
    def solve(tol):
        return minimize(lambda x: 1e-3 * (x**3 / 3 + x**4 / 4), 0.0, tol=tol)

    assert solve((1e-2, 1e-2, 1e-6)).x == pytest.approx(-1, abs=0.05)
    assert solve((1e-2, 1e-2, 1e-2)).x == 0


@pytest.mark.slow
def test_jit_and_vmap_give_the_plain_results():
    starts = jnp.asarray(np.random.default_rng(0).normal(size=(4, 5)))
    keys = jax.random.split(jax.random.key(0), 4)

    def solve(x0, key):
        return minimize(rosenbrock, x0, key=key)

    batch = jax.jit(jax.vmap(solve))(starts, keys)
    for i in range(4):
        plain = solve(starts[i], keys[i])
        assert plain.success and batch.success[i]
        np.testing.assert_allclose(batch.x[i], plain.x, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", VARIANTS)
def test_pausing_changes_no_iterate_under_strict_promotion(options):
    saddle = hidden_saddle(40 if options.curvature == "matrix_free" else 4, start=1)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        job = prepare(*saddle[:3], tol=None, options=options, key=None, max_steps=400, history=True)
        (whole,) = job.outcomes()
        *pauses, last = job.outcomes(stepwise=True)
    assert whole.result.success and pauses
    jax.tree.map(np.testing.assert_array_equal, whole.result, last.result)


@pytest.mark.slow
def test_max_gradients_also_bounds_the_search_for_the_lowest_eigenvalue():
    def fun(x, curvatures):
        return curvatures @ x**2

    rng = np.random.default_rng(0)
    problem = fun, np.zeros(2000), np.append(np.zeros(10), rng.uniform(size=1990) ** 4)
    whole = minimize(*problem)
    assert whole.success and whole.counts.products > 250
    cut = minimize(*problem, max_gradients=20)
    assert cut.status == Status.MAX_STEPS and cut.certificate.order == 0
    assert cut.counts.gradients + cut.counts.products <= 20 + 2 * Options().krylov_size


@pytest.mark.slow
def test_an_easy_problem_needs_only_the_hessian_that_certifies_it(dtype, request):
    is_rounded = request.node.callspec.id == "float32"
    for seed in range(5):
        result = minimize(logistic_loss, np.zeros(30), synthetic(2000, 30, seed, dtype))
        assert result.success and result.certificate.exact
        assert result.counts.hessians == 1 + is_rounded  # which is then examined again


@pytest.mark.slow
def test_a_run_that_has_nearly_arrived_is_not_cut_short_for_a_hessian():
    """With three variables a run has two secant steps, which leave a quartic far from its end."""

    def fun(x):
        return 1 + jnp.sum((x - 1) ** 2 + 1e3 * (x - 1) ** 4)

    for seed in range(10):
        x0 = 1 + 4e-3 * np.random.default_rng(seed).uniform(0.5, 1, 3)
        result = minimize(fun, x0)
        assert result.success and result.counts.hessians == 2
        assert abs(result.x - 1).max() < 1e-9


@pytest.mark.slow
def test_a_shrunken_start_below_the_first_minimum_is_followed():
    def rippled(x, unit):
        return jnp.sum((x / unit) ** 2 + 50 * jnp.sin(jnp.pi * x / unit) ** 2)

    for unit in 1e-6, 1.0, 1e6:
        x0 = unit * np.array([8.0, -7.0])
        assert minimize(rippled, x0, unit).fun < 1e-20
        assert minimize(rippled, x0, unit, options=Options(shrink_start=False)).fun > 50


@pytest.mark.slow
def test_bound_data_is_not_baked_in():
    def fun(x, target):
        return (x - target) ** 2

    for target in (1.0, 2.0):
        assert minimize(functools.partial(fun, target=target), 0.0).x == pytest.approx(target)


def test_history_and_summary():
    saddle = hidden_saddle(4)
    result = minimize(saddle.fun, saddle.x0, saddle.args, history=True, max_steps=20)
    history, steps = result.history, int(result.steps)
    chex.assert_shape(list(history), (21,))
    assert np.all(np.isnan(history.fun[steps + 1 :]))
    assert (history.fun[0], history.fun[steps]) == (0, result.fun)
    assert history.escapes[:2].tolist() == [0, 1]
    assert history.grad_norm[steps] == result.certificate.grad_norm
    np.testing.assert_array_equal(history.plot().lines[0].get_ydata(), history.fun)
    assert str(result).startswith("CONVERGED") and len(str(result).splitlines()) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "curvature", "steps"), [(10, "auto", 1), (600, "matrix_free", 1), (600, "auto", 4)]
)
def test_max_gradients_stops_within_a_step_and_moves_are_recorded(size, curvature, steps):
    """The last is sparse, and so has short runs."""
    x0, before, options = np.zeros(size), np.inf, Options(curvature=curvature)
    for budget in (1, 2, 7, 30):
        result = minimize(rosenbrock, x0, max_gradients=budget, options=options)
        assert result.status == Status.MAX_STEPS and result.counts.gradients == budget
        assert result.steps <= steps and result.certificate.order == 0 and result.fun <= before
        assert result.fun == pytest.approx(float(rosenbrock(result.x)))
        assert result.certificate.third_order == np.inf
        before = result.fun
    moves = minimize(rosenbrock, x0, max_gradients=30, history="moves", options=options).history.fun
    taken = moves[np.isfinite(moves)]
    chex.assert_shape(moves, (31,))
    assert len(taken) > 15 and np.all(np.isnan(moves[len(taken) :]))
    assert np.all(np.diff(taken) < 0) and (taken[0], taken[-1]) == (size - 1, pytest.approx(before))


@pytest.mark.slow
def test_no_budget_of_gradients_is_overrun_or_ends_above_the_start():
    def quartic(x):
        return x[0] ** 4 - x[1] ** 4 + x[1] ** 6

    for budget in range(1, 120):
        result = minimize(quartic, np.zeros(2), max_gradients=budget)
        assert result.counts.gradients <= budget and result.fun <= 0
        assert result.fun == pytest.approx(float(quartic(result.x)))
        assert result.status == Status.MAX_STEPS or result.fun == pytest.approx(-4 / 27)


@pytest.mark.slow
def test_a_large_solve_that_runs_out_claims_nothing():
    result = minimize(rosenbrock, np.zeros(600), max_steps=1)
    assert result.status == Status.MAX_STEPS and result.certificate.order == 0
    assert result.certificate.min_eigenvalue == -np.inf and result.counts.products < 100
    assert result.certificate.grad_norm == pytest.approx(np.linalg.norm(result.grad))


@pytest.mark.slow
def test_a_large_solve_stops_soon_after_its_tolerance_when_f_tends_to_zero():
    curvatures = np.geomspace(1e-3, 1e2, 1000)
    result = minimize(lambda x: curvatures @ x**2, np.arange(1e3) - 500, tol=1e-6, history=True)
    within = np.argmax(result.history.grad_norm <= 1e-6)
    assert result.success and result.fun < 1e-7 and result.steps <= within + 1


def test_progress_shows_a_bar_and_is_absent_when_off(capsys):
    def solve(x0, progress):
        return minimize(rosenbrock, x0, progress=progress)

    result = solve(ROSENBROCK_START, True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"step {result.steps} " in last and "grad norm=" in last and "escapes=0" in last
    on, off = (jax.make_jaxpr(solve, static_argnums=1)(ROSENBROCK_START, p) for p in (True, False))
    assert "callback" in str(on) and "callback" not in str(off)


@pytest.mark.slow
def test_ctrl_c_stops_a_long_plain_call():
    script = """
import jax, jax.numpy as jnp, ahom_jax
jax.config.update("jax_enable_x64", True)
def fun(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
ahom_jax.minimize(fun, jnp.zeros(50_000), max_steps=1)
import os, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
ahom_jax.minimize(fun, jnp.zeros(50_000), max_steps=10**6)  # would take hours
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=180)
    assert done.returncode == -signal.SIGINT and b"KeyboardInterrupt" in done.stderr
