"""Arguments that are pytree prefixes, as bounds, limits, weights and choices are."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.driver.inputs.layout import Layout, Tree


def numpy_for(tree: Any) -> Any:
    """NumPy, unless a leaf is traced. Its checks can raise, and it compiles nothing."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)) else np


def for_each_part(
    prefix: Any, tree: Tree, layout: Layout, *, name: str, none: Any, dtype: Any = None
) -> list[Any]:
    """An array shaped like each part, of this `dtype` or else the part's own. `none` stands for
    None, and `name` says in an error what an entry is."""
    entries = spread(prefix, tree.structure, f"{name}s", of="x")
    kept = [entry for entry, kind in zip(entries, tree.kinds, strict=True) if kind != "f"]
    parts = []
    for entry, kind, path, shape, own_dtype in zip(
        kept, tree.part_kinds, tree.paths, layout.shapes, layout.dtypes, strict=True
    ):
        if isinstance(entry, list | tuple):
            entry = [none if e is None else e for e in entry]
        xp = numpy_for(entry)
        try:
            array = xp.asarray(none if entry is None else entry)
            if kind == "c":  # a real entry applies to both halves, and a complex one to each
                array = xp.stack([array.real, array.imag if xp.iscomplexobj(array) else array], -1)
            elif xp.iscomplexobj(array):
                raise TypeError("It is complex.")
            with np.errstate(over="ignore"):
                parts.append(xp.broadcast_to(array.astype(dtype or own_dtype), shape))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The {name} of x{path} must be None, one value, or an array that broadcasts to "
                f"its shape {shape[: len(shape) - (kind == 'c')]}."
            ) from error
    return parts


def chosen_entries(of: Any, tree: Tree, layout: Layout) -> np.ndarray:
    """The positions that `of` marks, among all the entries of the parts."""
    if of is None:
        return np.arange(layout.size, dtype=np.int32)
    if numpy_for(of) is jnp:
        raise TypeError("`of` sets the shape of the result, so it cannot be traced.")
    if any(np.asarray(leaf).dtype != bool for leaf in jax.tree.leaves(of)):
        raise TypeError(
            "`of` must hold booleans, not names or indices: True for each chosen leaf of x, or a "
            "mask of its shape."
        )
    masks = for_each_part(of, tree, layout, name="`of` mask", none=False, dtype=bool)
    chosen = np.flatnonzero(np.concatenate([mask.ravel() for mask in masks]))
    if not chosen.size:
        raise ValueError("`of` chooses no parameter.")
    return chosen.astype(np.int32)


def spread(prefix: Any, structure: Any, name: str, *, of: str) -> list[Any]:
    """An entry of the prefix `prefix` for each leaf of `structure`."""
    if prefix is None or structure.node_data() is None or jax.tree_util.all_leaves([prefix]):
        return [prefix] * structure.num_leaves
    outer: Any
    children, outer = jax.tree.flatten(prefix, is_leaf=lambda node: node is not prefix)
    sequences = isinstance(prefix, list | tuple) and structure.node_data()[0] in (list, tuple)
    if len(children) != len(structure.children()) or not (
        sequences or outer.node_data() == structure.node_data()
    ):
        raise ValueError(
            f"The {name} must be a pytree prefix of {of}, but they have {outer} where {of} has "
            f"{structure}. Use None for a part that has none."
        )
    pairs = zip(children, structure.children(), strict=True)
    return [entry for child, inner in pairs for entry in spread(child, inner, name, of=of)]
