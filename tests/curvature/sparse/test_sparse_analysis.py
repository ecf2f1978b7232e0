"""Detection, colouring, ordering and the frontal factor, each against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from ahom_jax.core.vector import Vector
from ahom_jax.curvature import kernels
from ahom_jax.curvature.sparse import ordering
from ahom_jax.curvature.sparse.detection import TooDense, detected
from ahom_jax.curvature.sparse.entries import Entries, by_colour
from ahom_jax.curvature.sparse.matrix import Panels, Parts
from ahom_jax.curvature.sparse.structure import analysed
from ahom_jax.jax_compat.interpreter.program import Program

SIZE = 900
NODES = np.arange(SIZE)


def edges_of(kind, rng):
    """And the width of the narrowest front that is known for them."""
    grid, later = NODES.reshape(30, 30), NODES[1:]
    return {
        "diagonal": ((NODES, NODES), 0),
        "blocks": ((np.r_[NODES, NODES], np.r_[NODES // 5 * 5, NODES // 5 * 5 + 1]), 4),
        "band": ((np.r_[later, NODES[3:]], np.r_[later - 1, NODES[:-3]]), 3),
        "ring": ((NODES, np.roll(NODES, 1)), 2),
        "mesh": ((np.r_[grid[1:], grid.T[1:]].ravel(), np.r_[grid[:-1], grid.T[:-1]].ravel()), 30),
        "tree": ((later, (later - 1) // 2), 10),
        "nested": ((np.r_[NODES, NODES], np.r_[NODES // 100 * 100, 0 * NODES]), 2),
        "crossed": ((np.repeat(NODES[40:], 3), rng.integers(40, size=3 * (SIZE - 40))), 40),
    }[kind]


def pattern_of(kind, border=0, seed=0):
    """In a random order of the variables."""
    rng = np.random.default_rng(seed)
    (rows, columns), width = edges_of(kind, rng)
    dense = np.eye(SIZE, dtype=bool)
    dense[rows, columns] = dense[:border] = True
    order = rng.permutation(SIZE)
    return sp.csr_array((dense | dense.T)[order][:, order]), width + border


def probe_of(pattern, spent):
    def probe(labels, count):
        spent.append(count)
        return (pattern.astype(int) @ (labels[:, None] == np.arange(count))).T > 0

    return probe


KINDS = ["diagonal", "blocks", "band", "ring", "mesh", "tree", "nested", "crossed"]


@pytest.mark.parametrize("border", [0, 3, 70])
@pytest.mark.parametrize("kind", KINDS)
def test_the_pattern_is_found_exactly_and_ordered_well(kind, border):
    (pattern, width), spent = pattern_of(kind, border), []
    assert (detected(probe_of(pattern, spent), SIZE) != pattern).nnz == 0
    order, found = ordering.narrowest(pattern)
    assert sorted(order) == list(NODES) and found <= max(1.5 * width, 8)


def test_the_products_grow_only_with_the_logarithm_of_the_size():
    spent, band = [], sp.csr_array(sp.diags([1.0] * 5, range(-2, 3), (100_000,) * 2) != 0)
    assert (detected(probe_of(band, spent), 100_000) != band).nnz == 0
    assert sum(spent) < 500


def test_a_dense_matrix_is_refused_after_a_few_products():
    spent = []
    with pytest.raises(TooDense, match="coupled to 900"):
        detected(probe_of(sp.csr_array(np.ones((SIZE, SIZE), bool)), spent), SIZE)
    assert sum(spent) <= 8


def test_a_factor_beyond_the_limit_is_refused():
    rng, size = np.random.default_rng(0), 40_000
    half = sp.csr_array((np.ones(3 * size, bool), rng.integers(size, size=(2, 3 * size))))
    half.resize(size, size)
    pattern = sp.csr_array(half + half.T + sp.eye_array(size, dtype=bool))
    with pytest.raises(TooDense, match="limit is 512"):
        analysed(pattern, sp.csr_array((0, size), dtype=bool))


def solved(matrix, rows, weights, b):
    structure = analysed(sp.csr_array(matrix != 0), sp.csr_array(rows != 0))

    def run(structure, matrix, rows, weights, b):
        of_h, of_j, parts = structure.hessian, structure.jacobian, {}
        products = by_colour(lambda v: matrix @ v, of_h.colours, of_h.count, batch=4, like=b)
        if of_j:
            pushed = by_colour(lambda v: rows @ v, of_j.colours, of_j.count, batch=1, like=b)
            both = jnp.concatenate([pushed.ravel(), rows[structure.dense_rows].ravel()])
            parts = {"rows": Entries.read(both, of_j, rows.shape), "weights": weights}
        whole = Parts(Entries.read(products, of_h, matrix.shape).mirrored(), **parts)
        factor = Panels.of(whole, structure, kernels.ON_A_CPU).factor(0.0)
        return factor.solve(Vector((b,))).blocks[0], factor.is_definite

    inputs = structure, matrix, rows, weights, b
    return Program(run, inputs, may_interpret=True)(*inputs, device=jax.devices()[0])


def with_lowest(pattern, lowest, rng):
    matrix = pattern.toarray() * rng.normal(size=pattern.shape)
    matrix += matrix.T
    return matrix + (lowest - np.linalg.eigvalsh(matrix)[0]) * np.eye(SIZE)


@pytest.mark.parametrize("kind", KINDS)
def test_the_factor_solves_and_tells_the_sign_of_the_lowest_eigenvalue(kind):
    rng, pattern = np.random.default_rng(1), pattern_of(kind, border=2)[0]
    matrix, none, b = with_lowest(pattern, 1e-6, rng), np.zeros((0, SIZE)), rng.normal(size=SIZE)
    x, is_definite = solved(matrix, none, np.zeros(0), b)
    assert is_definite and np.linalg.norm(matrix @ x - b) < 1e-12 * np.linalg.norm(x)
    assert not solved(matrix - 2e-6 * np.eye(SIZE), none, np.zeros(0), b)[1]


@pytest.mark.parametrize("dense_rows", [0, 3])
def test_rows_are_condensed_and_dense_ones_fill_nothing(dense_rows):
    rng = np.random.default_rng(2)
    matrix = with_lowest(sp.csr_array(np.eye(SIZE)), 1.0, rng)
    rows = sp.diags([1.0] * 4, range(4), (500, SIZE)).toarray()
    rows[7 : 7 + dense_rows], rows[-1] = 1, 0
    rows *= rng.normal(size=rows.shape)
    weights, b = rng.uniform(0, 100, 500) * (rng.random(500) > 0.2), rng.normal(size=SIZE)
    x, is_definite = solved(matrix, rows, weights, b)
    expected = np.linalg.solve(matrix + rows.T @ (weights[:, None] * rows), b)
    assert is_definite and np.allclose(x, expected, rtol=0, atol=1e-9)
    structure = analysed(sp.csr_array(matrix != 0), sp.csr_array(rows != 0))
    assert structure.fronts.passed.shape[1] <= 3 + dense_rows
