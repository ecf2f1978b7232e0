"""Test problems: the paper's logistic regression, and degenerate saddles."""

from ahom_jax.problems.logistic import logistic_loss
from ahom_jax.problems.saddles import (
    cp_factorisation,
    cubic_quartic,
    hidden_saddle,
    linear_network,
    monkey_saddle,
)

__all__ = [
    "cp_factorisation",
    "cubic_quartic",
    "hidden_saddle",
    "linear_network",
    "logistic_loss",
    "monkey_saddle",
]
