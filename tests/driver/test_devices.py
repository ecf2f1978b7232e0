"""Sparse data, several devices and processes, and lowering for accelerators."""

import os
import re
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import oracles
import pytest
from jax.experimental import sparse

from ahom_jax import Options, minimize
from ahom_jax.problems import linear_network, logistic_loss

pytestmark = pytest.mark.slow


def test_sparse_data():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 40)) * (rng.random((200, 40)) < 0.2)
    labels = 1.0 * (rng.random(200) < 0.5)
    data = sparse.BCOO.fromdense(features), labels
    result = minimize(logistic_loss, np.zeros(40), data)
    value, grad = oracles.logistic(result.x, features, labels)
    assert result.success and result.fun == pytest.approx(value) and np.linalg.norm(grad) <= 1e-6


def exported(options, platform):
    model = linear_network()
    solve = jax.jit(lambda x, *args: minimize(model.fun, x, args, options=options))
    text = jax.export.export(solve, platforms=[platform])(model.x0, *model.args).mlir_module()
    return text, [line for line in text.splitlines() if "stablehlo.dot_general" in line]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_at_highest_precision_without_callbacks(options, platform, float32):
    """The host is a CPU, yet the arithmetic follows the platform that is compiled for."""
    text, products = exported(options, platform)
    assert "stablehlo.while" in text and not re.search(r"@\w*callback", text)
    assert bool(re.search(r"[<x]f64>", text)) == (platform == "cuda")
    assert not re.search(r"[<x]f64>", exported(replace(options, arithmetic="given"), platform)[0])
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


def test_the_dense_limit_follows_the_platform_that_is_compiled_for(float32):
    solve = jax.jit(lambda x: minimize(lambda x: (x**4 - x).sum(), x)).trace(np.zeros(300))
    for platform, is_dense in ("cuda", True), ("tpu", False):
        text = solve.lower(lowering_platforms=(platform,)).as_text()
        assert bool(re.search(r"(syevd|Eigh).*tensor<300x300x", text)) == is_dense


def test_users_can_opt_out_of_highest_precision(float32):
    _, products = exported(Options(precision=None), "cuda")
    assert products and not any("HIGHEST" in line for line in products)


def workers(job, devices, *argument_lists):
    """Run jobs of devices_worker.py side by side: the device count is fixed when JAX starts."""
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env |= {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    folders = [str(Path(__file__).parents[2] / name) for name in ("benchmarks", "tests")]
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [env.get("PYTHONPATH"), *folders]))
    command = [sys.executable, str(Path(__file__).with_name("devices_worker.py")), job]
    processes = [
        subprocess.Popen([*command, *arguments], env=env, stderr=subprocess.PIPE, text=True)
        for arguments in argument_lists
    ]
    try:
        for process in processes:
            _, errors = process.communicate(timeout=400)
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize(
    ("job", "axis_type"),
    [
        ("parameters", "Auto"),
        ("parameters", "Explicit"),
        ("data", "Auto"),
        ("data", "Explicit"),
    ],
)
def test_sharded_arrays_are_never_gathered(job, axis_type):
    workers(job, 4, [axis_type])


def test_optimistix_adapter_takes_sharded_data():
    workers("adapter", 4, ["Auto"])


def test_shard_map_and_pmap():
    workers("maps", 4, [""])


def test_a_sharded_step_of_minibatch_has_few_more_collectives_than_adams():
    workers("collectives", 4, [""])


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def test_two_processes_on_loopback():
    address = loopback()
    workers("process", 1, [address, "0"], [address, "1"])


def test_the_command_shards_its_rows_over_devices():
    workers("command", 4, [])
    workers("wide", 4, [""])


def test_the_command_shards_its_rows_over_processes():
    address = loopback()
    workers("command", 1, *([f"--distributed={address},2,{index}"] for index in (0, 1)))
