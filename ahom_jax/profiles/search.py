"""The search, on one side of one parameter, for where its profile has risen far enough.

It works on the root of the rise, which is linear in the distance wherever f is quadratic.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

_CLOSE = 1e-3
"""The search ends when the root is within this share of its aim, and the next secant step is as
short. That step then costs no refit."""
_NARROW = 1e-5
"""So does a bracket this narrow for its distance, at a jump or at the edge of the feasible set."""
_GROWTH = 10
"""The most by which one refit goes farther than the last, or nearer after a failure."""
_LEVEL = 1e-3
"""A profile is level if going e times as far would add under this share of the aim to it."""
_FAR, _FARTHEST = 100, 1e12
"""In multiples of a parameter's size. A level profile is followed to the first, and any other to
the second. Much beyond the first, rounding the other parameters would make f rise."""
_MOST_REFITS = 80


class Reason(enum.Enum):
    """Why an interval ends where it does. The values are titles in its table."""

    CROSSING = ""
    BOUND = "Ends on a bound"
    LIMIT = "Ends where the constraints allow no more"
    LEVEL = "f never rises so far"
    FAILURE = "A refit failed"


class End(NamedTuple):
    distance: float
    reason: Reason


class Side(NamedTuple):
    """What is known before the search. All are distances from the minimum.

    Attributes:
        first: Where to begin.
        room: To the bound.
        size: That of the parameter, or of its error if that is more.
        resolution: The least that its dtype can show.
        is_flat: Whether the Hessian leaves it unidentified.
    """

    first: float
    room: float
    size: float
    resolution: float
    is_flat: bool


class _Sample(NamedTuple):
    distance: float
    rise: float

    @property
    def root(self) -> float:
        return math.sqrt(max(self.rise, 0))


def searched(rise_at: Callable[[float], float], side: Side) -> End:
    """For a rise of 1. It is infinite where nothing is feasible, and NaN where a refit fails."""
    if side.room == 0:
        return End(0, Reason.BOUND)
    inner = last = before = _Sample(0, 0)
    outer, is_level = _Sample(math.inf, math.nan), False
    distance, width = min(side.first, side.room), math.inf
    for _ in range(_MOST_REFITS):
        sample = _Sample(distance, rise_at(distance))
        if math.isfinite(sample.rise):
            before, last = last, sample
        guess = _secant(before, last)
        if abs(sample.root - 1) < _CLOSE and abs(guess - distance) < _CLOSE * distance:
            return End(min(guess, side.room), Reason.CROSSING)
        if sample.rise < 1:
            is_level, inner = _is_level(inner, sample, is_flat=side.is_flat), sample
        else:
            outer = sample
        if end := _end(inner, outer, side, is_level=is_level):
            return end

        is_shrinking = outer.distance - inner.distance < width / 2
        if math.isinf(outer.distance):
            farthest = min(_GROWTH * inner.distance, side.room)
            distance = guess if inner.distance < guess < farthest else farthest
            continue
        is_closing_in = is_shrinking or abs(last.root - 1) < abs(before.root - 1) / 2
        is_useful = sample is last and is_closing_in and inner.distance < guess < outer.distance
        middle = math.sqrt(inner.distance * outer.distance) or outer.distance / _GROWTH
        distance, width = guess if is_useful else middle, outer.distance - inner.distance
    return End(math.nan, Reason.FAILURE)


def _end(inner: _Sample, outer: _Sample, side: Side, *, is_level: bool) -> End | None:
    """Short of a crossing. `inner` is the farthest sample below the aim, and `outer` the nearest
    that is not. Far out on a level profile, f often overflows or loses its digits."""
    if inner.distance == side.room:
        return End(side.room, Reason.BOUND)
    has_failed = math.isfinite(outer.distance) and math.isnan(outer.rise)
    is_far = inner.distance >= side.size * (_FAR if is_level else _FARTHEST)
    if math.isnan(outer.rise) and (is_far or (is_level and has_failed)):
        return End(side.room, Reason.LEVEL if math.isinf(side.room) else Reason.BOUND)
    if outer.distance - inner.distance > _NARROW * inner.distance + side.resolution:
        return None
    if has_failed:
        return End(math.nan, Reason.FAILURE)
    if math.isinf(outer.rise):
        return End(inner.distance, Reason.LIMIT)
    return End(_secant(inner, outer), Reason.CROSSING)


def _is_level(near: _Sample, far: _Sample, *, is_flat: bool) -> bool:
    """Near the minimum any profile rises little, so this one must also have risen far more.
    And what is left to its aim must be far more too."""
    if near.distance == 0:
        return False
    slope = abs(far.rise - near.rise) / math.log(far.distance / near.distance)
    return slope < min(_LEVEL, (1 - far.rise) / _GROWTH) and (is_flat or _GROWTH * slope < far.rise)


def _secant(before: _Sample, last: _Sample) -> float:
    """The distance at which the line through two roots is 1."""
    if last.root == before.root:
        return math.nan
    per_root = (last.distance - before.distance) / (last.root - before.root)
    return last.distance + (1 - last.root) * per_root
