"""Wherever the manual says "as with Adam", both are run and compared."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from regression_batches import NOISE, PLAIN, batches, is_fitted, loss, scanned, start, train

from ahom_jax import averaged, minibatch

pytestmark = pytest.mark.usefixtures("float32")
ADAM, AVERAGING = optax.adam(1e-2), minibatch(average=True)


@pytest.mark.parametrize("optimizer", [ADAM, PLAIN, AVERAGING], ids=["Adam", "plain", "averaging"])
def test_orbax_saves_a_state_with_no_matrix_and_a_part_with_no_leaf(optimizer, tmp_path):
    params = {"kernel": jnp.ones((20, 1)), "bias": jnp.zeros(1)}
    state = optax.partition({"all": optimizer, "none": optimizer}, lambda _: "all").init(params)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", state)
        checkpointer.wait_until_finished()
        chex.assert_trees_all_equal(checkpointer.restore(tmp_path / "saved", state), state)


@pytest.mark.parametrize("is_given", [True, False])
@pytest.mark.parametrize("optimizer", [ADAM, PLAIN], ids=["Adam", "ours"])
def test_a_frozen_table_changes_no_other_step(optimizer, is_given):
    def run(params, frozen):
        chain = optax.chain(optax.freeze(frozen), optimizer)

        def advance(carry, batch):
            grads = jax.grad(loss)(carry[0], batch)
            updates, state = chain.update(grads, carry[1], carry[0] if is_given else None)
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(advance, (params, chain.init(params)), batches(60))[0][0]

    free, table = {"w": False, "b": False}, jnp.full((8192, 32), 3.0)
    beside = run(start() | {"table": table}, free | {"table": True})
    assert np.array_equal(beside.pop("table"), table)
    chex.assert_trees_all_close(beside, run(start(), free), atol=0.02)


@pytest.mark.parametrize("how", ["last in the chain", "from step 20"])
@pytest.mark.parametrize("optimizer", [optax.adam(0.05), PLAIN], ids=["Adam", "ours"])
def test_a_frozen_table_that_has_had_gradients_does_not_stall_the_others(optimizer, how):
    def fun(p, batch, weight):
        return loss(p, batch) + weight * jnp.sum(p["table"]) / 1000

    params, weights = start() | {"table": jnp.full((8192, 32), 0.01)}, np.arange(600) < 20
    if how == "last in the chain":
        frozen = optax.freeze({"w": False, "b": False, "table": True})
        optimizer, weights = optax.chain(optimizer, frozen), 1
    end, _ = train(optimizer, params=params, fun=fun, weights=weights)
    assert loss(end, batches(100)) < 2 * NOISE


def test_rows_that_no_batch_holds_hardly_change_the_length():
    def length(rows):
        def fun(p, batch, weight):
            return loss({"w": p["table"][:6], "b": p["b"]}, batch)

        params = {"table": jnp.full((rows, 3), 0.1), "b": jnp.zeros(3)}
        return train(steps=20, params=params, fun=fun)[1].pace.length

    assert float(length(50_000)) == pytest.approx(float(length(10_000)), rel=0.01)


@pytest.mark.parametrize("optimizer", [optax.adamw(1e-2), minibatch(weight_decay=0.1)])
def test_nan_for_good_shows_in_the_weights(optimizer):
    weights = np.where(np.arange(100) == 9, np.nan, 1)
    params, _ = train(optax.MultiSteps(optimizer, 2), steps=100, weights=weights)
    assert np.isnan(params["w"]).all()


def test_twenty_gradients_in_a_row_are_skipped_whole():
    optimizer, weights = minibatch(weight_decay=0.1), np.ones(80, "float32")
    weights[10:30] = weights[40:61] = np.nan
    carry = start(), optimizer.init(start())
    path = scanned(optimizer)(carry, {"batch": batches(80), "weight": weights})[1]["w"]
    assert np.all(path[9:30] == path[9]) and np.all(path[39:60] == path[39])
    assert np.any(path[39] != path[9]) and np.isnan(path[60]).all()


@pytest.mark.parametrize("make", [optax.adam, minibatch])
def test_optax_s_tools(make):
    settings = {"learning_rate": 0.1} if make is optax.adam else {}
    optimizer = optax.inject_hyperparams(make)(**settings)
    for update in optimizer.update, jax.jit(optimizer.update):
        assert np.all(update(start(), optimizer.init(start()))[0]["w"] < 0)
    optimizer, shapes = make(**settings), jax.eval_shape(start)
    chex.assert_trees_all_equal_shapes_and_dtypes(optimizer.init(shapes), optimizer.init(start()))


def test_a_hidden_decay_without_the_parameters_does_not_pass_for_training():
    optimizer = optax.inject_hyperparams(minibatch)(weight_decay=0.1)
    assert np.isnan(jax.jit(optimizer.update)(start(), optimizer.init(start()))[0]["w"]).all()


WRAPPERS = {
    "clipping": lambda inner: optax.chain(optax.clip_by_global_norm(0.1), inner),
    "apply_if_finite": lambda inner: optax.apply_if_finite(inner, 3),
    "MultiSteps": lambda inner: optax.MultiSteps(inner, 3),
    "masked": lambda inner: optax.masked(inner, {"w": True, "b": False}),
    "partition": lambda inner: optax.partition({0: inner, 1: optax.sgd(0.0)}, {"w": 0, "b": 1}),
    "freeze": lambda inner: optax.chain(optax.freeze({"w": False, "b": True}), inner),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapper_moves_the_same_leaves_at_the_same_steps(name):
    weights = np.where((np.arange(12) == 4) & (name == "apply_if_finite"), np.nan, 1)

    def moves(inner):
        optimizer = WRAPPERS[name](inner)
        extras = {"batch": batches(12), "weight": np.float32(weights)}
        path = scanned(optimizer)((start(), optimizer.init(start())), extras)[1]
        return jax.tree.map(lambda leaf: np.diff(leaf, axis=0) != 0, path)

    chex.assert_trees_all_equal(moves(PLAIN), moves(ADAM))


@pytest.mark.parametrize(
    "mask", [None, False, {"w": True, "b": False}, lambda p: {k: p[k].ndim > 1 for k in p}]
)
def test_the_mask_and_a_scheduled_decay_are_adamw_s(mask):
    """With no gradient, all of a step is decay."""
    params, settings = (
        optax.tree.ones_like(start()),
        {"weight_decay": lambda t: t / 4, "mask": mask},
    )

    def third(optimizer):
        state = optimizer.init(params)
        for _ in range(3):
            updates, state = optimizer.update(optax.tree.zeros_like(params), state, params)
        return updates, state

    updates, state = third(minibatch(**settings))
    expected = third(optax.adamw(state.pace.length, **settings))[0]
    chex.assert_trees_all_close(updates, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "plain"),
    [
        ((96, 6, 16), [(96, 96)]),
        ((6, 16, 96), [(96, 96)]),
        ((3, 48, 80), 3 * [(48, 80)]),
        ((4, 48, 4, 12), 4 * [(48, 48)]),
    ],
)
def test_a_layout_changes_no_step(shape, plain):
    rng = np.random.default_rng(0)
    grads = np.float32(rng.normal(size=(9, len(plain), *plain[0])).cumsum(axis=2).cumsum(axis=3))

    def last(grads):
        zeros = jax.tree.map(lambda leaf: leaf[0] * 0, grads)
        moves = jax.lax.scan(lambda s, g: PLAIN.update(g, s)[::-1], PLAIN.init(zeros), grads)[1]
        return np.concatenate([leaf[-1].ravel() for leaf in jax.tree.leaves(moves)])

    expected = last(list(grads.swapaxes(0, 1)))
    np.testing.assert_allclose(last(grads.reshape(9, *shape)), expected, atol=1e-3 * expected.std())


def test_the_state_is_at_most_two_and_a_half_times_adam_s():
    def ratio(optimizer, *shapes):
        params = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
        ours, adams = (optax.tree.size(jax.eval_shape(o.init, params)) for o in (optimizer, ADAM))
        return (ours - 16 - 3 * len(shapes)) / adams  # less the scalars

    rng = np.random.default_rng(0)
    shapes = [(768, 8), (64, 64), (2, 2), (65, 65), (20, 1), (12, 768, 3072), (50_000, 128)]
    shapes += [tuple(int(2 ** rng.uniform(0, 9)) for _ in range(k % 4 + 1)) for k in range(60)]
    assert max(ratio(AVERAGING, shape) for shape in shapes) <= 2.5
    assert ratio(PLAIN, (768, 2304), (768, 768), (768, 3072), (3072, 768)) < 1.12


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_the_average_is_as_stated_and_changes_no_step(dtype):
    (end, state), path = scanned(AVERAGING)(
        (start(dtype), AVERAGING.init(start(dtype))), {"batch": batches(600)}
    )
    assert is_fitted(averaged(state)) and loss(averaged(state), batches(100)) < 1.1 * NOISE
    chex.assert_trees_all_equal_dtypes(averaged(state), end)
    chex.assert_trees_all_close(end, train(params=start(dtype))[0], atol=0.03)
    mean = np.asarray(start(dtype)["w"], float)
    for t, weights in enumerate(path["w"][:-1], start=1):
        mean += 20 / (20 + t) * (np.asarray(weights, float) - mean)
    np.testing.assert_allclose(state.average.weights["w"], mean, atol=1e-5)


def test_the_average_is_found_in_wrappers_and_in_nnx():
    both = optax.partition({0: AVERAGING, 1: AVERAGING}, {"w": 0, "b": 1})
    one = optax.MultiSteps(optax.partition({0: AVERAGING, 1: ADAM}, {"w": 0, "b": 1}), 2)
    chex.assert_trees_all_equal(averaged(both.init(start())), start())
    chex.assert_trees_all_equal(averaged(one.init(start()), start()), start())
    with pytest.raises(ValueError, match=r"averaged\(state, params\)"):
        averaged(one.init(start()))
    with pytest.raises(ValueError, match="average=True"):
        averaged(PLAIN.init(start()))
    with pytest.raises(ValueError, match="average needs the parameters"):
        AVERAGING.update(start(), AVERAGING.init(start()))

    model = nnx.Linear(6, 3, rngs=nnx.Rngs(0))
    optimizer, first = nnx.Optimizer(model, AVERAGING, wrt=nnx.Param), model.kernel[...]
    optimizer.update(model, nnx.grad(lambda model: model(jnp.ones(6)).sum())(model))
    assert np.any(model.kernel[...] != first)
    nnx.update(model, averaged(optimizer.opt_state))
    assert np.array_equal(model.kernel[...], first)


def test_the_average_comes_as_the_model_that_is_given():
    model = nnx.Linear(6, 3, rngs=nnx.Rngs(0))
    parts = optax.partition({2: AVERAGING, 1: ADAM}, lambda p: jax.tree.map(jnp.ndim, p))
    optimizer, first = nnx.Optimizer(model, parts, wrt=nnx.Param), model.kernel[...]
    optimizer.update(model, nnx.grad(lambda model: model(jnp.ones(6)).sum())(model))
    for state in optimizer, nnx.state(optimizer):
        mean = averaged(state, model)
        assert isinstance(mean.kernel, nnx.Param) and np.array_equal(mean.kernel[...], first)
        assert np.array_equal(mean(jnp.zeros(6)), model.bias[...]) and model.bias[...].all()

    old, new = (eqx.nn.MLP(2, 1, 4, depth=1, key=jax.random.key(k)) for k in range(2))
    params = eqx.filter(old, eqx.is_array)
    _, state = AVERAGING.update(params, AVERAGING.init(params), old)
    assert averaged(state, new)(jnp.ones(2)) == old(jnp.ones(2)) != new(jnp.ones(2))


def test_the_average_outlives_a_donated_state():
    state = AVERAGING.init(start())
    kept = averaged(state)
    jax.jit(AVERAGING.update, donate_argnums=1)(start(), state, start())
    chex.assert_trees_all_equal(kept, start())
