"""The same computation in float64.

Calling the user's function again under x64 would change it: `jax.random` draws other numbers, and
NumPy's data keeps digits that it had lost. So its jaxpr is evaluated instead, with wider dtypes.
Call these functions with x64 on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from ahom_jax.core.objective import REFUSALS
from ahom_jax.jax_compat import jaxprs

_WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype("c8"): np.dtype("c16")}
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
)
"""Parts of the names of primitives that would mean something else in float64, or could not run."""


def wider(dtype: Any) -> Any:
    return _WIDER.get(dtype, dtype)


def widen(tree: Any) -> Any:
    """Each float32 or complex64 leaf, in twice the bits."""
    return jax.tree.map(lambda leaf: cast(leaf, wider(jax.typeof(leaf).dtype)), tree)


def cast(value: Any, dtype: Any) -> Any:
    return value if jax.typeof(value).dtype == dtype else jax.lax.convert_element_type(value, dtype)


def keeps_narrow_error(wide: Any, varies: Sequence[bool], outputs: int | None = 1) -> bool:
    """Whether the first `outputs` of a widened jaxpr still rest on a narrow float that varies."""
    live = set(filter(_is_variable, wide.outvars[:outputs]))
    for eqn, varying in reversed(_with_variation(wide, varies)):
        if live.intersection(eqn.outvars):
            live.update(filter(_is_variable, eqn.invars))
            if any(varying) and _rounds_narrowly(eqn):
                return True
    return False


def _rounds_narrowly(eqn: Any) -> bool:
    made = (variable.aval.dtype for variable in eqn.outvars if _is_inexact(variable))
    return any(jnp.finfo(dtype).bits < 64 for dtype in made) or any(
        keeps_narrow_error(called, [True] * len(called.invars), outputs=None)
        for called in core.jaxprs_in_params(eqn.params)
    )


def _with_variation(jaxpr: Any, varies: Sequence[bool]) -> list[tuple[Any, list[bool]]]:
    """Each equation, and which of its inputs are floats that depend on those that vary."""
    varying = {v for v, flag in zip(jaxpr.invars, varies, strict=True) if flag and _is_inexact(v)}
    found = []
    for eqn in jaxpr.eqns:
        found.append((eqn, [_is_variable(atom) and atom in varying for atom in eqn.invars]))
        if any(found[-1][1]):
            varying.update(filter(_is_inexact, eqn.outvars))
    return found


def _is_variable(atom: Any) -> bool:
    return not isinstance(atom, core.Literal)


def _with_wide_literal(atom: Any, value: Any) -> Any:
    if _is_variable(atom) or atom.aval.dtype not in _WIDER:
        return value
    return np.asarray(value, atom.aval.dtype).astype(wider(atom.aval.dtype))


def _is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def _is_tied_to_its_dtype(eqn: Any) -> bool:
    return any(part in eqn.primitive.name for part in _TIED_TO_A_DTYPE)


def _takes_a_key(eqn: Any) -> bool:
    dtypes = (getattr(atom.aval, "dtype", bool) for atom in eqn.invars)
    return any(jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes)


@dataclass(frozen=True)
class Widener:
    """`x64` is the setting under which the function was traced, and its rules must be too."""

    x64: bool
    _done: dict[Any, Any] = field(default_factory=dict)

    def jaxpr(self, narrow: Any, varies: Sequence[bool] | None = None) -> Any:
        """The wide twin of a jaxpr, with its constants. By default every input varies."""
        body, consts = jaxprs.opened(narrow)
        varies = [True] * len(body.invars) if varies is None else varies
        avals = [v.aval.update(dtype=wider(v.aval.dtype)) for v in body.invars]
        return jax.make_jaxpr(lambda *args: self._evaluate(body, consts, args, varies))(*avals)

    def _evaluate(self, jaxpr: Any, consts: Any, args: Any, varies: Sequence[bool]) -> list[Any]:
        varying = {id(eqn): any(flags) for eqn, flags in _with_variation(jaxpr, varies)}

        def apply(eqn: Any, *given: Any) -> list[Any]:
            inputs = list(map(_with_wide_literal, eqn.invars, given))
            is_a_draw = _takes_a_key(eqn) and not varying[id(eqn)]
            if is_a_draw or _is_tied_to_its_dtype(eqn):
                narrowed = map(cast, inputs, (atom.aval.dtype for atom in eqn.invars))
                return widen(jaxprs.bind(eqn, *narrowed))
            if special := self._special_function(eqn):
                return [special(*inputs)]
            if eqn.primitive.name.startswith("custom_jvp_call"):
                return self._with_its_jvp(eqn)(*inputs)
            if eqn.primitive.name.startswith("custom_vjp_call"):
                return self._with_its_vjp(eqn)(*inputs)
            if eqn.primitive.name == "custom_vmap_call":  # its rule would be narrow
                return self._call(eqn.params["call"], *inputs)
            params = {name: self._param(value) for name, value in eqn.params.items()}
            return jaxprs.bind(eqn.replace(params=params), *inputs)

        outputs = jaxprs.interpret(jaxpr, widen(consts), args, apply)
        return list(map(_with_wide_literal, jaxpr.outvars, outputs))

    def _param(self, value: Any) -> Any:
        if isinstance(value, core.Jaxpr | jaxprs.CLOSED_JAXPR):
            if value not in self._done:
                self._done[value] = self.jaxpr(value)
            wide = self._done[value]
            return wide if isinstance(value, jaxprs.CLOSED_JAXPR) else jaxprs.opened(wide)[0]
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self._param, value))
        return wider(value) if isinstance(value, np.dtype) else value

    def _call(self, narrow: Any, *args: Any) -> list[Any]:
        return self._evaluate(*jaxprs.opened(narrow), args, [True] * len(args))

    def _traced(self, function: Callable[..., Any], *avals: Any) -> tuple[Any, Any]:
        """A narrow function's jaxpr, and the shapes that it returns."""
        with jax.enable_x64(self.x64):
            return jax.make_jaxpr(function, return_shape=True)(*avals)

    def _special_function(self, eqn: Any) -> Callable[..., Any] | None:
        """JAX picks the approximation of a special function by dtype, so it must pick again. A
        call is known by its name, if the function of that name traces to the very same call."""
        called = eqn.params.get("call_jaxpr", eqn.params.get("jaxpr"))
        name = getattr(called and jaxprs.opened(called)[0].debug_info, "func_name", "").strip("_")
        name = name.removesuffix("_real")
        function = jnp.signbit if name == "signbit" else getattr(jax.scipy.special, name, None)
        if not callable(function):
            return None
        try:
            theirs, _ = self._traced(function, *(atom.aval for atom in eqn.invars))
        except REFUSALS:
            return None
        calls = [other for other in theirs.eqns if other.primitive.name != "convert_element_type"]
        is_same = len(calls) == 1 and jaxprs.same_call(calls[0], eqn)
        return function if is_same else None

    def _with_its_jvp(self, eqn: Any) -> Callable[..., list[Any]]:
        """The custom rule is traced narrow when it is needed, and widened like the rest."""
        avals = [atom.aval for atom in eqn.invars]
        function = jax.custom_jvp(lambda *args: self._call(eqn.params["call_jaxpr"], *args))

        def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
            moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

            def push(args: list[Any], moves: dict[int, Any]) -> Any:
                at = {i: args[i] for i in moves}
                return jax.jvp(partial(_with_changes, eqn, args), (at,), (moves,))

            narrow, _ = self._traced(push, avals, {i: avals[i] for i in moving})
            both = self._call(narrow, *primals, *moving.values())
            return both[: len(eqn.outvars)], both[len(eqn.outvars) :]

        function.defjvp(rule, symbolic_zeros=True)
        return function

    def _with_its_vjp(self, eqn: Any) -> Callable[..., list[Any]]:
        avals, count = [atom.aval for atom in eqn.invars], len(eqn.outvars)
        function = jax.custom_vjp(lambda *args: self._call(eqn.params["call_jaxpr"], *args))

        def forward(*primals: Any) -> tuple[list[Any], Any]:
            moving = [i for i, primal in enumerate(primals) if primal.perturbed]

            def record(args: list[Any]) -> Any:
                return jax.vjp(partial(_with_changes, eqn, args), {i: args[i] for i in moving})

            narrow, (_, pull_back) = self._traced(record, avals)
            both = self._call(narrow, *(primal.value for primal in primals))
            return both[:count], jax.tree_util.Partial(partial(pull, pull_back), both[count:])

        def pull(pull_back: Any, residuals: list[Any], cotangents: list[Any]) -> tuple[Any, ...]:
            types = [v.aval.to_tangent_aval() for v in eqn.outvars]
            narrow, (moved,) = self._traced(lambda back, ends: back(ends), pull_back, types)
            filled = [np.zeros(c.shape, c.dtype) if _is_zero(c) else c for c in cotangents]
            found = dict(zip(moved, self._call(narrow, *residuals, *filled), strict=True))
            return tuple(found.get(i) for i in range(len(avals)))

        function.defvjp(forward, lambda pulling, ends: pulling(ends), symbolic_zeros=True)
        return function


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)


def _with_changes(eqn: Any, args: list[Any], changes: dict[int, Any]) -> list[Any]:
    return jaxprs.bind(eqn, *(changes.get(i, arg) for i, arg in enumerate(args)))
