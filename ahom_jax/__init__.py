"""A JAX optimiser that does not stop at saddle points, not even degenerate ones."""

from ahom_jax.adapters.averaged import averaged
from ahom_jax.adapters.migration import migrate
from ahom_jax.adapters.minibatch import minibatch
from ahom_jax.adapters.optax import ahom
from ahom_jax.adapters.scipy import scipy_method
from ahom_jax.constraint import Constraint
from ahom_jax.options import Options
from ahom_jax.patterns import sparsity
from ahom_jax.profiles.intervals import Intervals
from ahom_jax.profiles.profile import profile
from ahom_jax.result import Certificate, Result, Status
from ahom_jax.solve import certify, minimize
from ahom_jax.uncertainty import Covariance, covariance

__all__ = [
    "Certificate",
    "Constraint",
    "Covariance",
    "Intervals",
    "Options",
    "Result",
    "Status",
    "ahom",
    "averaged",
    "certify",
    "covariance",
    "migrate",
    "minibatch",
    "minimize",
    "profile",
    "scipy_method",
    "sparsity",
]
