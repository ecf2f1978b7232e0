"""The table of rays, in the order in which they are tried.

To add one, write its function in rays.py, and give it a row here and a name in rules.py.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ahom_jax.core.control import is_among
from ahom_jax.method.escape import rays
from ahom_jax.method.escape.situation import Situation


class Kind(enum.Enum):
    """How f is sampled along a ray, and what follows."""

    RESTART = enum.auto()
    """Along a line that does not pass through the point. A rival may start at its lowest sample."""
    TAYLOR = enum.auto()
    """Outward from where a Taylor term could first show, so it also measures the error in f. A fall
    is followed to its bottom."""
    GAUGE = enum.auto()
    """Once, so far out that a fall could well be rounding error. Only the verdict reads it."""
    JUMP = enum.auto()
    """Once, far away. A fall is followed."""
    RIVAL = enum.auto()
    """Likewise, and a rival starts there even if f is higher."""
    KICK = enum.auto()
    """Outward until f has risen by a set amount, where a rival starts."""


class Row(NamedTuple):
    """`degree` is the least that a method must have to follow a fall: 3 needs `Options.escape`."""

    propose: Callable[[rays.Context], rays.Proposal]
    kind: Kind
    is_due: Callable[[Situation], Any]
    degree: int = 3


class Ray(enum.Enum):
    # fmt: off
    SHRUNK        = Row(rays.shrunk,        Kind.RESTART, lambda now: now.may_restart)
    OTHER_SIDE    = Row(rays.other_side,    Kind.RIVAL,   lambda now: now.is_in_a_valley)
    LEAP          = Row(rays.leap,          Kind.RIVAL,   lambda now: now.is_in_a_valley)
    CUBIC         = Row(rays.cubic,         Kind.TAYLOR,  lambda now: now.is_at_rest)
    CURVATURE     = Row(rays.curvature,     Kind.TAYLOR,  lambda now: now.is_in_doubt, degree=2)
    NEWTON        = Row(rays.newton,        Kind.TAYLOR,  lambda now: now.is_in_doubt, degree=1)
    OFF_A_BOUND   = Row(rays.off_a_bound,   Kind.TAYLOR,  lambda now: now.is_pulled_off_a_bound, 1)
    PLUNGE        = Row(rays.plunge,        Kind.JUMP,    lambda now: now.is_plunging, degree=1)
    OUTWARD       = Row(rays.outward,       Kind.GAUGE,   lambda now: now.may_have_run_off)
    BACK          = Row(rays.back,          Kind.JUMP,    lambda now: now.may_have_run_off)
    INWARD        = Row(rays.inward,        Kind.RIVAL,   lambda now: now.may_hide_a_slope)
    FARTHER       = Row(rays.farther,       Kind.RIVAL,   lambda now: now.may_hide_a_slope)
    KICK          = Row(rays.kick,          Kind.KICK,    lambda now: now.needs_kicks)
    OPPOSITE_KICK = Row(rays.opposite_kick, Kind.KICK,    lambda now: now.needs_kicks)
    # fmt: on

    @property
    def number(self) -> int:
        return list(Ray).index(self)


RAY_NAMES = tuple(ray.name.lower().replace("_", " ") for ray in Ray)


def is_of(number: Array, *kinds: Kind) -> Array:
    return is_among(number, [ray.number for ray in Ray if ray.value.kind in kinds])


def is_of_degree(number: Array, *degrees: int) -> Array:
    return is_among(number, [ray.number for ray in Ray if ray.value.degree in degrees])
