"""`minibatch()` in the place of `optax.adam(rate)`, in each library's loop as its manual has it."""

from functools import partial

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from regression_batches import PLAIN, batches, is_fitted, loss, start, train

from ahom_jax import minibatch

pytestmark = pytest.mark.usefixtures("float32")


def test_linen_train_state():
    model = nn.Dense(3)
    params = model.init(jax.random.key(0), jnp.ones(6))["params"]
    state = TrainState.create(apply_fn=model.apply, params=params, tx=minibatch())

    @jax.jit
    def train_step(state, x, y):
        def loss_fn(params):
            return jnp.mean((state.apply_fn({"params": params}, x) - y) ** 2)

        return state.apply_gradients(grads=jax.grad(loss_fn)(state.params))

    for x, y in zip(*batches(600), strict=True):
        state = train_step(state, x, y)
    assert is_fitted({"w": state.params["kernel"], "b": state.params["bias"]})


@pytest.mark.parametrize("with_value_fn", [False, True])
@pytest.mark.slow
def test_nnx_with_dropout_batch_statistics_a_convolution_and_an_embedding(with_value_fn):
    rngs, rng = nnx.Rngs(0), np.random.default_rng(0)
    model = nnx.Sequential(
        nnx.Embed(5000, 8, rngs=rngs),
        nnx.Conv(8, 16, (3,), rngs=rngs),
        nnx.BatchNorm(16, rngs=rngs),
        nnx.relu,
        nnx.Dropout(0.1, rngs=rngs),
        nnx.Linear(16, 4, rngs=rngs),
    )
    optimizer = nnx.Optimizer(model, minibatch(), wrt=nnx.Param)

    @nnx.jit
    def train_step(model, optimizer, tokens):
        def loss_fn(model):
            return optax.softmax_cross_entropy_with_integer_labels(model(tokens), tokens % 4).mean()

        value, grads = nnx.value_and_grad(loss_fn)(model)
        optimizer.update(model, grads, **({"value_fn": loss_fn} if with_value_fn else {}))
        return value

    stream = 25 * rng.integers(200, size=(200, 16, 6))
    values = [train_step(model, optimizer, tokens) for tokens in stream]
    assert np.mean(values[-20:]) < 0.05 < 1 < values[0]


@pytest.mark.parametrize("given", ["filtered", "whole", "nothing"])
def test_equinox(given):
    """Its examples pass the parameters in each of these ways. The activation is no array."""
    model = eqx.nn.MLP(6, 3, width_size=4, depth=0, key=jax.random.key(0))
    optim = minibatch()
    opt_state = optim.init(eqx.filter(model, eqx.is_array))

    @eqx.filter_jit
    def make_step(model, opt_state, x, y):
        grads = eqx.filter_grad(lambda model: jnp.mean((jax.vmap(model)(x) - y) ** 2))(model)
        params = {"filtered": eqx.filter(model, eqx.is_array), "whole": model, "nothing": None}
        updates, opt_state = optim.update(grads, opt_state, params[given])
        return eqx.apply_updates(model, updates), opt_state

    for x, y in zip(*batches(600), strict=True):
        model, opt_state = make_step(model, opt_state, x, y)
    assert is_fitted({"w": model.layers[0].weight.T, "b": model.layers[0].bias})


def test_numpyro_svi_finds_a_conjugate_posterior():
    data = np.float32(np.random.default_rng(0).normal(30, 2, size=50))

    def model(data):
        mean = numpyro.sample("mean", dist.Normal(0, 100))
        with numpyro.plate("rows", len(data)):
            numpyro.sample("data", dist.Normal(mean, 2), obs=data)

    optimizer = numpyro.optim.optax_to_numpyro(minibatch())
    svi = SVI(model, AutoNormal(model), optimizer, Trace_ELBO(num_particles=8))
    params = svi.run(jax.random.key(0), 2000, data, progress_bar=False).params
    variance = 1 / (50 / 2**2 + 1 / 100**2)
    assert abs(params["mean_auto_loc"] - variance * data.sum() / 2**2) < variance**0.5
    assert params["mean_auto_scale"] == pytest.approx(variance**0.5, rel=0.3)


WRAPPED = {
    "clipping": optax.chain(optax.clip_by_global_norm(1e-3), PLAIN),
    "MultiSteps": optax.MultiSteps(PLAIN, 4),
    "apply_if_finite": optax.apply_if_finite(PLAIN, 3),
    "inject_hyperparams": optax.inject_hyperparams(minibatch)(scale=0.5, weight_decay=1e-6),
    "partition": optax.partition(
        {"ours": PLAIN, "adam": optax.adam(1e-2), "unused": PLAIN}, {"w": "ours", "b": "adam"}
    ),
    "masked": optax.chain(
        optax.masked(PLAIN, {"w": True, "b": False}),
        optax.masked(optax.sgd(0.05), {"w": False, "b": True}),
    ),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_wrappers(name):
    assert is_fitted(train(WRAPPED[name], 2000)[0])


@pytest.mark.parametrize("name", ["clipping", "masked"])
def test_a_released_call_with_value_fn_takes_the_same_step(name):
    optimizer, params, batch = WRAPPED[name], start(), [a[0] for a in batches(1)]
    update = partial(
        optimizer.update, jax.grad(loss)(params, batch), optimizer.init(params), params
    )
    chex.assert_trees_all_equal(update(value_fn=loss, batch=batch, value=1.0), update())


def test_optax_finds_the_count():
    assert optax.tree.get(train(WRAPPED["clipping"], 2000)[1], "count") == 2000
