"""Whether a function runs in float64, and its twin that does."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ahom_jax.core.objective import REFUSALS
from ahom_jax.driver.tracing.function import Function
from ahom_jax.driver.tracing.widening import Widener, keeps_narrow_error, wider
from ahom_jax.jax_compat import jaxprs

_HAVE_FLOAT64 = "cpu", "gpu"
"""A TPU emulates it, which takes over ten times as long to compile."""
_CHEAP = 4_000_000
"""Operations in a step. Up to here it takes milliseconds, and compiling outlasts the solve."""
_EPS = float(np.finfo(np.float64).eps)


def chosen(function: Function, arithmetic: str, platform: str, *, any_size: bool) -> Function:
    """The function itself, or its float64 twin. "auto" widens only where that gains digits."""
    if arithmetic == "given" or not _has_narrow_floats(function.jaxpr):
        return function
    is_affordable = any_size or is_cheap(function)
    is_worthwhile = is_affordable and platform in _HAVE_FLOAT64 and function.eps > _EPS
    if arithmetic == "auto" and not is_worthwhile:
        return function
    try:
        twin = _twin(function)
        is_leaky = _is_leaky(twin)
    except (*REFUSALS, AssertionError):  # a library's own primitive may insist on its dtypes
        return function
    if is_leaky:
        return function if arithmetic == "auto" else twin
    return replace(twin, eps=_EPS)


def is_cheap(function: Function) -> bool:
    return function.step_work <= _CHEAP


def _has_narrow_floats(jaxpr: Any) -> bool:
    variables = [*jaxpr.invars, *(v for eqn in jaxprs.equations(jaxpr) for v in eqn.outvars)]
    dtypes = {getattr(variable.aval, "dtype", None) for variable in variables}
    return any(wider(dtype) != dtype for dtype in dtypes)


def _twin(function: Function) -> Function:
    widener = Widener(x64=jax.enable_x64.value)
    layout = replace(function.layout, dtype=np.dtype(np.float64))
    with jax.enable_x64(True):
        body, consts = jaxprs.opened(widener.jaxpr(function.jaxpr, function.is_part))
    return replace(function, layout=layout, jaxpr=body, consts=tuple(consts))


def _is_leaky(twin: Function) -> bool:
    """Whether narrow rounding remains in the value, or in a custom rule for the derivative."""
    if keeps_narrow_error(twin.jaxpr, twin.is_part, outputs=1 + twin.rows):
        return True
    found = []
    if jaxprs.has_custom_rules(twin.jaxpr):
        with jax.enable_x64(True):
            try:
                found.append(_slope(twin, jax.grad))
            except REFUSALS:
                found.append(_slope(twin, jax.jacfwd))
    return any(keeps_narrow_error(jaxpr, twin.is_part) for jaxpr in found)


def _slope(function: Function, derivative: Callable[..., Any]) -> Any:
    """The jaxpr of the sum of the gradient's entries."""
    parts = tuple(np.flatnonzero(function.is_part).tolist())

    def value(*inputs: Any) -> Any:
        outputs = jax.core.eval_jaxpr(function.jaxpr, function.consts, *inputs)
        return sum(jax.numpy.sum(output * 1.0) for output in outputs[: 1 + function.rows])

    def slope(*inputs: Any) -> Any:
        return sum(part.sum() for part in derivative(value, parts)(*inputs))

    return jaxprs.opened(jax.make_jaxpr(slope)(*(v.aval for v in function.jaxpr.invars)))[0]
