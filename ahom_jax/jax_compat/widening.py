"""The same computation, with float64 for all that moves with x.

Calling the user's function again under x64 would change it: `jax.random` draws other numbers, and
NumPy's data keeps digits that it had lost. So its jaxpr is evaluated instead, with wider dtypes.
What does not move with x is computed as given, and only then widened. Call these with x64 on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ahom_jax.core.objective import REFUSALS
from ahom_jax.jax_compat import callbacks, identity, jaxprs, primitives
from ahom_jax.jax_compat.dependence import Dependence, Flags

_WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype("c8"): np.dtype("c16")}
_READ_BITS = "signbit", "frexp", "ldexp"
_ROUND = "add", "sub", "convert_element_type", "iota", "jit"
"""The exact operations whose result depends on the width."""


def wider(dtype: Any) -> Any:
    return _WIDER.get(dtype, dtype)


def widen(tree: Any) -> Any:
    """Each float32 or complex64 leaf, in twice the bits."""
    return jax.tree.map(lambda leaf: cast(leaf, wider(jax.typeof(leaf).dtype)), tree)


def cast(value: Any, dtype: Any) -> Any:
    return value if jax.typeof(value).dtype == dtype else jax.lax.convert_element_type(value, dtype)


def has_narrow_floats(jaxpr: Any) -> bool:
    variables = [*jaxpr.invars, *(v for eqn in jaxprs.equations(jaxpr) for v in eqn.outvars)]
    return any(getattr(variable.aval, "dtype", None) in _WIDER for variable in variables)


def keeps_narrow_error(wide: Any, varies: Sequence[bool], outputs: int, *, by_rules: bool) -> bool:
    """Whether the first `outputs` of a widened jaxpr still rest on a narrow float that varies, or
    `by_rules` whether their derivatives do."""
    jaxpr, consts = jaxprs.opened(wide)

    def first(*inputs: Any) -> list[Any]:
        return jaxprs.evaluate(jaxpr, consts, *inputs)[:outputs]

    is_leaky = _rounds_narrowly(Dependence(), jaxpr, varies, jaxpr.outvars[:outputs])
    if is_leaky or not by_rules:
        return is_leaky
    shortened = jax.make_jaxpr(first)(*jaxprs.input_types(jaxpr))
    try:
        derived = identity.derivative(shortened, varies, is_reverse=True)
    except REFUSALS:
        derived = identity.derivative(shortened, varies, is_reverse=False)
    body = jaxprs.opened(derived)[0]
    return _rounds_narrowly(Dependence(), body, varies, body.outvars)


def _rounds_narrowly(dependence: Dependence, jaxpr: Any, varies: Any, outputs: Any) -> bool:
    live = set(filter(jaxprs.is_variable, outputs))
    for eqn, flags in reversed(dependence.equations(jaxpr, varies)):
        if live.isdisjoint(eqn.outvars):
            continue
        live.update(filter(jaxprs.is_variable, eqn.invars))
        made = (v.aval.dtype for v in eqn.outvars if primitives.is_inexact(v))
        if any(flags) and (
            any(jnp.finfo(dtype).bits < 64 for dtype in made)
            or any(
                _rounds_narrowly(dependence, j, dependence.inside(eqn, flags, j), j.outvars)
                for j in jaxprs.called(eqn)
            )
        ):
            return True
    return False


def _with_wide_literal(atom: Any, value: Any) -> Any:
    if jaxprs.is_variable(atom) or atom.aval.dtype not in _WIDER:
        return value
    return np.asarray(value, atom.aval.dtype).astype(wider(atom.aval.dtype))


@dataclass(frozen=True)
class Widener:
    """`x64` is the setting under which the function was traced, and its rules must be too."""

    x64: bool
    _dependence: Dependence = field(default_factory=Dependence)
    _done: dict[Any, Any] = field(default_factory=dict)

    def jaxpr(self, narrow: Any, varies: Sequence[bool]) -> Any:
        """The wide twin of a jaxpr, with its constants."""
        key = narrow, tuple(varies)
        if key not in self._done:
            avals = [aval.update(dtype=wider(aval.dtype)) for aval in jaxprs.input_types(narrow)]
            self._done[key] = jax.make_jaxpr(partial(self._call, narrow, varies))(*avals)
        return self._done[key]

    def _call(self, narrow: Any, varies: Sequence[bool], *args: Any) -> list[Any]:
        jaxpr, consts = jaxprs.opened(narrow)
        flags = {id(eqn): found for eqn, found in self._dependence.equations(jaxpr, varies)}

        def apply(eqn: Any, *given: Any) -> list[Any]:
            return self._apply(eqn, flags[id(eqn)], *map(_with_wide_literal, eqn.invars, given))

        outputs = jaxprs.interpret(jaxpr, widen(consts), args, apply)
        return list(map(_with_wide_literal, jaxpr.outvars, outputs))

    def _apply(self, eqn: Any, flags: Flags, *inputs: Any) -> list[Any]:
        only_moves = primitives.is_exact(eqn) and eqn.primitive.name not in _ROUND
        is_wide = any(flags) or only_moves or primitives.makes_a_mask(eqn)
        if not is_wide or primitives.is_tied_to_its_dtype(eqn):
            narrowed = map(cast, inputs, (atom.aval.dtype for atom in eqn.invars))
            return widen(jaxprs.bind(eqn, *narrowed))
        if special := self._special_function(eqn):
            return jax.tree.leaves(special(*inputs))
        if primitives.has_a_rule(eqn):
            is_reverse = primitives.has_only_a_reverse_rule(eqn)
            return (self._with_its_vjp if is_reverse else self._with_its_jvp)(eqn, flags)(*inputs)
        if eqn.primitive.name == "custom_vmap_call":  # its rule would be narrow
            return self._call(eqn.params["call"], flags, *inputs)

        def widened(inner: Any) -> Any:
            wide = self.jaxpr(inner, self._dependence.inside(eqn, flags, inner))
            return jaxprs.of_the_kind(wide, like=inner)

        params = jaxprs.with_called(eqn, widened).params
        params = {k: wider(v) if isinstance(v, np.dtype) else v for k, v in params.items()}
        return jaxprs.bind(eqn.replace(params=params), *inputs)

    def _traced(self, function: Callable[..., Any], *avals: Any) -> tuple[Any, Any]:
        """A narrow function's jaxpr, and the shapes that it returns."""
        with jax.enable_x64(self.x64):
            jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*avals)
            return callbacks.in_their_own_mode(jaxpr), shapes

    def _special_function(self, eqn: Any) -> Callable[..., Any] | None:
        """JAX picks the approximation of a special function by dtype, so it must pick again. A
        call is known by its name, if the function of that name traces to the very same call."""
        called = eqn.params.get("call_jaxpr", eqn.params.get("jaxpr"))
        name = getattr(called and jaxprs.opened(called)[0].debug_info, "func_name", "").strip("_")
        name = name.removesuffix("_real")
        function = getattr(jnp if name in _READ_BITS else jax.scipy.special, name, None)
        if not callable(function):
            return None
        try:
            theirs, _ = self._traced(function, *(atom.aval for atom in eqn.invars))
        except REFUSALS:
            return None
        calls = [other for other in theirs.eqns if other.primitive.name != "convert_element_type"]
        is_same = len(calls) == 1 and identity.same_call(calls[0], eqn)
        return function if is_same else None

    def _primal(self, eqn: Any, flags: Flags) -> Callable[..., list[Any]]:
        with jax.enable_x64(self.x64):
            body = jaxprs.expansion(eqn) if primitives.is_high(eqn) else eqn.params["call_jaxpr"]
        return lambda *args: self._call(body, flags, *args)

    def _with_its_jvp(self, eqn: Any, flags: Flags) -> Callable[..., list[Any]]:
        """The custom rule is traced narrow when it is needed, and widened like the rest."""
        avals = [atom.aval for atom in eqn.invars]
        function = jax.custom_jvp(self._primal(eqn, flags))

        def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
            moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

            def push(args: list[Any], moves: dict[int, Any]) -> Any:
                at = {i: args[i] for i in moves}
                return jax.jvp(partial(_with_changes, eqn, args), (at,), (moves,))

            narrow, _ = self._traced(push, avals, {i: avals[i] for i in moving})
            both = self._call(narrow, flags + (True,) * len(moving), *primals, *moving.values())
            return both[: len(eqn.outvars)], both[len(eqn.outvars) :]

        function.defjvp(rule, symbolic_zeros=True)
        return function

    def _with_its_vjp(self, eqn: Any, flags: Flags) -> Callable[..., list[Any]]:
        avals, count = [atom.aval for atom in eqn.invars], len(eqn.outvars)
        function = jax.custom_vjp(self._primal(eqn, flags))

        def forward(*primals: Any) -> tuple[list[Any], Any]:
            moving = [i for i, primal in enumerate(primals) if primal.perturbed]

            def record(args: list[Any]) -> Any:
                return jax.vjp(partial(_with_changes, eqn, args), {i: args[i] for i in moving})

            narrow, (_, pull_back) = self._traced(record, avals)
            both = self._call(narrow, flags, *(primal.value for primal in primals))
            kept = self._dependence.outputs(narrow, flags)[count:]
            return both[:count], jax.tree_util.Partial(partial(pull, pull_back, kept), both[count:])

        def pull(pull_back: Any, kept: Flags, residuals: Any, cotangents: Any) -> tuple[Any, ...]:
            types = [v.aval.to_tangent_aval() for v in eqn.outvars]
            narrow, (moved,) = self._traced(lambda back, ends: back(ends), pull_back, types)
            filled = [np.zeros(c.shape, c.dtype) if _is_zero(c) else c for c in cotangents]
            pulled = self._call(narrow, kept + (True,) * count, *residuals, *filled)
            return tuple(map(dict(zip(moved, pulled, strict=True)).get, range(len(avals))))

        function.defvjp(forward, lambda pulling, ends: pulling(ends), symbolic_zeros=True)
        return function


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)


def _with_changes(eqn: Any, args: list[Any], changes: dict[int, Any]) -> list[Any]:
    return jaxprs.bind(eqn, *(changes.get(i, arg) for i, arg in enumerate(args)))
