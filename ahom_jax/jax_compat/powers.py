"""Powers of a zero that the data pin there, as in (dose / b)**p with a dose of 0.

Such an entry does not depend on x. Autodiff multiplies its zero tangent by the power's infinite
slope, and the NaN spoils every derivative.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ahom_jax.jax_compat import jaxprs
from ahom_jax.jax_compat.dependence import Dependence, Flagged, Flags

_KEEP_ZEROS = "abs", "neg", "square", "integer_pow", "div", "mul"
"""A zero in the first input of these stays zero, or else is no longer finite."""


def with_pinned_zeros(jaxpr: Any, varies: Sequence[bool]) -> Any:
    return Dependence().edited(jaxpr, varies, _edit)


def _edit(_: Any, flagged: Flagged) -> list[Any]:
    factors: dict[Any, Any] = {}
    eqns = []
    for eqn, flags in flagged:
        name = eqn.primitive.name
        if name in _KEEP_ZEROS and any(flags):
            factors[eqn.outvars[0]] = _factor(eqn, flags, factors)
        if name in ("pow", "sqrt") and flags[0] and (factor := factors.get(eqn.invars[0])):
            eqn = jaxprs.call_equation(_power, [factor, *eqn.invars], eqn.outvars)
        eqns.append(eqn)
    return eqns


def _factor(eqn: Any, flags: Flags, factors: dict[Any, Any]) -> Any:
    """An array of data whose zeros are zeros of the equation's output, or None."""
    count = 2 if eqn.primitive.name == "mul" else 1
    for atom, varies in zip(eqn.invars[:count], flags, strict=False):
        if varies and factors.get(atom):
            return factors[atom]
        if not varies and atom.aval.size > 1 and atom.aval.dtype.kind == "f":
            return atom
    return None


def _power(factor: Array, base: Array, exponent: Array | None = None) -> Array:
    """The same power of the factor stands in, so that a derivative by the data is not lost."""

    def raised(x: Array, to: Any) -> Array:
        return lax.sqrt(x) if to is None else lax.pow(x, to)

    is_pinned = (factor == 0) & (base == 0) & (exponent is None or exponent != 1)
    zero = raised(jnp.where(is_pinned, factor, 1), lax.stop_gradient(exponent))
    return jnp.where(is_pinned, zero, raised(jnp.where(is_pinned, 1, base), exponent))
