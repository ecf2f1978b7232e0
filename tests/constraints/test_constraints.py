"""Constraints: the small cases, in other units too, and misuse."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from problems import programmes

from ahom_jax import Constraint, Options, Status, certify, covariance, minimize, scipy_method

slow = pytest.mark.slow
INF = np.inf


def planar(z, kind):
    """The objective and two rows of each small case. They share one compiled solver."""
    x, y = z
    cases = [
        (x * y, x + y, 0.0),
        (-(x**2) - y**2, x + y, 0.0),
        (x + y**2, x**2, 0.0),
        (x**2 + y**2, x, x),
        (-(x**4) + y**2, x**2, 0.0),
        (-jnp.exp(jnp.minimum(x, 80)) + y**2, x**2, 0.0),
        (x**2 + 3 * y**2, x + y, 2 * (x + y)),
        (y + x**2 + x**3 + x**4, y + x**2, 0.0),
        (y + x**2 - x**4 + x**6, y + x**2, 0.0),
        (x, x**2 + y**2, 0.0),
        (x * y, x, y),
        (-x - y, x - y, 0.0),
        (x * y + y**4, x, 0.0),
    ]
    return jnp.array(cases)[kind]


CASES = {
    # kind, start, lower and upper limits, bounds, and the solutions
    "a constrained maximum": (0, [1, 1], [2, -INF], [2, INF], (0, 4), [[0, 2], [2, 0]]),
    "a path into a saddle": (1, [2, 2], [-INF] * 2, [10, INF], (0, INF), [[0, 10], [10, 0]]),
    "an unbounded quartic": (4, [0.5, 1], [-INF] * 2, [1, INF], (-INF, INF), [[1, 0]]),
    "an unbounded exponential": (5, [0.5, 1], [-INF] * 2, [1, INF], (-INF, INF), [[1, 0]]),
    "an equation given twice": (6, [0, 0], [4, 8], [4, 8], (-INF, INF), [[3, 1]]),
    "a cubic saddle on a curve": (7, [0, 0], [0, -INF], [0, INF], (-INF, INF), [[-0.75, -0.5625]]),
    "a quartic maximum on a curve": (
        8,
        [0, 0],
        [0, -INF],
        [0, INF],
        (-INF, INF),
        [[(2 / 3) ** 0.5, -2 / 3], [-((2 / 3) ** 0.5), -2 / 3]],
    ),
    "the far side of a circle": (9, [1, 0], [1, -INF], [1, INF], (-INF, INF), [[-1, 0]]),
    "the centre of a circle": (9, [0, 0], [1, -INF], [1, INF], (-INF, INF), [[-1, 0]]),
}


def scaled(kind, start, lower, upper, bounds, *, units=(1, 1, 1), run=minimize, **settings):
    """With the first row, the first variable and f in these `units`."""
    rows, variables = np.array([units[0], 1.0]), np.array([units[1], 1.0])
    result = run(
        lambda x, kind, rows, variables, weight: weight * planar(x / variables, kind)[0],
        variables * start,
        (np.array(kind), rows, variables, float(units[2])),
        bounds=(variables * bounds[0], variables * bounds[1]),
        constraints=Constraint(
            lambda x, kind, rows, variables, _: rows * planar(x / variables, kind)[1:],
            rows * lower,
            rows * upper,
        ),
        **settings,
    )
    return result if run is certify else result._replace(x=np.asarray(result.x, float) / variables)


UNITS = [(1, 1, 1), (1e6, 1, 1), (1, 1e6, 1), (1, 1, 1e6), (1e-6, 1e-6, 1e-6)]


@pytest.fixture(params=[pytest.param(True, marks=slow), False], ids=["float64", "float32"])
def eps(request):
    with jax.enable_x64(request.param):
        yield float(np.finfo(np.float64 if request.param else np.float32).eps)


@pytest.mark.parametrize("name", CASES)
def test_small_cases_in_any_units(name, eps):
    *problem, solutions = CASES[name]
    for units in UNITS:
        result = scaled(*problem, units=units)
        assert result.success and result.certificate.order == 3, (units, result)
        assert np.abs(result.x - np.array(solutions)).max(axis=1).min() < 1e3 * eps, units
        assert result.violation <= 100 * eps * max(units[0], 1)
        assert np.all(np.isfinite(result.multipliers))
        assert ("dependent, so" in result.message) == ("twice" in name)


@slow
def test_no_multiplier_exists(eps):
    for units in UNITS:
        result = scaled(2, [1, 1], [-INF] * 2, [0, INF], (-INF, INF), units=units)
        assert abs(result.x[0]) < 10 * eps**0.5 and result.counts.gradients < 1000, units
        assert result.status in (Status.CONVERGED, Status.PRECISION_LIMIT)


def test_nothing_is_feasible(eps):
    for units in UNITS:
        result = scaled(3, [3, 1], [1, -INF], [INF, 0], (-INF, INF), units=units)
        assert result.status == Status.INFEASIBLE and result.counts.gradients < 500, units
        assert result.x[0] == pytest.approx(0.5, abs=10 * eps**0.5)
        assert "constraints[0]" in result.message and "constraints[1]" in result.message


@pytest.mark.parametrize("start", [1e3, 1e6, 1e9])
def test_a_far_start_excuses_no_violation(start, eps):
    result = scaled(3, [start, 1], [1, -INF], [INF, 0.5], (-INF, INF))
    assert result.status == Status.INFEASIBLE and 0.5 <= result.x[0] <= 1


def test_a_zero_start_excuses_no_violation_in_small_units(eps):
    result = scaled(3, [0, 0], [1, -INF], [INF, INF], (-INF, INF), units=(1, 1e-8, 1))
    assert result.success and result.x[0] == pytest.approx(1, abs=10 * eps)


@slow
@pytest.mark.compiled
def test_rows_that_disagree_are_excused_only_their_own_rounding(float32):
    """The sums of a plan between two bell curves, whose tails are far below that rounding."""

    def solve(totals, x0):
        sums = Constraint(lambda plan: jnp.r_[plan.sum(axis=1), plan.sum(axis=0)], totals, totals)
        return minimize(lambda plan: jnp.sum(plan**2), x0, constraints=sums)

    for seed in range(10):
        centres = np.random.default_rng(seed).normal(size=(2, 1))
        bells = np.exp(-((np.linspace(-5, 5, 7) - centres) ** 2))
        totals = (bells / bells.sum(axis=1, keepdims=True)).ravel()
        for x0 in np.zeros((7, 7)), np.diag([1e6, 0, 0, 0, 0, 0, 0]):
            result = solve(totals, x0)
            assert result.success and result.violation < 1e-6, seed
            assert solve(totals + 1e-3 * np.eye(14)[0], x0).status == Status.INFEASIBLE, seed


@slow
def test_a_dtype_too_coarse_to_meet_the_rows_gives_no_success(float32):
    """The nearest bfloat16 to 1 / 3 is off by 1 / 1536."""
    total = Constraint(lambda x: jnp.sum(x.astype(jnp.float32)), 1, 1)
    result = minimize(
        lambda x: jnp.sum(x.astype(jnp.float32) ** 2), jnp.ones(3, jnp.bfloat16), constraints=total
    )
    assert result.violation == pytest.approx(1 / 512) and result.certificate.order == 0
    assert result.status == Status.PRECISION_LIMIT and "too coarse" in result.message


@slow
@pytest.mark.parametrize(
    "family",
    ["degenerate", "infeasible", "unbounded", "transport", "entropy", "norm ball", "isotonic"],
)
@pytest.mark.compiled
def test_random_programmes_with_x64_off_in_any_units(family, float32):
    for seed, is_rescaled in itertools.product(range(15), (False, True)):
        result, is_right = programmes.attempt(family, seed, is_rescaled=is_rescaled)
        assert is_right, (seed, is_rescaled, result)
        assert result.success == (family not in ("infeasible", "unbounded")), (seed, is_rescaled)


@slow
@pytest.mark.compiled
def test_a_linear_fall_is_followed_until_it_is_unbounded():
    """Rounding decides about one in forty."""
    draws = itertools.product(range(20), (False, True))
    assert sum(programmes.attempt("unbounded", k, is_rescaled=r)[1] for k, r in draws) >= 37


@slow
@pytest.mark.compiled
def test_a_stiff_penalty_hides_no_slope(float32, never_widened):
    """These programmes have no minimum, and float32 cannot always follow them far enough to say."""
    for seed in range(20):
        assert not programmes.attempt("unbounded", seed, is_rescaled=False)[0].success, seed


def test_limits_that_hold_nothing(eps):
    """x y is least on both edges of x, y >= 0, though at their corner its Hessian is indefinite."""
    certificate = scaled(10, [0, 0], [0, 0], [INF] * 2, (-INF, INF), run=certify)
    assert certificate.order == 3 and not certificate.exact
    result = scaled(10, [0, 0], [0, 0], [INF] * 2, (-INF, INF))
    assert result.success and result.fun == 0
    assert np.any(result.x > 0) or not result.certificate.exact
    result = scaled(10, [0, 0], [0, -1], [1, 0], (-INF, INF))
    assert result.success and result.fun == pytest.approx(-1, abs=10 * eps)


def test_a_flat_minimum_that_no_penalty_makes_convex(eps):
    result = scaled(12, [1, 1], [0, -INF], [0, INF], (-INF, INF))
    assert result.success and abs(result.x).max() < 1e-3


def test_no_lower_bound(eps):
    assert scaled(11, [0, 0], [0, -INF], [0, INF], (-INF, INF)).status == Status.UNBOUNDED


def test_budgets(eps):
    problem = CASES["the centre of a circle"][:-1]
    for budget in 1, 2, 3, 5, 8:
        by_steps, by_gradients = (
            scaled(*problem, **{k: budget}) for k in ("max_steps", "max_gradients")
        )
        assert by_steps.steps <= budget and by_gradients.counts.gradients <= budget
        for result in by_steps, by_gradients:
            assert result.status in (Status.MAX_STEPS, Status.CONVERGED)
            assert result.fun == pytest.approx(result.x[0])
            assert result.violation == pytest.approx(abs(result.x @ result.x - 1), 4 * eps, 4 * eps)


@slow
def test_certify_speaks_of_the_constrained_problem():
    def judged(kind, x, level):
        return scaled(kind, x, [level, -INF], [level, INF], (-INF, INF), run=certify)

    minimum, maximum = judged(9, [-1, 0], 1), judged(9, [1, 0], 1)
    assert minimum.order == 3 and minimum.exact and minimum.min_eigenvalue == pytest.approx(1)
    assert maximum.order == 1 and maximum.min_eigenvalue == pytest.approx(-1)
    np.testing.assert_allclose(abs(maximum.direction), [0, 1], atol=1e-12)
    sloped = judged(9, [0, 1], 1)
    assert sloped.order == 0 and sloped.grad_norm == pytest.approx(1)
    np.testing.assert_allclose(sloped.direction, [-1, 0], atol=1e-12)
    assert judged(9, [-0.9, 0], 1).order == 0
    cubic = judged(7, [0, 0], 0)  # along the curve f is x^3 + x^4
    assert cubic.order == 2 and cubic.third_order == pytest.approx(6)
    np.testing.assert_allclose(cubic.direction, [-1, 0], atol=1e-12)
    assert judged(12, [0, 0], 0).order == 3


def squares(x, a):
    return x @ x


@pytest.mark.parametrize(
    "mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=pytest.mark.interpreted)]
)
@slow
def test_a_derivative(mode, float32):
    def solve(a):
        total = Constraint(lambda x, a: x[0] + x[1] - a[0], a[1], a[1])
        result = minimize(squares, jnp.zeros(2), a, constraints=total)
        return (found := jnp.stack([result.x[0], result.multipliers, result.fun])), found

    slopes, values = jax.jit(jax.vmap(mode(solve, has_aux=True)))(jnp.array([[1.0, 2], [0, -5]]))
    for a, slope, value in zip([3, -5], slopes, values, strict=True):
        np.testing.assert_allclose(value, [a / 2, -a, a * a / 2], rtol=1e-6)
        np.testing.assert_allclose(slope, np.outer([0.5, -1, a], [1, 1]), rtol=1e-6)


@slow
def test_a_simplex_has_exact_zeros(float32):
    """Projection on the simplex has a closed form."""

    def fun(w, target):
        return jnp.sum((w - target) ** 2)

    total = Constraint(lambda w, _: jnp.sum(w), 1, 1)
    for seed in range(20):
        target = np.float32(np.random.default_rng(seed).normal(size=6))
        result = minimize(fun, np.full(6, 1 / 6), target, bounds=(0, 1), constraints=total)
        levels = (np.cumsum(np.sort(target.astype(float))[::-1]) - 1) / np.arange(1, 7)
        expected = np.maximum(target - levels.max(), 0)
        assert result.success and np.array_equal(result.x == 0, expected == 0), seed
        np.testing.assert_allclose(result.x, expected, atol=2e-7)
        assert abs(np.sum(np.asarray(result.x, float)) - 1) < 2e-7
        assert certify(fun, result.x, target, bounds=(0, 1), constraints=total).order == 3


@slow
@pytest.mark.interpreted
def test_the_sums_of_a_transport_plan(float32):
    """They are dependent, and after rounding they do not even agree."""

    def solve(cost, supply, demand):
        sums = Constraint(
            lambda plan: (plan.sum(1), plan.sum(0)), (supply, demand), (supply, demand)
        )
        result = minimize(
            lambda plan: jnp.sum(cost * plan), np.zeros((3, 4)), bounds=(0, None), constraints=sums
        )
        return result.fun, result

    solve = jax.jit(jax.grad(solve, (0, 1), has_aux=True))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        cost, supply, demand = rng.random((3, 4)), rng.dirichlet([2] * 3), rng.dirichlet([2] * 4)
        (by_cost, by_supply), result = solve(cost, supply, demand)
        sums = np.r_[np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))]
        plan = scipy.optimize.linprog(cost.ravel(), A_eq=sums, b_eq=np.r_[supply, demand]).x
        assert result.success and "dependent" in result.message and not result.certificate.exact
        np.testing.assert_allclose(result.x.ravel(), plan, atol=1e-6)
        np.testing.assert_allclose(by_cost.ravel(), plan, atol=1e-6)
        assert np.all(np.isfinite(np.concatenate(result.multipliers))) and np.all(
            np.isnan(by_supply)
        )


def garch(p, returns):
    def step(variance, r):
        return p[0] + p[1] * r**2 + p[2] * variance, jnp.log(variance) + r**2 / variance

    return jnp.sum(jax.lax.scan(step, jnp.var(returns), returns)[1]) / 2


@slow
def test_a_stationary_garch_model_and_its_errors():
    rng, variance, returns = np.random.default_rng(1), 1.0, []
    for _ in range(600):
        returns.append(variance**0.5 * rng.normal())
        variance = 0.05 + 0.3 * returns[-1] ** 2 + 0.76 * variance
    returns, x0 = np.array(returns), np.array([0.1, 0.1, 0.8])
    settings = dict(bounds=(1e-8, None), constraints=Constraint(lambda p, _: p[1] + p[2], upper=1))
    result = minimize(garch, x0, returns, **settings)
    theirs = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(garch)),
        x0,
        (returns,),
        "SLSQP",
        jac=True,
        bounds=[(1e-8, None)] * 3,
        constraints={"type": "ineq", "fun": lambda p: 1 - p[1] - p[2]},
        tol=1e-13,
    )
    assert result.success and result.multipliers > 0 and result.fun <= theirs.fun + 1e-9
    np.testing.assert_allclose(result.x, theirs.x, rtol=1e-4)

    along = np.array([[1.0, 0], [0, 1], [0, -1]])
    hessian = along.T @ jax.hessian(garch)(result.x, returns) @ along
    spread = covariance(garch, result.x, returns, **settings)
    np.testing.assert_allclose(spread.matrix, along @ np.linalg.inv(hessian) @ along.T, rtol=1e-8)
    assert np.all(np.isnan(covariance(garch, result.x + 0.1, returns, **settings).stderr))


@slow
def test_pytrees_history_progress_and_a_nan_in_a_constraint(capsys):
    def fun(p):
        return (p["a"] + 5) ** 2 + jnp.sum(p["b"] ** 2), p["a"]

    constraints = [
        Constraint(lambda p: jnp.log(p["a"]), lower=-3),
        Constraint(lambda p: {"b": p["b"], "sum": p["b"].sum()}, {"b": [1, None], "sum": 3}),
    ]
    x0, settings = {"a": 1.0, "b": np.zeros(2)}, dict(has_aux=True, history=True, progress=True)
    result = minimize(fun, x0, constraints=constraints, max_steps=100, **settings)
    assert result.success and result.aux == pytest.approx(np.exp(-3), rel=1e-14)
    assert result.multipliers[0] == pytest.approx(-2 * (np.exp(-3) + 5) * np.exp(-3), rel=1e-12)
    assert result.multipliers[1]["sum"] == pytest.approx(-3) and not any(result.multipliers[1]["b"])
    assert result.history.fun[0] == 36 and result.history.fun[result.steps] == result.fun
    assert f"f={result.fun:.8g}" in capsys.readouterr().err
    result = minimize(fun, x0 | {"a": -1.0}, constraints=constraints, max_steps=100, **settings)
    assert result.status == Status.NONFINITE and "constraint" in result.message


@slow
def test_far_more_rows_than_variables():
    """A minimax line is a linear programme."""
    t = np.linspace(-1, 1, 2000)
    y, design = np.exp(t), np.c_[np.ones(2000), t]

    def sides(p):
        return jnp.stack([p[2] - (design @ p[:2] - y), p[2] + (design @ p[:2] - y)])

    result = minimize(lambda p: p[2], np.zeros(3), constraints=Constraint(sides, lower=0))
    matrix = -np.c_[np.r_[-design, design], np.ones(4000)]
    expected = scipy.optimize.linprog([0, 0, 1], matrix, np.r_[y, -y], bounds=(None, None))
    assert result.success and result.fun == pytest.approx(expected.fun, rel=1e-6)


@slow
@pytest.mark.parametrize("curvature", ["auto", "matrix_free"])
def test_above_the_dense_limit_no_dense_jacobian_is_stored(curvature):
    """Each of 30 blocks lies on a unit sphere, and starts at the maximum of f there."""
    targets = np.random.default_rng(0).normal(size=(30, 40))
    lengths = np.linalg.norm(targets, axis=1)

    def solve(targets):
        spheres = Constraint(lambda x: jnp.sum(x**2, axis=1), 1, 1)
        result = minimize(
            lambda x: -jnp.sum(x * targets),
            -targets / lengths[:, None],
            constraints=spheres,
            options=Options(curvature=curvature),
        )
        return result.x[0, 0], result

    lowered = jax.jit(jax.grad(solve, has_aux=True)).lower(targets)
    assert not any(shape in lowered.as_text() for shape in ("30x1200", "1200x30", "1200x1200"))
    slopes, result = lowered.compile()(targets)
    assert result.success and result.violation < 1e-14
    assert result.certificate.exact == (curvature == "auto")
    np.testing.assert_allclose(result.x, unit := targets / lengths[:, None], atol=1e-10)
    np.testing.assert_allclose(result.multipliers, lengths / 2, rtol=1e-10)
    np.testing.assert_allclose(
        slopes[0], (np.eye(40)[0] - unit[0, 0] * unit[0]) / lengths[0], atol=1e-8
    )


@slow
def test_scipys_kinds_of_constraint():
    def fun(x, shift):
        return x[0] * x[3] * jnp.sum(x[:3]) + x[2] + shift

    constraints = [
        {"type": "ineq", "fun": lambda x, least: jnp.prod(x) - least, "args": (25,)},
        scipy.optimize.NonlinearConstraint(lambda x: x @ x, 40, 40),
        scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[1, 1, 0, 0]]), ub=9),
        scipy.optimize.LinearConstraint(np.eye(4)[2:], 0, [9, 9]),
    ]
    seen = []
    result = scipy.optimize.minimize(
        fun,
        [1, 5, 5, 1],
        (1.0,),
        scipy_method,
        bounds=[(1, 5)] * 4,
        constraints=constraints,
        callback=seen.append,
    )
    assert result.success and result.maxcv < 1e-13 and len(seen) > 1
    assert result.fun == pytest.approx(1 + 17.0140173, abs=1e-6)  # Hock and Schittkowski's 71
    assert result.multipliers[0] == pytest.approx([-0.55229366], abs=1e-7)


def test_misuse():
    def solve(constraints):
        return minimize(lambda x: x @ x, np.ones(2), constraints=constraints, options=Options())

    with pytest.raises(ValueError, match=r"constraints\[1\] leave no room"):
        solve([Constraint(jnp.sum), Constraint(jnp.sum, 2, 1)])
    with pytest.raises(ValueError, match=r"broadcasts to the shape \(2,\)"):
        solve(Constraint(jnp.sin, upper=np.ones(3)))
    with pytest.raises(ValueError, match="pytree prefix"):
        solve(Constraint(lambda x: {"a": x}, upper={"b": 1}))
    with pytest.raises(TypeError, match="scipy_method"):
        solve({"type": "eq", "fun": jnp.sum})
    with pytest.raises(TypeError, match="return a - b"):
        solve(Constraint(lambda x: x[0] <= x[1]))
    with pytest.raises(TypeError, match="returned None"):
        solve(Constraint(lambda x: None, 0, 0))
    assert solve([]).multipliers == []


N, ROWS = 6, 5


def planted(seed):
    """A problem whose solution and multipliers were chosen first. Its Lagrangian is convex, so that
    solution is the only one. Row 0 is an equation, 1 and 2 press on limits, and x[0] on a bound."""
    rng = np.random.default_rng(seed)
    x, slopes, roots = (
        rng.normal(size=N),
        rng.normal(size=(ROWS, N)),
        rng.normal(size=(ROWS + 1, N, N)),
    )
    multipliers = np.array([rng.normal(), rng.uniform(0.5, 2), -rng.uniform(0.5, 2), 0, 0])
    curvatures = roots.transpose(0, 2, 1) @ roots / N * np.array([0, 1, -1, 1, 1, 1])[:, None, None]
    gradient = rng.uniform(0.5, 2) * np.eye(N)[0] - multipliers @ slopes
    limits = np.array([[0, -INF, 0, -INF, -INF], [0, 0, INF, 1, 2]])
    return x, multipliers, (x, np.r_[slopes, gradient[None]], curvatures, limits)


def quadratics(x, centre, slopes, curvatures):
    return slopes @ (x - centre) + (curvatures @ (x - centre)) @ (x - centre) / 2


@slow
@pytest.mark.interpreted
def test_planted_solutions_are_recovered_with_their_derivatives():
    def solve(t, x0, data, moves):
        centre, slopes, curvatures, limits = jax.tree.map(lambda a, b: a + t * b, data, moves)
        result = minimize(
            lambda x: quadratics(x, centre, slopes, curvatures)[-1],
            x0,
            bounds=(jnp.where(np.arange(N) == 0, data[0] + t, -INF), None),
            constraints=Constraint(
                lambda x: quadratics(x, centre, slopes, curvatures)[:-1], *limits
            ),
        )
        return (found := jnp.concatenate([result.x, result.multipliers, result.fun[None]])), found

    solve = jax.jit(jax.jacfwd(solve, has_aux=True))
    for seed in range(40):
        (x, multipliers, data), rng = planted(seed), np.random.default_rng([seed, 1])
        moves = (
            *(rng.normal(size=a.shape) for a in data[:3]),
            np.tile(rng.normal(size=ROWS), (2, 1)),
        )
        x0 = x + 5 * rng.normal(size=N)
        slopes, found = solve(0.0, x0, data, moves)
        np.testing.assert_allclose(found, np.r_[x, multipliers, 0], atol=1e-10)
        differences = (solve(1e-6, x0, data, moves)[1] - solve(-1e-6, x0, data, moves)[1]) / 2e-6
        np.testing.assert_allclose(slopes, differences, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_a_saddle_is_left_although_its_exact_merit_function_has_no_bottom():
    """Hock and Schittkowski's problem 47. Their solution, all ones, is a saddle at which f is 0."""

    def fun(x):
        return jnp.sum(jnp.stack([(x[k] - x[k + 1]) ** p for k, p in enumerate([2, 3, 4, 4])]))

    def rows(x):
        return jnp.stack(
            [x[0] + x[1] ** 2 + x[2] ** 3 - 3, x[1] - x[2] ** 2 + x[3] - 1, x[0] * x[4] - 1]
        )

    for x0 in np.ones(5), np.array([2, 2**0.5, -1, 2 - 2**0.5, 0.5]):
        result = minimize(fun, x0, constraints=Constraint(rows, 0, 0))
        assert result.success and fun(result.x) < -0.02 and abs(rows(result.x)).max() < 1e-14
