"""The default never stops at a saddle, on either path."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import oracles
import pytest

from ahom_jax import Options, Status, certify, minimize
from ahom_jax.problems import cp_factorisation, hidden_saddle, linear_network

N = 40  # more than the Krylov basis holds


def assert_bottom(result, minimum, rel=1e-3):
    assert result.success and result.certificate.order == 3, result
    assert result.fun == pytest.approx(minimum, rel=rel, abs=0)


@pytest.mark.parametrize("start", [0, 1, 5])
@pytest.mark.slow
def test_hidden_saddle_is_escaped_at_any_scale(options, start):
    """On the saddle f sinks to the rounding of x, where chance decides how many more steps gain."""
    options, steps = replace(options, shrink_start=False), []
    for seed, a in enumerate(np.geomspace(1e-3, 1e3, 7)):
        for b in (1e-2 * a, a, 30 * a, 1e3 * a):
            saddle = hidden_saddle(N, a, b, start, seed)
            result = minimize(saddle.fun, saddle.x0, saddle.args, options=options)
            assert_bottom(result, saddle.minimum)
            steps.append(result.steps)
    assert np.mean(np.array(steps) <= 20) > 0.95


@pytest.mark.slow
def test_rounding_x_raises_no_barrier_on_a_saddle():
    for seed in range(5):
        saddle = hidden_saddle(10, seed=seed)
        result = minimize(*saddle[:3], options=Options.paper(probe=True))
        assert_bottom(result, saddle.minimum)


def test_hidden_saddle_is_escaped_in_float32(options, float32):
    for seed, (a, b) in enumerate([(1, 1), (1, 30), (0.1, 0.01), (100, 100), (0.05, 0.1)]):
        for start in (0, 1):
            saddle = hidden_saddle(N, a, b, start, seed)
            result = minimize(saddle.fun, saddle.x0, saddle.args, options=options)
            assert_bottom(result, saddle.minimum, rel=1e-2)
            assert result.fun.dtype == jnp.float32 and result.steps < 30


def rotated(x, basis, centre, tensor, curvatures, quartic):
    z = basis @ (x - centre)
    return tensor @ z[:4] @ z[:4] @ z[:4] + quartic @ z**4 + curvatures @ z**2 / 2


def rotated_problem(seed, terms, curvatures):
    rng = np.random.default_rng(seed)
    tensor = np.zeros((4, 4, 4))
    for index, weight in terms.items():
        tensor[index] = weight
    curvatures = np.concatenate([curvatures, rng.uniform(1, 10, N - 4)])
    quartic = (np.arange(N) < 4) / 4
    return oracles.rotation(rng, N), rng.normal(size=N), tensor, curvatures, quartic


@pytest.mark.parametrize(
    ("terms", "curvatures", "minimum"),
    [
        ({(0, 1, 2): 1}, [0, 0, 0, 1], -1 / 4),
        ({(0, 0, 1): 1}, [0, 0, 1, 1], -1),
        ({(i, i, i): a / 3 for i, a in enumerate([3, 1, 0.3, 0.1])}, [0] * 4, -82.0082 / 12),
        ({(0, 0, 0): 1 / 3}, [0, 1e-9, 1e-5, 1e-3], -1 / 12),
    ],
    ids=["xyz", "xxy", "four saddles", "among small curvatures"],
)
def test_mixed_terms_and_several_saddles(options, terms, curvatures, minimum):
    for seed in range(3):
        args = rotated_problem(seed, terms, curvatures)
        result = minimize(rotated, args[1], args, options=options)
        assert result.success and result.fun == pytest.approx(minimum, abs=1e-7)


@pytest.mark.slow
def test_saddles_in_a_row_along_one_path(options):
    def staircase(x):
        """Its slope is x^2 (x + 1)^2 (x + 2)^2 (x + 3): three saddles, then the minimum."""
        return jnp.polyval(np.polyint(np.poly([0, 0, -1, -1, -2, -2, -3])), x)

    for x0 in (0.0, 0.5, -1.0):
        result = minimize(staircase, x0, options=options)
        assert result.success and result.x == pytest.approx(-3)


@pytest.mark.parametrize("make", [linear_network, cp_factorisation])
def test_models_leave_zero_and_fit_their_targets(options, make):
    for seed in range(4):
        model = make(seed=seed)
        result = minimize(model.fun, model.x0, model.args, options=options)
        assert result.success and result.counts.escapes >= 1 and result.fun < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("make", [linear_network, cp_factorisation])
def test_models_fit_in_float32(options, make, float32):
    for seed in range(4):
        model = make(seed=seed)
        result = minimize(model.fun, model.x0, model.args, options=options)
        assert result.success and result.fun < 1e-9 and result.steps < 40


@pytest.mark.slow
@pytest.mark.compiled
def test_order_three_escapes_too(options):
    saddle = hidden_saddle(N, 1, 30, start=1)
    third = replace(options, order=3, secant_steps=0, shrink_start=False)
    assert_bottom(minimize(saddle.fun, saddle.x0, saddle.args, options=third), saddle.minimum)


@pytest.mark.slow
def test_the_model_of_order_three_is_exact_on_a_cubic():
    """Newton's method halves x on the way to 1, so it needs over log2(100) steps."""
    two, three = (
        minimize(
            lambda x: x**3 / 3 - x, 100.0, options=Options.paper(order=p, escape=False, sigma0=1e-9)
        )
        for p in (2, 3)
    )
    assert three.success and three.x == pytest.approx(1) and three.steps <= 6 < two.steps


@pytest.mark.slow
def test_a_cubic_term_is_found_in_a_null_space_far_larger_than_the_basis():
    def fun(x, u, stiffness):
        t = u @ x
        return t**3 / 3 + t**4 / 4 + stiffness @ x**2

    n, rng = 5000, np.random.default_rng(0)
    stiffness = np.where(np.arange(n) < 1000, rng.uniform(1, 10, n), 0)
    u = np.where(stiffness == 0, rng.normal(size=n), 0)
    args = u / np.linalg.norm(u), stiffness
    certificate = certify(fun, np.zeros(n), args)
    assert certificate.order == 2 and not certificate.exact
    assert certificate.direction @ args[0] == pytest.approx(-1, abs=1e-2)
    result = minimize(fun, np.zeros(n), args)
    assert_bottom(result, -1 / 12)
    assert result.counts.hessians == 0


@pytest.mark.slow
def test_without_secant_steps_a_saddle_is_still_passed_promptly():
    for size in (3, 2000):
        saddle, options = hidden_saddle(size, start=1), Options(secant_steps=0, shrink_start=False)
        result = minimize(saddle.fun, saddle.x0, saddle.args, options=options, max_steps=99)
        assert_bottom(result, saddle.minimum)


@pytest.mark.slow
def test_a_saddle_too_shallow_for_the_arithmetic_is_no_success():
    result = minimize(lambda x: 1e6 + x**3 / 3 + 1e5 * x**4 / 4, 0.0, options=Options())
    assert result.status == Status.PRECISION_LIMIT and result.certificate.order == 2
