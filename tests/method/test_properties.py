"""Invariants on random polynomials, spectra and pytrees."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.optimize
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ahom_jax import Options, Status, minimize
from ahom_jax.driver.running.prepare import prepare

pytestmark = pytest.mark.slow

N = 5
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=150, phases=["generate"]
)
seeds = st.integers(0, 2**31)
eigenvalues = st.sampled_from([-1.0, -1e-3, 0.0, 0.0, 0.0, 1e-4, 1.0, 30.0])
scales = st.sampled_from([0.0, 1e-3, 1.0, 10.0])


def evaluation_error(x, terms):
    """Higham's bound for nested sums: 3 n eps times the polynomial with no signs in it."""
    sizes = (np.abs(term) for term in terms)
    return 3 * len(x) * np.finfo(float).eps * oracles.polynomial(np.abs(x), *sizes)


def check_certificate(certificate, g, hessian, tensor):
    values, vectors = np.linalg.eigh(hessian)
    noise = 1e-12 * max(1, np.abs(values).max())
    if certificate.exact or certificate.order >= 1:  # else the matrix-free search may not have run
        assert certificate.min_eigenvalue == pytest.approx(values[0], abs=noise)
    if certificate.order >= 1:
        assert np.linalg.norm(g) <= 1e-6 + noise
    if certificate.order >= 2:
        assert values[0] >= -1e-6 - noise
    if certificate.order == 3:
        assert oracles.projected_norm(tensor, vectors[:, values <= 0]) <= 2e-6
        assert oracles.literal_accs(hessian, tensor, float(certificate.kappa))[1] <= 2e-6


@pytest.mark.parametrize("tol", [None, 1e-6])
@settings(seeded, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=seeds,
    spectrum=st.lists(eigenvalues, min_size=N, max_size=N),
    slope=scales,
    cubic=scales,
    quartic=st.sampled_from([0.1, 1.0, 100.0]),
    distance=scales,
    budget=st.sampled_from([0, 1, 3, 300]),
)
@pytest.mark.compiled
def test_polynomials(options, tol, seed, spectrum, slope, cubic, quartic, distance, budget):
    rng = np.random.default_rng(seed)
    terms = (
        slope * rng.normal(size=N),
        oracles.with_spectrum(rng, np.array(spectrum)),
        cubic * oracles.symmetric_tensor(rng, N),
        quartic,
    )
    x0 = distance * rng.normal(size=N)
    result = minimize(oracles.polynomial, x0, terms, tol=tol, options=options, max_steps=budget)
    job = prepare(oracles.polynomial, x0, terms, tol=tol, options=options)
    assert job.solver.complete == (options.curvature == "dense")
    x = np.asarray(result.x)
    assert result.fun == pytest.approx(oracles.polynomial(x, *terms), rel=1e-10, abs=1e-14)
    assert result.fun <= oracles.polynomial(x0, *terms) + evaluation_error(x0, terms)
    assert result.steps <= budget and (budget < 300 or result.status != Status.MAX_STEPS)
    assert result.success == (result.certificate.order == 3)
    g, hessian, tensor = oracles.polynomial_derivatives(x, *terms)
    if tol is not None:
        check_certificate(result.certificate, g, hessian, tensor)
    elif result.success:  # then nothing measurable is left to gain
        polished = scipy.optimize.minimize(
            oracles.polynomial, x, terms, method="Nelder-Mead", options={"xatol": 1e-6}
        )
        errors = evaluation_error(x, terms) + evaluation_error(polished.x, terms)
        assert polished.fun >= result.fun - errors - 1e-300


@settings(seeded, max_examples=60)
@given(
    seed=seeds,
    spectrum=st.lists(eigenvalues, min_size=N, max_size=N),
    spread=st.sampled_from([2.0, 1e3]),
    cubic=scales,
    distance=scales,
    budget=st.sampled_from([0, 10_000]),
)
def test_estimated_certificates(seed, spectrum, spread, cubic, distance, budget):
    """The basis spans less than half of the space, so these certificates rest on the search."""
    n, rng = 36, np.random.default_rng(seed)
    values = np.append(spectrum, np.geomspace(1 / spread, spread, n - N))
    hessian, tensor = oracles.with_spectrum(rng, values), oracles.symmetric_tensor(rng, n)
    terms, x0 = (np.zeros(n), hessian, cubic * tensor, 10.0), distance * rng.normal(size=n)
    options = Options(curvature="matrix_free", krylov_size=16)
    result = minimize(oracles.polynomial, x0, terms, tol=1e-6, options=options, max_steps=budget)
    certificate = result.certificate
    assert result.success == (certificate.order == 3)
    assert budget == 0 or result.status != Status.MAX_STEPS

    g, hessian, tensor = oracles.polynomial_derivatives(result.x, *terms)
    values, vectors = np.linalg.eigh(hessian)
    noise = 1e-12 * np.abs(values).max()
    if certificate.order >= 1:
        assert np.linalg.norm(g) <= 1e-6 + noise
        assert certificate.min_eigenvalue >= values[0] - noise
    if certificate.order >= 2:
        assert values[0] >= -1e-6 - noise
    if certificate.order == 3:
        assert oracles.projected_norm(tensor, vectors[:, values <= noise / 1000]) <= 1e-5


@settings(seeded, max_examples=60)
@given(seed=seeds, spectrum=st.lists(eigenvalues, min_size=N, max_size=N), cubic=scales)
@pytest.mark.compiled
def test_f_never_rises(seed, spectrum, cubic):
    rng = np.random.default_rng(seed)
    hessian, tensor = (
        oracles.with_spectrum(rng, np.array(spectrum)),
        oracles.symmetric_tensor(rng, N),
    )
    terms = np.zeros(N), hessian, cubic * tensor, 1.0
    x0 = rng.normal(size=N)
    steps = int(minimize(oracles.polynomial, x0, terms).steps)
    path = [minimize(oracles.polynomial, x0, terms, max_steps=k) for k in range(steps + 1)]
    for before, after in itertools.pairwise(path):
        errors = evaluation_error(before.x, terms) + evaluation_error(after.x, terms)
        assert after.fun <= before.fun + errors and after.fun <= path[0].fun


arrays = st.lists(st.integers(0, 3), max_size=2).map(lambda shape: np.zeros(shape))
trees = st.recursive(
    arrays | st.none(),
    lambda tree: st.lists(tree, max_size=3) | st.dictionaries(st.sampled_from("abc"), tree),
    max_leaves=5,
)


@settings(seeded, max_examples=2)
@given(tree=trees, more=st.tuples(arrays, trees))
def test_pytrees(tree, more):
    def fun(x):
        return sum(jnp.sum(leaf**3 / 3 + leaf**4 / 4) for leaf in jax.tree.leaves(x))

    x0 = (tree, 0.0, more)
    result = minimize(fun, x0)
    assert result.success and jax.tree.map(np.shape, result.x) == jax.tree.map(np.shape, x0)
    for leaf in jax.tree.leaves(result.x):
        np.testing.assert_allclose(leaf, -1, atol=1e-5)
