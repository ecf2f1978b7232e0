"""States of `minibatch` that were stored by this release, and by earlier ones."""

from collections import namedtuple
from pathlib import Path

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from regression_batches import PLAIN, batches, is_fitted, loss, scanned, start, train

from ahom_jax import averaged, migrate, minibatch
from ahom_jax.adapters.minibatch import MinibatchState
from ahom_jax.stochastic.direction import Metric
from ahom_jax.stochastic.length import Pace

pytestmark = pytest.mark.usefixtures("float32")
AVERAGING = minibatch(average=True)
OldState = namedtuple("OldState", "version count pace metric")
OldPace = namedtuple("OldPace", "length losses")
OldMetric = namedtuple("OldMetric", "count norm mean square factors roots")


def sample(version):
    """The leaves of (params, state) by their paths, stored after 50 steps on `batches`."""
    with np.load(Path(__file__).with_name(f"minibatch_state_v{version}.npz")) as stored:
        return dict(stored)


def format_1(state=OldState, pace=OldPace, metric=OldMetric):
    like = start(), state(0, 0, pace(0, 0), metric(0, 0, start(), start(), 0, 0))
    return jax.tree.unflatten(jax.tree.structure(like), sample(1).values())


def through_orbax(tree, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "saved", jax.tree.map(jnp.asarray, tree))
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "saved")


def through_flax(tree, _):
    return flax.serialization.msgpack_restore(flax.serialization.to_bytes(tree))


def format_2():
    like = start(), MinibatchState(0, 0, Pace(0, 0, 0, 0), Metric(0, 0, start(), start(), 0, 0))
    return jax.tree.unflatten(jax.tree.structure(like), sample(2).values())


def check_is_whole(new, old):
    """The correlations of the three columns were the second block. Those of the six rows would take
    more memory than format 3 allows so small a matrix."""
    chex.assert_trees_all_equal((new.norm, new.mean), (old.norm, old.mean))
    chex.assert_trees_all_equal(new.factors, {"3": old.factors[1:, :3, :3]})


def check_goes_on(params, state):
    """A blank state would take a first step of about 1e-5, and a wrong one would raise the loss."""
    end, path = scanned(PLAIN)((params, state), {"batch": batches(550)})
    losses = jax.vmap(loss, (0, None))(path, batches(100))
    assert losses.max() < 1.5 * loss(params, batches(100))
    assert abs(path["w"][0] - params["w"]).max() > 1e-3
    assert is_fitted(end[0]) and end[1].count == 600 and end[1].version == 3


@pytest.mark.parametrize("store", [through_orbax, through_flax, lambda tree, _: tree])
def test_format_1_is_migrated_whole_and_training_goes_on(store, tmp_path):
    params, old = format_1()
    chain = optax.chain(optax.identity(), PLAIN)
    stored = store({"params": params, "state": (optax.EmptyState(), old)}, tmp_path)
    opened = migrate(stored, like={"params": start(), "state": chain.init(start())})
    state = opened["state"][1]
    chex.assert_trees_all_equal(opened["params"], params)
    check_is_whole(state.metric, old.metric)
    unbiased = jax.tree.map(lambda square: square / (1 - 0.97**50), old.metric.square)
    chex.assert_trees_all_close(state.metric.square, unbiased, rtol=1e-5)
    assert state.count == state.metric.seen == 50
    check_goes_on(opened["params"], state)


def test_a_pickle_of_format_1_goes_on_with_or_without_migrate():
    """Unpickling calls today's classes with the fields that were stored."""
    params, old = format_1(MinibatchState, Pace, Metric)
    grads = jax.grad(loss)(params, batches(1))
    migrated = migrate(old, like=PLAIN.init(params))
    direct, expected = (PLAIN.update(grads, state, params) for state in (old, migrated))
    chex.assert_trees_all_close(direct, expected, rtol=1e-6)
    check_goes_on(params, migrated)
    jax.jit(PLAIN.update, donate_argnums=1)(grads, migrated, params)


def test_format_1_inside_an_nnx_optimizer():
    optimizer = nnx.Optimizer(nnx.Dict(jax.tree.map(nnx.Param, start())), PLAIN, wrt=nnx.Param)
    _, old = format_1()
    boxed = jax.tree.map(lambda leaf: {"value": leaf}, {"opt_state": old, "step": np.uint32(50)})
    nnx.update(optimizer, migrate(through_flax(boxed, None), like=nnx.state(optimizer)))
    np.testing.assert_array_equal(optimizer.opt_state.metric.mean["w"][...], old.metric.mean["w"])
    assert optimizer.opt_state.version[...] == 3 and optimizer.step[...] == 50


