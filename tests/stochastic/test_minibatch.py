"""The direction and the length of `minibatch`, on one device and on several."""

import os
import subprocess
import sys
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from regression_batches import NOISE, PLAIN, batches, is_fitted, loss, scanned, start, step, train

from ahom_jax import minibatch
from ahom_jax.stochastic.direction import blank, direction
from ahom_jax.stochastic.whitening import roots_of

pytestmark = pytest.mark.usefixtures("float32")


def test_the_scale_of_the_loss_changes_only_rounding():
    params, _ = train()
    assert is_fitted(params)
    for weight in 2.0**-13, 2.0**13:
        chex.assert_trees_all_equal(train(weights=weight)[0], params)
    for weight in 1e-4, 1e4:
        early, scaled = (train(steps=50, weights=w)[0] for w in (1.0, weight))
        chex.assert_trees_all_close(scaled, early, atol=0.05)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30, 1e10, 0])
def test_a_bad_batch_does_not_ruin_the_run(bad):
    for when in 0, 7, 199, 560:
        params, state = train(weights=np.where(np.arange(600) == when, bad, 1))
        chex.assert_tree_all_finite(state)
        assert is_fitted(params), when


def test_the_direction_matches_dense_algebra():
    """Each side of 70 has two blocks of 35."""
    grads = np.float32(np.random.default_rng(0).normal(size=(4, 70, 70)))
    grads /= np.linalg.norm(grads, axis=(1, 2), keepdims=True)
    metric, mean, square, left, right = blank(grads[0]), 0, 0, 0, 0
    for t, g in enumerate(grads):
        way, reading, metric = direction(3 * g, metric, moving=np.ones(1, bool))
        square += 3 / (3 + t) * (g**2 - square)
        h = g / np.sqrt(square)
        slope, mean = -np.sum(h * mean), 0.85 * mean + 0.15 * g
        left, right = 0.94 * left + h @ h.T, 0.94 * right + h.T @ h
    np.testing.assert_allclose([reading.slope, reading.power], [slope, np.sum(h * g)], rtol=1e-3)

    def root(factor):
        damped = factor / np.mean(np.diag(factor)) + (0.04 + 1 / 4) * np.eye(len(factor))
        return np.linalg.inv(scipy.linalg.sqrtm(damped))

    left = scipy.linalg.block_diag(root(left[:35, :35]), root(left[35:, 35:]))
    right = scipy.linalg.block_diag(root(right[:35, :35]), root(right[35:, 35:]))
    expected = -left @ ((0.85 * mean + 0.15 * g) / np.sqrt(square)) @ right
    np.testing.assert_allclose(way, expected, atol=1e-4)


@pytest.mark.parametrize("rank", [1, 8, 64])
def test_a_root_is_right_for_the_worst_conditioned_block(rank):
    samples = np.random.default_rng(0).normal(size=(64, rank))
    factor = samples @ samples.T
    (root,) = roots_of({"64": np.float32([factor])}, seen=jnp.int32(10**9))["64"]
    exact = scipy.linalg.sqrtm(factor / np.mean(np.diag(factor)) + 0.04 * np.eye(64))
    assert np.linalg.norm(exact @ np.asarray(root, float) - np.eye(64), 2) < 0.01


def test_a_gradient_near_zero_is_as_harmless_as_one_of_zero():
    def end(weight):
        return train(steps=120, weights=np.where(np.arange(120) % 40 == 39, weight, 1))[0]

    def way_after(weight):
        """The length of the path in the ten steps that follow."""
        extras = {"batch": batches(51), "weight": np.where(np.arange(51) == 40, weight, 1.0)}
        path = scanned(PLAIN)((start(), PLAIN.init(start())), extras)[1]["w"]
        return abs(np.diff(path[40:], axis=0)).sum()

    chex.assert_trees_all_close(end(1e-6), end(0), atol=0.05)
    assert way_after(1e-6) > way_after(0) / 2


def test_a_leaf_that_every_other_batch_leaves_out_takes_the_same_steps_in_either_turn():
    def move(carry, t):
        grads = {"even": jnp.ones(4) * (t % 2 == 0), "odd": jnp.ones(4) * (t % 2 == 1)}
        return PLAIN.update(grads, carry)[::-1]

    state = PLAIN.init({"even": jnp.zeros(4), "odd": jnp.zeros(4)})
    moves = jax.lax.scan(move, state, jnp.arange(200))[1]
    np.testing.assert_allclose(moves["even"][100:].sum(), moves["odd"][100:].sum(), rtol=0.1)


