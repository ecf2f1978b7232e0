"""Parameters that have run off, and the valley that took them.

A valley to infinity is typically x(s) = u / s + v + w s as s goes to 0: some variables grow, and
others may vanish in step with them. It goes on at negative s, on the other side of infinity.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.method.descent.model import Model
from ahom_jax.method.digits import Digits, traced_once
from ahom_jax.method.problem import Problem, Start
from ahom_jax.method.record import Record

FAR = 30
"""A variable that has grown this many times, and ended on the flat, may have run off."""
_VANISHED = 1e-5
"""A variable that has shrunk to this share is a run-off of its reciprocal."""
_FADED_POWER = 0.25
"""Of eps. Across a narrow margin, the curvature can be a billion times f."""
_STRAIGHT = 1 / 8
"""The share of a straight fall by which its slope may be off."""
_FIRST_CHECK = 12
"""Most sound fits end within this many steps. Following a bent valley takes hundreds."""


@jax.jit
def growth(start: Start, move: Vector) -> Vector:
    """Each entry, in multiples of its variable's size at the start."""
    return abs(move) / start.sizes(start.x)


@jax.jit
def has_grown_far(start: Start, x: Vector) -> Array:
    return growth(start, x).largest() > FAR


def has_vanished(start: Start, x: Vector) -> Array:
    return growth(start, x).map(lambda share: (share > 0) & (share < _VANISHED)).any()


def outward(start: Start, x: Vector) -> Vector:
    """x as a move away from the start: once some variable has grown far, one that is vanishing goes
    on shrinking. Along x y = 1, x itself has no part in the valley."""
    return _vanishing(start, x, has_grown_far(start, x)).map(jnp.where, -x, x)


@jax.jit
def _vanishing(start: Start, x: Vector, has_grown: Array) -> Vector:
    """A variable vanishes in step with one that grows. Without that it is merely small."""
    return growth(start, x).map(lambda grown: has_grown & (grown < 1 / FAR))


@traced_once
def tail_level(digits: Digits, error: Array) -> Array:
    """exp(-x) sinks to eps at x = -log(eps), where x^2 f'' is log(eps)^2 times the error.

    If f itself tends to 0, as with separated classes, it sinks on until it underflows.
    """
    return jnp.maximum((2 * np.log(digits.eps)) ** 2 * error, precision.near_underflow(error.dtype))


@partial(jax.jit, static_argnames=("digits", "doubt"))
def on_a_tail(
    digits: Digits, start: Start, x: Vector, stiffness: Vector, *, error: Array, doubt: float
) -> Vector:
    """The variables that have grown, and are on a tail each on its own. The metric gives such a
    variable an eigenvalue like any other's, so the modes mix it with the rest. A squared stiffness
    may be too large by the factor `doubt`."""
    level = tail_level(digits, doubt * error)

    def is_on_one(x: Array, stiffness: Array, size: Array) -> Array:
        return (abs(x) > size) & ((x * stiffness) ** 2 <= level)

    return x.map(is_on_one, stiffness, start.sizes(start.x))


@traced_once
def has_faded(digits: Digits, start: Start, point: Point, model: Model) -> Array:
    """Whether f has all but vanished as x grew, and with it its curvature over x. The loss of
    separated classes does. Its terms may cancel long before it would underflow, and what is left of
    it is then noise that no step has measured."""
    is_gone = abs(point.value) < digits.eps**precision.BARELY * start.value
    size = jnp.where(model.spectrum.scale > 0, model.size, 0)  # or the metric is not the curvature
    is_level = size * size < digits.eps**_FADED_POWER * start.value
    return is_gone & is_level & (growth(start, point.x).largest() > 2)


@jax.jit
def plunging(start: Start, point: Point) -> Vector:
    """The variables that have grown far, and whose slope accounts for most of a negative f. The
    logarithm of a collapsing variance does, until its exponential underflows."""
    is_steep = (point.grad * point.x).map(lambda rise: (rise < point.value / 2) & (point.value < 0))
    return growth(start, point.x).map(lambda times, steep: (times > FAR) & steep, is_steep)


@jax.jit
def has_fallen_straight(start: Start, point: Point) -> Array:
    """Whether f is negative, and its present slope accounts for all of its fall from the start."""
    fall, by_the_slope = start.value - point.value, point.grad.dot(start.x - point.x)
    return (point.value < 0) & (abs(by_the_slope - fall) < _STRAIGHT * fall)


def next_check(steps: Array) -> Array:
    """Checks grow ever rarer, so they cost a small share of a long descent."""
    return jnp.maximum(2 * steps, _FIRST_CHECK)


def is_due_a_check(problem: Problem, start: Start, iterate: Iterate, record: Record) -> Array:
    """Whether to interrupt a descent that has gone far, and try the rays along its valley."""
    if not follows_valleys(problem):
        return jnp.bool_(False)
    is_due = (record.steps >= iterate.check_at) & record.has_steps_left(problem)
    return is_due & has_grown_far(start, iterate.point.x)


def follows_valleys(problem: Problem) -> bool:
    """That takes rivals, the lowest eigenvector at any point, and more than an update remembers."""
    return problem.has_kicks and problem.curvature.tuning.is_always_whole and not problem.is_update


class Valley(NamedTuple):
    """The curve x(s) through a point.

    Attributes:
        x, outward: The point, and the part of it that has run off.
        growth: That part, in multiples of each variable's size at the start.
        rates: The share of itself that a vanishing variable loses in the move `outward`, or 0.
    """

    x: Vector
    outward: Vector
    growth: Vector
    rates: Vector

    @classmethod
    def through(cls, start: Start, x: Vector, outward: Vector) -> "Valley":
        rates, is_small = -outward / x, _vanishing(start, x, has_grown_far(start, outward))
        rates = rates.where(rates.map(lambda rate: (rate > 1 / 2) & (rate < 2))).where(is_small)
        return cls(x, outward, growth(start, outward), rates)

    def move(self, t: Array) -> Vector:
        """To s / (1 + t). That is t times `outward`, but for the variables that vanish."""
        x, outward, _, rates = self
        fastest = jnp.where(rates.largest() > 0, rates.largest(), 1)  # it has no offset v, so is s
        shrunk = (x * rates).map(lambda part: -part / fastest * t / (1 + t))
        return rates.map(jnp.where, shrunk, outward * (t / fastest))
