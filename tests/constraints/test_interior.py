"""Interior steps: their linear algebra against NumPy, and the problems that they are for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from pieces import vector
from problems import control, programmes

from ahom_jax import Constraint, Options, Status, certify, minimize
from ahom_jax.constraints.interior.barrier import longest_share
from ahom_jax.constraints.interior.filter import Filter
from ahom_jax.curvature.dense import Dense

slow = pytest.mark.slow


@pytest.mark.parametrize("lowest", [-0.1, 0.1])
def test_the_condensed_matrix_is_definite_just_if_the_hessian_is_along_the_rows(lowest):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    hessian, rows, b = axes * [-3, -2, lowest, 1, 2] @ axes.T, axes.T[[0, 1, 1]], rng.normal(size=5)
    factor, unit = Dense(5, 2e-16).condensed(
        hessian, diagonal=np.zeros(5), rows=rows, weights=np.full(3, 1e8)
    )
    assert factor.is_definite == (lowest > 0)
    if lowest > 0:
        along = axes[:, 2:] / [lowest, 1, 2] @ axes[:, 2:].T @ b
        np.testing.assert_allclose(
            unit * factor.solve(vector(unit * b)).blocks[0], along, atol=1e-5
        )


def test_a_step_leaves_a_share_of_every_gap():
    gaps, changes = np.array([1.0, 4, 2]), np.array([3.0, -8, -1])
    assert longest_share(gaps, changes, most_closed=0.99) == pytest.approx(0.495)
    assert longest_share(gaps, changes / 10, most_closed=0.99) == 1


def test_the_filter_admits_what_no_pair_dominates():
    pairs = Filter.empty(float).with_pair(*jnp.array([1.0, 3])).with_pair(*jnp.array([2.0, 1]))
    trials = [(0, 9), (1.5, 2), (9, 0.5), (1.5, 4), (3, 2)]
    assert [bool(pairs.admits(*trial)) for trial in trials] == [True] * 3 + [False] * 2


ENTHALPIES = np.array([0, 0, -242, -110.5, -393.5, -75, 39, 218, 249, -84])
ENTROPIES = np.array([131, 205, 189, 198, 214, 186, 184, 115, 161, 229])
ATOMS = np.array(
    [
        [0, 0, 0, 1, 1, 1, 0, 0, 0, 2],
        [2, 0, 2, 0, 0, 4, 1, 1, 0, 6],
        [0, 2, 1, 1, 2, 0, 1, 0, 1, 0.0],
    ]
)


@pytest.mark.parametrize(
    ("kelvin", "amounts", "floor", "x0"),
    [
        (2000, (1, 4, 3), 1e-20, 1.5 * np.eye(10)[1] + np.eye(10)[5]),
        (900, (1e-4, 4, 1), 1e-20, np.full(10, 0.5)),
        (700, (1, 4, 1e-5), 0.0, np.full(10, 0.5)),
    ],
)
def test_every_species_of_an_equilibrium_obeys_the_law_of_mass_action(
    kelvin, amounts, floor, x0, float32
):
    """H2, O2, H2O, CO, CO2, CH4, OH, H, O and C2H6. The problem is convex, so this is a proof."""
    energies, amounts = (
        (1000 * ENTHALPIES - kelvin * ENTROPIES) / (8.314 * kelvin),
        np.array(amounts),
    )
    result = minimize(
        lambda n: jnp.sum(n * (energies + jnp.log(n / n.sum()))),
        x0,
        bounds=(floor, None),
        constraints=Constraint(lambda n: ATOMS @ n, amounts, amounts),
    )
    n = np.asarray(result.x, float)
    expected = n.sum() * np.exp(-energies - np.asarray(result.multipliers, float) @ ATOMS)
    assert result.success
    np.testing.assert_allclose(ATOMS @ n, amounts, rtol=1e-6)
    np.testing.assert_allclose(n, np.maximum(expected, floor), rtol=1e-3, atol=1e-36)


def test_a_variable_that_is_pulled_off_its_floor_has_no_certificate():
    def entropy(p):
        return jnp.sum(p * jnp.log(p))

    settings = dict(bounds=(1e-30, None), constraints=Constraint(jnp.sum, 1, 1))
    assert certify(entropy, np.array([0.5, 0.5, 1e-30]), **settings).order == 0
    assert certify(entropy, np.full(3, 1 / 3), **settings).order == 3


def test_an_infimum_at_infinity_gives_a_feasible_point_and_is_named(float32):
    rows = Constraint(jnp.prod, lower=1)
    result = minimize(lambda v: v[0], np.ones(2), bounds=(0, None), constraints=rows)
    assert np.prod(result.x) > 1 - 1e-6 and result.fun < 1e-6
    assert "x[1] run to infinity" in result.message


@slow
def test_a_slow_fall_along_a_row_is_no_success(float32):
    rows = Constraint(lambda v: v[1] - v[0], 1, 1)
    result = minimize(lambda v: -jnp.sum(jnp.log(v)), np.ones(2), constraints=rows)
    assert not result.success and "infinity" in result.message


def test_a_free_fall_along_rows_that_disagree_is_infeasible(float32):
    rows = [Constraint(jnp.sum, lower=1), Constraint(jnp.sum, upper=0)]
    assert minimize(lambda v: -v[0], np.zeros(2), constraints=rows).status == Status.INFEASIBLE


@slow
def test_a_restoration_that_drifts_along_rows_that_disagree_has_not_met_them(float32):
    """Rounding decides which draws drift far enough: about one in a hundred."""
    options = Options(arithmetic="given", compile="always")
    draws = (programmes.Drawn.of("free fall", seed, is_rescaled=seed % 2) for seed in range(600))
    statuses = [Status(int(drawn.solve(options=options).status)) for drawn in draws]
    assert not {Status.UNBOUNDED, Status.CONVERGED} & set(statuses)
    assert statuses.count(Status.INFEASIBLE) >= 0.99 * len(statuses)


@slow
@pytest.mark.parametrize("radius", [0.0, 0.1])
def test_circles_that_coincide_are_parted(radius, float32):
    """Seven equal ones can have a radius of 0.174, and four fill a square with radii of 1 / 4."""
    i, j = np.triu_indices(7, 1)

    def clearances(circles):
        centres, r = circles[:, :2], circles[:, 2:]
        apart = jnp.sum((centres[i] - centres[j]) ** 2, axis=1) - (r[i] + r[j])[:, 0] ** 2
        return apart, centres - r, 1 - centres - r, r

    x0 = np.tile([0, 0, radius], (7, 1))
    result = minimize(lambda c: -c[:, 2].sum(), x0, constraints=Constraint(clearances, lower=0))
    assert result.success and result.violation < 1e-6 and -result.fun > 7 * 0.174


@pytest.mark.parametrize(("weight", "start"), [(1e-3, 0.0), (1e-4, 0.0), (1e-3, 1.0)])
def test_a_function_that_is_nan_beyond_a_row(weight, start, float32):
    def fun(x):
        return -jnp.array([1.0, 2, 2]) @ x - weight * jnp.sqrt(1 - x @ x)

    result = minimize(fun, np.full(3, start), constraints=Constraint(lambda x: x @ x, upper=1))
    assert result.success or weight < 1e-3  # float32 cannot hold that one's slack of 1e-9
    assert result.fun == pytest.approx(-np.hypot(3, weight), abs=1e-6) == fun(result.x)


def test_restoration_goes_on_from_a_start_far_longer_in_one_variable(float32):
    def fun(x):
        return -jnp.array([1.0, 2, 2]) @ x - 4 * jnp.sqrt(1 - x @ x)

    rows = Constraint(lambda x: x @ x, upper=1)
    for x0 in np.random.default_rng(0).normal(size=(10, 3)) * [30, 1, 1]:
        result = minimize(fun, x0, constraints=rows)
        assert result.success and result.fun == pytest.approx(-5), x0


@slow
@pytest.mark.parametrize("name", control.PROBLEMS)
def test_a_control_problem_ends_exactly_on_its_bounds_in_few_hessians(name):
    problem = control.PROBLEMS[name](20)
    (lower, upper), rows = problem.bounds, Constraint(problem.rows, 0, 0)
    result = minimize(problem.fun, problem.x0, bounds=problem.bounds, constraints=rows)
    theirs = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(problem.fun)),
        np.asarray(result.x) + 1e-3,
        method="SLSQP",
        jac=True,
        bounds=scipy.optimize.Bounds(lower, upper),
        constraints={
            "type": "eq",
            "fun": jax.jit(problem.rows),
            "jac": jax.jit(jax.jacfwd(problem.rows)),
        },
        tol=1e-10,
    )
    assert result.success and result.violation < 1e-12 and result.counts.hessians < 40
    assert result.fun == pytest.approx(theirs.fun, rel=1e-6)
    assert np.any(((result.x == lower) | (result.x == upper)) & (lower < upper))


@slow
@pytest.mark.parametrize("size", [3, 600])
def test_bounds_and_rows_are_traced_under_strict_promotion(size, float32):
    def solve(x0):
        rows = Constraint(jnp.sum, lower=1)
        return minimize(lambda x: x @ x, x0, bounds=(0, 2), constraints=rows, history=True).x

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(solve, jnp.ones(size)).shape == (size,)


def test_a_corner_that_is_held_against_concavity_gets_a_rival():
    """Hock and Schittkowski's 16th. Interior steps end in the corner (-1/2, sqrt(1/2)), at 23.1."""
    box = np.array([-0.5, -np.inf]), np.array([0.5, 1])
    rows = Constraint(lambda v: v + v[::-1] ** 2, lower=0)
    result = minimize(rosenbrock, np.array([-2.0, 1]), bounds=box, constraints=rows)
    assert result.success and result.fun == pytest.approx(0.25)


