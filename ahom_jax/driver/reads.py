"""All that a plain function can read, so that its trace is reused only while none changes."""

import dis
import sys
import weakref
from collections.abc import Hashable
from functools import lru_cache
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

_LIBRARIES = frozenset({"jax", "jaxlib", "numpy", "optax", "chex", "ahom_jax", "math"})
"""Their functions and classes are taken to be pure."""
_VALUES = (type(None), bool, int, str, bytes, np.dtype, np.integer, np.bool_, range)
_MOST = 200
"""Beyond this many things to check, tracing again is about as quick."""


class Opaque(Exception):
    """Something may have changed, and only tracing the function again can tell."""


class _Same:
    """Equal to another for the same living object, which it does not keep alive."""

    def __init__(self, item: Any) -> None:
        self._id, self._item = id(item), weakref.ref(item)

    def __hash__(self) -> int:
        return self._id

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Same) and self._item() is other._item() is not None


def snapshot(items: Any) -> tuple[Hashable, ...]:
    """Equal for two calls only if `items`, and all that they can reach, are unchanged.

    Raises `Opaque` for anything that can change unseen, such as an object or a NumPy array.
    """
    tokens: list[Any] = []
    pending, seen = list(items), set()
    while pending:
        item = pending.pop()
        kind = type(item)
        if len(tokens) + len(pending) > _MOST:
            raise Opaque
        if isinstance(item, _VALUES):
            tokens.append((kind, item))
        elif isinstance(item, float | complex | np.inexact):
            tokens.append((kind, repr(item)))  # so that NaN equals itself, and -0.0 differs from 0
        elif kind is FunctionType and not _in_library(item):
            tokens.append(item.__code__)
            if id(item) not in seen:
                seen.add(id(item))
                pending += _reads(item)
        elif kind in (tuple, list) or (isinstance(item, tuple) and not hasattr(item, "__dict__")):
            tokens.append((kind, len(item)))
            pending += item
        elif kind is dict:
            tokens.append((kind, len(item)))
            pending += item.items()
        elif isinstance(item, jax.Array):
            tokens.append(_Same(item))
        elif _in_library(item) and (callable(item) or kind is ModuleType):
            tokens.append(item)
        else:
            raise Opaque
    return tuple(tokens)


def _in_library(item: Any) -> bool:
    if isinstance(item, ModuleType):
        return item.__name__.partition(".")[0] in _LIBRARIES
    module = getattr(item, "__module__", None)
    if not isinstance(module, str) or module.partition(".")[0] not in _LIBRARIES:
        return isinstance(item, np.ufunc) or (
            isinstance(item, BuiltinFunctionType | type) and module == "builtins"
        )
    # A library can also wrap the user's own function, as `jax.vmap` and `Partial` do.
    return getattr(sys.modules.get(module), getattr(item, "__name__", ""), None) is item


def _reads(function: FunctionType) -> list[Any]:
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError as error:  # a variable that is not yet assigned
        raise Opaque from error
    scope = function.__globals__
    names = [scope[name] for name in _global_names(function.__code__) if name in scope]
    return [
        *cells,
        *names,
        function.__defaults__,
        function.__kwdefaults__,
        function.__dict__ or None,
    ]


@lru_cache(256)
def _global_names(code: CodeType) -> tuple[str, ...]:
    names = []
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            raise Opaque
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.append(instruction.argval)
    for constant in code.co_consts:
        names += _global_names(constant) if isinstance(constant, CodeType) else ()
    return tuple(dict.fromkeys(names))
