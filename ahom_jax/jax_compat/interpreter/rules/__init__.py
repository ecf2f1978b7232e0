"""NumPy's version of each primitive that the interpreter knows.

A rule takes an equation and its parameters, and returns a function of the inputs, or None to leave
that case to XLA. The function never writes to an input, and its output has exactly the equation's
shape and dtype. test_interpreter_rules.py compares each with XLA.
"""

from ahom_jax.jax_compat.interpreter.rules import (  # noqa: F401  (each registers its rules)
    elementwise,
    indexing,
    linalg,
    reductions,
    shapes,
    special,
)
from ahom_jax.jax_compat.interpreter.rules.registry import RULES, kernel_for

__all__ = ["RULES", "kernel_for"]
