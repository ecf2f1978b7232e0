"""From a pattern to the index arrays with which the solver forms and factorises its matrices.

They are inputs of the solver, and their sizes are rounded up. So a new pattern of about the same
kind compiles nothing.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from ahom_jax.curvature.sparse import colouring, ordering
from ahom_jax.curvature.sparse.detection import MOST_COLOURS, TooDense

MOST_NUMBERS = 2**26
"""In a factor, or in the products that form a Hessian. That is 512 MiB in float64."""
_PIVOTS_UP_TO_A_WIDTH, _MOST_PIVOTS = {16: 4, 100: 16}, 30
"""In a step on a CPU, where the steps of a narrow front run as one kernel. Elsewhere more pivots
share the cost of starting kernels. From 32, LAPACK would start its threads."""
_LONGEST_ROW = 40
"""A row of the Jacobian couples all its variables. A longer one is *dense*, and is kept apart,
unless there are too many such."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Compression:
    """How a matrix is read from a few products.

    Attributes:
        colours, count: The product that each column is in, and how many there are.
        rows, columns: Of the entries. Padding is at (0, 0).
        sources: The place of each entry in the stacked products. That of padding is past the end.
    """

    colours: Any
    count: int = field(metadata={"static": True})
    rows: Any
    columns: Any
    sources: Any


class Fronts(NamedTuple):
    """The steps of an elimination. Each has a *panel* with a column for each of its pivots, and a
    row for each of those and of the variables in its front.

    Attributes:
        pivots: The variables of each step. Padding is past the end.
        positions: Where each variable is among those.
        inherited: For each row of a panel, its place in the last front, or one past the end.
        passed: For each variable of a front, its row in the next panel. Dense rows come last,
            and are never eliminated.
        places: In the stacked panels, of the Hessian's entries below the diagonal and then of the
            products of `Structure.pairs`.
    """

    pivots: Any
    positions: Any
    inherited: Any
    passed: Any
    places: Any

    @property
    def panels_shape(self) -> tuple[int, ...]:
        return *self.inherited.shape, self.pivots.shape[1]


class Structure(NamedTuple):
    """All that the solver knows of a pattern.

    Attributes:
        hessian: Its entries are the diagonal, and then those below it.
        fronts: For H + J^T W J.
        jacobian: Its products are one for each colour, and then the `dense_rows` themselves.
        dense_rows: Their numbers.
        pairs: Two rows of the Jacobian's entries, whose products make J^T W J. An entry of a dense
            row is paired with one past the end.
    """

    hessian: Compression
    fronts: Fronts
    jacobian: Compression | None = None
    dense_rows: Any = None
    pairs: Any = None

    @property
    def shape(self) -> tuple[Any, ...]:
        """What a compiled solver depends on."""
        leaves, tree = jax.tree.flatten(self)
        return tree, *(leaf.shape for leaf in leaves)


def analysed(
    hessian: scipy.sparse.csr_array, jacobian: scipy.sparse.csr_array, platform: str = "cpu"
) -> Structure:
    """It raises `TooDense` before it has made anything large."""
    size, lengths = hessian.shape[0], np.diff(jacobian.indptr)
    longest = np.sort(lengths)[-MOST_COLOURS - 1] if len(lengths) > MOST_COLOURS else 0
    is_dense = lengths > max(_LONGEST_ROW, longest)
    _check_the_size("its constraints", int(np.sum(lengths[~is_dense].astype(np.int64) ** 2)))
    light = jacobian[np.flatnonzero(~is_dense)]
    order, width = ordering.narrowest(scipy.sparse.csr_array(hessian + light.T @ light))
    width += int(is_dense.sum())
    fitting = [
        n for most, n in _PIVOTS_UP_TO_A_WIDTH.items() if width <= most and platform == "cpu"
    ]
    pivots = min(fitting, default=_MOST_PIVOTS)
    _check_the_size("its factor", size * (pivots + width))

    below = scipy.sparse.tril(hessian, -1).nonzero()
    compressed, pairs = _compressed_hessian(hessian, below), _pairs(jacobian, is_dense)
    entries = jacobian.tocoo()
    of_dense_rows = size + (np.cumsum(is_dense) - 1)[entries.row[pairs[0]]]
    partners = np.where(
        pairs[1] < jacobian.nnz, entries.col.take(pairs[1], mode="clip"), of_dense_rows
    )
    fronts = _fronts(
        order,
        [below, (entries.col[pairs[0]], partners)],
        pivots=pivots,
        dense_rows=int(is_dense.sum()),
    )
    if not jacobian.shape[0]:
        return Structure(compressed, fronts)
    pairs[1, pairs[1] == jacobian.nnz] = _rounded(jacobian.nnz)
    return Structure(
        hessian=compressed,
        fronts=fronts,
        jacobian=_compressed_jacobian(jacobian, is_dense),
        dense_rows=np.flatnonzero(is_dense).astype(np.int32),
        pairs=np.stack([_padded(side, 0) for side in pairs]),
    )


