"""The length: as long as the weights' own size allows, unless the steps overshoot.

A new batch's gradient gives an unbiased slope of the loss along the steps before it. The length
rises while that slope is below a target, and falls while it is above. No value of the loss is
used, so it need not be precise, stationary, or the function whose derivative the gradient is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.stochastic.direction import Reading

_FIRST = 1e-5
"""Harmless to a fitted model. The length can grow a thousandfold in about ten steps."""
_SHARE_OF_WEIGHTS, _HEAD_START = 0.36, 5
"""Step t is at most this share of the weights' norm, over sqrt(t + head start)."""
_LEAST_NORM = 13
"""Weights that start at or near zero say nothing of how far they must go, and count as this."""
_WARM_UP = 0.2
"""Step t is also at most this times sqrt(t). It binds for long only on a large model, where a
pretrained one would be wrecked before the slopes could object."""
_TARGET = 0.04
"""The slope to aim at, as a share of the gradient's power. However long the steps, momentum keeps
that share below 0.055. A target of 0 is best for the next step alone, and far too short for the
whole run (Wu et al., 2018)."""
_LARGE_MODEL = 200_000
"""Beyond this many parameters the target falls as their square root, since ever more of a
gradient's power lies in directions that no other batch sees."""
_SCATTER_RATE, _LARGEST_SLOPE = 0.05, 2
"""The weight of a slope in their mean square, and the most root mean squares that it counts for."""
_EARLY_GAIN, _EARLY_STEPS, _LATE_GAIN = 0.5, 20, 0.01
"""On the logarithm of the length. The late gain is what lets it follow new data."""
_BURST_CUT = 0.5
"""What a burst that overshoots leaves of the length. Without noise, long steps are stable for a
while and then blow up, too briefly to move the mean slope."""
_MOST_CUT = 4
"""How far the length may fall below its peak while the gradients do not fall too. Batches drawn
without replacement cancel one another, which looks like an overshoot at any length."""


class Pace(NamedTuple):
    """The length, and what sets it.

    Attributes:
        length: That of a step, which compares with Adam's rate.
        scatter: The mean square of the slopes.
        peak: The largest share of its ceiling that the length has had, times the factor by which
            the gradients have grown since, up to 1.
        weights: The norm of the parameters, when they were last given.
    """

    length: Array
    scatter: Array
    peak: Any = None  # the defaults let a pickle of format 1 load
    weights: Any = None

    @classmethod
    def first(cls, weights: Array) -> "Pace":
        return cls(jnp.float32(_FIRST), jnp.float32(0), jnp.float32(0), weights)


def adapted(last: Pace, reading: Reading, *, steps: Array, scale: Array, size: int) -> Pace:
    """The pace after one more gradient, for `size` parameters that have taken so many `steps`."""
    t = steps.astype(jnp.float32)
    rate = jnp.where(last.scatter > 0, jnp.maximum(_SCATTER_RATE, 1 / (t + 1)), 1)
    scatter = last.scatter + rate * (reading.slope**2 - last.scatter)
    gain = _LATE_GAIN + _EARLY_GAIN / (1 + t / _EARLY_STEPS)
    # An overshoot is in proportion to the step, so a fixed target would undo the user's `scale`.
    target = jnp.minimum(scale, 1) * _TARGET * min(1, _LARGE_MODEL / max(size, 1)) ** 0.5
    wanted = last.length * jnp.exp(gain * _shortfall(reading, target, spread=jnp.sqrt(scatter)))
    wanted = jnp.where(reading.is_burst & (reading.slope > 0), _BURST_CUT * last.length, wanted)

    ceiling = _ceiling(last.weights, t) / max(size, 1) ** 0.5
    floor = ceiling * last.peak / _MOST_CUT
    length = jnp.minimum(jnp.maximum(wanted, floor), ceiling)
    peak = jnp.clip(last.peak * reading.growth, length / ceiling, 1)
    return select(reading.is_sound, Pace(length, scatter, peak, last.weights), last)


def _shortfall(reading: Reading, target: Array, spread: Array) -> Array:
    """How far the slope is below its `target`, in units of its `spread`."""
    slope = jnp.clip(reading.slope, -_LARGEST_SLOPE * spread, _LARGEST_SLOPE * spread)
    shortfall = jnp.where(spread > 0, (target * reading.power - slope) / spread, 1)
    return jnp.minimum(shortfall, _LARGEST_SLOPE)


def _ceiling(weights: Array, t: Array) -> Array:
    """The longest step, as a norm. A random walk of such steps barely changes the weights' own."""
    by_size = _SHARE_OF_WEIGHTS * jnp.fmax(weights, _LEAST_NORM) / jnp.sqrt(t + _HEAD_START)
    return jnp.minimum(by_size, _WARM_UP * jnp.sqrt(t + 1))
