"""Find the pattern of a symmetric matrix from products with it, by group testing.

The columns are sorted into classes, and the matrix is multiplied by each class. A row that
is exactly zero has no entry in that class. Only zeros are read, so neither rounding nor the
sizes of the entries can mislead it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

Probe = Callable[[np.ndarray, int], np.ndarray]
"""From the class of each column, or -1, and the number of classes, to the rows that each hits."""
Pairs = tuple[np.ndarray, np.ndarray]

MOST_COLOURS = 500
"""A Hessian that takes more products than this costs as much as most matrix-free solves."""
_SAMPLES = 8
"""Columns, whose median count of entries stands for that of all."""
_HEAVY, _WEIGHINGS = 4, 32
"""A row with this many times the usual entries is found from its columns instead. So many classes
tell it from the others."""
_FEWEST_CLASSES, _BITS = 16, 3
"""A range of columns in which a row may have an entry is split into 2^3."""
_MOST_HIT, _USUALLY_HIT = 3 / 4, 1 / 3
"""A row that most classes hit learns little from them. Their number doubles if any row is hit by
over the first share of them, or the mean row by over the second."""
_SPARE = 2
"""Ranges are split once no more than this many candidates are left for each hit."""
_MOST_NUMBERS = 2**29
"""Of the candidates, or of the hits of one round."""


class TooDense(ValueError):
    """The pattern or its factor is beyond what sparse curvature is for."""


def detected(probe: Probe, size: int) -> scipy.sparse.csr_array:
    """With every entry of the diagonal."""
    everything = np.arange(size, dtype=np.int32)
    found = [(everything, everything), *_Detector(probe, size).among(everything)]
    rows, columns = map(np.concatenate, zip(*found, strict=True))
    half = _as_a_matrix((rows, columns), size)
    return scipy.sparse.csr_array(half + half.T)


def _as_a_matrix(pairs: Pairs, size: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), shape=(size, size))


@dataclass(frozen=True)
class _Detector:
    probe: Probe
    size: int
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def among(self, variables: np.ndarray) -> list[Pairs]:
        """The entries that join two of these variables, in at least one of their two places."""
        if len(variables) <= 4 * _FEWEST_CLASSES:
            return [self._one_by_one(variables, variables)]
        sample = self.rng.choice(variables, _SAMPLES, replace=False)
        usual = np.median(self._hits(variables, sample, np.arange(_SAMPLES)).sum(axis=1))
        if usual > min(MOST_COLOURS, len(variables) / _HEAVY):
            if len(variables) > MOST_COLOURS:
                raise TooDense(f"a typical variable is coupled to {usual:.0f} others")
            return [self._one_by_one(variables, variables)]

        is_heavy = self._has_more_than(_HEAVY * (int(usual) + 1), variables)
        light, heavy = variables[~is_heavy], variables[is_heavy]
        if not len(light):
            raise TooDense("its rows are all crowded")
        candidates = _as_a_matrix(self._refined(light, light), self.size)
        # A true entry shows from both sides.
        found = [candidates.multiply(candidates.T).nonzero()]
        return [*found, self._refined(light, heavy), *self.among(heavy)]

    def _hits(self, rows: np.ndarray, columns: np.ndarray, labels: np.ndarray) -> np.ndarray:
        classes, count = np.full(self.size, -1, np.int32), int(labels.max(initial=-1)) + 1
        if count * self.size > _MOST_NUMBERS:
            raise TooDense(f"it takes over {count} products with {self.size} variables")
        classes[columns] = labels
        hits = self.probe(classes, count) if count else np.zeros((0, self.size), bool)
        return hits if len(rows) == self.size else hits[:, rows]

    def _one_by_one(self, rows: np.ndarray, columns: np.ndarray) -> Pairs:
        column, row = self._hits(rows, columns, np.arange(len(columns))).nonzero()
        return rows[row], columns[column]

    def _has_more_than(self, entries: int, variables: np.ndarray) -> np.ndarray:
        """Among as many random classes as it has entries, a row misses a share of 1 / e."""
        classes = max(entries, _WEIGHINGS)
        labels = self.rng.permutation(len(variables)) % classes
        is_tried = labels < _WEIGHINGS
        hits = self._hits(variables, variables[is_tried], labels[is_tried])
        return hits.mean(axis=0) > 1 - 1 / np.e

    def _refined(self, rows: np.ndarray, columns: np.ndarray) -> Pairs:
        """Each row keeps the ranges of columns that it may have an entry in. Random classes of
        ranges rule most of them out, and the rest are split, down to single columns."""
        bits = -(-len(columns).bit_length() // _BITS) * _BITS
        row, part = np.arange(len(rows), dtype=np.int32), np.zeros(len(rows), np.int32)
        classes, is_pruned, was_clean = _FEWEST_CLASSES, True, False
        while len(columns) > 4 * classes:
            while bits and (is_pruned or len(columns) >> bits == 0):
                bits, is_pruned = bits - _BITS, False
                row, part = _split(row, part, count=((len(columns) - 1) >> bits) + 1)
            count = ((len(columns) - 1) >> bits) + 1
            labels = (self.rng.permutation(count) % classes).astype(np.int32)
            hits = self._hits(rows, columns, labels[np.arange(len(columns)) >> bits])
            is_kept, loads = hits[labels[part], row], hits.sum(axis=0, dtype=np.int32)
            row, part = row[is_kept], part[is_kept]

            needed = max(loads.max() / _MOST_HIT, loads.mean() / _USUALLY_HIT)
            is_crowded = count > classes and needed > classes
            is_clean = bits == 0 and not is_crowded and bool(is_kept.all())
            if is_clean and was_clean:  # a false candidate can pass one round by luck
                return rows[row], columns[part]
            is_pruned, was_clean = len(row) <= _SPARE * loads.sum(), is_clean
            classes *= 1 + is_crowded
            if classes > 4 * MOST_COLOURS:
                raise TooDense(f"some variables are coupled to over {MOST_COLOURS} others")
        return self._one_by_one(rows, columns)


def _split(row: np.ndarray, part: np.ndarray, *, count: int) -> Pairs:
    """Each candidate, as one for each of the `count` finer ranges that lie in its own."""
    if len(row) << _BITS > _MOST_NUMBERS / 4:
        raise TooDense(f"it has about {len(row):.0e} entries")
    finer = ((part << _BITS)[:, None] + np.arange(1 << _BITS, dtype=np.int32)).ravel()
    exists = finer < count
    return np.repeat(row, 1 << _BITS)[exists], finer[exists]
