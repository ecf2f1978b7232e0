"""Between the user's pytree of parameters and the solver's `Vector`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.vector import Vector
from ahom_jax.result import ConstrainedResult, Result


@dataclass(frozen=True)
class Tree:
    """The user's pytree, as real *parts* to optimise and *fixed* leaves to carry along.

    `kinds` has a letter for each leaf: r is real, c is complex and f is fixed. The part of a
    complex leaf has a last axis for its real and imaginary halves.
    """

    structure: Any
    kinds: str

    @classmethod
    def split(cls, x: Any) -> tuple["Tree", list[Any], list[Any]]:
        """The tree of `x`, its parts as float arrays that are not weakly typed, and the rest."""
        if isinstance(x, Result | ConstrainedResult):
            raise TypeError("This is a whole result. Pass its parameters, `result.x`.")
        leaves, structure = jax.tree.flatten(x)
        kinds = "".join(map(_kind, leaves))
        pairs = list(zip(kinds, leaves, strict=True))
        parts = [_part(leaf, kind) for kind, leaf in pairs if kind != "f"]
        if not any(part.size for part in parts):
            raise ValueError("x has no variables to optimise.")
        return cls(structure, kinds), parts, [leaf for kind, leaf in pairs if kind == "f"]

    @property
    def part_kinds(self) -> str:
        return self.kinds.replace("f", "")

    @property
    def paths(self) -> list[str]:
        """Of the parts, as the user would index them."""
        leaves = jax.tree.leaves_with_path(self.structure.unflatten(self.kinds))
        return [jax.tree_util.keystr(path) for path, kind in leaves if kind != "f"]

    def join(self, parts: Sequence[Any], fixed: Sequence[Any]) -> Any:
        free, rest = iter(parts), iter(fixed)
        return self.structure.unflatten(
            next(rest) if k == "f" else _complex(next(free)) if k == "c" else next(free)
            for k in self.kinds
        )

    def join_tangent(self, parts: Sequence[Any], fixed: Sequence[Any]) -> Any:
        """A move, which is zero on the fixed leaves."""
        return self.join(parts, [jnp.zeros_like(leaf) for leaf in fixed])

    def join_gradient(self, parts: Sequence[Any], fixed: Sequence[Any], *, at: Any) -> Any:
        """As from `jax.grad` `at` these parts. A complex one is the conjugate of the way up."""
        tree = self.join_tangent(parts, fixed)
        if "c" not in self.kinds:
            return tree
        return jax.tree.map(lambda leaf: leaf.conj() if _kind(leaf) == "c" else leaf, tree)

    def with_penalty(self, value: Any, parts: Sequence[Any], fixed: Sequence[Any]) -> Any:
        """The user's value, with any term that the solver adds to it."""
        return value


def _kind(leaf: Any) -> str:
    if not isinstance(leaf, Array | np.ndarray | np.generic | int | float | complex):
        raise TypeError(
            f"x must be a pytree of arrays, but it has a leaf of type {type(leaf).__name__}. "
            "Pass such leaves through args, or split them off first (eqx.partition, nnx.split)."
        )
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf))
    if not isinstance(dtype, np.dtype) or dtype.kind == "b":  # a typed key, or a mask
        return "f"
    if dtype == np.uint32 and np.shape(leaf)[-1:] == (2,):  # a key from `jax.random.PRNGKey`
        return "f"
    return "c" if dtype.kind == "c" else "r"


def _part(leaf: Any, kind: str) -> Any:
    if not isinstance(leaf, Array):
        leaf = np.asarray(leaf)
    if kind == "c":
        leaf = (jnp if isinstance(leaf, Array) else np).stack([leaf.real, leaf.imag], axis=-1)
    floating = leaf.dtype.kind == "f" or jnp.issubdtype(leaf.dtype, jnp.floating)
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype if floating else float)
    unchanged = leaf.dtype == dtype and not getattr(leaf, "weak_type", False)
    return leaf if unchanged else leaf.astype(dtype)


def _complex(part: Array) -> Array:
    return jax.lax.complex(part[..., 0], part[..., 1])


def widest(dtypes: Sequence[Any]) -> Any:
    """The dtype to work in: float64 if any of these is, else float32."""
    return np.dtype(np.float64 if any(d == np.float64 for d in dtypes) else np.float32)


@dataclass(frozen=True)
class Layout:
    """The shapes and dtypes of the parts, and the `dtype` that the solver uses."""

    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    dtype: Any

    @classmethod
    def of(cls, parts: Sequence[Any]) -> "Layout":
        dtypes = tuple(part.dtype for part in parts)
        return cls(tuple(part.shape for part in parts), dtypes, widest(dtypes))

    @cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @cached_property
    def narrow(self) -> bool:
        """Whether some part is stored less precisely than the solver works."""
        return any(dtype != self.dtype for dtype in self.dtypes)

    def widen(self, parts: Sequence[Any]) -> list[Any]:
        return [part.astype(self.dtype) for part in parts] if self.narrow else list(parts)

    def round(self, parts: Sequence[Any]) -> list[Any]:
        """The parts in the user's dtypes."""
        if not self.narrow:
            return list(parts)
        return [part.astype(dtype) for part, dtype in zip(parts, self.dtypes, strict=True)]

    def as_stored(self, parts: Sequence[Array]) -> list[Array]:
        """Rounded, but still wide. XLA may drop a pair of casts, and never drops this."""
        return [
            jax.lax.reduce_precision(part, info.nexp, info.nmant)
            for part, info in zip(parts, map(jnp.finfo, self.dtypes), strict=True)
        ]

    def stored_eps(self, least: float) -> list[Array]:
        """The relative error with which each entry is stored, or `least` if that is more."""
        return [
            jnp.full(shape, max(least, float(jnp.finfo(dtype).eps)), self.dtype)
            for shape, dtype in zip(self.shapes, self.dtypes, strict=True)
        ]

    def pack(self, parts: Sequence[Array], flat: bool) -> Vector:
        if flat:
            return Vector((jnp.concatenate([part.ravel() for part in parts]),))
        return Vector(tuple(parts))

    def split(self, flat: np.ndarray) -> list[np.ndarray]:
        """`unpack`, on the host."""
        parts = np.split(
            flat, np.cumsum([math.prod(shape) for shape in self.shapes[:-1]], dtype=int)
        )
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def unpack(self, x: Vector) -> list[Array]:
        parts: Sequence[Array] = x.blocks
        if len(parts) != len(self.shapes):
            parts = jax.lax.split(parts[0], [math.prod(shape) for shape in self.shapes])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]
