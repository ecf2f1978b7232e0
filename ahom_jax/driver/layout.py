"""Between the user's pytree of parameters and the solver's `Vector`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.vector import Vector


def parameter_leaves(x: Any) -> tuple[list[Any], Any]:
    """The leaves of `x` as float arrays that are not weakly typed, and its structure."""
    leaves, treedef = jax.tree.flatten(x)
    leaves = [_as_float(leaf) for leaf in leaves]
    if not any(leaf.size for leaf in leaves):
        raise ValueError("x has no variables to optimise.")
    return leaves, treedef


def _as_float(leaf: Any) -> Any:
    if not isinstance(leaf, Array | np.ndarray | np.number | int | float | complex):
        raise TypeError(
            f"x must be a pytree of real arrays, but it has a leaf of type {type(leaf).__name__}. "
            "Pass such leaves through args, or split them off first (eqx.partition, nnx.split)."
        )
    if not isinstance(leaf, Array):
        leaf = np.asarray(leaf)
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        raise TypeError(
            "Complex parameters are not supported. Optimise the pair (z.real, z.imag), "
            "and form z inside the function."
        )
    floating = jnp.issubdtype(leaf.dtype, jnp.floating)
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype if floating else float)
    unchanged = leaf.dtype == dtype and not getattr(leaf, "weak_type", False)
    return leaf if unchanged else leaf.astype(dtype)


def widest(dtypes: Sequence[Any]) -> Any:
    """The dtype to work in: float64 if any of these is, else float32."""
    return np.dtype(np.float64 if any(d == np.float64 for d in dtypes) else np.float32)


@dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of the parameters, and the `dtype` that the solver uses."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    dtype: Any

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def narrow(self) -> bool:
        """Whether some leaf is stored less precisely than the solver works."""
        return any(dtype != self.dtype for dtype in self.dtypes)

    def widen(self, leaves: Sequence[Any]) -> list[Any]:
        return [leaf.astype(self.dtype) for leaf in leaves] if self.narrow else list(leaves)

    def round(self, leaves: Sequence[Any]) -> list[Any]:
        """The leaves in the user's dtypes."""
        if not self.narrow:
            return list(leaves)
        return [leaf.astype(dtype) for leaf, dtype in zip(leaves, self.dtypes, strict=True)]

    def tree(self, leaves: Sequence[Any]) -> Any:
        """The user's pytree, in the user's dtypes."""
        return self.treedef.unflatten(self.round(leaves))

    def pack(self, leaves: Sequence[Array], flat: bool) -> Vector:
        if flat:
            return Vector((jnp.concatenate([leaf.ravel() for leaf in leaves]),))
        return Vector(tuple(leaves))

    def unpack(self, x: Vector) -> list[Array]:
        parts: Sequence[Array] = x.blocks
        if len(parts) != len(self.shapes):
            parts = jax.lax.split(parts[0], [math.prod(shape) for shape in self.shapes])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]
