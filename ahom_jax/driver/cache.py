"""Trace each function once: tell its data from its constants, and keep the trace."""

import functools
import inspect
import weakref
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from ahom_jax.driver.context import matmul_precision
from ahom_jax.driver.layout import parameter_leaves
from ahom_jax.driver.tracing import Traced, trace_new

_TRACES: weakref.WeakKeyDictionary[Any, dict[Hashable, Traced]] = weakref.WeakKeyDictionary()
_TRACES_PER_FUNCTION = 64


def trace(
    fun: Callable[..., Any],
    x: Any,
    args: Any,
    has_aux: bool,
    precision: str | None,
    recheck: bool = False,
) -> tuple[Traced, list[Any], list[Any]]:
    """The traced function, the leaves of `x` and the operands. Traces are cached as by `jit`.

    Arrays and floats in `args` are operands. Other leaves are constants of the trace. With
    `recheck`, the function is traced again in case the variables that it reads have changed,
    and keeps its compiled solvers if only arrays did.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {type(fun).__name__}.")
    leaves, treedef = parameter_leaves(x)
    owner, fun = _as_pytree(fun)
    structure: Any
    items, structure = jax.tree.flatten((fun, args if isinstance(args, tuple) else (args,)))
    arrays = [item for item in items if _is_operand(item)]
    constants = tuple(_constant(item, owner) for item in items)
    types = tuple(map(jax.typeof, (*leaves, *arrays)))
    settings = jax.enable_x64.value, jax.default_matmul_precision.value, precision
    key = treedef, structure, constants, types, has_aux, settings
    try:
        cache = _TRACES.setdefault(owner, {})
        traced = cache.get(key)
    except TypeError:  # the function or the structure cannot be hashed or weakly referenced
        cache, key, traced = {}, (), None  # type: ignore[assignment]
    if traced is None or recheck:

        def call(x: Any, arrays: list[Any]) -> Any:
            supply = iter(arrays)
            fun, args = structure.unflatten(next(supply) if _is_operand(i) else i for i in items)
            return fun(x, *args)

        with matmul_precision(precision):
            new = trace_new(call, leaves, treedef, arrays, has_aux)
        same = traced is not None and str(traced.jaxpr) == str(new.jaxpr)
        traced = replace(new, solvers=traced.solvers) if traced and same else new
        if not any(isinstance(const, jax.core.Tracer) for const in traced.consts):
            if len(cache) >= _TRACES_PER_FUNCTION:
                del cache[next(iter(cache))]
            cache[key] = traced
    return traced, leaves, [*traced.consts, *arrays]


def _as_pytree(fun: Any) -> tuple[Any, Any]:
    """The lasting function behind `fun`, and `fun` with the data bound to it exposed as leaves."""
    if inspect.ismethod(fun):
        return fun.__func__, jax.tree_util.Partial(_call, fun.__func__, fun.__self__)
    if isinstance(fun, functools.partial):
        owner, inner = _as_pytree(fun.func)
        return owner, jax.tree_util.Partial(_call, inner, *fun.args, **fun.keywords)
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(fun))
    return fun if is_leaf else type(fun), fun


def _call(fun: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return fun(*args, **kwargs)


def _is_operand(item: Any) -> bool:
    if isinstance(item, np.ndarray):
        return item.dtype.kind not in "OSU"
    return isinstance(item, Array | np.inexact | float)


def _constant(item: Any, owner: Any) -> Hashable:
    """What stands for a leaf in the cache key. An unhashable one might have changed: no match."""
    if item is owner or _is_operand(item):
        return None
    return (type(item), item) if isinstance(item, Hashable) else object()
