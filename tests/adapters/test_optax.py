"""The Optax adapter, in Optax's own loops."""

import json
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from oracles import ROSENBROCK_START, rosenbrock

from ahom_jax import Options, Status, ahom
from ahom_jax.problems import linear_network


def stepper(optimizer, fun):
    @jax.jit
    def step(params, state, **extra):
        grads = jax.grad(fun)(params, **extra)
        updates, state = optimizer.update(grads, state, params, value_fn=fun, **extra)
        return optax.apply_updates(params, updates), state

    return step


def run(optimizer, fun, params, most=100):
    step, state = stepper(optimizer, fun), optimizer.init(params)
    while optax.tree.get(state, "status") == Status.RUNNING:
        params, state = step(params, state)
        assert optax.tree.get(state, "count") < most
    return params, state


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_replaces_lbfgs_in_the_documented_loop_under_scan(options, x64):
    optimizer, value_and_grad = ahom(options=options), optax.value_and_grad_from_state(rosenbrock)

    def step(carry, _):
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=rosenbrock
        )
        return (optax.apply_updates(params, updates), state), (value, rosenbrock(params))

    with jax.enable_x64(x64):
        params = jnp.asarray(ROSENBROCK_START)
        first = optimizer.init(params)
        (params, state), (stored, true) = jax.lax.scan(step, (params, first), length=50)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    assert state.status == Status.CONVERGED and state.certificate.order == 3 and state.count == 50
    np.testing.assert_allclose(params, 1, atol=1e-4)
    np.testing.assert_allclose(stored, true, rtol=1e-3, atol=1e-8)


def test_numpy_parameters_take_the_default_precision_without_a_warning(float32):
    state = ahom().init({"w": np.zeros(2), "b": 0.0})
    assert state.grad["w"].dtype == state.grad["b"].dtype == np.float32


@pytest.mark.slow
@pytest.mark.interpreted
def test_leaves_a_zero_network_where_lbfgs_stays():
    model = linear_network()

    def loss(params):
        return model.fun(params, *model.args)

    params, state = run(ahom(), loss, model.x0)
    assert state.status == Status.CONVERGED and state.counts.escapes >= 1 and loss(params) < 1e-10
    lbfgs, (value, grad) = optax.lbfgs(), jax.value_and_grad(loss)(model.x0)
    updates, _ = lbfgs.update(
        grad, lbfgs.init(model.x0), model.x0, value=value, grad=grad, value_fn=loss
    )
    assert optax.tree.norm(updates) == 0


@pytest.mark.slow
@pytest.mark.interpreted
def test_the_published_method_runs_through_the_adapter():
    x, state = run(ahom(options=Options.paper()), lambda x: x**3 / 3 + x**4 / 4, jnp.zeros(()))
    assert state.status == Status.CONVERGED and x == pytest.approx(-1)


@pytest.mark.slow
@pytest.mark.interpreted
def test_an_altered_update_leaves_nothing_stale():
    def bowl(x):
        return jnp.sum(jnp.cosh(x - 1))

    x, state = run(optax.chain(ahom(), optax.scale(0.5)), bowl, jnp.zeros(3))
    assert state[0].status == Status.CONVERGED
    assert state[0].certificate.grad_norm == pytest.approx(np.linalg.norm(np.sinh(x - 1)))
    assert state[0].certificate.grad_norm <= 1e-6


@pytest.mark.slow
@pytest.mark.interpreted
def test_a_new_batch_reopens_a_finished_solve():
    def fun(x, cubic):
        return cubic * x**3 / 3 + x**4 / 4

    optimizer = ahom()
    step = stepper(optimizer, fun)
    x, state = step(jnp.zeros(()), optimizer.init(jnp.zeros(())), cubic=0.0)
    assert state.status == Status.CONVERGED
    x, state = step(x, state, cubic=2.0)  # the same value, gradient and Hessian
    assert state.status == Status.RUNNING and x == pytest.approx(-2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.interpreted
def test_minibatch_training():
    def loss(w, batch):
        return optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1]).mean()

    rng = np.random.default_rng(0)
    features, truth = rng.normal(size=(4000, 8)), rng.normal(size=8)
    labels = 1.0 * (features @ truth + rng.logistic(size=4000) > 0)
    optimizer, w = optax.chain(ahom(), optax.scale(0.2)), jnp.zeros(8)
    step, state = stepper(optimizer, loss), optimizer.init(w)
    for rows in rng.integers(4000, size=(40, 200)):
        w, state = step(w, state, batch=(features[rows], labels[rows]))
    assert loss(w, (features, labels)) < 1.02 * loss(truth, (features, labels))


@pytest.mark.slow
@pytest.mark.interpreted
def test_narrow_parameters_keep_their_dtype_and_finish():
    def fun(p):
        return jnp.sum((p["half"] - 0.3) ** 2) + jnp.sum((p["single"] - 0.3) ** 2)

    params, state = run(
        ahom(), fun, {"half": jnp.ones(2, jnp.bfloat16), "single": jnp.ones(2, "float32")}
    )
    assert params["half"].dtype == jnp.bfloat16 and state.status == Status.CONVERGED
    np.testing.assert_allclose(params["single"], 0.3, atol=1e-4)


