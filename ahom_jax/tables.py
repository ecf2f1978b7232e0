"""Printed tables with a row for each parameter."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from ahom_jax.messages import entry_name

ROWS, _NAMES = 50, 10
"""The most in a table, and in a list."""


class Entries:
    """The real entries of a pytree of parameters, by their positions. A complex one has two."""

    def __init__(self, x: Any) -> None:
        self._is_kept = [_is_a_parameter(leaf) for leaf in jax.tree.leaves(x)]
        pairs = zip(jax.tree.leaves_with_path(x), self._is_kept, strict=True)
        self._leaves = [pair for pair, is_kept in pairs if is_kept]
        self._ends = np.cumsum([len(_real(leaf)) for _, leaf in self._leaves])

    def of(self, tree: Any) -> np.ndarray:
        """Those of a tree that is shaped like x."""
        pairs = zip(jax.tree.leaves(tree), self._is_kept, strict=True)
        return np.concatenate([_real(leaf) for leaf, is_kept in pairs if is_kept])

    def name(self, position: int) -> str:
        which = int(np.searchsorted(self._ends, position, side="right"))
        (path, leaf), index = self._leaves[which], position - (which and self._ends[which - 1])
        if not np.iscomplexobj(leaf):
            return entry_name(path, np.shape(leaf), index)
        return entry_name(path, np.shape(leaf), index // 2) + (".real", ".imag")[index % 2]

    def listed(self, positions: Any) -> str:
        others = len(positions) - _NAMES
        return ", ".join(map(self.name, positions[:_NAMES])) + f" and {others} more" * (others > 0)


def table(titles: Sequence[str], rows: Iterable[Sequence[str]], *, count: int) -> list[str]:
    """The lines of the first `ROWS` of so many rows. Names go to the left, and the rest right."""
    cells = [titles, *rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    return lines + [f"... and {count - ROWS} more"] * (count > ROWS)


def _is_a_parameter(leaf: Any) -> bool:
    return jax.numpy.issubdtype(jax.numpy.result_type(leaf), np.inexact)


def _real(leaf: Any) -> np.ndarray:
    if np.iscomplexobj(leaf):
        return np.asarray(leaf, complex).ravel().view(float)
    return np.asarray(leaf, float).ravel()
