"""A TPU's solver on the CPU: float32, and `eigh` by Jacobi's method or, above 256, by QDWH."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.tpu.linalg.eigh import _eigh_tpu_lowering
from jax.extend import core
from jax.interpreters import batching, mlir

from ahom_jax import Constraint, Options, covariance, minimize
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.dense import Dense
from ahom_jax.curvature.interface import Purpose
from ahom_jax.curvature.kernels import ON_A_TPU
from ahom_jax.driver.running import cache, program
from ahom_jax.problems import hidden_saddle

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32", "as_on_a_tpu")]
EPS = float(np.finfo(np.float32).eps)

tpu_eigh = core.Primitive("tpu_eigh")
tpu_eigh.multiple_results = True
tpu_eigh.def_abstract_eval(lambda a, **_: (a, a.update(shape=a.shape[:-1])))
batching.defvectorized(tpu_eigh)
mlir.register_lowering(tpu_eigh, _eigh_tpu_lowering)


@pytest.fixture
def as_on_a_tpu(monkeypatch):
    """QDWH ends in Jacobi's method on small blocks, so that call is replaced too."""
    sizes, build = [], program.Solver.__init__

    @jax.jit
    def vectors_and_values(a):
        settings = dict(lower=True, sort_eigenvalues=True, subset_by_index=None)
        return tpu_eigh.bind(a, algorithm=None, **settings)

    def jacobi(a, *, lower=True, sort_eigenvalues=True, implementation=None, **_):
        sizes.append(len(a))
        settings = dict(lower=lower, sort_eigenvalues=sort_eigenvalues, subset_by_index=None)
        return tpu_eigh.bind(a, algorithm=implementation, **settings)

    def eigh(a):
        sizes.append(len(a))
        return vectors_and_values((a + a.T) / 2)[::-1]

    def as_for_a_tpu(solver, given, spec, platform, family):
        build(solver, given, spec, "tpu", family)
        family[platform] = solver

    monkeypatch.setattr(jax._src.lax.linalg, "eigh", jacobi)
    monkeypatch.setattr(jax.lax.linalg, "eigh", jacobi)
    monkeypatch.setattr(jnp.linalg, "eigh", eigh)
    monkeypatch.setattr(program.Solver, "__init__", as_for_a_tpu)
    cache._cached.cache_clear()
    yield
    cache._cached.cache_clear()
    assert sizes, "the solver has some other way to an eigenvalue"


def design(size, seed):
    """The last two columns repeat the first two."""
    columns = np.random.default_rng(seed).normal(size=(4 * size, size - 2)) + seed % 2
    return np.c_[columns, columns[:, :2]].astype("float32")


@pytest.mark.parametrize("size", [120, 256, 300])
def test_null_eigenvalues_stay_within_the_noise(size):
    dense, ones = Dense(size, EPS, kernels=ON_A_TPU), Vector((jnp.ones(size),))
    decompose = jax.jit(lambda hessian: dense.scaled(hessian, ones, Purpose(ones, 0.0))[0].spectrum)
    for seed in range(4):
        columns = design(size, seed).astype(float)
        spectrum = decompose(columns.T @ columns / len(columns))
        assert np.all(abs(spectrum.values[:2]) < spectrum.noise / 4) and spectrum.flat.sum() == 2


def squares(w, columns, y):
    return jnp.sum((columns @ w - y) ** 2) / 2


@pytest.mark.parametrize(
    ("size", "curvature"), [(120, "auto"), (256, "auto"), (300, "dense"), (300, "auto")]
)
def test_a_rank_deficient_fit_keeps_its_verdict(size, curvature):
    is_dense, options = size <= 256 or curvature == "dense", Options(curvature=curvature)
    for seed in range(4) if size <= 256 else (3,):  # QDWH loses a null vector of the last
        columns = design(size, seed)
        y = np.random.default_rng([seed, 1]).normal(size=len(columns)).astype("float32")
        result = minimize(squares, np.zeros(size), (columns, y), options=options)
        shortest = np.linalg.lstsq(columns.astype(float), y, rcond=1e-10)[0]
        assert result.success and "infinity" not in result.message
        assert result.certificate.exact == is_dense
        assert result.certificate.subspace_size == 2 or not is_dense
        np.testing.assert_allclose(columns @ result.x, columns @ shortest, atol=1e-3)
        np.testing.assert_allclose(result.x, shortest, atol=1)
    errors = covariance(squares, result.x, (columns, y)).stderr
    assert np.flatnonzero(np.isinf(errors)).tolist() == [0, 1, size - 2, size - 1]


def test_the_constrained_solver_finds_the_lowest_eigenvector_by_qdwh():
    """Its Hessian along the constraints is the one large matrix that is left to `jnp.linalg`."""
    weights, sphere = np.linspace(1, 2, 260), Constraint(lambda x: x @ x, 1, 1)
    result = minimize(
        lambda x: x @ (weights * x) - x[0] ** 2,
        np.ones(260),
        constraints=sphere,
        options=Options(curvature="dense"),
    )
    assert result.success and abs(result.x[0]) == pytest.approx(1, abs=1e-5)
    assert result.certificate.min_eigenvalue == pytest.approx(2 * weights[1], rel=1e-3)


def test_a_degenerate_saddle_is_left():
    for seed in range(4):
        saddle = hidden_saddle(120, seed=seed)
        result = minimize(*saddle[:3])
        assert result.success and result.fun == pytest.approx(saddle.minimum, rel=1e-4)
