"""JAX's special functions, one operation at a time.

Some, such as `betaln`, are hundreds of branches. XLA's CPU compiler copies each shared test into
every kernel that needs it, so their derivatives become a thousand long kernels, no two alike.
Unfused, they are a few short ones that are compiled once. On small arrays they run about as fast.
"""

from collections.abc import Sequence
from typing import Any

import jax

from ahom_jax.jax_compat import jaxprs

_MANY_BRANCHES = 100
_SMALL = 4096
"""An array of this many numbers stays in the cache from one kernel to the next."""
_FREE = "broadcast_in_dim", "convert_element_type"


def would_gain(jaxpr: Any) -> bool:
    return any(map(_is_a_long_special_function, jaxprs.equations(jaxpr)))


def evaluate(jaxpr: Any, consts: Sequence[Any], *inputs: Any, is_inside: bool = False) -> list[Any]:
    """`jaxprs.evaluate`, with a barrier after each operation inside such a function."""

    def apply(eqn: Any, *operands: Any) -> list[Any]:
        is_long = _is_a_long_special_function(eqn)
        if is_long or (eqn.primitive.name == "jit" and would_gain(eqn.params["jaxpr"])):
            called = jaxprs.opened(eqn.params["jaxpr"])
            return evaluate(*called, *operands, is_inside=is_inside or is_long)
        outputs = jaxprs.bind(eqn, *operands)
        is_apart = is_inside and eqn.primitive.name not in _FREE
        return jax.lax.optimization_barrier(outputs) if is_apart else outputs

    return jaxprs.interpret(jaxpr, consts, inputs, apply)


def _is_a_long_special_function(eqn: Any) -> bool:
    if eqn.primitive.name != "jit" or not hasattr(jax.scipy.special, eqn.params["name"].strip("_")):
        return False
    branches = (e for e in jaxprs.equations(eqn.params["jaxpr"]) if e.primitive.name == "select_n")
    return jaxprs.numbers_in(eqn.outvars) <= _SMALL and len(list(branches)) >= _MANY_BRANCHES
