"""A callback that was traced with x64 off, in a program that runs with it on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ahom_jax.jax_compat import jaxprs


@dataclass(frozen=True)
class _Narrow:
    """With x64 off it may return NumPy's float64 for a float32, which JAX then rounds."""

    callback: Callable[..., Any]

    def __call__(self, *args: Any) -> list[np.ndarray]:
        with jax.enable_x64(False):
            outputs = map(np.asarray, self.callback(*args))
            return [np.asarray(a, jax.dtypes.canonicalize_dtype(a.dtype)) for a in outputs]


def in_their_own_mode(jaxpr: Any) -> Any:
    """Call this under the setting of x64 with which the jaxpr was traced."""

    def edit(eqn: Any) -> Any:
        if "callback" not in eqn.params or not eqn.outvars:
            return eqn
        return eqn.replace(params=eqn.params | {"callback": _Narrow(eqn.params["callback"])})

    return jaxpr if jax.enable_x64.value else jaxprs.edited(jaxpr, edit)
