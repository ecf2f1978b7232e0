"""`minibatch`, in the loops and wrappers that Adam is used in."""

import os
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import scipy.linalg
import training_tasks
from flax import nnx

from ahom_jax import minibatch
from ahom_jax.stochastic.direction import blank, direction

pytestmark = pytest.mark.usefixtures("float32")
NOISE = 0.01
"""The variance of the targets about a linear model, and so the least expected loss."""


def batches(count, size=32):
    rng = np.random.default_rng(0)
    mixing, truth = np.eye(6) + 0.3 * rng.normal(size=(6, 6)), rng.normal(size=(6, 3))
    x = rng.normal(size=(count, size, 6)) @ mixing
    return np.float32(x), np.float32(x @ truth + 1 + NOISE**0.5 * rng.normal(size=(count, size, 3)))


def start(dtype="float32"):
    return {"w": jnp.full((6, 3), 0.1, dtype), "b": jnp.zeros(3, dtype)}


def loss(params, batch, weight=1.0):
    return weight * jnp.mean((batch[0] @ params["w"] + params["b"] - batch[1]) ** 2)


def step(optimizer, carry, extra, fun=loss):
    params, state = carry
    grads = jax.grad(fun)(params, **extra)
    updates, state = optimizer.update(grads, state, params, value_fn=fun, **extra)
    return optax.apply_updates(params, updates), state


@cache
def scanned(optimizer, fun):
    return jax.jit(partial(jax.lax.scan, lambda c, e: (step(optimizer, c, e, fun), None)))


PLAIN = minibatch()


def train(optimizer=PLAIN, steps=600, params=None, weights=1.0, fun=loss, data=None):
    params = start() if params is None else params
    extras = {"batch": data or batches(steps), "weight": np.float32(weights * np.ones(steps))}
    return scanned(optimizer, fun)((params, optimizer.init(params)), extras)[0]


def is_fitted(params):
    return loss(params, batches(100)) < 1.25 * NOISE


@pytest.mark.parametrize("name", ["classifier", "autoencoder"])
def test_it_beats_adam_at_the_best_of_five_rates(name):
    task = training_tasks.TUNED[name](None)
    rows = np.random.default_rng(1).integers(len(task.train[0]), size=(300, 32))

    def final(optimizer):
        carry, extras = (
            (task.start(1), optimizer.init(task.start(1))),
            {"batch": [a[rows] for a in task.train]},
        )
        optimizer = optax.with_extra_args_support(optimizer)
        return task.loss(scanned(optimizer, task.loss)(carry, extras)[0][0], task.held_out)

    assert (
        final(PLAIN) < jax.vmap(lambda rate: final(optax.adam(rate)))(jnp.array(task.rates)).min()
    )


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
    """With 70 rows there are two blocks of 35."""
    grads = np.float32(np.random.default_rng(0).normal(size=(4, 70, 5)))
    grads /= np.linalg.norm(grads, axis=(1, 2), keepdims=True)
    metric, mean, square, left, right = blank(grads[0]), 0, 0, 0, 0
    for g in grads:
        way, _, metric = direction(3 * g, metric)
        mean, square = 0.9 * mean + 0.1 * g, 0.97 * square + 0.03 * g**2
        h = g / np.sqrt(square)
        left, right = 0.96 * left + h @ h.T, 0.96 * right + h.T @ h

    def root(factor):
        damped = factor / np.mean(np.diag(factor)) + (0.1 + 1 / 4) * np.eye(len(factor))
        return np.linalg.inv(scipy.linalg.sqrtm(damped))

    left = scipy.linalg.block_diag(root(left[:35, :35]), root(left[35:, 35:]))
    expected = -left @ ((0.9 * mean + 0.1 * g) / np.sqrt(square)) @ root(right)
    np.testing.assert_allclose(way, 0.23 * expected / np.mean(expected**2) ** 0.5, atol=1e-4)


