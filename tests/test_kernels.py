"""Each kernel against an independent oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.stats

from ahom_jax import Options
from ahom_jax.core import draws
from ahom_jax.core.box import Region
from ahom_jax.core.objective import Autodiff, Derivatives, Objective, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.broyden import Broyden
from ahom_jax.curvature.cg import conjugate_gradients
from ahom_jax.curvature.cubic import minimise_cubic
from ahom_jax.curvature.dense import Dense
from ahom_jax.curvature.equilibrate import equilibrate
from ahom_jax.curvature.interface import Move, Primer, Spectrum, Work
from ahom_jax.curvature.krylov import Krylov
from ahom_jax.curvature.lbfgs import Lbfgs
from ahom_jax.driver.running.job import prepare
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.method.descent.model import Model
from ahom_jax.method.descent.step import Position, with_new_model
from ahom_jax.method.paper import sarp
from ahom_jax.method.paper.accs import accs, nested_norms
from ahom_jax.method.paper.atn import atn
from ahom_jax.method.problem import Start
from ahom_jax.method.record import Record

SEED = np.uint32(7)
SPECTRA = {
    "definite": [0.5, 1, 2, 3, 10],
    "indefinite": [-2, -1, 0.5, 3, 4],
    "singular": [0, 0, 1, 2, 3],
    "repeated negative": [-1, -1, -1, 2, 3],
    "zero": [0, 0, 0, 0, 0],
    "wide": [-1e-6, 1e-8, 1, 1e4, 1e9],
}


def vector(array):
    return Vector((jnp.asarray(array),))


def operator(matrix):
    return lambda v: vector(matrix @ v.blocks[0])


def bilinear(tensor):
    return lambda u, v: vector(jnp.asarray(tensor) @ u.blocks[0] @ v.blocks[0])


def objective_of(fun, autodiff=None):
    return Objective(Derivatives(lambda x, _: fun(x.blocks[0]), autodiff or Autodiff()))


def spectrum_of(curvature, product, g, sigma):
    g = vector(g)
    return curvature.spectrum(curvature.form(product, g)[0], g.map(jnp.ones_like), g, sigma)


def random_polynomial(seed, n):
    rng = np.random.default_rng(seed)
    hessian = oracles.with_spectrum(rng, rng.normal(size=n))
    return rng.normal(size=n), hessian, oracles.symmetric_tensor(rng, n), 6.0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
def test_cubic_step_meets_the_conditions_for_a_global_minimum(spectrum, dtype):
    solve, eps = jax.jit(minimise_cubic), np.finfo(dtype).eps
    values = np.array(spectrum, dtype)
    for mask in ([1, 1, 1, 1, 1], [0, 1, 1, 1, 1], [1e-12, 0, 0, 1, 1], [0, 0, 0, 1, 1], [0] * 5):
        for sigma in (1e-10, 1e-3, 1.0, 1e8):
            g = (np.random.default_rng(0).normal(size=5) * mask).astype(dtype)
            s = np.asarray(solve(values, g, dtype(sigma)), np.float64)
            mu = sigma * np.linalg.norm(s)
            size = np.abs(g) + np.abs(values * s) + mu * np.linalg.norm(s)
            assert np.all(np.abs((values + mu) * s + g) <= 50 * eps * size), (mask, sigma)
            assert values[0] + mu >= -50 * eps * mu


def test_hard_case_has_its_closed_form():
    values, g = jnp.array([-1.0, 1.0]), jnp.array([0.0, 1.0])
    s = minimise_cubic(values, g, jnp.array(1.0))
    np.testing.assert_allclose([abs(s[0]), s[1]], [3**0.5 / 2, -0.5], rtol=1e-12)
    assert g @ s + values @ s**2 / 2 + jnp.linalg.norm(s) ** 3 / 3 == pytest.approx(-5 / 12)


@pytest.mark.parametrize("mode", ["mixed", "reverse", "forward"])
def test_derivatives_match_closed_forms_in_every_mode(mode):
    terms = random_polynomial(0, 4)
    x, u, v = np.random.default_rng(1).normal(size=(3, 4))
    g, hessian, tensor = oracles.polynomial_derivatives(x, *terms)
    objective = objective_of(lambda y: oracles.polynomial(y, *terms), Autodiff(mode))
    point, product = objective.linearize(vector(x))
    third = objective.third(vector(x))(vector(u), vector(v))
    np.testing.assert_allclose(point.grad.blocks[0], g, rtol=1e-12)
    np.testing.assert_allclose(product(vector(u)).blocks[0], hessian @ u, rtol=1e-12)
    np.testing.assert_allclose(third.blocks[0], tensor @ u @ v, rtol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 3, 131])
def test_dense_model_is_the_eigendecomposition(n):
    model = jax.jit(lambda m: spectrum_of(Dense(n, 2e-16), operator(m), np.zeros(n), 1.0)[0])
    rng = np.random.default_rng(n)
    rotated = [oracles.with_spectrum(rng, rng.normal(size=n)) for _ in range(8)]
    for matrix in [*rotated, np.eye(n), np.ones((n, n)), np.diag(np.arange(n, 0.0, -1))]:
        spectrum = model(matrix)
        rows = np.asarray(spectrum.vectors.blocks[0])
        np.testing.assert_allclose(spectrum.values, np.linalg.eigvalsh(matrix), atol=1e-11)
        np.testing.assert_allclose(rows.T * np.asarray(spectrum.values) @ rows, matrix, atol=1e-11)


def test_lanczos_meets_the_step_condition_early_and_survives_breakdown():
    n, theta, sigma = 200, 1e-3, 1.0
    krylov = Krylov(32, 2e-16, theta, 1000, False)
    model = jax.jit(lambda m, g: spectrum_of(krylov, operator(m), g, jnp.array(sigma)))
    rng = np.random.default_rng(0)
    spread, clustered = np.linspace(-1, 10, n), np.repeat([1.0, 3.0], n // 2)
    for values, size, most in [
        (spread, 1, 31),
        (clustered, 1, 2),
        (0 * spread, 1, 1),
        (spread, 0, 0),
    ]:
        matrix, g = oracles.with_spectrum(rng, values), size * rng.normal(size=n)
        spectrum, spent = model(matrix, g)
        rows = np.asarray(spectrum.vectors.blocks[0])
        s = np.asarray(minimise_cubic(spectrum.values, rows @ g, jnp.array(sigma))) @ rows
        assert np.linalg.norm(g + matrix @ s + sigma * np.linalg.norm(s) * s) <= theta * s @ s
        assert spent[3] <= most


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lanczos_stays_orthonormal_as_outliers_converge(dtype):
    n, eps = 300, np.finfo(dtype).eps
    krylov = Krylov(32, 0.0, 1e-30, 1000, False)
    model = jax.jit(lambda m, g: spectrum_of(krylov, operator(m), g, dtype(1e-6))[0])
    rng = np.random.default_rng(0)
    outliers = np.append(np.linspace(1e-3, 1, n - 3), [1e2, 1e4, 1e6])
    for values in (outliers, np.geomspace(1e-8, 1, n), np.linspace(1e-3, 1, n)):
        matrix = oracles.with_spectrum(rng, values)
        spectrum = model(matrix.astype(dtype), rng.normal(size=n).astype(dtype))
        rows = np.asarray(spectrum.vectors.blocks[0], float)
        np.testing.assert_allclose(rows @ rows.T, np.eye(32), atol=40 * eps)
        np.testing.assert_allclose(
            rows @ matrix @ rows.T, np.diag(spectrum.values), atol=40 * eps * values.max()
        )


def primed(memory, unit, point):
    """The memory of a unit Hessian in this metric, once it has arrived at the point."""
    ones, unit, yes = jnp.ones(len(unit)), vector(unit), jnp.bool_(True)
    spectrum = Spectrum.of(ones, vector(np.eye(len(ones))), finite=yes, eps=2e-16, whole=True)
    memory = memory.primed(Primer(spectrum, ones, unit, unit, 0.0, None, ~yes))
    return memory.learn(Region(), Move(point, point, 1.0, yes, ~yes))[0]


def test_compact_lbfgs_matches_dense_updates_on_the_latest_pairs():
    n, m, rng, yes = 7, 3, np.random.default_rng(0), jnp.bool_(True)
    hessian, unit = oracles.with_spectrum(rng, np.geomspace(1, 50, n)), rng.uniform(0.5, 2, n)
    xs = rng.normal(size=(12, n))
    points = [Point(vector(x), 0, vector(hessian @ x)) for x in xs]
    memory = primed(Lbfgs.blank(points[0].x, m), unit, points[0])
    learn = jax.jit(lambda memory, *ends: memory.learn(Region(), Move(*ends, 1.0, yes, yes))[0])
    for k in range(1, len(xs)):
        memory, moves = learn(memory, points[k - 1], points[k]), np.diff(xs[: k + 1], axis=0)[-m:]
        y = hessian @ moves[-1]
        inverse = np.diag(unit**2) * (moves[-1] @ y) / np.sum((unit * y) ** 2)
        for s, y in zip(moves, moves @ hessian, strict=True):
            left = np.eye(n) - np.outer(s, y) / (s @ y)
            inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(
            memory.direction.blocks[0], -inverse @ hessian @ xs[k], rtol=1e-8
        )


def test_broyden_in_product_form_matches_the_textbook_update():
    n, rng = 6, np.random.default_rng(0)
    hessian, x = oracles.with_spectrum(rng, np.geomspace(0.1, 50, n)), rng.normal(size=n)

    def at(x):
        return Point(vector(x), 0, vector(hessian @ x))

    memory, inverse = primed(Broyden.blank(vector(x), seeded=True), np.ones(n), at(x)), np.eye(n)
    for share, accepted in zip([0.01, 2, 1, 0.3, 1], [True, False, True, True, False], strict=True):
        s = -share * inverse @ hessian @ x
        memory, _ = memory.learn(Region(), Move(at(x), at(x + s), share, jnp.bool_(accepted), True))
        x, y = x + accepted * s, hessian @ s
        b, h = s @ np.linalg.solve(inverse, s) / (s @ y), y @ inverse @ y / (s @ y)
        a = b * h - 1
        rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = 1 + theta * a
        root, most = sigma ** (1 / (1 - n)), min(1, 1 / b)
        tau = min(most * root, sigma) if theta <= 0 else most * min(root, 1 / theta)
        hy = inverse @ y
        v = s / (s @ y) - hy / (y @ hy)
        kept = (
            inverse - np.outer(hy, hy) / (y @ hy) + (1 - theta) / sigma * (y @ hy) * np.outer(v, v)
        )
        inverse = kept / tau + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(memory.factor.T @ memory.factor, inverse, rtol=1e-7)
        np.testing.assert_allclose(memory.direction.blocks[0], -inverse @ hessian @ x, rtol=1e-7)


def test_equilibration_undoes_any_units():
    n, rng = 200, np.random.default_rng(0)
    hessian = oracles.with_spectrum(rng, np.linspace(1, 10, n))
    units = 10 ** rng.uniform(-8, 8, n) * (np.arange(n) > 0)
    stiffness, _ = equilibrate(operator(hessian * np.outer(units, units)), vector(np.ones(n)), SEED)
    ratios = np.asarray(stiffness.blocks[0])[1:] / units[1:]
    assert stiffness.blocks[0][0] == 0 and ratios.max() / ratios.min() < 1000


def test_equilibration_corrects_outliers_without_spoiling_units_that_are_alike():
    rng = np.random.default_rng(0)
    diagonal = np.concatenate([np.full(5, 1e-6), np.exp(rng.uniform(-2, 2, 995))])
    stiffness, _ = equilibrate(operator(np.diag(diagonal)), vector(np.ones(1000)), SEED)
    stiffness = np.asarray(stiffness.blocks[0])
    usual = np.isclose(stiffness, np.median(stiffness), rtol=1e-12)
    assert usual[5:].mean() > 0.98 and np.all(stiffness[:5] < np.median(stiffness) / 10)


def test_conjugate_gradients_solve_or_find_negative_curvature():
    rng = np.random.default_rng(0)
    matrix, b = oracles.with_spectrum(rng, np.linspace(-0.5, 5, 40)), rng.normal(size=40)
    solved = conjugate_gradients(operator(matrix + np.eye(40)), vector(b), 1e-12, 200)
    assert solved.converged
    expected = np.linalg.solve(matrix + np.eye(40), b)
    np.testing.assert_allclose(solved.vector.blocks[0], expected, atol=1e-9)
    found = conjugate_gradients(operator(matrix + 0.4 * np.eye(40)), vector(b), 1e-12, 200)
    p = found.vector.blocks[0]
    assert found.indefinite and not found.converged and p @ matrix @ p <= -0.4 * p @ p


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
        problem, x = job.solver.problem(job.inputs), vector(np.zeros(n))
        point, record = problem.at(x), Record(0, Work(), None, None)
        blank = Position(Iterate.at(problem, point), Model.blank(problem, x), record)
        here, _ = with_new_model(problem, Start(x, point.value, 0.0, False), blank)
        taken, _ = sarp.step(problem, point, here.model, sigma=sigma, radius=1.0)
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


@pytest.mark.parametrize(
    ("draw", "law"),
    [(draws.uniform, scipy.stats.uniform(-(3**0.5), 12**0.5)), (draws.normal, scipy.stats.norm())],
    ids=["uniform", "normal"],
)
def test_draws_follow_their_law_and_are_uncorrelated(draw, law):
    a, b = (np.asarray(draw(draws.fold(SEED, i), (200, 100), float)).ravel() for i in (0, 1))
    assert scipy.stats.kstest(a, law.cdf).pvalue > 0.01
    for other in (b, np.roll(a, 1), np.roll(a, 100), np.roll(b, 1)):
        assert abs(np.corrcoef(a, other)[0, 1]) < 0.03
