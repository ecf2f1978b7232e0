"""The rules that can be switched off, so that `python benchmarks rules` can show what each earns.

The switches are an input of the solver, so one compilation serves every ablation. Outside
`without` there are none, and they add nothing to a program.
"""

import contextlib
import enum
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np


class Rule(enum.IntEnum):
    """docs/method.md gives the reason for each, under this name."""

    @staticmethod
    def _generate_next_value_(name: str, start: int, count: int, last_values: list[int]) -> int:
        return count

    # The rays
    SHRUNK = enum.auto()
    OTHER_SIDE = enum.auto()
    LEAP = enum.auto()
    CUBIC = enum.auto()
    CURVATURE = enum.auto()
    NEWTON = enum.auto()
    OFF_A_BOUND = enum.auto()
    PLUNGE = enum.auto()
    OUTWARD = enum.auto()
    BACK = enum.auto()
    INWARD = enum.auto()
    FARTHER = enum.auto()
    KICK = enum.auto()
    OPPOSITE_KICK = enum.auto()
    # The metric
    RUNNING_MAXIMUM = enum.auto()
    SIZE_LIMIT = enum.auto()
    FRESH_METRIC = enum.auto()
    # Descent
    OPENING_GUESS = enum.auto()
    REUSED_MODEL = enum.auto()
    SCOUTING = enum.auto()
    FINISHING_TRIALS = enum.auto()
    FREE_TRIALS = enum.auto()
    SHORT_RUNS = enum.auto()
    LONGER_RUNS = enum.auto()
    EXTRAPOLATION = enum.auto()
    VISIBLE_STEP = enum.auto()
    EDGES = enum.auto()
    PAST_TOLERANCE = enum.auto()
    # Rounding error
    REAL_SLOPES = enum.auto()
    LARGE_GAINS = enum.auto()
    DRIFT = enum.auto()
    TRAPEZOID = enum.auto()
    LEVELLING = enum.auto()
    UNSUPPORTED_FALL = enum.auto()
    WARY_ENDGAME = enum.auto()
    STAGNATION = enum.auto()
    GOING_OUT = enum.auto()
    # The examination
    CONE = enum.auto()
    KICK_INSIDE = enum.auto()
    IGNORED_VARIABLES = enum.auto()
    TAIL_LIMIT = enum.auto()
    GROWN_TOGETHER = enum.auto()
    FADING = enum.auto()
    NO_RIVALS_IN_NOISE = enum.auto()
    # The verdict
    MEASURED_NOISE = enum.auto()
    OWN_SLOPES = enum.auto()
    SHALLOW_DIP = enum.auto()
    NEARING_A_SADDLE = enum.auto()
    STRONG_CONCAVITY = enum.auto()
    # Constraints
    INTERIOR_STEPS = enum.auto()
    PENALTY_FALLBACK = enum.auto()
    PENALTY_RIVAL = enum.auto()
    FACES = enum.auto()
    SIZES_BY_ROWS = enum.auto()
    RESTORATION = enum.auto()
    CAUTION = enum.auto()
    BENT_SEARCH = enum.auto()
    SLACK_RESET = enum.auto()
    RISING_BARRIER = enum.auto()
    STABILISED_STEPS = enum.auto()
    DAMPING = enum.auto()
    TILT = enum.auto()


_OFF: ContextVar[Any] = ContextVar("rules that are off", default=None)


def switches(off: Collection[Rule]) -> np.ndarray:
    return np.array([rule in off for rule in Rule])


@contextlib.contextmanager
def without(off: Any) -> Iterator[None]:
    """Solves inside go without some rules. `off` is from `switches`, and may be traced."""
    token = _OFF.set(off)
    try:
        yield
    finally:
        _OFF.reset(token)


def switched_off() -> Any:
    return _OFF.get()