WRAPPED = {
    "clipping": optax.chain(optax.clip_by_global_norm(1e-3), PLAIN),
    "MultiSteps": optax.MultiSteps(PLAIN, 4),
    "apply_if_finite": optax.apply_if_finite(PLAIN, 3),
    "inject_hyperparams": optax.inject_hyperparams(minibatch)(scale=0.5, weight_decay=1e-6),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_wrappers(name):
    assert is_fitted(train(WRAPPED[name], 2000)[0])


def test_the_incoming_gradients_are_read():
    frozen = optax.chain(optax.freeze({"w": False, "b": True}), PLAIN)
    params, _ = train(frozen)
    assert not params["b"].any() and loss(params, batches(100)) < 1.05  # the offset is 1
    x = jnp.zeros(2)
    updates, _ = PLAIN.update(jnp.array([1.0, -1]), PLAIN.init(x), x, value_fn=lambda x: x @ x)
    assert updates[0] == -updates[1] < 0


def test_scale_multiplies_the_length_and_weight_decay_is_decoupled():
    params, state = train(steps=600)
    batch = jax.tree.map(lambda a: a[0], batches(1))
    grads = jax.grad(loss)(params, batch)

    def update(**settings):
        return minibatch(**settings).update(grads, state, params, value_fn=loss, batch=batch)

    (plain, after), (decayed, same) = update(), update(weight_decay=0.5)
    chex.assert_trees_all_equal(after, same)
    shares = jax.tree.map(lambda a, b, p: (a - b) / p, plain, decayed, params)
    rate = optax.tree.norm(plain) / (0.23 * 21**0.5)
    np.testing.assert_allclose(jax.flatten_util.ravel_pytree(shares)[0], 0.5 * rate, rtol=1e-3)
    scheduled, _ = update(scale=lambda count: count / 2400)
    chex.assert_trees_all_close(scheduled, optax.tree.scale(0.25, plain), rtol=1e-6)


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
    assert optax.tree.size(state) - 2 * table.size <= 128 * 128 + 7


def test_nnx_with_dropout_batch_statistics_a_convolution_and_an_embedding():
    rngs, rng = nnx.Rngs(0), np.random.default_rng(0)
    model = nnx.Sequential(
        nnx.Embed(5000, 8, rngs=rngs), nnx.Conv(8, 16, (3,), rngs=rngs),
        nnx.BatchNorm(16, rngs=rngs), nnx.relu, nnx.Dropout(0.1, rngs=rngs),
        nnx.Linear(16, 4, rngs=rngs),
    )  # fmt: skip
    optimizer = nnx.Optimizer(model, PLAIN, wrt=nnx.Param)

    @nnx.jit
    def train_step(model, optimizer, tokens):
        graph, params, rest = nnx.split(model, nnx.Param, ...)

        def fun(params):
            copy = nnx.merge(graph, params, rest, copy=True)
            errors = optax.softmax_cross_entropy_with_integer_labels(copy(tokens), tokens % 4)
            return errors.mean(), nnx.state(copy, nnx.Not(nnx.Param))

        (value, after), grads = jax.value_and_grad(fun, has_aux=True)(params)
        optimizer.update(model, grads, value_fn=fun)
        nnx.update(model, after)
        return value

    values = [
        train_step(model, optimizer, tokens) for tokens in 25 * rng.integers(200, size=(200, 16, 6))
    ]
    assert np.mean(values[-20:]) < 0.05 < 1 < values[0]


def test_misuse_shows_the_way():
    params, batch = start(), jax.tree.map(lambda a: a[0], batches(1))
    state, fun = PLAIN.init(params), partial(loss, batch=batch)
    with pytest.raises(TypeError, match="value_fn=loss"):
        PLAIN.update(params, state, params)
    with pytest.raises(TypeError, match="real scalar"):
        PLAIN.update(params, state, params, value_fn=lambda p: p["b"])
    with pytest.raises(ValueError, match="scale"):
        minibatch(scale=-1.0)
    masked = optax.masked(PLAIN, {"w": True, "b": False})
    with pytest.raises(TypeError, match=r"optax\.freeze"):
        masked.update(params, masked.init(params), params, value_fn=fun)
    future, update = state._replace(version=jnp.int32(99)), partial(PLAIN.update, value_fn=fun)
    with pytest.raises(ValueError, match="format 99"):
        update(params, future, params)
    updates, after = jax.jit(update)(params, future, params)
    assert optax.tree.norm(updates) == 0 and after.version == 99


def test_a_resumed_run_matches_an_unbroken_one(tmp_path):
    extras = {"batch": batches(100), "weight": np.ones(100, "float32")}
    first, second = (jax.tree.map(lambda a, k=k: a[k : k + 50], extras) for k in (0, 50))
    run, fresh = scanned(PLAIN, loss), (start(), PLAIN.init(start()))
    live = run(fresh, first)[0]
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", live)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "saved", fresh)
    chex.assert_trees_all_equal(run(restored, second)[0], run(live, second)[0])


def test_a_state_stored_in_format_1_opens_and_continues():
    """It was stored after 50 steps."""
    fresh, tree = jax.tree.flatten_with_path((start(), PLAIN.init(start())))
    with np.load(Path(__file__).with_name("minibatch_state_v1.npz")) as stored:
        assert list(stored) == [jax.tree_util.keystr(path) for path, _ in fresh]
        carry = tree.unflatten(stored.values())
    params, state = scanned(PLAIN, loss)(carry, {"batch": batches(550)})[0]
    assert is_fitted(params) and state.count == 600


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
        updates, state = PLAIN.update(grads, carry[1], carry[0], value_fn=fun)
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


def test_on_four_devices():
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    folders = str(Path(training_tasks.__file__).parent)
    env = os.environ | {"XLA_FLAGS": flags, "PYTHONPATH": folders}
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
