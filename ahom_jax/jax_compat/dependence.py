"""Which floats of a jaxpr move with x, also inside its calls, branches and loops.

Integers and booleans never do, and nor does a float that x only selects.
"""

from collections.abc import Callable, Sequence
from typing import Any

from ahom_jax.jax_compat import jaxprs, primitives

Flags = tuple[bool, ...]
Flagged = list[tuple[Any, Flags]]
"""Each equation of a jaxpr, and which of its inputs vary."""

_CALLS = "jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call", "custom_vjp_call"
"""Their inputs and outputs are those of the jaxpr that they call."""
_CONTROL = "cond", "scan", "while"


class Dependence:
    """It remembers its answers, so keep one only for one job."""

    def __init__(self) -> None:
        self._known: dict[tuple[Any, Flags], tuple[Flagged, Flags]] = {}

    def equations(self, jaxpr: Any, varies: Sequence[bool]) -> Flagged:
        return self._followed(jaxpr, varies)[0]

    def outputs(self, jaxpr: Any, varies: Sequence[bool]) -> Flags:
        return self._followed(jaxpr, varies)[1]

    def inside(self, eqn: Any, flags: Flags, inner: Any) -> Flags:
        """Which inputs vary of `inner`, one of the jaxprs that the equation calls."""
        name, params, inner = eqn.primitive.name, eqn.params, jaxprs.opened(inner)[0]
        if name in _CALLS:
            return flags
        if name == "cond":
            return flags[1:]
        if name == "scan":
            return self._settled(inner, flags, *primitives.scan_counts(params))
        if name == "while":
            first, consts = params["cond_nconsts"], params["body_nconsts"]
            body = jaxprs.opened(params["body_jaxpr"])[0]
            found = self._settled(body, flags[first:], consts, len(eqn.outvars))
            return found if inner is body else flags[:first] + found[consts:]
        return (any(flags),) * len(inner.invars)

    def edited(self, jaxpr: Any, varies: Sequence[bool], edit: Callable[..., list[Any]]) -> Any:
        """With the equations of the jaxpr, and of the user's own calls and loops in it, replaced
        by `edit(jaxpr, flagged equations)`. What does not change stays the same object."""

        def descended(eqn: Any, flags: Flags) -> Any:
            name = eqn.primitive.name
            is_a_call = name in _CALLS and not primitives.has_a_rule(eqn)
            if name not in _CONTROL and (not is_a_call or primitives.is_from_the_library(eqn)):
                return eqn
            return jaxprs.with_called(
                eqn, lambda inner: self.edited(inner, self.inside(eqn, flags, inner), edit)
            )

        body = jaxprs.opened(jaxpr)[0]
        flagged = [
            (descended(eqn, flags) if any(flags) else eqn, flags)
            for eqn, flags in self.equations(body, varies)
        ]
        eqns = edit(body, flagged)
        return jaxpr if jaxprs.are_the_same(eqns, body.eqns) else jaxprs.with_equations(jaxpr, eqns)

    def _followed(self, closed: Any, varies: Sequence[bool]) -> tuple[Flagged, Flags]:
        jaxpr = jaxprs.opened(closed)[0]
        key = jaxpr, tuple(varies)
        if key not in self._known:
            varying, flagged = _floats(jaxpr.invars, varies), []
            for eqn in jaxpr.eqns:
                flags = _among(eqn.invars, varying)
                flagged.append((eqn, flags))
                varying |= _floats(eqn.outvars, self._made(eqn, flags))
            self._known[key] = flagged, _among(jaxpr.outvars, varying)
        return self._known[key]

    def _made(self, eqn: Any, flags: Flags) -> Flags:
        """What an effect gives may vary, and so may all that a rule has a derivative for."""
        name = eqn.primitive.name
        is_open = name in _CALLS + _CONTROL and not primitives.has_a_rule(eqn)
        if not (is_open and any(flags)) or eqn.effects:
            return (any(flags) or bool(eqn.effects),) * len(eqn.outvars)
        if name == "while":
            return self.inside(eqn, flags, eqn.params["body_jaxpr"])[eqn.params["body_nconsts"] :]
        found = [self.outputs(j, self.inside(eqn, flags, j)) for j in jaxprs.called(eqn)]
        if name == "scan":  # with no trip, the carry is what came in
            first, count = primitives.scan_counts(eqn.params)
            found.append(flags[first : first + count] + found[0][count:])
        return tuple(map(any, zip(*found, strict=True)))

    def _settled(self, body: Any, flags: Flags, first: int, count: int) -> Flags:
        """A loop's carry, of `count` inputs from `first`, varies if it does in any trip."""
        while True:
            carry = zip(flags[first : first + count], self.outputs(body, flags), strict=False)
            grown = flags[:first] + tuple(map(any, carry)) + flags[first + count :]
            if grown == flags:
                return flags
            flags = grown


def _floats(variables: Sequence[Any], flags: Sequence[bool]) -> set[Any]:
    return {
        v for v, flag in zip(variables, flags, strict=True) if flag and primitives.is_inexact(v)
    }


def _among(atoms: Sequence[Any], variables: set[Any]) -> Flags:
    return tuple(jaxprs.is_variable(atom) and atom in variables for atom in atoms)