def rosenbrock(v):
    return 100 * (v[1] - v[0] ** 2) ** 2 + (1 - v[0]) ** 2


def test_a_row_that_is_flat_at_a_zero_start_loosens_no_tolerance(float32):
    for centre in 5.5, 8.0:
        far_off = Constraint(lambda v, c=centre: jnp.exp(-jnp.sum((v - c) ** 2)), upper=0.5)
        result = minimize(rosenbrock, np.zeros(2), constraints=far_off)
        assert result.success and result.x == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("huge", [1e12, 1e17, 1e20, 1e30])
def test_a_huge_limit_acts_as_none(huge, float32):
    matrix, limits = np.array([[1.0, 0], [0, 2], [3, 2]]), np.array([4.0, 12, 18])
    rows = Constraint(lambda v: matrix @ v, -huge, limits)
    result = minimize(
        lambda v: -3 * v[0] - 5 * v[1], np.zeros(2), bounds=(0, None), constraints=rows
    )
    assert result.success and result.x == pytest.approx([2, 6])


def test_a_far_start_excuses_no_violation(float32):
    rows = [Constraint(jnp.sum, upper=1), Constraint(jnp.sum, lower=1.5)]
    result = minimize(lambda v: jnp.sum((v - 2) ** 2), np.full(2, 1e18), constraints=rows)
    assert result.status == Status.INFEASIBLE


