"""The paper's nonconvex logistic regression."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def logistic_loss(w: Array, features: Any, labels: ArrayLike, alpha: ArrayLike = 1e-5) -> Array:
    """sum((sigmoid(features @ w) - labels)^2) / 2 + alpha |w|^2 / 2.

    `features` is a matrix, dense or sparse, and `labels` are 0 or 1.
    """
    residuals = jax.nn.sigmoid(features @ w) - labels
    return jnp.sum(residuals**2) / 2 + alpha * jnp.sum(w**2) / 2
