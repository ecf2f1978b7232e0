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
from regression_batches import PLAIN, batches, is_fitted, loss, scanned, start

from ahom_jax import migrate
from ahom_jax.adapters.minibatch import MinibatchState
from ahom_jax.stochastic.direction import Metric
from ahom_jax.stochastic.length import Pace

pytestmark = pytest.mark.usefixtures("float32")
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


def check_goes_on(params, state):
    """A blank state would take a first step of about 1e-5, and a wrong one would raise the loss."""
    end, path = scanned(PLAIN)((params, state), {"batch": batches(550)})
    losses = jax.vmap(loss, (0, None))(path, batches(100))
    assert losses.max() < 1.5 * loss(params, batches(100))
    assert abs(path["w"][0] - params["w"]).max() > 1e-3
    assert is_fitted(end[0]) and end[1].count == 600 and end[1].version == 2


@pytest.mark.parametrize("store", [through_orbax, through_flax, lambda tree, _: tree])
def test_format_1_is_migrated_whole_and_training_goes_on(store, tmp_path):
    params, old = format_1()
    chain = optax.chain(optax.identity(), PLAIN)
    stored = store({"params": params, "state": (optax.EmptyState(), old)}, tmp_path)
    opened = migrate(stored, like={"params": start(), "state": chain.init(start())})
    state = opened["state"][1]
    chex.assert_trees_all_equal(opened["params"], params)
    for field in "norm", "mean", "factors", "roots":
        chex.assert_trees_all_equal(getattr(state.metric, field), getattr(old.metric, field))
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
    assert optimizer.opt_state.version[...] == 2 and optimizer.step[...] == 50


def test_format_2_opens_unchanged():
    fresh, tree = jax.tree.flatten_with_path((start(), PLAIN.init(start())))
    stored = sample(2)
    assert [(name, leaf.shape, leaf.dtype) for name, leaf in stored.items()] == [
        (jax.tree_util.keystr(path), leaf.shape, leaf.dtype) for path, leaf in fresh
    ]
    carry = tree.unflatten(stored.values())
    chex.assert_trees_all_equal(migrate(stored, like=(start(), PLAIN.init(start()))), carry)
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
    future = state._replace(version=jnp.int32(99))
    with pytest.raises(ValueError, match="format 99"):
        migrate(future, like=state)
    with pytest.raises(ValueError, match="format 99"):
        PLAIN.update(params, future, params)
    updates, after = jax.jit(PLAIN.update)(params, future, params)
    assert optax.tree.norm(updates) == 0 and after.version == 99
