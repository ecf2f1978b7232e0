"""What a function computes from its data alone keeps the very bits that the user's own call gives.

One bit can flip a mask or move an index, which makes another function. Widening, NumPy and XLA's
fusion each change bits. So such work is done before the solve, one call at a time as the user's
own is. Inside the user's loops and `jit`s it becomes one call that stays as it was given.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import groupby
from typing import Any, NamedTuple

import jax

from ahom_jax.jax_compat import identity, jaxprs, primitives
from ahom_jax.jax_compat.dependence import Dependence, Flagged

_KEPT = 256
_STORED = 2**24
"""An array of more numbers than this and than twice the data stays where XLA need not store it."""


class _Split(NamedTuple):
    """A jaxpr of the `known` work, and the `rest` of the equations, which read its outputs."""

    known: Any
    rest: list[Any]


def hoisted(jaxpr: Any, is_x: Sequence[bool], inputs: Sequence[Any]) -> tuple[Any, list[Any]]:
    """A jaxpr that takes the results of that work before its own inputs, and those results."""
    known, rest = _split(jaxpr, {v for v, flag in zip(jaxpr.invars, is_x, strict=True) if flag})
    given = dict(zip(jaxpr.invars, inputs, strict=True))
    values = _one_call_at_a_time(known, [given[variable] for variable in known.invars])
    return jaxprs.assembled(jaxpr, [*known.outvars, *jaxpr.invars], jaxpr.outvars, rest), values


def isolated(jaxpr: Any, varies: Sequence[bool]) -> Any:
    """The same jaxpr, in each of whose loops and calls that work comes first, as one call."""

    def edit(body: Any, flagged: Flagged) -> list[Any]:
        eqns = [eqn for eqn, _ in flagged]
        moving = {a for eqn, flags in flagged for a, f in zip(eqn.invars, flags, strict=True) if f}
        known, rest = _split(jaxprs.with_equations(body, eqns), moving)
        if not known.outvars:
            return eqns

        def as_given(*inputs: Any) -> list[Any]:
            return jaxprs.evaluate(known, (), *inputs)

        return [jaxprs.call_equation(as_given, list(known.invars), list(known.outvars)), *rest]

    return Dependence().edited(jaxpr, varies, edit)


def _split(jaxpr: Any, unknown: set[Any]) -> _Split:
    """Exact operations, such as a broadcast, stay in the rest too, where they cost no memory."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    most, unknown = max(_STORED, 2 * jaxprs.numbers_in(inputs)), set(unknown)
    early, late, made = [], [], []
    for eqn in jaxpr.eqns:
        is_known = (
            unknown.isdisjoint(filter(jaxprs.is_variable, eqn.invars))
            and not eqn.effects
            and all(map(primitives.is_array, [*eqn.invars, *eqn.outvars]))
            and jaxprs.numbers_in(eqn.outvars) <= most
        )
        if is_known:
            early.append(eqn)
        else:
            unknown.update(eqn.outvars)
        if is_known and not primitives.is_exact(eqn):
            made += eqn.outvars
        else:
            late.append(eqn)
    rest, read_later = jaxprs.needed(late, jaxpr.outvars)
    outputs = [variable for variable in made if variable in read_later]
    eqns, read = jaxprs.needed(early, outputs)
    return _Split(jaxprs.assembled(jaxpr, [v for v in inputs if v in read], outputs, eqns), rest)


def _one_call_at_a_time(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """JAX inlines small functions such as `mean`, which a plain call compiles whole. The equations
    from one call are known by the traceback that they share."""
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for _, group in groupby(jaxpr.eqns, lambda eqn: id(eqn.source_info.traceback or eqn)):
        eqns = list(group)
        made = [variable for eqn in eqns for variable in eqn.outvars]
        read = (atom for eqn in eqns for atom in eqn.invars if jaxprs.is_variable(atom))
        given = [variable for variable in dict.fromkeys(read) if variable in values]
        call = jaxprs.assembled(jaxpr, given, made, eqns)
        values.update(zip(made, _run(call, [values[v] for v in given]), strict=True))
    return [values[variable] for variable in jaxpr.outvars]


def _run(call: Any, inputs: list[Any]) -> list[Any]:
    """XLA multiplies by the reciprocal of a constant. The count in a mean is one, but the divisor
    in the user's own `data / 0.1` was an argument."""
    if len(call.eqns) == 1:
        return jaxprs.evaluate(call, (), *inputs)
    is_compound = sum(not primitives.is_exact(eqn) for eqn in call.eqns) > 1
    call, numbers = jaxprs.without_floats(call, 0, but_in=["div"] * is_compound)
    return _jitted(identity.Keyed(identity.fingerprint(call), call))(*numbers, *inputs)


@lru_cache(_KEPT)
def _jitted(call: identity.Keyed) -> Any:
    return jax.jit(partial(jaxprs.evaluate, call.value, ()))
