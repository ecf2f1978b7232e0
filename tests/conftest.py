import os
from importlib.metadata import version
from pathlib import Path

# The suite is almost all compilation of tiny problems, so skip LLVM's optimiser.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import jax.numpy as jnp
import pytest

from ahom_jax import Options
from ahom_jax.cli.libsvm import read_libsvm

jax.config.update("jax_enable_x64", True)

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(params=["dense", "matrix_free"])
def options(request):
    return Options(curvature=request.param)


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


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """Each compiled solver maps hundreds of memory regions, and Linux allows 65,530."""
    yield
    jax.clear_caches()
