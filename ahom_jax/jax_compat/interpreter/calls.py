"""Primitives that only call a jaxpr, or only pass their inputs on. A plan has no step for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ahom_jax.jax_compat import primitives
from ahom_jax.jax_compat.interpreter.parameters import applied


class Call(NamedTuple):
    """The `jaxpr`, or None for the identity, and which of the equation's inputs it takes."""

    jaxpr: Any
    inputs: list[Any]


def as_call(eqn: Any) -> Call | None:
    rule = _RULES.get(eqn.primitive.name)
    return applied(rule, eqn) if rule and not primitives.is_as_given(eqn) else None


def _identity(eqn: Any, *, name: str = "") -> Call:
    return Call(None, eqn.invars)


def _convert(eqn: Any, *, new_dtype: Any) -> Call | None:
    return _identity(eqn) if eqn.invars[0].aval.dtype == new_dtype else None


def _device_put(eqn: Any, *, devices: Any, srcs: Any, copy_semantics: Any) -> Call | None:
    return _identity(eqn) if all(device is None for device in devices) else None


def _jit(
    eqn: Any,
    *,
    jaxpr: Any,
    in_shardings: Any,
    out_shardings: Any,
    in_layouts: Any,
    out_layouts: Any,
    donated_invars: Any,
    ctx_mesh: Any,
    name: str,
    keep_unused: bool,
    inline: Any,
    compiler_options_kvs: Any,
) -> Call | None:
    """Shardings and layouts say where the numbers lie, and not what they are."""
    return Call(jaxpr, eqn.invars) if ctx_mesh.empty and not compiler_options_kvs else None


def _closed_call(eqn: Any, *, call_jaxpr: Any) -> Call:
    return Call(call_jaxpr, eqn.invars)


def _checkpoint(
    eqn: Any, *, jaxpr: Any, prevent_cse: Any, differentiated: bool, policy: Any
) -> Call:
    return Call(jaxpr, eqn.invars)


def _custom_jvp(
    eqn: Any, *, call_jaxpr: Any, jvp_jaxpr_fun: Any, num_consts: int, symbolic_zeros: bool
) -> Call:
    return Call(call_jaxpr, eqn.invars)


def _custom_vjp(
    eqn: Any,
    *,
    call_jaxpr: Any,
    fwd_jaxpr_thunk: Any,
    num_consts: int,
    bwd: Any,
    out_trees: Any,
    symbolic_zeros: bool,
) -> Call:
    return Call(call_jaxpr, eqn.invars)


def _custom_vmap(eqn: Any, *, call: Any, rule: Any, in_tree: Any, out_tree: Any) -> Call:
    return Call(call, eqn.invars)


def _linear_solve(eqn: Any, *, const_lengths: Any, jaxprs: Any) -> Call:
    """Its inputs are the constants of four functions, of which it runs the third, and then b."""
    first = const_lengths.matvec + const_lengths.vecmat
    constants = eqn.invars[first : first + const_lengths.solve]
    return Call(jaxprs.solve, [*constants, *eqn.invars[sum(const_lengths) :]])


_RULES: dict[str, Callable[..., Call | None]] = {
    **dict.fromkeys(("copy", "name", "optimization_barrier", "stop_gradient"), _identity),
    "convert_element_type": _convert,
    "device_put": _device_put,
    "jit": _jit,
    "closed_call": _closed_call,
    "eval_jaxpr": _closed_call,
    "remat2": _checkpoint,
    "custom_jvp_call": _custom_jvp,
    "custom_vjp_call": _custom_vjp,
    "custom_vmap_call": _custom_vmap,
    "custom_linear_solve": _linear_solve,
}
