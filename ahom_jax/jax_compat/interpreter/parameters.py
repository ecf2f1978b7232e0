"""Hand an equation's parameters to a rule, but only if the rule knows every one of them.

A rule names its parameters as keywords. So a parameter that a later JAX adds or drops makes the
equation go to XLA, and can never be overlooked.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

_HINTS = frozenset(
    ("sharding", "out_sharding", "weak_type", "unroll", "unique_indices", "indices_are_sorted")
)
"""These change no value on one device."""
_OFF_IF_NONE = frozenset(("accuracy", "out_dtype"))


def applied(rule: Callable[..., Any], eqn: Any, *more: Any) -> Any:
    """`rule(eqn, *more, **parameters)`, or None."""
    given = {
        name: value
        for name, value in eqn.params.items()
        if name not in _HINTS and not (value is None and name in _OFF_IF_NONE)
    }
    needed, known = _keywords(rule)
    return rule(eqn, *more, **given) if needed <= given.keys() <= known else None


@cache
def _keywords(rule: Callable[..., Any]) -> tuple[set[str], set[str]]:
    keywords = [p for p in inspect.signature(rule).parameters.values() if p.kind is p.KEYWORD_ONLY]
    return {p.name for p in keywords if p.default is p.empty}, {p.name for p in keywords}
