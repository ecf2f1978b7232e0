"""Points on rows that hold nothing, and the referee that judges constrained successes."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import programmes
from referee_of_rows import Posed, refutation

from ahom_jax import Constraint, certify, minimize

INF = np.inf
CURVATURE = np.array([[0.0, 2, 1, 1], [2, 4, 1, 1], [1, 1, 4, 2], [1, 1, 2, -2]])


def on_an_orthant(v):
    return v @ CURVATURE @ v / 2 + jnp.sum(v**4)


def on_a_wedge(v):
    return -((v[0] - v[1]) ** 2) + v[0] - 2 * v[1] + jnp.sum(v**4)


def wedge(v):
    return jnp.stack([v[0] - 2 * v[1], v[0] - v[1]])


def itself(v):
    return v


def test_a_saddle_on_an_edge_of_an_orthant(float32):
    rows = Constraint(itself, lower=0)
    certificate = certify(on_an_orthant, np.zeros(4), constraints=rows)
    assert certificate.order == 1 and certificate.min_eigenvalue == pytest.approx(-2)
    np.testing.assert_allclose(certificate.direction, [0, 0, 0, 1], atol=1e-6)
    result = minimize(on_an_orthant, np.zeros(4), constraints=rows)
    assert result.success and result.fun <= -0.25 + 1e-7


def test_a_saddle_on_the_edge_that_a_pressing_row_leaves(float32):
    """Along t (2, 1), f is 17 t^4 - t^2."""
    rows = Constraint(wedge, lower=0)
    certificate = certify(on_a_wedge, np.zeros(2), constraints=rows)
    assert certificate.order == 1 and certificate.min_eigenvalue == pytest.approx(-2 / 5)
    result = minimize(on_a_wedge, np.zeros(2), constraints=rows)
    assert result.success and result.fun == pytest.approx(-1 / 68)


@pytest.mark.slow
def test_the_search_of_the_faces_agrees_with_dense_sampling():
    rng, orders = np.random.default_rng(0), []
    for _ in range(40):
        curvature, rows = rng.normal(size=(3, 3)), np.eye(3) + 0.4 * rng.normal(size=(3, 3))
        curvature = curvature + curvature.T + 1.5
        moves = np.linalg.solve(rows, rng.dirichlet([0.2] * 3, 20_000).T).T
        lowest = np.min(np.sum(moves @ curvature * moves, axis=1) / np.sum(moves**2, axis=1))
        certificate = certify(
            lambda x, h, _: x @ h @ x / 2,
            np.zeros(3),
            (curvature, rows),
            constraints=Constraint(lambda x, _, rows: rows @ x, lower=0),
        )
        orders.append(int(certificate.order))
        assert orders[-1] == (1 if lowest < 0 else 3)
        assert certificate.min_eigenvalue > lowest - 0.01 or certificate.exact
    assert set(orders) == {1, 3}


def test_a_cubic_term_that_leads_down_only_into_the_cone():
    rows = Constraint(itself, lower=0)

    def order(weights):
        return certify(lambda v: weights @ v**3, np.zeros(2), constraints=rows).order

    assert (order(np.array([5.0, -1])), order(np.array([5.0, 1]))) == (2, 3)


def test_a_cubic_term_that_leads_down_only_between_the_edges():
    """x^3 + y^3 - c x y^2 is negative somewhere in the orthant just if c^3 > 27 / 4."""

    def order(c):
        def fun(v):
            return jnp.sum(v**3) - c * v[0] * v[1] ** 2

        return certify(fun, np.zeros(2), constraints=Constraint(itself, lower=0)).order

    assert (order(2.5), order(1.8)) == (2, 3)


@pytest.mark.slow
@pytest.mark.compiled
def test_no_flat_cone_in_any_units_has_a_false_success(float32):
    """Steps stop short of such a corner, at a dimple in the data's rounding or in vast units."""
    for seed in [1016, 1017, 1312, 1318, 1360, 1382, 1526]:
        for is_rescaled in False, True:
            assert programmes.attempt("flat cone", seed, is_rescaled=is_rescaled)[1], seed


def test_the_referee_refutes_each_kind_of_false_success():
    def why(fun, rows, lower, x, multipliers, bounds=(-INF, INF), upper=INF):
        x, lower = np.array(x, float), np.array(lower, float)
        posed = Posed(fun, rows, (), lower, np.full_like(lower, upper), bounds)
        return refutation(posed, x, np.array(multipliers, float), claimed=float(fun(x)))

    assert "falls" in why(on_a_wedge, wedge, [0, 0], [0, 0], [-1, 0])
    assert why(on_a_wedge, wedge, [0, 0], np.array([2, 1]) / 34**0.5, [-1, 0]) is None
    assert "violated" in why(lambda v: v[0], lambda v: v[:1] * v[1], [1], [0, 6e23], [0])
    entropy, total = lambda p: jnp.sum(p * jnp.log(p)), lambda p: p[:1] + p[1]
    assert "pulled" in why(entropy, total, [1], [1, 1e-20], [-1], bounds=(1e-20, INF), upper=1)


@pytest.mark.slow
@pytest.mark.parametrize("family", programmes.FAMILIES)
def test_no_family_has_a_false_answer_with_x64_off(family, float32):
    for seed in range(6):
        drawn = programmes.Drawn.of(family, 100 + seed, is_rescaled=seed % 2)
        result = drawn.solve()
        assert drawn.fault(result) is None, (seed, result)
        # float32 cannot always hold the slack at which that family has its minimum.
        assert drawn.claims_an_answer(result) or family == "NaN beyond a row", (seed, result)
