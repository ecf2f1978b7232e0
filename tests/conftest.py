import contextlib
import gc
import os
from importlib.metadata import version
from pathlib import Path

# The suite is almost all compilation, so skip LLVM's optimiser. test_compilation.py also runs
# solves in a process with the settings that users get.
USERS_FLAGS = os.environ.setdefault("AHOM_USERS_XLA_FLAGS", os.environ.get("XLA_FLAGS", ""))
if "AHOM_USERS_SETTINGS" not in os.environ:
    os.environ["XLA_FLAGS"] = (
        f"{USERS_FLAGS} --xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes"
        " --xla_cpu_parallel_codegen_split_count=1"
    )
    if version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("PJRT_NPROC", "6")  # a callback of ways.py holds a thread, and may need more

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import ways

from ahom_jax import Options
from ahom_jax.cli.libsvm import read_libsvm
from ahom_jax.driver.running import cache, strategy
from ahom_jax.driver.tracing import arithmetic

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_cpu_enable_async_dispatch", False)  # or such a callback waits for its caller
gc.set_threshold(50_000, 20, 20)  # tracing makes many objects and little garbage

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help="compile every solver at once")


@pytest.fixture(autouse=True)
def way_of_running(request):
    marks = (mark.name for mark in request.node.iter_markers() if mark.name in ways.MARKS)
    name = "compiled" if request.config.getoption("--compiled") else next(marks, None)
    with ways.MARKS.get(name, contextlib.nullcontext)():
        yield


@pytest.fixture(params=["dense", pytest.param("matrix_free", marks=pytest.mark.slow)])
def options(request, monkeypatch):
    """Small problems would use the axes as their basis. Here they test the Krylov code too."""
    monkeypatch.setattr(strategy, "is_complete", strategy.is_dense)
    return Options(curvature=request.param, krylov_size=24)


@pytest.fixture
def never_widened(monkeypatch):
    """No function counts as cheap, so float32 is the arithmetic too, as it is on large problems."""
    monkeypatch.setattr(arithmetic, "_CHEAP", 0)
    cache._cached.cache_clear()
    yield
    cache._cached.cache_clear()


@pytest.fixture(
    params=[
        pytest.param("float64", marks=pytest.mark.slow),
        "float32",
        pytest.param("float32_inside", marks=pytest.mark.slow),
    ]
)
def dtype(request):
    if request.param == "float32_inside":
        request.getfixturevalue("never_widened")
    with jax.enable_x64(request.param == "float64"):
        yield np.float64 if request.param == "float64" else np.float32


@pytest.fixture
def compilations():
    """A list that grows by one for each XLA compilation."""
    seen = []

    def listen(event, _, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def dataset():
    def load(name):
        if not (DATA / name).exists():
            pytest.skip(f"the LIBSVM set {name} is not in ../shared/data")
        features, labels = read_libsvm(DATA / name)
        return jnp.asarray(features.toarray()), jnp.asarray(labels)

    return load


@pytest.fixture
def nist_folder():
    if not (DATA / "nist").is_dir():
        pytest.skip("NIST's regressions are not in ../shared/data")
    return DATA / "nist"


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """Each compiled solver maps hundreds of memory regions, and Linux allows 65,530."""
    yield
    jax.clear_caches()
