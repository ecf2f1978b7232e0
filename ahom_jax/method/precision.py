"""The precision rule: a change counts only if it exceeds the error in f.

Nothing here depends on the units of f or of any variable. Lengths are in the metric, where moving
a distance r in the stiffest direction changes f by about r^2.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.curvature.spectrum import Spectrum
from ahom_jax.method.digits import Digits, HasDigits, traced_once
from ahom_jax.method.problem import Problem, Start

ULPS = 4
"""The rounding error of a short calculation, in units of eps."""
SPREAD = 16
"""A change within this factor of a few samples of the error cannot be told from it."""
DWARFS = 1000
"""The ratio at which one change in f is nothing beside another."""
BARELY = 0.75
"""The power of eps below which a change in f is real, but too small to be worth much."""
_FLOAT32_EPS = float(jnp.finfo(jnp.float32).eps)
_LOST_TO_UNDERFLOW = 2**10
"""Near underflow the last ten bits of f count as lost."""
_NOISIEST = 1e-3
"""The largest share of f that may be noise. It is the usual tolerance of an adaptive integrator."""
_NOISY = 100
"""An error of this many times the rounding of f comes from cancellation, or an inner solver."""
_BEYOND_SLOPES = 4
"""A smooth f cannot change by this many times what the slopes at both ends of a move allow."""
_MOSTLY_CONSTANT = 10
"""Where sqrt(f) is this many times the length of x, f is mostly a constant."""
_DRIFT = 1 / 32
"""The errors of many rows mostly cancel, and leave about this share of the least slope."""
_FAIRLY_LONG, _VERY_LONG = 0.5, 1.25
"""Powers of the data's eps. Such a move implies a curvature below that, in the metric."""
_UNKEPT_PROMISE = 1000
"""A fall this many times smaller than the model's promise shows that the model is wrong."""


class Tangents(NamedTuple):
    """The fall in f over a move, as the gradient at each of its ends predicts it."""

    near: Array
    far: Array

    @staticmethod
    @jax.jit
    def between(here: Point, there: Point) -> "Tangents":
        back = here.x - there.x
        return Tangents(here.grad.dot(back), there.grad.dot(back))

    @property
    @jax.jit
    def trapezoid(self) -> Array:
        return (self.near + self.far) / 2

    @property
    @jax.jit
    def span(self) -> Array:
        """About the most that f can change."""
        return abs(self.near) + abs(self.far)


def rounding(problem: HasDigits, value: Array, power: float = 1) -> Array:
    """The least error that a value of f has, or with another `power` of eps a multiple of it."""
    return _rounding(Digits(problem.eps**power, problem.given_eps), value)


@traced_once
def _rounding(digits: Digits, value: Array) -> Array:
    underflow = _LOST_TO_UNDERFLOW * float(jnp.finfo(value.dtype).tiny)
    return ULPS * digits.eps * abs(value) + underflow


def near_underflow(dtype: Any) -> float:
    """Below this, a product with a few large factors may rest on a number that was flushed to 0."""
    return float(jnp.finfo(dtype).tiny) ** BARELY


def storage_eps(problem: Problem) -> Array | float:
    """The relative error that is excused in a stored x. Half precision is excused no more than
    float32, or training in it would stop with gains still to be had."""
    return 0.0 if problem.storage is None else jnp.where(problem.is_stored, _FLOAT32_EPS, 0)


def storage_error(problem: Problem, point: Point, spectrum: Spectrum) -> Array | float:
    """The most that f can have lost when x was rounded, by its tangent, if it is about convex.
    Under constraints that includes their own rounding."""
    doubt = 0.0 if problem.doubt is None else problem.doubt
    if problem.storage is None:
        return doubt
    most = abs(problem.projected_grad(point) * point.x).sum() * storage_eps(problem) / 2
    return jnp.where(spectrum.is_strongly_concave, 0, most) + doubt


def given_rounding(problem: Problem, value: Array) -> Array:
    """That of a value in the user's own arithmetic."""
    return rounding(Digits(problem.given_eps, problem.given_eps), value)


def own_error(problem: Problem, own: Array, *, value: Array, start: Array) -> Array:
    """`own` less `value`, or 0 if they agree to half the user's digits. A sum of squares that has
    fallen to nothing keeps no digit, so they may also differ by the rounding of its `start`."""
    allowed = problem.given_eps**0.5 * abs(value) + given_rounding(problem, start)
    return jnp.where((abs(own - value) <= allowed) | ~jnp.isfinite(value), 0, own - value)


@traced_once
def credible(digits: Digits, error: Array, value: Array, margin: Array | None = None) -> Array:
    """A measured `error`, up to half the digits of f. More may be a kink, which is no excuse."""
    most = digits.eps**0.5 * abs(value)
    return jnp.minimum(error, most if margin is None else most + margin)


@traced_once
def cancellation(digits: Digits, value: Array, length: Array | float) -> Array:
    """The error of a sum of squares whose residuals are differences of terms of this length."""
    return ULPS * digits.eps * jnp.sqrt(abs(value)) * length


@traced_once
def least_slope(digits: Digits, value: Array) -> Array:
    """That error grows with the length, so along a flat mode no gentler slope is real. It is taken
    in the user's arithmetic, since to follow less would be to fit the rounding of the data."""
    return ULPS * digits.given_eps * jnp.sqrt(abs(value))


