"""What the driver needs to know about a jaxpr: its identity, its constants and its cost."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

_RULES = ("custom_jvp_call", "custom_vjp_call")
_UNREAD = ("name", "debug_info", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
"""Labels, and derivative rules, which show in the fingerprint of the gradient."""
CLOSED_JAXPR: Any = getattr(core, "ClosedJaxpr", core.Jaxpr)
"""JAX 0.10 has a class for a jaxpr with its constants. Later it is only a legacy name."""


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants apart, as `eval_jaxpr` takes them."""
    has_a_wrapper = CLOSED_JAXPR is not core.Jaxpr and isinstance(jaxpr, CLOSED_JAXPR)
    return jaxpr.jaxpr if has_a_wrapper else jaxpr, list(getattr(jaxpr, "consts", ()))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of the jaxpr and of all that it calls."""
    yield from jaxpr.eqns
    for eqn in jaxpr.eqns:
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def bind(eqn: Any, *args: Any) -> list[Any]:
    """The outputs of an equation for these inputs."""
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def interpret(
    jaxpr: Any, consts: Sequence[Any], inputs: Sequence[Any], apply: Callable[..., Sequence[Any]]
) -> list[Any]:
    """`eval_jaxpr`, with `apply` in the place of `bind`."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, *map(read, eqn.invars)), strict=True))
    return list(map(read, jaxpr.outvars))


def has_custom_rules(jaxpr: Any) -> bool:
    return any(eqn.primitive.name.startswith(_RULES) for eqn in equations(jaxpr))


def work(jaxpr: Any, sums: bool = True) -> int:
    """About the arithmetic operations in one evaluation, or without `sums` the numbers it makes."""

    def of(eqn: Any) -> int:
        trips = eqn.params.get("length", 1)
        inner = sum(work(called, sums) for called in core.jaxprs_in_params(eqn.params))
        size = numbers_in(eqn.outvars)
        if sums and eqn.primitive.name == "dot_general":
            (axes, _), _ = eqn.params["dimension_numbers"]
            size *= math.prod(eqn.invars[0].aval.shape[axis] for axis in axes)
        return trips * inner + size

    return sum(map(of, jaxpr.eqns))


def numbers_in(variables: Any) -> int:
    return sum(math.prod(getattr(variable.aval, "shape", ())) for variable in variables)


def without_data(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    """A jaxpr whose first inputs are the constants and then the float literals, and the latter.

    A model whose attribute changes is then the same computation. Exponents stay, because XLA
    turns x**2.0 into a product.
    """
    inputs, values = [], []

    def lift(atom: Any) -> Any:
        dtype = getattr(atom.aval, "dtype", bool)
        if not isinstance(atom, core.Literal) or dtype not in (np.float32, np.float64):
            return atom
        inputs.append(core.Var(atom.aval))
        values.append(np.asarray(atom.val, dtype))
        return inputs[-1]

    eqns = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(lift, eqn.invars)))
        for eqn in jaxpr.eqns
    ]
    invars = [*jaxpr.constvars, *inputs, *jaxpr.invars]
    debug = jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr([], invars, jaxpr.outvars, eqns, jaxpr.effects, debug), values


def fingerprint(jaxpr: Any) -> Hashable:
    """Equal for two jaxprs only if they compute the same thing from the same inputs."""
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, token(np.asarray(var.val))
        return numbers[var]

    def bind(variables: Any) -> Hashable:
        for var in variables:
            numbers[var] = len(numbers)
        return tuple(var.aval for var in variables)

    inputs = bind([*jaxpr.constvars, *jaxpr.invars])
    eqns = [
        (
            eqn.primitive,
            tuple(map(atom, eqn.invars)),
            tuple((k, token(v)) for k, v in eqn.params.items() if k not in _UNREAD),
            bind(eqn.outvars),
        )
        for eqn in jaxpr.eqns
    ]
    return inputs, tuple(eqns), tuple(map(atom, jaxpr.outvars))


def same_call(first: Any, second: Any) -> bool:
    """Whether two equations call the same computation."""
    ours, theirs = (list(map(token, core.jaxprs_in_params(e.params))) for e in (first, second))
    return first.primitive is second.primitive and ours == theirs


def token(value: Any) -> Any:
    """What stands for a parameter of an equation. One that cannot be compared matches nothing."""
    if isinstance(value, core.Jaxpr | CLOSED_JAXPR):
        return fingerprint(value), token(list(getattr(value, "consts", ())))
    if isinstance(value, tuple | list):
        return tuple(map(token, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return str(value.dtype), token(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    if callable(value):  # a callback, in JAX's wrappers
        if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax"):
            return token([getattr(value, field.name) for field in dataclasses.fields(value)])
        if isinstance(value, partial):
            return token([value.func, value.args, list(value.keywords.items())])
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value
