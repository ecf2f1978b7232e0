"""From the user's `bounds` to a lower and an upper array for each part of x."""

import warnings
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.core.box import is_ordered
from ahom_jax.driver.inputs.layout import Layout, Tree

Bounds = tuple[list[Any], list[Any]]


def expand_bounds(bounds: Any, tree: Tree, layout: Layout) -> Bounds | None:
    """Bounds are rounded to the dtypes of x, so that a parameter can lie exactly on one."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "bounds must be a pair (lower, upper), each None, a number or a pytree like x. "
            "For SciPy's list of (low, high) pairs, pass tuple(np.transpose(pairs))."
        )
    if bounds[0] is None and bounds[1] is None:
        return None
    if layout.size == 2 and _may_be_pairs(bounds, tree):
        (a, b), (c, d) = bounds
        warnings.warn(
            f"bounds is (lower, upper), so this means x[0] in [{a}, {c}] and x[1] in [{b}, {d}]. "
            f"SciPy's pairs would mean x[0] in [{a}, {b}] and x[1] in [{c}, {d}]: for that, pass "
            f"([{a}, {c}], [{b}, {d}]). A tuple of lists or arrays gives no warning.",
            stacklevel=6,
        )
    lower, upper = (
        _side(bound, name, none, tree, layout)
        for bound, name, none in zip(bounds, ("lower", "upper"), (-np.inf, np.inf), strict=True)
    )
    for path, low, high in zip(_paths(tree), lower, upper, strict=True):
        is_traced = any(isinstance(bound, jax.core.Tracer) for bound in (low, high))
        if not is_traced and not is_ordered(low, high).all():
            raise ValueError(
                f"The bounds of x{path} leave no room: each lower bound must be a number or -inf, "
                "and at most its upper bound."
            )
    return layout.widen(lower), layout.widen(upper)


def _may_be_pairs(bounds: Any, tree: Tree) -> bool:
    """Whether the bounds of two variables are written as SciPy's are, and make sense as such."""
    kind = (tree.structure.node_data() or [None])[0]
    spelt = isinstance(bounds, list) or (
        kind is not tuple and all(isinstance(b, tuple) for b in bounds)
    )
    return spelt and all(
        isinstance(pair, tuple | list)
        and len(pair) == 2
        and all(end is None or isinstance(end, Real) for end in pair)
        and (None in pair or pair[0] < pair[1])
        for pair in bounds
    )


def _paths(tree: Tree) -> list[str]:
    leaves = jax.tree.leaves_with_path(tree.structure.unflatten(tree.kinds))
    return [jax.tree_util.keystr(path) for path, kind in leaves if kind != "f"]


def _side(bound: Any, name: str, none: float, tree: Tree, layout: Layout) -> list[Any]:
    entries = spread(bound, tree.structure, f"{name} bounds", of="x")
    kept = [(entry, kind) for entry, kind in zip(entries, tree.kinds, strict=True) if kind != "f"]
    parts = []
    for (entry, kind), path, shape, dtype in zip(
        kept, _paths(tree), layout.shapes, layout.dtypes, strict=True
    ):
        if isinstance(entry, list | tuple):
            entry = [none if e is None else e for e in entry]
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(entry))
        xp: Any = jnp if traced else np
        try:
            array = xp.asarray(none if entry is None else entry)
            if kind == "c":  # a real bound applies to both halves, and a complex one to each
                array = xp.stack([array.real, array.imag if xp.iscomplexobj(array) else array], -1)
            with np.errstate(over="ignore"):
                parts.append(xp.broadcast_to(array.astype(dtype), shape))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The {name} bound of x{path} must be None, a number, or an array that "
                f"broadcasts to its shape {shape[: len(shape) - (kind == 'c')]}."
            ) from error
    return parts


def spread(bound: Any, structure: Any, name: str, *, of: str) -> list[Any]:
    """An entry of the prefix `bound` for each leaf of `structure`."""
    if bound is None or structure.node_data() is None or jax.tree_util.all_leaves([bound]):
        return [bound] * structure.num_leaves
    outer: Any
    children, outer = jax.tree.flatten(bound, is_leaf=lambda node: node is not bound)
    sequences = isinstance(bound, list | tuple) and structure.node_data()[0] in (list, tuple)
    if len(children) != len(structure.children()) or not (
        sequences or outer.node_data() == structure.node_data()
    ):
        raise ValueError(
            f"The {name} must be a pytree prefix of {of}, but they have {outer} where {of} has "
            f"{structure}. Use None for a part with no bound."
        )
    pairs = zip(children, structure.children(), strict=True)
    return [entry for child, inner in pairs for entry in spread(child, inner, name, of=of)]