def explains(problem: Problem, spectrum: Spectrum, slopes: Array, value: Array) -> Array:
    """The share of f that a Newton step along each mode would gain, with the digits at hand.

    Rounding errors in m rows of data are noise, and fitting them gains about 1/m of f. A mode that
    is as flat as they would leave it, yet explains far more, is real.
    """
    curvatures = jnp.maximum(abs(spectrum.values), problem.eps * spectrum.scale)
    return slopes * slopes / (2 * curvatures * abs(value))


def is_drift(
    problem: Problem, value: Array, *, slope: Array, length: Array, is_wary: Array
) -> Array:
    """Whether a move is long for its gain, on a slope that the rounding of the data explains.

    An ill-conditioned problem makes fairly long ones too. So it takes a very long one to show a
    redundancy, and only from then on is descent wary of the others.
    """
    softest = jnp.where(is_wary, problem.given_eps**_FAIRLY_LONG, problem.given_eps**_VERY_LONG)
    is_gentle = slope <= least_slope(problem, value) * jnp.where(is_wary, 1, _DRIFT)
    return (slope < softest * length) & is_gentle


def negligible_gain(problem: Problem, value: Array, *, size: Array, power: float) -> Array:
    """The gain at which descent may end. Gradients resolve more than values do, hence the `power`.

    A constant in f says nothing of how well x can be resolved, so only as much of f counts as the
    `size` of x can account for.
    """
    if problem.options.unit_free:
        value = jnp.minimum(abs(value), (_MOSTLY_CONSTANT * size) ** 2)
    return rounding(problem, value, power)


@jax.jit
def error_shown(value: Array, fall: Array, tangents: Tangents, x_rounding: Array) -> Array:
    """The error in f that a move from this `value` has shown, or 0.

    That is a change far beyond what the tangents allow, or no fall where both promise one. An
    adaptive integrator does both: its steps jump, and its derivatives hold them fixed.
    """
    is_level = fall == 0
    is_contrary = is_level | ((fall < 0) & (tangents.near > 0) & (tangents.far > 0))
    is_jump = abs(fall) > _BEYOND_SLOPES * tangents.span
    error = abs(fall - tangents.trapezoid)
    is_slight = is_level | (error <= _NOISIEST * abs(value) + SPREAD * x_rounding)
    return jnp.where((is_contrary | is_jump) & is_slight, error, 0)


def is_unsupported(
    fall: Array, tangents: Tangents, *, expected: Array, is_noisy: Any = False
) -> Array:
    """Whether f fell by far more than was `expected`, or than the slope at either end accounts for.

    It is then rounding error, however large. A real cliff shows its slope to a shorter move. Once f
    has shown noise, the slope at the far end may be made of that too, and accounts for nothing.
    """
    most = jnp.maximum(jnp.maximum(tangents.near, tangents.far), expected)
    return fall > _BEYOND_SLOPES * jnp.where(is_noisy, abs(tangents.near), most)


@traced_once
def is_noisy(digits: Digits, error: Array, value: Array) -> Array:
    """Whether f has shown an error far above that of rounding its value."""
    return error > _NOISY * rounding(digits, value)


@traced_once
def is_stagnant(
    digits: Digits, value: Array, *, fall: Array, gain: Array, x_rounding: Array | None = None
) -> Array:
    """Along a kink f can fall by a little more than its rounding error for ever, while the model
    goes on promising a far larger `gain`. So can a sum of squares that is zero but for the rounding
    of x, if one variable is small enough to move still."""
    slight = rounding(digits, value, BARELY)
    if x_rounding is not None:
        slight += digits.eps**0.5 * x_rounding
    return (fall < slight) & (fall < gain / _UNKEPT_PROMISE)


@traced_once
def x_rounding(digits: Digits, size: Array) -> Array:
    """How much f can change at a minimum when each variable of an x of this `size` is rounded."""
    return (digits.eps * size) ** 2


def lowest_value(problem: Problem) -> float:
    """Below this, products of f with its derivatives would soon overflow."""
    return -1e100 if problem.result_dtype == jnp.float64 else -1e18


def is_unbounded(problem: Problem, start: Start, point: Point) -> Array:
    """Whether f is so low, or so low so far out, that it is taken to have no lower bound.

    In units that put the start out there already, f must also have doubled. A variable that has a
    bound ahead is never far out.
    """
    farthest = 1e20 if problem.result_dtype == jnp.float64 else 1e12
    point = point._replace(x=problem.region.unlimited(point.x))
    return _is_unbounded(start, point, lowest_value(problem), farthest, problem.options.unit_free)


@partial(jax.jit, static_argnames=("lowest", "farthest", "unit_free"))
def _is_unbounded(
    start: Start, point: Point, lowest: float, farthest: float, unit_free: bool
) -> Array:
    value = point.value
    is_far_out = (point.x.largest() > farthest) & (value < -(farthest**0.5))
    has_plunged = (value < 2 * start.value) | ~start.is_x0 | (not unit_free)
    return jnp.isfinite(value) & ((value < lowest) | is_far_out) & has_plunged