def test_a_distant_limit_is_reached_and_not_called_unbounded(float32):
    rows = Constraint(lambda v: v[0] + 2 * v[1], upper=5e12)
    result = minimize(lambda v: -v.sum(), np.zeros(2), bounds=(0, None), constraints=rows)
    assert result.success and result.fun == pytest.approx(-5e12)
    result = minimize(lambda v: -v.sum(), np.ones(2), bounds=(0, 1e14))
    assert result.success and result.fun == pytest.approx(-2e14)


def test_a_start_on_a_pole_of_f_or_of_a_row(float32):
    on_the_circle = Constraint(lambda v: v @ v, 1, 1)
    result = minimize(lambda v: 1 + v[1] ** 2 / (v @ v), np.zeros(2), constraints=on_the_circle)
    assert result.success and abs(result.x) == pytest.approx([1, 0], abs=1e-6)
    rows = Constraint(lambda v: jnp.log(v).sum(), lower=0)
    result = minimize(jnp.sum, np.zeros(2), bounds=(0, None), constraints=rows)
    assert result.success and result.x == pytest.approx([1, 1])


def test_a_large_constant_hides_no_pull_off_a_bound(float32):
    settings = dict(bounds=(0, None), constraints=Constraint(jnp.sum, upper=1))
    assert certify(lambda v: 1e9 + v[0] - 1e-3 * v[1], np.zeros(2), **settings).order == 0


def test_a_portfolio_of_least_variance_with_a_singular_covariance(float32):
    """Five factors leave weights with no variance, and bounds that press only by rounding."""
    for rng in map(np.random.default_rng, (1, 3, 5)):
        loadings, means = 0.01 * rng.normal(size=(30, 5)), 1e-3 * rng.normal(size=30)
        rows = [Constraint(lambda w, *_: w.sum(), 1, 1), Constraint(lambda w, _, m: m @ w, 1e-3)]
        args = loadings @ loadings.T, means
        result = minimize(
            lambda w, s, _: w @ s @ w, np.zeros(30), args, bounds=(0, 1), constraints=rows
        )
        assert result.success and np.sum((np.asarray(result.x, float) @ loadings) ** 2) < 1e-10
