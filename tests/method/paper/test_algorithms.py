"""SARp, ACCS and ATN, each against an independent oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from pieces import SEED, objective_of, random_polynomial, stage_of, vector

from ahom_jax import Options
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.method.paper import sarp
from ahom_jax.method.paper.accs import accs, nested_norms
from ahom_jax.method.paper.atn import atn


def bilinear(tensor):
    return lambda u, v: vector(jnp.asarray(tensor) @ u.blocks[0] @ v.blocks[0])


@pytest.mark.parametrize("batch", [1, 4])
def test_accs_matches_the_literal_algorithm_on_the_full_tensor(batch):
    rng, n = np.random.default_rng(0), 7
    hessian = oracles.with_spectrum(rng, np.geomspace(1e-6, 1e3, n))
    tensor = oracles.symmetric_tensor(rng, n)
    values, vectors = np.linalg.eigh(hessian)
    norms, products = nested_norms(
        bilinear(tensor), vector(vectors.T), size=jnp.int32(n), samples=0, seed=SEED, batch=batch
    )
    assert products == n * (n + 1) // 2
    sizes = set()
    for kappa in np.geomspace(1e-7, 1e5, 40):
        subspace, expected = oracles.literal_accs(hessian, tensor, kappa)
        size, chi3 = accs(jnp.asarray(values), norms, kappa, 20.0)
        assert (size, chi3) == (subspace.shape[1], pytest.approx(expected, rel=1e-10))
        sizes.add(int(size))
    assert {0, n} < sizes


def test_sampled_norm_is_unbiased_on_its_subspace():
    rng = np.random.default_rng(0)
    tensor, basis = oracles.symmetric_tensor(rng, 8), oracles.rotation(rng, 8)
    norms, _ = nested_norms(
        bilinear(tensor), vector(basis.T), size=jnp.int32(5), samples=5000, seed=SEED
    )
    assert norms[4] == pytest.approx(oracles.projected_norm(tensor, basis[:, :5]), rel=0.03)


@pytest.mark.parametrize("kind", ["xyz", "sum of cubes"])
def test_atn_approaches_the_spectral_norm_and_ends_where_no_vector_passes(kind):
    n, largest = (4, 2 / 3**0.5) if kind == "xyz" else (500, 1.0)
    fun = (lambda x: x[0] * x[1] * x[2]) if kind == "xyz" else (lambda x: jnp.sum(x**3) / 6)
    third = objective_of(fun).third(vector(np.zeros(n)))
    inside = (jnp.arange(n) < n - 1).astype(float)
    start = inside * np.random.default_rng(0).normal(size=n)
    u, cubic, products = atn(
        lambda u: (u, inside * third(vector(u), vector(u)).blocks[0]),
        start,
        target=1.2,
        max_products=40,
    )
    assert products == 40 and u[-1] == 0 and jnp.linalg.norm(u) == pytest.approx(1)
    assert cubic == pytest.approx(6 * fun(u)) == pytest.approx(largest, rel=1e-3)


@pytest.mark.parametrize("order", [2, 3])
def test_sarp_step_meets_the_papers_conditions(order):
    n, options = 6, Options.paper(order=order)

    @jax.jit
    def step(terms, sigma):
        job = prepare(oracles.polynomial, np.zeros(n), terms, options=options)
        problem, _, point, model = stage_of(job.solver, job.inputs)
        taken, _ = sarp.step(problem, point, model, sigma=sigma, radius=1.0)
        return taken.move.blocks[0], -point.grad.dot(taken.move) - taken.curved

    for seed in range(10):
        for sigma, size in [(0.1, 1), (2.0, 1), (100.0, 1), (2.0, 0), (2.0, 1e-4)]:
            g, h, t, q = random_polynomial(seed, n)
            h = h - (np.linalg.eigvalsh(h)[0] + 0.1) * np.eye(n) if size == 0 else h
            s, predicted = map(np.asarray, step((size * g, h, t, q), sigma))
            taylor = size * g, h, t * (order == 3), 0.0
            grad, hessian, _ = oracles.polynomial_derivatives(s, *taylor)
            r = np.linalg.norm(s)
            weight = sigma * r ** (order - 1)
            hessian = hessian + weight * (np.eye(n) + (order - 1) * np.outer(s, s) / r**2)
            assert predicted == pytest.approx(-oracles.polynomial(s, *taylor))
            assert predicted > weight * r**2 / (order + 1)
            assert np.linalg.norm(grad + weight * s) <= options.theta * r**order
            assert np.linalg.eigvalsh(hessian)[0] >= -options.theta * r ** (order - 1)
