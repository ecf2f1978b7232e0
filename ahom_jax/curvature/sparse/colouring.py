"""Colour the columns of a pattern, so that one product with each colour shows every entry."""

import numpy as np
import scipy.sparse


def of_columns(pattern: scipy.sparse.sparray) -> np.ndarray:
    """Greedily, so that columns that share a row differ. A row's colours are an integer's bits."""
    by_column = scipy.sparse.csc_array(pattern)
    rows, starts = by_column.indices.tolist(), by_column.indptr.tolist()
    used, colours = [0] * pattern.shape[0], []
    for column in range(pattern.shape[1]):
        own, taken = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            taken |= used[row]
        lowest_free = ~taken & (taken + 1)
        for row in own:
            used[row] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return np.array(colours, np.int32)


def of_symmetric(pattern: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The colours, and which variables are heavy.

    A shared parameter's row would need a colour for every variable. So heavy variables get colours
    of their own, and their entries with light ones are read from the light ones' rows.
    """
    degrees = np.diff(pattern.indptr)
    limits = np.unique(1 << np.ceil(np.log2(degrees)).astype(int))
    is_heavy = min((degrees > limit for limit in limits[::-1]), key=lambda h: _least(pattern, h))
    light, heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
    colours = np.zeros(len(degrees), np.int32)
    colours[light] = of_columns(pattern[light][:, light])
    colours[heavy] = colours.max() + 1 + of_columns(pattern[:, heavy])
    return colours, is_heavy


def _least(pattern: scipy.sparse.csr_array, is_heavy: np.ndarray) -> int:
    """A lower bound on the colours, which the greedy ones are seldom far above."""
    with_heavy = pattern @ is_heavy.astype(np.int32)
    return int(with_heavy.max() + (np.diff(pattern.indptr) - with_heavy)[~is_heavy].max())
