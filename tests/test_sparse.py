"""Sparse curvature, as a user meets it. The oracles are SciPy's sparse solver and dense algebra."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg
from problems import sparse as models

import ahom_jax
from ahom_jax import Constraint, Options, certify, minimize, sparsity
from ahom_jax.driver.sparse import choice

slow = pytest.mark.slow
SIZE, SPARSE = 600, Options(curvature="sparse")
Y = np.random.default_rng(0).normal(np.sin(np.arange(SIZE) / 40))
ZEROS = np.zeros(SIZE)


@pytest.fixture
def searches(monkeypatch):
    """A list that grows by one for each search for a pattern."""
    seen, search = [], choice.pattern_of
    monkeypatch.setattr(choice, "_FOUND", type(choice._FOUND)())
    monkeypatch.setattr(choice, "_HARD", [])
    monkeypatch.setattr(choice, "pattern_of", lambda *a: seen.append(1) or search(*a))
    return seen


def on_a_graph(x, edges, y, weight=1e6):
    return jnp.sum((x - y) ** 2) / 2 + weight * jnp.sum((x[edges[0]] - x[edges[1]]) ** 2) / 2


def path(seed):
    order = np.random.default_rng(seed).permutation(SIZE)
    return np.stack([order[1:], order[:-1]])


def smoother(edges, weight=1e6):
    differences = sp.eye_array(SIZE, format="csr")[edges[0]] - sp.eye_array(SIZE).tocsr()[edges[1]]
    return (sp.eye_array(SIZE) + weight * differences.T @ differences).tocsc()


def smoothed(edges, y=Y, weight=1e6):
    return scipy.sparse.linalg.spsolve(smoother(edges, weight), y)


def test_a_hard_problem_finds_its_pattern_once_for_its_index_arrays(searches, float32):
    first, again = (minimize(on_a_graph, ZEROS, (path(0), y)) for y in (Y, -Y))
    assert (
        len(searches) == 1 and first.counts.gradients > choice.TRIAL > 10 * again.counts.gradients
    )
    other = minimize(on_a_graph, ZEROS, (path(1), Y))
    assert len(searches) == 2
    for result, x in (
        (first, smoothed(path(0))),
        (again, -smoothed(path(0))),
        (other, smoothed(path(1))),
    ):
        assert result.success and result.certificate.exact and np.allclose(result.x, x, atol=1e-6)
        assert result.certificate.min_eigenvalue == pytest.approx(1, rel=1e-4)


@slow
@pytest.mark.parametrize("groups", [10_000, 30_000])
def test_a_model_that_is_costly_to_certify_is_soon_solved_sparsely(groups, searches, float32):
    """Matrix-free it takes a few hundred gradients, but thousands of products."""
    first, second = (models.mixed_model(groups).solve() for _ in range(2))
    assert second.certificate.exact and second.counts.products < 200 and len(searches) == 1
    assert first.success and (first.certificate.exact or groups == 10_000)


def test_an_easy_problem_is_solved_as_it_was_with_no_search(searches):
    auto, free = (
        minimize(on_a_graph, ZEROS, (path(0), Y, 1.0), options=Options(curvature=curvature))
        for curvature in ("auto", "matrix_free")
    )
    assert not searches and np.array_equal(auto.x, free.x) and auto.counts == free.counts


@slow
@pytest.mark.interpreted
def test_under_jit_a_wide_front_is_factorised_only_if_the_problem_is_hard():
    grid = np.arange(SIZE).reshape(24, 25)
    across, down = (np.stack([g[1:].ravel(), g[:-1].ravel()]) for g in (grid, grid.T))
    edges = np.hstack([across, down])
    solve = jax.jit(lambda weight: minimize(on_a_graph, ZEROS, (edges, Y, weight)))
    for weight in 0.1, 1e6:
        result = solve(weight)
        assert result.success and np.allclose(result.x, smoothed(edges, weight=weight), atol=1e-7)
        assert result.certificate.exact == (weight > 1) and result.counts.gradients < 100


@slow
def test_a_hard_and_dense_problem_goes_on_as_it_was(searches):
    def fun(x):
        return on_a_graph(x, path(0), Y) + jnp.sum(x) ** 2

    auto, free = (
        minimize(fun, ZEROS, options=Options(curvature=curvature), max_gradients=4000)
        for curvature in ("auto", "matrix_free")
    )
    assert len(searches) == 1 and np.allclose(auto.x, free.x, atol=1e-3)
    assert auto.counts.gradients > 700 and auto.counts.hessians == 0


def test_entries_that_vanish_at_the_start_are_found_with_those_of_a_stored_sparse_matrix():
    def vanishing(x):
        return jnp.sum(x[1:] ** 2 * x[:-1] ** 2 * np.r_[0, np.ones(SIZE - 2)])

    band = abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE))) <= 1
    assert np.array_equal(sparsity(vanishing, ZEROS).hessian.toarray(), band)
    stored = sparsity(lambda x, matrix: x @ matrix @ x, ZEROS, 1.0 * band)
    assert np.array_equal(stored.hessian.toarray(), band)
    assert stored == sparsity(vanishing, ZEROS) and hash(stored) == hash(sparsity(vanishing, ZEROS))


def logistic(w, features):
    return jnp.mean(jax.nn.sigmoid(features @ w) ** 2) + w @ w


def deep_network(weights, features):
    hidden = features[:, :40]
    for layer in weights:
        hidden = jnp.tanh(hidden @ layer)
    return jnp.mean(hidden**2)


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("model", [logistic, deep_network])
def test_saturation_does_not_make_a_dense_model_look_sparse(model, is_traced, float32):
    """Raw features saturate it near the start, and so do the numbers that stand in for tracers."""
    features = np.random.default_rng(0).normal(2e4, 100, (16, SIZE)).astype(np.float32)
    x0 = np.ones(SIZE if model is logistic else (5, 40, 40), np.float32)
    solve = partial(minimize, model, options=SPARSE)
    with pytest.raises(ValueError, match="no sparse Hessian"):
        jax.eval_shape(solve, x0, (features,)) if is_traced else solve(x0, (features,))


def test_a_pattern_of_other_index_arrays_gives_the_right_answer():
    stale = Options(sparsity=sparsity(on_a_graph, ZEROS, (path(1), Y)))
    result = minimize(on_a_graph, ZEROS, (path(0), Y, 30.0), options=stale)
    assert result.success and not result.certificate.exact
    assert np.allclose(result.x, smoothed(path(0), weight=30), atol=1e-6)


@slow
@pytest.mark.parametrize("size", [1, 1e4])
def test_a_branch_that_switches_later_gives_the_right_answer(size, searches):
    def fun(x):
        gaps = x[: SIZE // 2] + x[SIZE // 2 :] - 5 * size
        return jnp.sum((x - 4 * size) ** 2) + 100 * jnp.sum(jax.nn.relu(gaps) ** 2)

    result = minimize(fun, ZEROS, options=SPARSE)
    assert result.success and np.allclose(result.x / size, 504 / 201, atol=1e-7)
    assert result.certificate.exact == (size == 1)  # the other is beyond where it was sought


@slow
def test_a_stale_jacobian_gives_the_right_answer(float32):
    def fun(x, partners):
        return jnp.sum((x - Y) ** 2)

    tied = Constraint(lambda x, partners: x[::2] - x[partners], 0, 0)
    partners = np.arange(1, SIZE, 2)
    stale = Options(sparsity=sparsity(fun, ZEROS, partners, tied))
    partners[:4] = np.roll(partners[:4], 1)
    result = minimize(fun, ZEROS, partners, constraints=tied, options=stale)
    assert result.success and np.allclose(result.x[::2], (Y[::2] + Y[partners]) / 2, atol=1e-5)


@slow
def test_a_row_whose_branch_switches_later_is_met(float32):
    capped = Constraint(lambda x: jax.nn.relu(x[::2] + x[1::2] - 6) ** 2, upper=4)
    result = minimize(
        lambda x: jnp.sum((x - 6 - Y / 9) ** 2), ZEROS, constraints=capped, max_gradients=300
    )
    assert result.success and np.allclose(result.x[::2], 4 + (Y[::2] - Y[1::2]) / 18, atol=1e-5)


def test_a_saddle_that_only_a_missing_entry_shows_is_not_certified():
    def fun(x, coupling):
        return jnp.sum(x**2 + x**4) + coupling * x[3] * x[500]

    diagonal = Options(sparsity=sparsity(lambda x: jnp.sum(x**2), ZEROS))
    assert certify(fun, ZEROS, 2.01, options=diagonal).order == 1
    assert certify(fun, ZEROS, 1.99, options=diagonal).order == 3


def chain(x):
    return 1e4 * jnp.sum(jnp.diff(x) ** 2)


SADDLES = {
    "concave": (lambda x: chain(x) + jnp.sum(x**4 - 2 * x**2), -SIZE),
    "cubic": (lambda x: chain(x) + jnp.sum(x**4 / 4 + x**3 / 3), -SIZE / 12),
    "one cubic": (
        lambda x: chain(x[1:]) + jnp.sum(x[1:] ** 2) + x[0] ** 4 / 4 + x[0] ** 3 / 3,
        -1 / 12,
    ),
    "products": (
        lambda x: jnp.sum((jnp.prod(x.reshape(-1, 3)[:4], 1) - 8) ** 2) + chain(x[12:]),
        0,
    ),
    "quartic": (lambda x: chain(x) + jnp.sum(x**6 / 6 - x**4 / 4), -SIZE / 12),
}


@pytest.mark.parametrize(
    "name", [n if n == "cubic" else pytest.param(n, marks=slow) for n in SADDLES]
)
def test_saddles_are_left(name, float32):
    fun, lowest = SADDLES[name]
    result = minimize(fun, ZEROS, options=SPARSE)
    assert result.success and result.fun == pytest.approx(lowest, rel=1e-6, abs=1e-8)


@slow
def test_the_lowest_eigenvalue_is_bounded_closely_in_odd_units():
    model = models.growth_curves(200)
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, model.x0.size)

    def fun(x):
        return 1e-4 * model.fun(x / units, *model.args)

    result = minimize(fun, model.x0 * units, options=SPARSE)
    peer = scipy.optimize.least_squares(
        jax.jit(lambda x: model.residuals(x, *model.args)),
        np.asarray(result.x / units),
        jax.jit(jax.jacfwd(lambda x: model.residuals(x, *model.args))),
    )
    assert (
        result.success and result.certificate.exact and result.fun < 1e-4 * peer.cost * (1 + 1e-10)
    )
    hessian = jax.hessian(model.fun)(result.x / units, *model.args)
    lowest = 1e-4 / np.linalg.eigvalsh(np.linalg.inv(hessian) * np.outer(units, units))[-1]
    assert 1 - 1e-6 < result.certificate.min_eigenvalue / lowest < 1.05


@slow
def test_a_redundant_parameter_does_not_drift(float32):
    group = np.arange(5 * SIZE) % SIZE
    y = np.random.default_rng(0).normal(3 + Y[group])
    result = minimize(
        lambda x: jnp.sum((x[0] + x[1:][group] - y) ** 2), np.zeros(SIZE + 1), options=SPARSE
    )
    assert result.success and abs(result.x).max() < 20
    assert np.allclose(result.x[0] + result.x[1:], y.reshape(5, -1).mean(axis=0), atol=1e-5)


@slow
@pytest.mark.parametrize("slope", [1, 1e-6])
def test_a_forgotten_anchor_is_named(slope, float32):
    result = minimize(lambda x: jnp.sum(jnp.diff(x) ** 2) + slope * x[0], ZEROS, options=SPARSE)
    assert not result.success
    assert "without limit" in result.message or "fall for ever" in result.message


@slow
def test_a_loaded_mesh_with_no_anchor_is_unbounded(float32):
    """Far out, the slopes of most of its variables round to zero. They must still move."""

    def energy(u):
        stretch = jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)
        return stretch / 2 - u[3, 3] + 0.9 * u[15, 15]

    assert minimize(energy, np.zeros((30, 30))).status == ahom_jax.Status.UNBOUNDED


@slow
def test_interior_steps_that_crawl_toward_a_corner_keep_the_way_they_made(float32):
    simplex = {"bounds": (0, None), "constraints": Constraint(jnp.sum, 1, 1)}
    result = minimize(lambda x: -jnp.sum(x**2), np.full(900, 1 / 900), **simplex)
    assert result.success and result.fun == pytest.approx(-1)


@slow
def test_rows_too_ill_conditioned_for_the_factor_give_no_false_success(float32):
    y, t = Y[:400], np.linspace(-1, 1, 400)
    cubic = Constraint(lambda x: jnp.diff(x, 4), 0, 0)
    result = minimize(
        lambda x: jnp.sum((x - y) ** 2), 0 * y, constraints=cubic, options=SPARSE, max_gradients=60
    )
    assert not result.success or np.allclose(
        result.x, np.polyval(np.polyfit(t, y, 3), t), atol=1e-4
    )


@slow
def test_a_stiff_penalty_hides_no_slight_saddle():
    def fun(x):
        return jnp.sum(x[2:] ** 2) + 100 * chain(x[2:]) + 1e-8 * x[0] * x[1]

    assert certify(fun, ZEROS, constraints=Constraint(lambda x: jnp.sum(x[:3]), 0, 0)).order == 1


@slow
def test_bounds_are_met_exactly():
    result = minimize(on_a_graph, ZEROS, (path(0), Y, 100.0), bounds=(0, None), options=SPARSE)
    lower = np.linalg.cholesky(smoother(path(0), 100).toarray())
    expected = scipy.optimize.nnls(lower.T, np.linalg.solve(lower, Y))[0]
    assert result.success and np.allclose(result.x, expected, atol=1e-7)
    assert np.array_equal(result.x == 0, expected == 0)


def test_a_chain_of_inequalities(float32):
    model = models.isotonic(SIZE)
    result = model.solve()
    assert result.success and result.counts.gradients < 100
    assert np.allclose(result.x, scipy.optimize.isotonic_regression(model.args[0]).x, atol=1e-5)


@slow
def test_a_trajectory_is_the_one_that_dense_steps_find():
    result, dense = (
        models.cart_pole(100).solve(options=Options(curvature=c)) for c in ("auto", "dense")
    )
    assert result.success and result.certificate.exact and result.counts.gradients < 100
    assert np.allclose(result.x, dense.x, atol=1e-7)
    assert np.allclose(result.multipliers, dense.multipliers, atol=1e-5)


@slow
def test_dense_rows():
    moments = np.stack([np.ones(SIZE), np.linspace(0, 1, SIZE)])
    result = minimize(
        lambda p: jnp.sum(p * jnp.log(p)),
        np.full(SIZE, 1 / SIZE),
        bounds=(0, None),
        constraints=Constraint(lambda p: moments @ p, np.array([1, 0.2]), np.array([1, 0.2])),
    )
    rate = scipy.optimize.brentq(
        lambda r: scipy.special.softmax(r * moments[1]) @ moments[1] - 0.2, -20, 0
    )
    assert result.success and result.counts.gradients < 100
    assert np.allclose(result.x, scipy.special.softmax(rate * moments[1]), rtol=1e-7, atol=0)


@slow
def test_a_lone_dense_row_is_independent():
    weights, sphere = np.arange(1.0, SIZE + 1), Constraint(lambda x: x @ x, 1, 1)
    result = minimize(lambda x: jnp.sum(weights * x * x), ZEROS + 1, constraints=sphere)
    assert result.success and result.certificate.exact and result.fun == pytest.approx(1)


@slow
def test_a_saddle_along_the_constraints_is_left():
    circles = Constraint(lambda x: jnp.sum(x**2, axis=1), 1, 1)
    x0 = np.tile([1.0, 0], (SIZE // 2, 1))
    result = minimize(
        lambda x: jnp.sum(x[:, 0]) + jnp.sum(jnp.diff(x, axis=0) ** 2), x0, constraints=circles
    )
    assert result.success and np.allclose(result.x, -x0, atol=1e-6)


def test_misuse_gets_a_clear_error():
    with pytest.raises(ValueError, match=r"no sparse Hessian.*coupled to 600.*auto"):
        minimize(lambda x: jnp.sum(x) ** 2, ZEROS, options=SPARSE)
    with pytest.raises(ValueError, match=r"index array that is traced.*sparsity"):
        jax.jit(lambda edges: minimize(on_a_graph, ZEROS, (edges, Y), options=SPARSE))(path(0))
    pattern = sparsity(chain, ZEROS)
    with pytest.raises(ValueError, match="601 variables"):
        minimize(chain, np.zeros(SIZE + 1), options=Options(sparsity=pattern))
    with pytest.raises(ValueError, match="no use"):
        Options(sparsity=pattern, curvature="dense")
    with pytest.raises(TypeError, match=r"ahom_jax\.sparsity"):
        Options(sparsity=pattern.hessian)


@slow
def test_under_jit_vmap_and_grad_with_traced_indices(float32):
    options = Options(sparsity=sparsity(on_a_graph, ZEROS, (path(0), Y)))

    def first(y, edges):
        result = minimize(on_a_graph, ZEROS, (edges, y), options=options)
        return result.x[0], result

    both = jax.jit(jax.vmap(jax.grad(first, has_aux=True), (0, None)))
    grads, results = both(np.stack([Y, 1 - Y]), path(0))
    assert results.certificate.exact.all() and (results.counts.gradients < 50).all()
    assert np.allclose(results.x, [smoothed(path(0), y) for y in (Y, 1 - Y)], atol=1e-6)
    assert np.allclose(grads, smoothed(path(0), np.eye(SIZE)[0]), rtol=1e-5)


@slow
@pytest.mark.interpreted
def test_the_derivative_of_a_constrained_solve():
    model = models.isotonic(SIZE)

    def middle(y):
        return model._replace(args=(y,)).solve().x[SIZE // 2]

    fitted = scipy.optimize.isotonic_regression(model.args[0]).x
    pooled = fitted == fitted[SIZE // 2]
    assert np.allclose(jax.grad(middle)(model.args[0]), pooled / pooled.sum(), atol=1e-8)


@slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_finds_the_pattern_under_jit_and_lowers_with_no_callback(platform, float32):
    def solve(y):
        return minimize(lambda x: chain(x) + jnp.sum((x - y) ** 2), y).x

    text = (
        jax.jit(solve).trace(Y.astype(np.float32)).lower(lowering_platforms=(platform,)).as_text()
    )
    assert "factorised" in text and "callback" not in text


@slow
@pytest.mark.interpreted
def test_the_optax_adapter():
    def fun(x):
        return on_a_graph(x, path(0), Y)

    optimizer, x = ahom_jax.ahom(), jnp.zeros(SIZE)
    state = optimizer.init(x)
    while state.status == ahom_jax.Status.RUNNING and state.count < 30:
        updates, state = optimizer.update(jax.grad(fun)(x), state, x, value_fn=fun)
        x = optax.apply_updates(x, updates)
    assert state.count < 30 and np.allclose(x, smoothed(path(0)), atol=1e-8)