@pytest.mark.parametrize("store", [through_orbax, through_flax, lambda tree, _: tree])
def test_format_2_is_migrated_and_may_start_an_average(store, tmp_path):
    params, old = format_2()
    plain, state = (
        migrate(store(old, tmp_path / k), like=o.init(start()))
        for k, o in {"a": PLAIN, "b": AVERAGING}.items()
    )
    check_is_whole(state.metric, old.metric)
    chex.assert_trees_all_equal(
        (state.pace[:4], state.metric.square), (old.pace[:4], old.metric.square)
    )
    check_goes_on(params, plain)
    for given in state, old:  # the second is as a pickle loads
        after = AVERAGING.update(jax.grad(loss)(params, batches(1)), given, params)[1]
        chex.assert_trees_all_close(averaged(after), params, atol=1e-7)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_average_that_is_added_never_passes_for_the_weights(version):
    params, old = {1: format_1, 2: format_2, 3: lambda: train(steps=50)}[version]()
    for like in AVERAGING.init(start()), jax.eval_shape(AVERAGING.init, start()):
        state = migrate(through_flax(old, None), like=like)
        with pytest.raises(ValueError, match="starts with the next step"):
            averaged(state)
        assert np.isnan(jax.jit(averaged)(state)["w"]).all()
        chex.assert_trees_all_equal(averaged(state, params), params)
        after = AVERAGING.update(jax.grad(loss)(params, batches(1)), state, params)[1]
        chex.assert_trees_all_equal(averaged(after), params)
        chex.assert_trees_all_equal(averaged(through_flax(after, None), start()), params)


def test_format_2_keeps_the_correlations_of_every_layout_and_lane():
    """Old block k holds k + 1 everywhere, so each entry shows where it came from."""
    params = {"a": jnp.ones((128, 40)), "b": jnp.ones((2, 64, 64)), "c": jnp.ones((5000, 8))}
    stack = np.arange(1, 8, dtype="float32")[:, None, None] * np.ones((64, 64), "float32")
    metric = Metric(np.int32(9), np.float32(1), params, params, stack, stack)
    old = MinibatchState(np.int32(2), np.int32(9), Pace(*np.ones(4, "float32")), metric)
    lanes = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), (old, params))
    factors = migrate(lanes[0], like=jax.vmap(PLAIN.init)(lanes[1])).metric.factors
    found = {size: blocks[1, :, 0, 0].tolist() for size, blocks in factors.items()}
    assert found == {"26": [1, 1, 1, 2, 2], "40": [3], "32": [4, 4, 5, 5, 6, 6, 6, 6]}
    assert factors["26"][1, 2, 0, 12] == 0  # rows 52 and 64 shared no block


def test_format_3_opens_unchanged():
    fresh, tree = jax.tree.flatten_with_path((start(), AVERAGING.init(start())))
    stored = sample(3)
    assert [(name, leaf.shape, leaf.dtype) for name, leaf in stored.items()] == [
        (jax.tree_util.keystr(path), leaf.shape, leaf.dtype) for path, leaf in fresh
    ]
    carry = tree.unflatten(stored.values())
    chex.assert_trees_all_equal(migrate(stored, like=(start(), AVERAGING.init(start()))), carry)
    check_goes_on(*carry)


def test_a_resumed_run_matches_an_unbroken_one(tmp_path):
    first, second = ({"batch": [a[k : k + 50] for a in batches(100)]} for k in (0, 50))
    run, fresh = scanned(PLAIN), (start(), PLAIN.init(start()))
    live = run(fresh, first)[0]
    restored = migrate(through_orbax(live, tmp_path), like=fresh)
    with ocp.StandardCheckpointer() as checkpointer:
        chex.assert_trees_all_equal(checkpointer.restore(tmp_path / "saved", fresh), restored)
    chex.assert_trees_all_equal(run(restored, second)[0], run(live, second)[0])


def test_a_state_that_does_not_fit_is_refused():
    params, old = format_1()
    with pytest.raises(ValueError, match="Only `stored` has metric/mean/b"):
        migrate(old, like=PLAIN.init({"w": params["w"]}))
    with pytest.raises(ValueError, match=r"metric/mean/b was stored with shape \(3,\)"):
        migrate(old, like=PLAIN.init(params | {"b": jnp.zeros(4)}))
    state = PLAIN.init(params)
    with pytest.raises(TypeError, match="Restore the bytes"):
        migrate(flax.serialization.to_bytes(state), like=state)
    future = state._replace(version=jnp.int32(99))
    with pytest.raises(ValueError, match="format 99"):
        migrate(future, like=state)
    with pytest.raises(ValueError, match="format 99"):
        PLAIN.update(params, future, params)
    updates, after = jax.jit(PLAIN.update)(params, future, params)
    assert optax.tree.norm(updates) == 0 and after.version == 99
