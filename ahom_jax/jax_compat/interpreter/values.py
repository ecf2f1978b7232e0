"""The interpreter's values: NumPy's arrays and scalars, and JAX's arrays for keys."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

FLOATS = frozenset(map(np.dtype, ("f4", "f8")))
NATIVE = FLOATS | set(map(np.dtype, ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")))
"""The dtypes that rules compute in. Narrower floats and complex numbers are left to XLA."""
_TINY = {dtype: np.finfo(dtype).tiny for dtype in FLOATS}
_SEARCHED = 2**20
"""An input of more numbers is not searched for subnormals, which would need a copy."""


def on_host(value: Any, aval: Any) -> Any:
    """A view, where it can be. Scalars are NumPy's, which are far quicker than arrays."""
    return np.asarray(value, aval.dtype)[()] if isinstance(aval.dtype, np.dtype) else value


def as_input(value: Any, aval: Any) -> Any:
    value = on_host(value, aval)
    return flushed(value) if aval.size <= _SEARCHED else value


def flushed(value: Any) -> Any:
    """With zero for each subnormal number, as XLA has it on a CPU."""
    tiny = _TINY.get(value.dtype)
    if tiny is None:
        return value
    if not value.ndim:
        return value * 0 if abs(value) < tiny else value
    is_subnormal = (abs(value) < tiny) & (value != 0)
    return np.where(is_subnormal, np.copysign(0, value), value) if is_subnormal.any() else value


def without_traps() -> Any:
    """NumPy warns of nothing, but raises where it would make a subnormal number."""
    return np.errstate(all="ignore", under="raise")


def flushing(function: Callable[..., Any], inputs: Sequence[Any]) -> Any:
    """The output or outputs of a rule that may underflow."""
    with np.errstate(all="ignore"):
        found = function(*inputs)
        return list(map(flushed, found)) if isinstance(found, list | tuple) else flushed(found)
