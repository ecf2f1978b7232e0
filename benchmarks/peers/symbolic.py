"""A JAX function as CasADi's scalar expressions, so that the peers solve the very same model.

Each array is a column of its entries. A primitive that only moves entries is run on their numbers.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import jax
import numpy as np
import scipy.sparse

from ahom_jax.jax_compat import jaxprs

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(casadi, name) for name in ("exp", "log", "sin", "cos", "tan", "sqrt", "tanh")},
    "div": operator.truediv,
    "square": lambda a: a * a,
    "logistic": lambda a: 1 / (1 + casadi.exp(-a)),
}
_MOVES = {"broadcast_in_dim", "concatenate", "dynamic_slice", "dynamic_update_slice", "gather"}
_MOVES |= {"pad", "reshape", "rev", "scatter", "select_n", "slice", "split", "squeeze", "stack"}
_MOVES |= {"transpose", "unstack"}


class Symbolic(NamedTuple):
    column: Any
    shape: tuple[int, ...]


def expression(function: Callable[[Any], Any], x: Any) -> Any:
    """`function` of the column `x`, as a column."""
    closed = jax.make_jaxpr(function)(np.zeros(x.numel()))
    return _column(_called(closed, [Symbolic(x, (x.numel(),))])[0])


def _called(closed: Any, inputs: Any) -> list[Any]:
    return jaxprs.interpret(*jaxprs.opened(closed), inputs, _applied)


def _column(value: Any) -> Any:
    return value.column if isinstance(value, Symbolic) else casadi.DM(np.ravel(value).astype(float))


def _numbered(shape: tuple[int, ...], first: int = 0) -> np.ndarray:
    return np.arange(first, first + np.prod(shape, dtype=int), dtype=float).reshape(shape)


def _picked(column: Any, numbers: Any) -> Symbolic:
    return Symbolic(casadi.vec(column[np.ravel(numbers).astype(int).tolist()]), np.shape(numbers))


def _summed(column: Any, targets: Any, size: int) -> Any:
    pairs = np.ravel(targets).astype(int), np.arange(column.numel())
    adding = scipy.sparse.csc_matrix((np.ones(column.numel()), pairs), (size, column.numel()))
    return casadi.densify(casadi.mtimes(casadi.DM(adding), column))


def _applied(eqn: Any, *inputs: Any) -> list[Any]:
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
    if not any(isinstance(value, Symbolic) for value in inputs):
        return jaxprs.bind(eqn, *inputs)
    if name in ("jit", "custom_jvp_call"):
        return _called(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs)
    if name in ("convert_element_type", "copy"):
        return list(inputs)
    if name in _MOVES:
        columns, numbered = [], []
        for atom, value in zip(eqn.invars, inputs, strict=True):
            is_moved = atom.aval.dtype.kind == "f"
            first = sum(column.numel() for column in columns)
            numbered.append(_numbered(atom.aval.shape, first) if is_moved else value)
            columns += [_column(value)] * is_moved
        return [_picked(casadi.vertcat(*columns), out) for out in jaxprs.bind(eqn, *numbered)]
    return [Symbolic(_computed(eqn, inputs, shape), shape)]


def _computed(eqn: Any, inputs: Any, shape: tuple[int, ...]) -> Any:
    name, size, columns = eqn.primitive.name, int(np.prod(shape)), list(map(_column, inputs))
    if name == "integer_pow":
        return columns[0] ** eqn.params["y"]
    if name == "dot_general" and not shape:
        return casadi.dot(*columns)
    if name in ("reduce_sum", "scatter-add"):  # the transpose shows where each entry goes
        zeros = [np.zeros(atom.aval.shape) for atom in eqn.invars]
        fixed = [zeros[0], inputs[1]] if name == "scatter-add" else []
        pull_back = jax.vjp(lambda last: jaxprs.bind(eqn, *fixed, last)[0], zeros[-1])[1]
        summed = _summed(columns[-1], pull_back(_numbered(shape))[0], size)
        return columns[0] + summed if fixed else summed
    shapes = (atom.aval.shape for atom in eqn.invars)
    spread = (np.broadcast_to(_numbered(own), shape) for own in shapes)
    return _ELEMENTWISE[name](
        *(_picked(*pair).column for pair in zip(columns, spread, strict=True))
    )
