"""Keys that are equal only for the same computation, with the same derivatives."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from ahom_jax.core.objective import REFUSALS
from ahom_jax.jax_compat import jaxprs, primitives

_UNREAD = ("name", "debug_info", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
"""Labels, and derivative rules, which `rules` sees to."""


class Keyed:
    """A large key whose hash is taken once, and any value that it stands for."""

    def __init__(self, key: Hashable, value: Any = None) -> None:
        self._key, self._hash, self.value = key, hash(key), value

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        if self._key is not other._key and self._key == other._key:
            other._key = self._key  # so the next comparison is immediate
        return self._key is other._key


def fingerprint(jaxpr: Any) -> Hashable:
    """Equal for two jaxprs only if they compute the same values from the same inputs."""
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        return numbers[var] if jaxprs.is_variable(var) else (var.aval, token(np.asarray(var.val)))

    def bind(variables: Any) -> Hashable:
        for var in variables:
            numbers[var] = len(numbers)
        return tuple(var.aval for var in variables)

    inputs = bind([*jaxpr.constvars, *jaxpr.invars])
    eqns = [(operation(e), tuple(map(atom, e.invars)), bind(e.outvars)) for e in jaxpr.eqns]
    return inputs, tuple(eqns), tuple(map(atom, jaxpr.outvars))


def operation(eqn: Any) -> Any:
    """The primitive and its parameters. A rule of JAX's own is known by where it stands."""
    is_known = primitives.has_a_rule(eqn) and primitives.is_from_the_library(eqn)
    if primitives.is_high(eqn) and not is_known:
        return type(eqn.params["_prim"]), token(jaxprs.expansion(eqn))
    params = {name: value for name, value in eqn.params.items() if name not in _UNREAD}
    if primitives.is_of_equinox(eqn):  # whose third parameter is only a place for results
        static = [_without_tracers(v) for v in params["static"]]
        return eqn.primitive, params["treedef"], tuple(static)
    return eqn.primitive, token(list(params.items())), is_known and primitives.source(eqn)


def _without_tracers(value: Any) -> Hashable:
    """Equinox passes a closure's tracers as inputs, and leaves stale copies in its jaxpr."""
    if not jaxprs.is_jaxpr(value):
        return token(value)
    consts = [c for c in jaxprs.opened(value)[1] if not isinstance(c, jax.core.Tracer)]
    return fingerprint(value), token(consts)


def rules(jaxpr: Any, moving: Sequence[bool], seen: frozenset[str] = frozenset()) -> Hashable:
    """Any other rule is a Python function, which is known only by what it gives for the inputs
    that may be `moving`. What it gives may have new rules, for the next derivative."""
    found = primitives.foreign_rules(jaxpr)
    if found <= seen:
        return None
    for is_reverse in True, False:
        with contextlib.suppress(*REFUSALS):
            derived = derivative(jaxpr, moving, is_reverse=is_reverse)
            return token(derived), rules(derived, moving, seen | found)
    return None if seen else object()  # differences stand in for a higher derivative


def derivative(closed: Any, moving: Sequence[bool], *, is_reverse: bool) -> Any:
    """A jaxpr with the same inputs, in whose outputs every derivative has a part."""
    jaxpr, consts = jaxprs.opened(closed)
    smooth = [i for i, atom in enumerate(jaxpr.outvars) if primitives.is_inexact(atom)]

    def derived(*inputs: Any) -> Any:
        def changed(changes: dict[int, Any]) -> list[Any]:
            outputs = jaxprs.evaluate(jaxpr, consts, *map(changes.get, range(len(inputs)), inputs))
            return [outputs[i] for i in smooth]

        at = {i: value for i, value in enumerate(inputs) if moving[i]}
        if not is_reverse:
            return jax.jvp(changed, (at,), (at,))[1]
        outputs, pull_back = jax.vjp(changed, at)
        return pull_back(outputs)

    return jax.make_jaxpr(derived)(*jaxprs.input_types(jaxpr))


def same_call(first: Any, second: Any) -> bool:
    """Whether two equations call the same computation."""
    ours, theirs = (list(map(token, jaxprs.called(eqn))) for eqn in (first, second))
    return first.primitive is second.primitive and ours == theirs


def token(value: Any) -> Any:
    """What stands for a parameter of an equation. One that cannot be compared matches nothing."""
    if jaxprs.is_jaxpr(value):
        return fingerprint(value), token(jaxprs.opened(value)[1])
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