def test_missing_value_fn_shows_the_fix():
    optimizer, x = ahom(), jnp.ones(2)
    with pytest.raises(TypeError, match="value_fn=loss"):
        optimizer.update(x, optimizer.init(x), x)


@pytest.mark.slow
def test_an_orbax_checkpoint_continues_bit_for_bit(tmp_path):
    optimizer, start = ahom(), {"x": jnp.asarray(ROSENBROCK_START)}
    step = stepper(optimizer, lambda p: rosenbrock(p["x"]))
    live = start, optimizer.init(start)
    for _ in range(5):
        live = step(*live)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", live)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "saved", (start, optimizer.init(start)))
    for _ in range(30):
        live, restored = step(*live), step(*restored)
    assert live[1].status == Status.CONVERGED
    chex.assert_trees_all_equal(live, restored)


@pytest.mark.interpreted
def test_a_state_stored_in_format_1_opens_and_continues():
    stored = json.loads(Path(__file__).with_name("optax_state_v1.json").read_text())
    optimizer, x = ahom(), jnp.array(stored["params"])
    blank, structure = jax.tree.flatten_with_path(optimizer.init(x))
    assert [jax.tree_util.keystr(path) for path, _ in blank] == list(stored["state"])
    state = structure.unflatten(np.array(*entry) for entry in stored["state"].values())
    chex.assert_trees_all_equal_shapes_and_dtypes(state, optimizer.init(x))
    step = stepper(optimizer, rosenbrock)
    for _ in range(30):
        x, state = step(x, state)
    assert state.status == Status.CONVERGED and state.count == 35


@pytest.mark.slow
@pytest.mark.interpreted
def test_a_state_from_the_future_is_not_used():
    optimizer, x = ahom(), jnp.asarray(ROSENBROCK_START)
    state = optimizer.init(x)._replace(version=jnp.int32(99))
    with pytest.raises(ValueError, match="format 99"):
        optimizer.update(x, state, x, value_fn=rosenbrock)
    same, after = stepper(optimizer, rosenbrock)(x, state)
    assert after.status == Status.INVALID and after.version == 99 and np.all(same == x)


@pytest.mark.slow
@pytest.mark.interpreted
def test_an_eager_update_sees_the_current_batch():
    def loss(w):
        return jnp.sum((w - batch) ** 2)

    optimizer, w = ahom(), jnp.zeros(2)
    state = optimizer.init(w)
    for batch in (1.0, 5.0, jnp.full(2, 2.0), jnp.full(2, 3.0)):
        for _ in range(12):
            updates, state = optimizer.update(jax.grad(loss)(w), state, w, value_fn=loss)
            w = optax.apply_updates(w, updates)
        assert state.status == Status.CONVERGED and np.allclose(w, batch)


@pytest.mark.slow
@pytest.mark.interpreted
def test_equal_bounds_freeze_and_masks_point_to_them():
    def loss(p):
        return (p["a"] + p["b"] - 3) ** 2 + (p["c"] - 1) ** 2

    start = {"a": jnp.array(0.0), "b": jnp.array(0.7), "c": jnp.array(-7.3)}
    bounds = {"a": None, "b": 0.7, "c": None}, {"a": None, "b": 0.7, "c": 0.1}
    params, state = run(ahom(bounds=bounds), loss, start)
    assert state.status == Status.CONVERGED and params["a"] == pytest.approx(2.3)
    assert (params["b"], params["c"]) == (0.7, 0.1)
    labels = {"a": "fit", "b": "keep", "c": "keep"}
    masked = optax.masked(ahom(), {name: label == "fit" for name, label in labels.items()})
    for hiding in masked, optax.partition({"fit": ahom(), "keep": optax.set_to_zero()}, labels):
        with pytest.raises(TypeError, match="bounds="):
            hiding.update(start, hiding.init(start), start, value_fn=loss)


@pytest.mark.slow
@pytest.mark.interpreted
def test_units_and_flat_saddles_through_updates():
    def loss(p, units):
        x, y = p * units
        return x**4 - y**4 + y**6

    optimizer = ahom()
    step = stepper(optimizer, loss)
    for units in jnp.array([[1.0, 1.0], [1e4, 1e-3]]):
        p = jnp.zeros(2)
        state = optimizer.init(p)
        for _ in range(60):
            p, state = step(p, state, units=units)
        assert state.status == Status.CONVERGED and loss(p, units) == pytest.approx(-4 / 27)


def test_a_derivative_through_an_update_is_refused_with_the_remedy():
    def moved(a):
        optimizer, x = ahom(), jnp.zeros(())
        return optimizer.update(x, optimizer.init(x), x, value_fn=lambda y: (y - a) ** 2)[0]

    with pytest.raises(TypeError, match=r"ahom_jax\.minimize"):
        jax.eval_shape(lambda a: jax.jvp(moved, (a,), (a,)), 2.0)