def test_the_incoming_gradients_are_read():
    frozen = optax.chain(optax.freeze({"w": False, "b": True}), PLAIN)
    params, _ = train(frozen)
    assert not params["b"].any() and loss(params, batches(100)) < 1.05  # the offset is 1
    x = jnp.zeros(2)
    updates, _ = PLAIN.update(jnp.array([1.0, -1]), PLAIN.init(x), x)
    assert updates[0] == -updates[1] < 0


def test_scale_multiplies_the_length_and_weight_decay_is_decoupled():
    params, state = train(steps=600)
    batch = jax.tree.map(lambda a: a[0], batches(1))
    grads = jax.grad(loss)(params, batch)

    def update(**settings):
        return minibatch(**settings).update(grads, state, params)

    (plain, after), (decayed, same) = update(), update(weight_decay=0.5)
    chex.assert_trees_all_equal(after, same)
    shares = jax.tree.map(lambda a, b, p: (a - b) / p, plain, decayed, params)
    flat = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(shares)])
    np.testing.assert_allclose(flat, 0.5 * after.pace.length, rtol=1e-3)
    scheduled, later = update(scale=lambda count: count / 2400)
    expected = optax.tree.scale(0.25 * later.pace.length / after.pace.length, plain)
    chex.assert_trees_all_close(scheduled, expected, rtol=1e-6)
    np.testing.assert_allclose(later.pace.length, after.pace.length, rtol=0.05)


def test_the_length_does_not_undo_a_scale():
    """The mean length, times the scale, at several stages of a run."""

    @jax.jit
    def lengths(scale):
        optimizer = minibatch(scale=scale)

        def advance(carry, batch):
            carry = step(optimizer, carry, {"batch": batch})
            return carry, scale * carry[1].pace.length

        found = jax.lax.scan(advance, (start(), optimizer.init(start())), batches(2000))[1]
        return found.reshape(4, -1).mean(axis=1)

    ratios = lengths(0.1) / lengths(1.0)
    assert np.all((ratios > 0.1 / 3) & (ratios < 0.1 * 3)), ratios


@pytest.mark.parametrize("unit", [1e-3, 100])
def test_weights_of_any_size_are_found(unit):
    def fun(params, batch, weight):
        return loss(optax.tree.scale(1 / unit, params), batch)

    zeros = optax.tree.zeros_like(start())
    assert is_fitted(optax.tree.scale(1 / unit, train(steps=2000, params=zeros, fun=fun)[0]))


def test_a_fit_without_noise_stays_converged():
    """Steps that do not shrink with the gradients would blow up again and again."""

    def error(key):
        data = jax.random.normal(key, (1000, 32, 3))

        def fun(w, batch):
            return jnp.mean((batch @ (w - 1)) ** 2)

        path = scanned(PLAIN, fun)((jnp.zeros(3), PLAIN.init(jnp.zeros(3))), {"batch": data})[1]
        return abs(path[-100:] - 1).max()

    assert np.mean(jax.vmap(error)(jax.random.split(jax.random.key(0), 40)) < 0.005) >= 0.9


def test_batches_that_cancel_do_not_sink_the_length():
    """Two batches in turn look like an overshoot at any length, until the data change."""
    x, y = (np.concatenate([a] * 500) for a in batches(2))
    _, state = train(steps=1000, data=(x, y))
    y[800:] += 1
    params, _ = train(steps=1000, data=(x, y))
    assert state.pace.length > 1e-4 and loss(params, (x[-2:], y[-2:])) < 2 * NOISE


def test_a_fitted_model_is_not_wrecked_by_the_first_steps():
    params, _ = train()
    carry = params, PLAIN.init(params)
    for batch in zip(*batches(40), strict=True):  # without jit
        carry = step(PLAIN, carry, {"batch": batch})
        assert loss(carry[0], batches(100)) < 2 * NOISE


def test_leaves_of_every_kind_keep_their_dtype():
    def fun(p, batch, weight):
        extra = (p["scalar"] - 1) ** 2 + p["empty"].sum()
        return loss(p, batch) + extra / 10

    params = start("bfloat16") | {"scalar": jnp.zeros(()), "empty": jnp.zeros((0, 2))}
    end, state = train(params=params, fun=fun)
    chex.assert_trees_all_equal_shapes_and_dtypes((end, state), (params, PLAIN.init(params)))
    assert loss(end, batches(100)) < 2 * NOISE and end["scalar"] == pytest.approx(1, abs=0.02)


def test_a_long_side_stays_diagonal():
    table = jax.ShapeDtypeStruct((50_000, 128), "float32")
    state = jax.eval_shape(PLAIN.init, table)
    assert optax.tree.size(state) - 2 * table.size <= 128 * 128 + 8