def _check_the_size(what: str, numbers: int) -> None:
    if numbers > MOST_NUMBERS:
        needed, most = (8 * count / 2**20 for count in (numbers, MOST_NUMBERS))
        raise TooDense(f"{what} would take {needed:.0f} MiB, and the limit is {most:.0f}")


def _rounded(count: int) -> int:
    """Up to three binary digits, and to at least 1."""
    step = 1 << max(int(count).bit_length() - 3, 0)
    return max(-(-int(count) // step) * step, 1)


def _padded(array: np.ndarray, fill: int) -> np.ndarray:
    padding = _rounded(len(array)) - len(array)
    return np.pad(array.astype(np.int32), (0, padding), constant_values=fill)


def _compressed_hessian(pattern: scipy.sparse.csr_array, below: tuple[Any, Any]) -> Compression:
    (colours, is_heavy), (rows, columns) = colouring.of_symmetric(pattern), below
    size, count, diagonal = len(colours), _rounded(colours.max() + 1), np.arange(len(colours))
    _check_the_size(f"its {count} products", count * size)
    is_mirrored = is_heavy[rows] & ~is_heavy[columns]
    sources = np.where(is_mirrored, colours[rows] * size + columns, colours[columns] * size + rows)

    def joined(first: np.ndarray, rest: np.ndarray, fill: int = 0) -> np.ndarray:
        return np.concatenate([first.astype(np.int32), _padded(rest, fill)])

    return Compression(
        colours,
        count,
        rows=joined(diagonal, rows),
        columns=joined(diagonal, columns),
        sources=joined(colours * size + diagonal, sources, count * size),
    )


def _compressed_jacobian(pattern: scipy.sparse.csr_array, is_dense: np.ndarray) -> Compression:
    (height, size), entries = pattern.shape, pattern.tocoo()
    colours = colouring.of_columns(pattern[np.flatnonzero(~is_dense)])
    count, rows, columns = _rounded(colours.max() + 1), entries.row, entries.col
    _check_the_size(f"its {count} products", count * height)
    by_its_row = count * height + (np.cumsum(is_dense) - 1)[rows] * size + columns
    sources = np.where(is_dense[rows], by_its_row, colours[columns] * height + rows)
    end = count * height + int(is_dense.sum()) * size
    return Compression(colours, count, _padded(rows, 0), _padded(columns, 0), _padded(sources, end))


def _pairs(pattern: scipy.sparse.csr_array, is_dense: np.ndarray) -> np.ndarray:
    """Each entry with each earlier one of its row, or in a dense row with one past the end."""
    rows, entries = pattern.tocoo().row, np.arange(pattern.nnz)
    starts, is_alone = pattern.indptr[rows], is_dense[rows]
    counts = np.where(is_alone, 1, entries - starts)
    second = _ranges(np.where(is_alone, pattern.nnz, starts), counts)
    return np.stack([np.repeat(entries, counts), second])


def _ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """So many numbers from each start, one range after another."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def _fronts(order: np.ndarray, groups: list[Any], *, pivots: int, dense_rows: int) -> Fronts:
    """Each group is the two ends of some entries. The dense rows follow the variables."""
    size, steps = len(order), -(-len(order) // pivots)
    total, positions = steps * pivots + dense_rows, np.empty(size + dense_rows, np.int64)
    positions[order], positions[size:] = np.arange(size), np.arange(steps * pivots, total)
    ends = [np.sort(positions[np.stack(group)], axis=0) for group in groups]

    # A variable is in the front from the step of its first neighbour until its own.
    leaves = np.minimum(np.arange(total) // pivots, steps)
    enters = np.minimum(leaves, steps - 1)
    for earlier, later in ends:
        np.minimum.at(enters, later, earlier // pivots)
    members = np.repeat(np.arange(total), leaves - enters)
    keys = np.sort(_ranges(enters, leaves - enters) * total + members)
    starts = np.searchsorted(keys, np.arange(steps + 1) * total)
    width = _rounded(int(np.diff(starts).max()))

    def row_of(position: np.ndarray, step: np.ndarray) -> np.ndarray:
        in_the_front = pivots + np.searchsorted(keys, step * total + position) - starts[step]
        return np.where(leaves[position] == step, position - step * pivots, in_the_front)

    step, member = np.divmod(keys, total)
    slot, next_row = np.arange(len(keys)) - starts[step], row_of(member, step + 1)
    passed = np.full((steps, width), pivots + width, np.int32)
    inherited = np.full((steps + 1, pivots + width), width, np.int32)
    passed[step, slot], inherited[step + 1, next_row] = next_row, slot

    def places(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        step, column = np.divmod(earlier, pivots)
        found = (step * (pivots + width) + row_of(later, step)) * pivots + column
        return _padded(found, steps * pivots * (pivots + width))

    padded = np.pad(order.astype(np.int32), (0, steps * pivots - size), constant_values=size)
    return Fronts(
        pivots=padded.reshape(steps, pivots),
        positions=positions[:size].astype(np.int32),
        inherited=inherited[:steps],
        passed=passed,
        places=np.concatenate([places(*group) for group in ends]),
    )
