"""The paper's six LIBSVM sets, and the losses that it reports."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.cli.libsvm import read_libsvm

PAPER = {  # the final losses of AHOM, ARC and TR in Table 2 of arXiv:2008.04191
    "a1a": (87.6710, 138.1366, 227.2495),
    "phishing": (236.1797, 287.9241, 291.0511),
    "sonar_scale": (4.0587, 10.5456, 10.5456),
    "splice": (56.2595, 116.7087, 95.6435),
    "svmguide1": (161.2606, 982.5015, 305.6594),
    "svmguide3": (89.1117, 131.9918, 133.4102),
}


def reaches_paper(name: str, value: float) -> bool:
    """Whether a loss is at or below the paper's AHOM value, which has four decimals."""
    return value <= PAPER[name][0] + 5e-5


def load(folder: Path, name: str) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """The zero start and the (features, labels) of a LIBSVM set."""
    features, labels = read_libsvm(folder / name)
    return jnp.zeros(features.shape[1]), (jnp.asarray(features.toarray()), jnp.asarray(labels))


def saturated_start(size: int, seed: int) -> jax.Array:
    return jnp.asarray(10 * np.random.default_rng(seed).normal(size=size))
