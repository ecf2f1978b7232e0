"""The precision rule: a change counts only if it exceeds the rounding error of f.

Nothing here depends on the units of f or of any variable. Lengths are in the metric, where moving
a distance r in the stiffest direction changes f by about r^2.
"""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.method.problem import Origin, Problem

ULPS = 4
"""The rounding error of a short calculation, in units of eps."""
SPREAD = 16
"""A change within this factor of a few samples of the noise cannot be told from it."""
_NOISIEST = 1e-3
"""The largest share of f that may be noise. It is the usual tolerance of an adaptive integrator."""


def rounding(problem: Problem, value: Array, power: float = 1) -> Array:
    """The least error that a value of f has. Near underflow the last ten bits count as lost."""
    return ULPS * problem.eps**power * abs(value) + 1024 * float(jnp.finfo(value.dtype).tiny)


def cancellation(problem: Problem, value: Array, length: Array | float) -> Array:
    """The error of a sum of squares whose residuals are differences of terms of this length.

    It grows with the length, so it is also the least slope that is real.
    """
    return ULPS * problem.eps * jnp.sqrt(abs(value)) * length


def aim(problem: Problem, value: Array, size: Array, power: float) -> Array:
    """The gain at which descent may end. Gradients resolve more than values do, hence the `power`.

    Where f is far larger than the `size` of x accounts for, it is mostly a constant, which says
    nothing of how well x can be resolved.
    """
    if problem.options.unit_free:
        value = jnp.minimum(abs(value), (10 * size) ** 2)
    return rounding(problem, value, power)


def noise_between(here: Array, there: Array, slopes: tuple[Array, Array], lattice: Array) -> Array:
    """The error in f that a move has shown, given the fall that the `slopes` at its ends predict.

    That is a change far beyond what they allow, or no fall where both promise one. An adaptive
    integrator does both: its steps jump, and its derivatives hold them fixed.
    """
    fall, span = here - there, abs(slopes[0]) + abs(slopes[1])
    contrary = (fall == 0) | (fall < 0) & (slopes[0] > 0) & (slopes[1] > 0)
    error = abs(fall - (slopes[0] + slopes[1]) / 2)
    slight = (fall == 0) | (error <= _NOISIEST * abs(here) + SPREAD * lattice)
    return jnp.where((contrary | (abs(fall) > 4 * span)) & slight, error, 0)


def is_crawl(problem: Problem, value: Array, fall: Array, gain: Array) -> Array:
    """Along a kink f can fall by a little more than its rounding error for ever, while the model
    goes on promising a `gain` of a thousand times as much."""
    return (fall < rounding(problem, value, 0.75)) & (fall < gain / 1000)


def lowest(value: Array) -> float:
    """Below this, products of f with its derivatives would soon overflow."""
    return -1e100 if value.dtype == jnp.float64 else -1e18


def is_unbounded(problem: Problem, origin: Origin, point: Point) -> Array:
    """Whether f is so low, or so low so far out, that it is taken to have no lower bound.

    In units that put the start out there already, f must also have doubled.
    """
    value, farthest = point.value, 1e20 if point.value.dtype == jnp.float64 else 1e12
    far = (point.x.largest() > farthest) & (value < -(farthest**0.5))
    plunged = (value < 2 * origin.value) | ~origin.is_start | (not problem.options.unit_free)
    return jnp.isfinite(value) & ((value < lowest(value)) | far) & plunged
