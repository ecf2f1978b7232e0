"""`Options.paper()` against a transcription, the paper's invariants, and its toy functions."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

from ahom_jax import Options, Status, minimize
from ahom_jax.core import draws
from ahom_jax.problems import cubic_quartic, hidden_saddle, monkey_saddle

PAPER, ARC = Options.paper(), Options.paper(escape=False)


def solve_polynomial(x0, terms, options=PAPER, budget=600):
    return minimize(oracles.polynomial, x0, terms, options=options, history=True, max_steps=budget)


def degenerate(rng, n=3):
    """A polynomial with a degenerate saddle at 0, and a start near it."""
    basis = oracles.rotation(rng, n)
    hessian = (basis * np.arange(n)) @ basis.T
    tensor = 2 * np.einsum("i,j,k->ijk", *[basis[:, 0]] * 3)
    return 0.3 * basis @ rng.uniform(0.5, 1, n), (np.zeros(n), hessian, tensor, 1.0)


@pytest.mark.parametrize(("kappa0", "budget"), [(1e-6, 15), (5e-3, 600)])
def test_iterates_match_a_numpy_transcription(kappa0, budget):
    """From the published kappa0, x nears the saddle until the comparison is rounding error."""

    def draw(step, subspace):
        """The paper asks for a Gaussian in the subspace. `test_kernels` checks that it is one."""
        seed = draws.fold(draws.fold(np.uint32(0), step), 1)
        return subspace @ np.asarray(draws.normal(seed, (3,), float))[: subspace.shape[1]]

    escapes = 0
    for seed in range(4):
        x0, terms = degenerate(np.random.default_rng(seed))
        result = solve_polynomial(x0, terms, Options.paper(kappa0=kappa0), budget)
        x, expected = oracles.paper_ahom(
            lambda x, terms=terms: oracles.polynomial(x, *terms),
            lambda x, terms=terms: oracles.polynomial_derivatives(x, *terms),
            x0,
            draw,
            kappa0,
            budget,
        )
        history, steps = result.history, len(expected)
        assert result.steps == steps and result.success == (steps < budget)
        ours = np.stack([history.fun, history.sigma, history.kappa], axis=1)[1 : steps + 1]
        np.testing.assert_allclose(ours, expected, rtol=1e-6, atol=1e-12)
        np.testing.assert_allclose(result.x, x, atol=1e-8)
        escapes += result.counts.escapes
    assert (escapes > 0) == (budget == 600)


def test_f_falls_and_kappa_stays_below_its_bound():
    for seed in range(8):
        x0, (g, hessian, tensor, _) = degenerate(np.random.default_rng(seed))
        lipschitz = 10.0 ** (seed % 4 - 2)
        result = solve_polynomial(x0, (g, hessian, tensor, lipschitz))
        fun, kappa = (a[: result.steps + 1] for a in (result.history.fun, result.history.kappa))
        assert np.all(np.diff(fun) <= 1e-14 * np.abs(fun[1:]) + 1e-30)
        assert np.all(np.diff(kappa) >= 0)
        assert 1e-6 < kappa[-1] <= 1.1 * lipschitz / (2 - 1e-9)


@pytest.mark.slow
def test_iterations_that_stand_still_recompute_no_derivative():
    _, terms = degenerate(np.random.default_rng(0))
    result = solve_polynomial(np.zeros(3), terms)
    points = len(np.unique(result.history.fun[: result.steps + 1]))
    assert result.steps > 100 and result.counts.hessians <= points + result.counts.escapes < 30


@pytest.mark.slow
def test_a_saddle_that_a_large_kappa_hides_is_not_certified():
    saddle = hidden_saddle(3, a=1, b=1, start=1)
    blind = minimize(saddle.fun, saddle.x0, saddle.args, options=Options.paper(kappa0=1e3))
    assert blind.fun > 0 and blind.certificate.order == 2 and "saddle" in blind.message
    assert minimize(saddle.fun, saddle.x0, saddle.args, options=Options(kappa0=1e3)).fun < -0.083


@pytest.mark.slow
def test_default_does_at_least_as_well_as_the_paper_at_saddles():
    for seed in range(8):
        _, (g, hessian, tensor, _) = degenerate(np.random.default_rng(seed))
        # A little curvature makes the point a shallow minimum, which the paper also leaves.
        terms = g, hessian + seed % 2 * 1e-5 * np.eye(3), tensor, 10.0 ** (seed // 2 - 2)
        paper = solve_polynomial(np.zeros(3), terms)
        first = minimize(oracles.polynomial, np.zeros(3), terms, max_steps=1)
        assert first.counts.escapes == 1
        if paper.counts.escapes:
            assert first.fun <= paper.history.fun[np.argmax(paper.history.escapes > 0)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "x0", "arc_x0", "saddle"),
    [
        # Away from its saddle the monkey has negative curvature, which ARC follows.
        (monkey_saddle, [1.0, 0.0], [0.0, 0.0], [0, 0]),
        (cubic_quartic, [3.0, 3.0], [3.0, 3.0], [0, 1]),
    ],
)
def test_descent_and_arc_stall_on_the_toys_and_ahom_goes_past(fun, x0, arc_x0, saddle):
    x0, arc_x0 = jnp.array(x0), jnp.array(arc_x0)
    descent = jax.lax.fori_loop(0, 20_000, lambda _, x: x - 0.02 * jax.grad(fun)(x), x0)
    arc = minimize(fun, arc_x0, options=ARC)
    np.testing.assert_allclose([descent, arc.x], [saddle, saddle], atol=5e-3)
    assert arc.status == Status.CONVERGED and arc.certificate.order == 2
    for options in (Options(), PAPER):
        result = minimize(fun, arc_x0, options=options)
        assert result.status == Status.UNBOUNDED and not result.success
        assert result.fun < -1e6 and np.all(np.isfinite(result.x))
