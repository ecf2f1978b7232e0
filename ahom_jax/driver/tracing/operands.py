"""Trace the function as it is now, with the arrays and floats in its arguments as operands.

Compiled solvers are found by the traced computation, never by a Python object, so tracing on every
call is always right and compiles nothing that is known.
"""

import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ahom_jax.driver.inputs.layout import Tree
from ahom_jax.driver.inputs.tables import Table, is_table
from ahom_jax.driver.tracing.function import Traced, Untraceable, trace
from ahom_jax.jax_compat.modes import matmul_precision

_CLOSED_OVER = "an array that the function holds"
_LITERAL: weakref.WeakSet[Any] = weakref.WeakSet()
"""Code that needs its floats and tables as they are. JAX keeps a little of each failed trace."""


class WithOperands(NamedTuple):
    """The traced function, all its operands, and by name those that are the user's data."""

    traced: Traced
    operands: list[Any]
    data: list[tuple[str, Any]]


def trace_with_operands(
    fun: Callable[..., Any],
    tree: Tree,
    parts: list[Any],
    *,
    fixed: list[Any],
    args: Any,
    constraints: list[Callable[..., Any]],
    has_aux: bool,
    precision: str | None,
) -> WithOperands:
    """Arrays and floats in `args` are among the operands."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {type(fun).__name__}.")
    owner, bound = _exposed(fun)
    funs = [bound, *(_exposed(constraint)[1] for constraint in constraints)]
    pairs, structure = jax.tree.flatten_with_path((funs, _as_a_tuple(args)))
    items = [item for _, item in pairs]

    def afresh(items: list[Any], is_operand: Callable[[Any], bool]) -> WithOperands:
        def call(x: Any, arrays: list[Any]) -> Any:
            supply = iter(arrays)
            (fun, *constraints), args = jax.tree.unflatten(
                structure, [next(supply) if is_operand(i) else i for i in items]
            )
            return fun(x, *args), [constraint(x, *args) for constraint in constraints]

        arrays = list(filter(is_operand, items))
        with matmul_precision(precision):
            traced = trace(call, tree, parts, inputs=(fixed, arrays), has_aux=has_aux)
        consts, arrays = list(map(_canonical, traced.consts)), list(map(_canonical, arrays))
        paths = (path for (path, _), item in zip(pairs, items, strict=True) if is_operand(item))
        data = [*zip((_name(path, args) for path in paths), arrays, strict=True)]
        data += [(_CLOSED_OVER, const) for const in map(_canonical, traced.held)]
        return WithOperands(traced, [*consts, *map(_canonical, fixed), *arrays], data)

    def literally() -> WithOperands:
        """For a function that branches on a float, as SciPy allows, or hands a table to JAX."""
        return afresh([Table.of(i) if is_table(i) else i for i in items], _is_array)

    code = getattr(owner, "__code__", type(owner))
    if code in _LITERAL:
        return literally()
    try:
        return afresh(items, _is_number)
    except Untraceable:
        outcome = literally()
        if inspect.isfunction(owner) and not constraints:
            _LITERAL.add(code)
        return outcome


def _as_a_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def _name(path: tuple[Any, ...], args: Any) -> str:
    """The path is within the pair of the function and its arguments."""
    within = path[1:] if isinstance(args, tuple) else path[2:]
    return f"args{jax.tree_util.keystr(within)}" if path[0].idx else _CLOSED_OVER


def _canonical(operand: Any) -> Any:
    """As `jit` would take it now. A widened solver runs under x64, where it would not be cast."""
    if isinstance(operand, Array) or jax.enable_x64.value:
        return operand
    dtype = getattr(operand, "dtype", None) or np.asarray(operand).dtype
    if not isinstance(dtype, np.dtype):
        return operand
    with np.errstate(over="ignore"):
        return np.asarray(operand, jax.dtypes.canonicalize_dtype(dtype))


def _exposed(fun: Any) -> tuple[Any, Any]:
    """The lasting function behind `fun`, and `fun` with the data bound to it exposed as leaves."""
    if inspect.ismethod(fun):
        return fun.__func__, jax.tree_util.Partial(_call, fun.__func__, fun.__self__)
    if isinstance(fun, functools.partial):
        owner, inner = _exposed(fun.func)
        return owner, jax.tree_util.Partial(_call, inner, *fun.args, **fun.keywords)
    return fun, fun


def _call(fun: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return fun(*args, **kwargs)


def _is_array(item: Any) -> bool:
    if isinstance(item, np.ndarray):
        return item.dtype.kind not in "OSU" and not isinstance(item, Table)
    return isinstance(item, Array)


def _is_number(item: Any) -> bool:
    return _is_array(item) or isinstance(item, np.inexact | float)