def test_misuse_shows_the_way():
    with pytest.raises(ValueError, match="scale"):
        minibatch(scale=-1.0)
    with pytest.raises(TypeError, match="average is True or False"):
        minibatch(average=0.999)
    with pytest.raises(TypeError, match="weight_decay must be"):
        minibatch(weight_decay=None)
    with pytest.raises(TypeError, match="mask must hold booleans"):
        minibatch(weight_decay=0.1, mask="w").update(start(), PLAIN.init(start()), start())
    with pytest.raises(ValueError, match=r"update\(grads, state, params\)"):
        minibatch(weight_decay=0.1).update(start(), PLAIN.init(start()))


def test_under_vmap_the_loop_for_the_roots_stays_in_a_branch():
    """A `cond` on each lane's own count would run both branches, and XLA hoists it from a loop."""
    state = jax.vmap(PLAIN.init)(jnp.ones((2, 16, 4)))
    (call,) = jax.make_jaxpr(jax.vmap(PLAIN.update))(jnp.ones((2, 16, 4)), state).eqns[-1:]
    holders = [eqn for eqn in call.params["jaxpr"].eqns if "while" in str(eqn)]
    assert [eqn.primitive.name for eqn in holders] == ["cond"]
    assert "branches_platforms" not in holders[0].params


def test_it_lowers_for_accelerators_with_no_host_callback():
    carry, batch = (start(), PLAIN.init(start())), jax.tree.map(lambda a: a[0], batches(1))
    traced = jax.jit(partial(step, PLAIN)).trace(carry, {"batch": batch})
    for platform in "cuda", "tpu":
        assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


def replicated_run(shard, carry, data):
    def averaged(carry, batch):
        fun = partial(loss, batch=batch)
        grads = (
            jax.grad(lambda p: jax.lax.pmean(fun(p), "i"))(carry[0])
            if shard
            else jax.lax.pmean(jax.grad(fun)(carry[0]), "i")
        )
        updates, state = PLAIN.update(grads, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(averaged, carry, data)[0][0]


def test_lanes_that_share_gradients_share_a_length_and_others_do_not():
    data, carry = (
        jax.tree.map(lambda a: a.reshape(50, 4, 8, -1), batches(50)),
        (start(), PLAIN.init(start())),
    )
    lanes = jax.vmap(partial(replicated_run, False, carry), 1, axis_name="i")(data)
    for lane in range(4):
        chex.assert_trees_all_close(
            jax.tree.map(lambda a, k=lane: a[k], lanes), train(steps=50)[0], atol=0.05
        )

    def alone(data):
        return train(steps=50, data=data)[0]["w"]

    separate = jax.vmap(alone, 1, axis_name="i")(data)
    np.testing.assert_allclose(separate[2], alone(jax.tree.map(lambda a: a[:, 2], data)), atol=0.05)


@pytest.mark.slow
def test_on_four_devices():
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    env = os.environ | {"XLA_FLAGS": flags, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, __file__], env=env, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr[-3000:]


def check_four_devices():
    """Each way to divide the work must match one device that sees the whole batch."""
    data, carry, spec = batches(50), (start(), PLAIN.init(start())), jax.sharding.PartitionSpec
    close = partial(chex.assert_trees_all_close, jax.device_get(train(steps=50)[0]), atol=0.05)
    split = jax.tree.map(lambda a: a.reshape(50, 4, 8, -1), data)
    replicas = jax.pmap(partial(replicated_run, False, carry), "i", in_axes=1)(split)
    assert np.ptp(replicas["w"], axis=0).max() == 0
    close(jax.tree.map(lambda a: np.asarray(a)[0], replicas))
    for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
        with jax.set_mesh(jax.make_mesh((2, 2), ("i", "j"), (kind, kind))):
            rows = jax.device_put(data, spec(None, "i"))
            mapped = jax.shard_map(
                partial(replicated_run, True), in_specs=(spec(), spec(None, "i")), out_specs=spec()
            )
            close(jax.device_get(jax.jit(mapped)(jax.device_get(carry), rows)))

            def fun(p, batch, weight):
                w = (
                    jax.sharding.reshard(p["w"], spec())
                    if jax.typeof(p["w"]).sharding.spec[0]
                    else p["w"]
                )
                return loss(p | {"w": w}, batch)

            params = jax.device_put(jax.device_get(start()), {"w": spec("j"), "b": spec()})
            end, state = train(steps=50, params=params, fun=fun, data=rows)
            assert end["w"].sharding.spec[0] == state.metric.mean["w"].sharding.spec[0] == "j"
            close(jax.device_get(end))


if __name__ == "__main__":
    check_four_devices()
