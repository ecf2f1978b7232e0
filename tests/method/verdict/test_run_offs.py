"""A run-off is named however the solve ends, and a message gives no advice that is in force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import families
from problems.guards import centred, hierarchy

from ahom_jax import Options, Status, covariance, minimize

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize(
    "width",
    [0, pytest.param(30, marks=pytest.mark.slow), pytest.param(600, marks=pytest.mark.slow)],
)
def test_the_rounding_of_a_redundant_column_is_not_fitted(width):
    for seed in range(4):
        rng, rows = np.random.default_rng(seed), 60 + 2 * width
        inches, dummies = rng.normal(68, 4, rows), np.eye(3)[np.arange(rows) % 3]
        others = rng.normal(size=(rows, width))
        design = np.float32(np.c_[np.ones(rows), inches, 2.54 * inches, dummies, others])
        y = np.float32(inches / 2 + dummies @ [1, 2, 3] + 3 * rng.normal(size=rows))
        result = minimize(families.squares, np.zeros(6 + width), (design, y))
        least = np.linalg.lstsq(np.float64(design[:, [1, *range(3, 6 + width)]]), y)[1][0]
        assert result.success and "infinity" not in result.message and abs(result.x).max() < 100
        assert families.squares(result.x, design, y) == pytest.approx(least, rel=1e-4)
    assert np.isinf(covariance(families.squares, result.x, (design, y)).stderr[:6]).all()


def useless_inputs(p, inputs, y):
    scaled = inputs / jnp.exp(p[2:])
    kernel = jnp.exp(2 * p[0] - jnp.sum((scaled[:, None] - scaled) ** 2, -1) / 2)
    root = jnp.linalg.cholesky(kernel + jnp.exp(2 * p[1]) * jnp.eye(len(y)))
    return y @ jax.scipy.linalg.cho_solve((root, True), y) / 2 + jnp.log(jnp.diag(root)).sum()


def test_a_run_off_is_named_whichever_budget_ends_the_solve():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(40, 4))
    problem = useless_inputs, np.zeros(6), (inputs, np.sin(inputs[:, 0]) + rng.normal(0, 0.1, 40))
    whole = minimize(*problem)
    steps, gradients = int(whole.steps), int(whole.counts.gradients)
    for budget in {}, {"max_steps": steps}, {"max_gradients": gradients - 5}:
        result = minimize(*problem, **budget)
        assert result.x[3] > 10 and "x[3]" in result.message and "infinity" in result.message


def test_a_budget_that_ends_an_ordinary_fit_names_no_run_off():
    for budget in range(2, 40, 3):
        result = minimize(
            lambda x: jnp.sum(jnp.cosh(x / 500 - 2)), np.ones(2), max_gradients=budget
        )
        assert "infinity" not in result.message


def test_a_run_off_to_the_end_of_the_dtype_is_not_called_a_kink():
    message = minimize(lambda x: -jnp.log(x), 1.0).message
    assert "infinity" in message and "kink" not in message


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_collapsing_variance_ends_promptly_and_is_named(seed):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(1000), rng.integers(1, 8, 1000))
    y = rng.normal(0, 0.3, 1000)[group] + rng.normal(0, 0.7, len(group))
    x0 = {"a": np.zeros(1000), "mean": 0.0, "spread": 0.0, "noise": 0.0}
    result = minimize(centred, x0, (group, y), max_gradients=30_000)
    assert result.status not in (Status.MAX_STEPS, Status.CONVERGED)
    assert "x['spread']" in result.message and "collapsing variance" in result.message


@pytest.mark.slow
@pytest.mark.compiled
def test_a_variance_that_has_collapsed_is_never_a_success():
    """Once the effects equal their mean, f falls by 30 for each unit of the spread, for ever.
    Rounding decides where descent first stalls, so it takes many draws."""
    results = [minimize(centred, *hierarchy(seed, 30), max_gradients=6000) for seed in range(60)]
    collapsed = [result for result in results if result.x["spread"] < -8]
    assert len(collapsed) >= 50 and not any(result.success for result in collapsed)


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("family", [families.binomial_counts, families.poisson_counts])
def test_a_run_off_into_rounding_error_is_named(family):
    """About one in fifty ends where the likelihood has few digits left, or none."""
    for seed in [*range(300), 1260]:
        fun, x0, args, *_, runs_off = family(np.random.default_rng(seed))
        result = minimize(fun, x0, args)
        assert ("infinity" in result.message) == runs_off or not result.success, seed


@pytest.mark.parametrize("seed", range(3))
def test_a_run_off_is_named_among_many_variables(seed):
    """Each group has a rate of its own, and one has no event."""
    counts = np.random.default_rng(seed).integers(1, 9 * 10**seed, 600) * (np.arange(600) != 17)
    result = minimize(lambda w, y: jnp.sum(jnp.exp(w) - y * w), np.zeros(600), 1.0 * counts)
    assert "as x[17] run to infinity" in result.message


@pytest.mark.slow
def test_a_bound_on_the_other_side_hides_no_run_off():
    def frailty(p, t):
        return -jnp.sum(jnp.log(p[0]) + (p[1] + 1) * (jnp.log(p[1]) - jnp.log(p[1] + p[0] * t)))

    for seed in range(30):
        times = np.random.default_rng(seed).exponential(2, 60)
        message = minimize(frailty, np.ones(2), times, bounds=(1e-6, None)).message
        assert ("infinity" in message) == (times.std() < times.mean()), seed


def laplace(p, y):
    return jnp.sum(abs(y - p[0]) * jnp.exp(-p[1]) + p[1])


def with_a_step(x, _):
    return (x[0] - 50) ** 2 + (x[1] - 5) ** 2 + 1000 * (x[0] > 40)


@pytest.mark.parametrize("fun", [laplace, with_a_step])
def test_a_kink_or_a_jump_is_not_taken_for_a_run_off(fun):
    result = minimize(fun, np.zeros(2), np.random.default_rng(0).laplace(100, 20, 51))
    assert "infinity" not in result.message


def test_the_message_says_when_the_users_own_call_gives_another_value():
    def cancelling(x):
        return ((x + 1e6) - 1e6 - 0.3) ** 2 + 1e-3 + 0.01 * ((x + 1e6) - 1e6)

    result = minimize(cancelling, 0.0)
    assert abs(cancelling(result.x) / result.fun - 1) > 0.01 and "your own call" in result.message
    assert "your own call" not in minimize(lambda x: (x - 0.3) ** 2, 0.0).message


@pytest.mark.parametrize("kind", [jnp.bfloat16, jnp.float16, jnp.float32])
def test_the_message_says_when_x_is_rounded_to_half_precision(kind):
    def line(p, t):
        return jnp.sum((p[0] + p[1] * (t + 20) - 2.01 * t) ** 2)

    message = minimize(line, jnp.zeros(2, kind), np.linspace(0, 3, 40)).message
    assert (f"rounded to {np.dtype(kind)}" in message) == (kind != jnp.float32)


@pytest.mark.parametrize("arithmetic", ["auto", "given", "float64"])
def test_advice_at_a_kink_is_never_in_force_already(arithmetic):
    def lasso(w):
        return jnp.sum((w - jnp.array([0.2, 3.0])) ** 2) / 2 + jnp.sum(abs(w))

    message = minimize(lasso, np.ones(2), options=Options(arithmetic=arithmetic)).message
    assert "kink" in message and "tol" not in message
    assert ("float64" in message) == (arithmetic == "given")


@pytest.mark.slow
def test_a_valley_along_a_product_is_named(float32):
    result = minimize(lambda x: (x[0] * x[1] - 1) ** 2 + x[0] ** 2, np.array([1.0, 2]))
    assert "x[1] run to infinity" in result.message and result.steps < 1000


def test_separated_classes_are_named_where_the_terms_of_f_cancel(float32):
    def fun(p, x, y):
        return jnp.sum(jnp.logaddexp(0, p[0] + p[1] * x) - y * (p[0] + p[1] * x))

    draws = np.random.default_rng(0).normal(size=(10, 40))
    messages = [minimize(fun, np.zeros(2), (x, 1.0 * (x > 0.2))).message for x in draws]
    assert sum("infinity" in message for message in messages) >= 9
