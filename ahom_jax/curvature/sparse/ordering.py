"""An order of elimination that keeps the front narrow.

The *front* holds the variables that are still to be eliminated, but are coupled to one that has
been. It is never wider than the band, and a shared parameter adds only one to it.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

_NARROW = 4
"""A step's own pivots cost more than such a front, so a better order would gain nothing."""
_MOST_RESCANS = 10**9
"""SciPy's depth-first search takes time that goes as the sum of the squared degrees."""


def narrowest(graph: scipy.sparse.csr_array) -> tuple[np.ndarray, int]:
    """The best of a few orders, and the width of its front. Hubs would join all parts of the graph
    to each other, so each order is also tried with them left to the end."""
    degrees = np.diff(graph.indptr)
    best, width = np.arange(len(degrees)), len(degrees)
    doublings = np.arange(len(degrees).bit_length(), 0, -1)
    limits = np.median(degrees) * 2.0**doublings  # on the degree of a variable that is no hub
    for count in np.unique([np.sum(degrees > limit) for limit in limits]):
        if count >= width:
            break
        by_degree = np.argsort(-degrees, kind="stable")
        hubs, rest = by_degree[:count], np.sort(by_degree[count:])
        for order in _orders(graph[rest][:, rest] if count else graph):
            order = np.concatenate([rest[order], hubs[::-1]])
            if (found := _width(graph, order)) < width:
                best, width = order, found
            if width <= _NARROW:
                return best, width
    return best, width


def _orders(graph: scipy.sparse.csr_array) -> Iterator[np.ndarray]:
    """The user's own suits a trajectory, breadth first a band or a mesh, and depth first a tree."""
    yield np.arange(graph.shape[0])
    if np.sum(np.diff(graph.indptr).astype(float) ** 2) > _MOST_RESCANS:
        return
    by_breadth = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    yield by_breadth
    roots = np.unique(csgraph.connected_components(graph)[1], return_index=True)[1]
    chain = scipy.sparse.csr_array((roots[1:] > 0, (roots[:-1], roots[1:])), shape=graph.shape)
    yield csgraph.depth_first_order(graph + chain, roots[0], return_predecessors=False)[::-1]


def _entry_times(graph: scipy.sparse.csr_array, times: np.ndarray) -> np.ndarray:
    """A variable enters the front when its first neighbour is eliminated. It is its own too."""
    return np.minimum.reduceat(times[graph.indices], graph.indptr[:-1])


def _width(graph: scipy.sparse.csr_array, order: np.ndarray) -> int:
    times = np.empty(len(order), np.int32)
    times[order] = np.arange(len(order))
    return int(np.cumsum(np.bincount(_entry_times(graph, times), minlength=len(order)) - 1).max())
