"""Jobs for test_devices.py, each run in a process of its own."""

import contextlib
import io
import json
import re
import sys
from functools import partial

import hlo
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import oracles
import pytest
import scipy.optimize
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from problems import programs

from ahom_jax import Options, minibatch, minimize
from ahom_jax.adapters.optimistix import AHOM
from ahom_jax.cli.data import laid_out, synthetic
from ahom_jax.cli.devices import sharded
from ahom_jax.cli.main import main
from ahom_jax.problems import logistic_loss

jax.config.update("jax_enable_x64", True)
WHOLE = 1212  # the length of each sharded axis: no other array has it


def placer(axis_type):
    mesh = jax.make_mesh((jax.device_count(),), ("i",), (getattr(AxisType, axis_type),))

    def place(array, *spec):
        sharding = NamedSharding(mesh, PartitionSpec(*spec))
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    return place


def solve_without_gathering(fun, x0, args, options):
    compiled = jax.jit(lambda x, a: minimize(fun, x, a, options=options)).lower(x0, args).compile()
    text = compiled.as_text()
    assert "all-reduce" in text
    assert not re.search(rf"\w\[(\d+,)*{WHOLE}[,\]]", text), "a device holds a whole array"
    return compiled(x0, args)


def classification():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(WHOLE, 6))
    return features, 1.0 * (features.sum(axis=1) + 2 * rng.normal(size=WHOLE) > 0)


def assert_solved(result):
    assert (
        result.success and np.linalg.norm(oracles.logistic(result.x, *classification())[1]) <= 1e-6
    )


def data(axis_type):
    place = placer(axis_type)
    args = tuple(place(array, "i") for array in classification())
    assert_solved(solve_without_gathering(logistic_loss, np.zeros(6), args, Options()))
    assert_solved(
        minimize(logistic_loss, np.zeros(6), args, options=Options(curvature="matrix_free"))
    )


def adapter(axis_type):
    args = tuple(map(placer(axis_type), classification(), "ii"))
    solution = optx.minimise(lambda w, args: logistic_loss(w, *args), AHOM(), jnp.zeros(6), args)
    assert np.linalg.norm(oracles.logistic(solution.value, *classification())[1]) <= 1e-6


def parameters(axis_type):
    def fun(p, stiffness):
        t = jnp.sum(p["saddle"]) / WHOLE**0.5
        rest = jnp.sum((p["saddle"] - t / WHOLE**0.5) ** 2) + jnp.sum(stiffness * p["matrix"] ** 2)
        return t**3 / 3 + t**4 / 4 + rest + jnp.sum(p["bias"] ** 2)

    place = placer(axis_type)
    x0 = {
        "saddle": place(np.zeros(WHOLE), "i"),
        "matrix": place(np.zeros((3, WHOLE)), None, "i"),
        "bias": place(np.zeros(3)),
    }
    args = (place(np.linspace(1, 3, WHOLE), "i"),)
    result = solve_without_gathering(fun, x0, args, Options())
    assert result.success and abs(result.fun + 1 / 12) < 1e-10
    for name, leaf in x0.items():
        assert result.x[name].sharding.is_equivalent_to(leaf.sharding, leaf.ndim)


def maps(_):
    """A solve on each device gives each its answer, and a collective in the loss is refused."""
    data, mesh = jnp.arange(4.0), jax.make_mesh((4,), ("i",), (AxisType.Auto,))

    def solve(d, reduce=lambda value: value):
        return minimize(lambda x: reduce(jnp.sum((x - d) ** 2)), jnp.zeros(1)).x

    def on_shards(f):
        return jax.jit(
            jax.shard_map(f, mesh=mesh, in_specs=PartitionSpec("i"), out_specs=PartitionSpec("i"))
        )

    for mapped in (on_shards, partial(jax.pmap, axis_name="i")):
        np.testing.assert_allclose(mapped(solve)(data).ravel(), data, atol=1e-12)
        with pytest.raises(TypeError, match="outside pmap"):
            mapped(partial(solve, reduce=partial(jax.lax.pmean, axis_name="i")))(data)


def process(address, index):
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    place = placer("Auto")
    args = tuple(place(array, "i") for array in classification())
    assert not args[0].is_fully_addressable
    assert_solved(minimize(logistic_loss, np.zeros(6), args))
    jax.distributed.shutdown()


def command(*flags):
    """The rows do not divide among the devices. Adam sees them all in each batch."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        size = "--synthetic=203x5", "--batch-size=203", "--max-steps=300"
        assert main(["logistic", *size, "--methods=ahom,lbfgs,bfgs,adam", "--json", *flags]) == 0
    if jax.process_index() > 0:
        assert out.getvalue() == ""
        return
    rows = synthetic(203, 5, 0, "float64")
    lowest = scipy.optimize.minimize(oracles.logistic, np.zeros(5), rows, jac=True).fun
    for row in json.loads(out.getvalue())["results"]:
        assert row["f"] == pytest.approx(lowest, rel=1e-6) and row["seconds_to_target"] > 0
        assert row["device"] == ("2 x cpu on 2 hosts" if flags else "4 x cpu")


def wide(_):
    matrix = scipy.sparse.random_array((31, 600), density=0.05, format="csr", rng=0)
    labels, w = np.arange(31.0) % 2, np.linspace(-1, 1, 600)
    strips, on_devices = sharded(laid_out(matrix), labels)
    assert len(strips.values.addressable_shards[0].data) * 4 == len(strips.values)
    found = jax.jit(jax.value_and_grad(logistic_loss))(w, strips, on_devices)
    jax.tree.map(np.testing.assert_allclose, found, oracles.logistic(w, matrix.toarray(), labels))


def collectives(_):
    """Outside the branches that sample and refresh, whitening exchanges next to nothing."""
    shapes = programs.Shapes(jax.make_mesh((4,), ("i",), (AxisType.Auto,)))

    def count(optimizer):
        step, inputs = programs.training_step(shapes, optimizer)
        text = jax.jit(step).lower(*inputs).compile().as_text()
        return len(hlo.Module(text).collectives(branches=False))

    assert 0 < count(minibatch()) <= 1.5 * count(optax.adam(1e-3))


if __name__ == "__main__":
    jobs = data, adapter, parameters, maps, process, command, wide, collectives
    {job.__name__: job for job in jobs}[sys.argv[1]](*sys.argv[2:])
