"""What kind of thing an equation or an effect is. JAX tells that only by names."""

import inspect
import re
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.jax_compat import jaxprs

AS_GIVEN = "as_given"
"""The name of a `jit` that is to be rounded just as XLA rounds it."""
_LIBRARY = re.compile(
    re.escape(str(Path(jax.__file__).parent / "_src")) + r".(nn|numpy|scipy|lax).(?!control_flow)"
)
_TIED_TO_A_DTYPE = (
    "bitcast",
    "nextafter",
    "reduce_precision",
    "random_gamma",
    "rng_uniform",
    "callback",
    "debug_print",
    "ffi",
    "pallas",
    "custom_partitioning",
    "shard_map",
    "sealed_call",
)
_MAY_FAIL_LATE = "while", "custom_vjp", "callback", "ffi", "pallas", "unvmap", "nondiff", "call_hi"
_EXACT = frozenset(
    """abs add and broadcast_in_dim ceil clamp concatenate convert_element_type copy device_put
    dynamic_slice eq floor gather ge gt iota is_finite le lt max min ne neg not or pad pvary reshape
    rev select_n sign slice split squeeze stack stop_gradient sub tile transpose unstack
    xor""".split()  # noqa: SIM905
)
_EXACT_ON_INTEGERS = "mul", "div", "rem"


def is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def is_array(atom: Any) -> bool:
    """A mutable reference is not."""
    return type(atom.aval) is jax.core.ShapedArray


def is_high(eqn: Any) -> bool:
    """From JAX 0.12 `searchsorted`, `custom_root` and others are objects with their own rules."""
    return eqn.primitive.name == "call_hi_primitive"


def is_of_equinox(eqn: Any) -> bool:
    """Whether it was bound by `filter_primitive_bind`, as Lineax's solve is."""
    return eqn.params.keys() == {"treedef", "static", "flatten"}


def is_as_given(eqn: Any) -> bool:
    return eqn.primitive.name == "jit" and eqn.params["name"] == AS_GIVEN


def is_tied_to_its_dtype(eqn: Any) -> bool:
    """Whether it would mean something else in float64, or could not run."""
    return any(part in eqn.primitive.name for part in _TIED_TO_A_DTYPE)


def is_exact(eqn: Any) -> bool:
    """Whether it is cheap, and gives the same bits in NumPy and in XLA, however that fuses it."""
    name = eqn.primitive.name
    if name == "jit":
        return all(map(is_exact, eqn.params["jaxpr"].eqns))
    return name in _EXACT or (name in _EXACT_ON_INTEGERS and not is_inexact(eqn.outvars[0]))


def makes_a_mask(eqn: Any) -> bool:
    """XLA turns a product with such a float into a selection, so that 0 * NaN is 0."""
    return (
        eqn.primitive.name == "convert_element_type"
        and eqn.invars[0].aval.dtype == np.bool_
        and is_inexact(eqn.outvars[0])
    )


def may_be_indices(jaxpr: Any) -> list[bool]:
    """Which inputs are integers or booleans, and are not only turned into floats as counts are."""

    def is_to_a_float(eqn: Any) -> bool:
        return eqn.primitive.name == "convert_element_type" and is_inexact(eqn.outvars[0])

    users = (eqn for eqn in jaxprs.needed(jaxpr.eqns, jaxpr.outvars)[0] if not is_to_a_float(eqn))
    read = {atom for eqn in users for atom in eqn.invars if jaxprs.is_variable(atom)}
    return [v in read and getattr(v.aval.dtype, "kind", "") in tuple("biu") for v in jaxpr.invars]


def has_a_rule(eqn: Any) -> bool:
    """Whether its derivative is a Python function, which the jaxpr does not show."""
    return is_high(eqn) or eqn.primitive.name.startswith(("custom_jvp_call", "custom_vjp_call"))


def has_only_a_reverse_rule(eqn: Any) -> bool:
    name = type(eqn.params["_prim"]).__name__ if is_high(eqn) else eqn.primitive.name
    return "vjp" in name.lower()


def source(eqn: Any) -> str:
    """Where the function that it calls was defined."""
    if is_high(eqn):
        kind = type(eqn.params["_prim"])
        return f"{kind.__name__} at {inspect.getfile(kind.expand.__code__)}"
    return next(jaxprs.called(eqn)).debug_info.func_src_info


def is_from_the_library(eqn: Any) -> bool:
    """Whether it calls one of JAX's mathematical functions, which hold no function of a user."""
    return bool(_LIBRARY.search(source(eqn)))


def foreign_rules(jaxpr: Any) -> set[str]:
    """The sources of the functions in it that have a rule, and are not from the library."""
    ruled = filter(has_a_rule, jaxprs.equations(jaxpr))
    return {source(eqn) for eqn in ruled if not is_from_the_library(eqn)}


def has_branches(jaxpr: Any) -> bool:
    """Whether it compares floats, or holds a `relu`, whose rule does."""
    return any(
        (eqn.primitive.name in ("lt", "le", "gt", "ge") and is_inexact(eqn.invars[0]))
        or (has_a_rule(eqn) and "relu" in source(eqn))
        for eqn in jaxprs.equations(jaxpr)
    )


def may_fail_late(jaxpr: Any) -> bool:
    """Whether it has rules of a kind that fails only when it is batched or run."""
    names = {eqn.primitive.name for eqn in jaxprs.equations(jaxpr)}
    return any(part in name for name in names for part in _MAY_FAIL_LATE)


def has_only_host_effects(jaxpr: Any) -> bool:
    """Any other effect, as of a mapped axis or a mutable array, is tied to its surroundings."""
    return all(type(e).__name__.endswith(("DebugEffect", "IOEffect")) for e in jaxpr.effects)


def collective(jaxpr: Any) -> tuple[str, Any] | None:
    """The name and the axis of one that acts across a map outside the jaxpr."""
    names = {e.name for e in jaxpr.effects if type(e).__name__ == "NamedAxisEffect"}
    for eqn in jaxprs.equations(jaxpr) if names else ():
        axes = eqn.params.get("axes", eqn.params.get("axis_name", ()))
        shared = names & set(axes if isinstance(axes, tuple) else (axes,))
        if shared and eqn.primitive.name not in ("axis_index", "pvary"):
            return eqn.primitive.name, shared.pop()
    return None


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """Of its constants and its carry. JAX 0.10 counts them, and later versions give trees."""
    if params.get("ft_in") is None:
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = (len(list(group)) for group in params["ft_in"].unpack())
    return consts, carry
