"""Whether a function runs in float64, and its twin that does."""

from dataclasses import replace

import jax
import numpy as np

from ahom_jax.core.objective import REFUSALS
from ahom_jax.driver.tracing.function import Function
from ahom_jax.jax_compat import jaxprs, primitives, widening

_HAVE_FLOAT64 = "cpu", "gpu"
"""A TPU emulates it, which takes over ten times as long to compile."""
_CHEAP = 4_000_000
"""Operations in a step. Up to here it takes milliseconds, and compiling outlasts the solve."""
_EPS = float(np.finfo(np.float64).eps)


def chosen(function: Function, arithmetic: str, platform: str, *, any_size: bool) -> Function:
    """The function itself, or its float64 twin. "auto" widens only where that gains digits."""
    if not _is_tried(function, arithmetic, platform, any_size=any_size):
        return function
    try:
        twin, is_leaky = _twin(function)
    except (*REFUSALS, AssertionError):  # a library's own primitive may insist on its dtypes
        return function
    if is_leaky:
        return function if arithmetic == "auto" else twin
    return replace(twin, eps=_EPS)


def may_widen(function: Function, arithmetic: str, platform: str, *, any_size: bool) -> bool:
    """Whether "float64" would try something that this `arithmetic` has not."""
    is_narrow = function.has_narrow_floats and function.eps > _EPS
    return is_narrow and not _is_tried(function, arithmetic, platform, any_size=any_size)


def _is_tried(function: Function, arithmetic: str, platform: str, *, any_size: bool) -> bool:
    is_affordable = (any_size or is_cheap(function)) and platform in _HAVE_FLOAT64
    is_worthwhile = arithmetic == "auto" and is_affordable and function.eps > _EPS
    return function.has_narrow_floats and (arithmetic == "float64" or is_worthwhile)


def is_cheap(function: Function) -> bool:
    return function.step_work <= _CHEAP


def _twin(function: Function) -> tuple[Function, bool]:
    """And whether narrow rounding remains in its value, or in a custom rule for the derivative."""
    widener, varies = widening.Widener(x64=jax.enable_x64.value), function.is_part
    has_rules = bool(primitives.foreign_rules(function.jaxpr))
    with jax.enable_x64(True):
        wide = widener.jaxpr(function.jaxpr, varies)
        is_leaky = widening.keeps_narrow_error(wide, varies, 1 + function.rows, by_rules=has_rules)
    body, consts = jaxprs.opened(wide)
    layout = replace(function.layout, dtype=np.dtype(np.float64))
    return replace(function, layout=layout, jaxpr=body, consts=tuple(consts)), is_leaky
