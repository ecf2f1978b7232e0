"""The precision rule: a change counts only if it exceeds the rounding error of f.

That error is assumed to be a few units in the last place of f until a larger one is measured.
Nothing here depends on the units of f or of any variable.
"""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Spectrum
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State

ULPS = 4
"""The rounding error of a short calculation, in units of eps."""
SPREAD = 16
"""A predicted gain within this factor of a few samples of the noise cannot be told from it."""


def rounding(problem: Problem, value: Array, power: float = 1) -> Array:
    """The least error that a value of f has. Near underflow the last ten bits count as lost."""
    return ULPS * problem.eps**power * jnp.abs(value) + 1024 * jnp.finfo(value.dtype).tiny


def aim(problem: Problem, state: State, power: float) -> Array:
    """The gain at which descent may end. Gradients resolve more than values do, hence the `power`.

    Where f is far larger than x.H.x it is mostly a constant, which says nothing of how well x can
    be resolved. Then descent goes on while the gradient falls.
    """
    value, scaled = state.point.value, (state.point.x * state.model.stiffness).norm()
    constant = jnp.sqrt(jnp.abs(value)) > 10 * scaled
    return rounding(problem, jnp.where(constant & problem.options.unit_free, 0, value), power)


def forecast(
    problem: Problem, point: Point, spectrum: Spectrum, unit: Vector
) -> tuple[Vector, Array, Array]:
    """The `newton` step, `gain` and `excess` of a `Model`, on the variables with a `unit`.

    Each variable is excused only its own rounding, so a stiff one cannot hide a soft one.
    """
    g = spectrum.vectors.project(problem.region.projected(point.x, point.grad) * unit)
    s = g / spectrum.sizes
    scaled = spectrum.vectors.combine(-s)
    newton, gain = scaled * unit, jnp.sum(g * s) / 2
    beyond = scaled.where(abs(newton).map(jnp.greater, abs(point.x) * problem.x_eps * 0.5))
    return newton, gain, jnp.minimum(gain, spectrum.sizes[-1] * beyond.dot(beyond) / 2)


def is_explained(problem: Problem, state: State) -> Array:
    """Whether the predicted gain is within the measured noise and the rounding of x."""
    blur = state.findings.noise + state.model.lattice
    return state.model.gain <= SPREAD * blur


def decrease(
    problem: Problem, state: State, point: Point, trial: Point, noise: Array
) -> tuple[Array, Array]:
    """f(point) - f(trial), or -inf if the trial is unusable, and the `noise` seen so far.

    Near a solution the difference of two values is noise while gradients are still accurate.
    So if the slopes at both ends say that a move cannot change f measurably, the trapezoid rule
    on them takes over. A change far beyond what they allow is rounding error by that very fact,
    unless it is too large for that: it reaches the leading half of f's digits, and exceeds what
    rounding x does to a sum of squares of this size.
    """
    move = point.x - trial.x
    slopes = point.grad.dot(move), trial.grad.dot(move)
    span = jnp.abs(slopes[0]) + jnp.abs(slopes[1])
    measured = point.value - trial.value
    size, lattice = jnp.abs(point.value), state.model.lattice
    slight = abs(measured) <= problem.eps**0.5 * size + jnp.sqrt(lattice) * jnp.sqrt(size)
    noise = jnp.where(
        slight & (jnp.abs(measured) > 4 * span), jnp.fmax(noise, abs(measured)), noise
    )
    blind = (slight | (measured == 0)) & (
        span <= jnp.maximum(noise, rounding(problem, point.value))
    )
    change = jnp.where(blind, (slopes[0] + slopes[1]) / 2, measured)
    # The gradient may overflow where f is low enough to end the solve.
    finite = jnp.isfinite(trial.value) & (jnp.isfinite(span) | (trial.value < lowest(point.value)))
    # Rounding may let f creep up, but not past the start. An adapter's later updates have no start.
    capped = (trial.value <= state.origin.value) | state.astray | ~state.origin.is_start
    return jnp.where(finite & capped, change, -jnp.inf), noise


def is_progress(problem: Problem, state: State, before: Array, noise: Array) -> Array:
    """Whether the fall from `before` to the current point is worth another step.

    Along a kink f can fall by a little more than its rounding error for ever, while the model
    goes on promising a thousand times as much.
    """
    fall = before - state.point.value
    crawl = (fall < problem.eps**0.5 * jnp.abs(before)) & (fall < state.model.gain / 1000)
    return (fall > jnp.maximum(noise, rounding(problem, before))) & ~crawl


def lowest(value: Array) -> float:
    """Below this, products of f with its derivatives would soon overflow."""
    return -1e100 if value.dtype == jnp.float64 else -1e18


def is_unbounded(problem: Problem, state: State) -> Array:
    """Whether f is so low, or so low so far out, that it is taken to have no lower bound.

    In units that put the start out there already, f must also have doubled.
    """
    x, value = state.point.x, state.point.value
    farthest = 1e20 if value.dtype == jnp.float64 else 1e12
    far = (x.largest() > farthest) & (value < -(farthest**0.5))
    plunged = (
        (value < 2 * state.origin.value) | ~state.origin.is_start | (not problem.options.unit_free)
    )
    return jnp.isfinite(value) & ((value < lowest(value)) | far) & plunged
