"""Leaves by their paths, in a form that is the same in a checkpoint as in the tree it came from."""

import re
from typing import Any

import jax

Path = tuple[str, ...]


def by_path(tree: Any) -> dict[Path, Any]:
    """The leaves in their order, by the words of their paths. Checkpoints turn attributes and
    indices into keys, and may or may not keep the `value` in which NNX boxes an array."""
    found = {}
    for keys, leaf in jax.tree.leaves_with_path(tree):
        names = jax.tree_util.keystr(keys, simple=True, separator="/")
        path = tuple(re.findall(r"[^\[\]./']+", names))
        while path[-1:] in (("value",), ("raw_value",)):
            path = path[:-1]
        if path in found:
            raise ValueError(f"Two leaves have the path {'/'.join(path)}. Rename one of them.")
        found[path] = leaf
    return found


def under(root: Path, leaves: dict[Path, Any]) -> dict[Path, Any]:
    """Those below `root`, by the rest of their paths."""
    return {path[len(root) :]: leaf for path, leaf in leaves.items() if path[: len(root)] == root}
