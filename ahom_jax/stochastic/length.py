"""The length: as long as the weights' own size allows, unless the steps overshoot.

A new batch's gradient gives an unbiased slope of the loss along the steps before it. The length
rises while that slope is below a target, and falls while it is above. No value of the loss is
used, so it need not be precise, stationary, or the function whose derivative the gradient is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.stochastic.direction import MOMENTUM, Reading, for_each_leaf, share_touched

_FIRST = 1e-5
"""Harmless to a fitted model. The length can grow a thousandfold in about ten steps."""
_SHARE_OF_WEIGHTS, _HEAD_START = 0.5, 5
"""Step t is at most this share of the weights' norm, over sqrt(t + head start)."""
_LEAST_NORM = 13
"""Weights that start at or near zero say nothing of how far they must go, and count as this."""
_WARM_UP = 0.2
"""Step t is also at most this times sqrt(t). It binds for long only on a large model, where a
pretrained one would be wrecked before the slopes could object."""
_MOST_OVERSHOOT = (1 - MOMENTUM) / (1 + MOMENTUM)
"""However long the steps, momentum keeps the slope below this share of the gradient's power."""
_TARGET = 0.06
"""The share to aim at. A target of 0 is best for the next step alone, and far too short for the
whole run (Wu et al., 2018)."""
_LARGE_MODEL = 100_000
"""Beyond this many parameters the target falls as their square root, since ever more of a
gradient's power lies in directions that no other batch sees."""
_SCATTER_RATE, _MOST_SHORTFALL = 0.05, 2
"""The weight of a slope in their mean square, and the most root mean squares by which one counts as
too low. That limit is what makes the first steps a warm-up."""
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
        weights, size: The norm and the number of the parameters that gradients have reached.
        squares: The squared norm of each leaf, when the parameters were last given.
    """

    length: Array
    scatter: Array
    peak: Any = None  # the defaults let a pickle of an earlier format load
    weights: Any = None
    size: Any = None
    squares: Any = None

    @classmethod
    def first(cls, leaves: list[Any]) -> "Pace":
        """Until a gradient has shown otherwise, every parameter is taken to be trained."""
        squares, size = _squares(leaves), jnp.float32(sum(map(np.size, leaves)))
        length, scatter, peak = jnp.float32(_FIRST), jnp.float32(0), jnp.float32(0)
        return cls(length, scatter, peak, jnp.sqrt(jnp.sum(squares)), size, squares)

    def surveyed(self, leaves: list[Any] | None, mean_squares: list[Array]) -> "Pace":
        """Frozen weights, and rows of a table that no batch has held, take no part in a step. So
        they must not count in its length."""
        squares = self.squares if leaves is None else _squares(leaves)
        shares = for_each_leaf(map(share_touched, mean_squares))
        sizes = for_each_leaf(square.size for square in mean_squares)
        weights = jnp.sqrt(jnp.sum(jnp.where(shares > 0, shares * squares, 0)))
        return self._replace(weights=weights, size=jnp.sum(shares * sizes), squares=squares)


def _squares(leaves: list[Any]) -> Array:
    """Of a shape alone, which is all that `init` may be given, they are zero."""

    def square(leaf: Any) -> Any:
        if isinstance(leaf, jax.ShapeDtypeStruct) or not is_trained(leaf):
            return 0
        return jnp.sum(jnp.abs(leaf).astype(jnp.float32) ** 2)

    return for_each_leaf(map(square, leaves))


def is_trained(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def adapted(last: Pace, reading: Reading, *, steps: Array, scale: Array) -> Pace:
    """The pace after one more gradient, for parameters that have taken so many `steps`."""
    t, size = steps.astype(jnp.float32), jnp.maximum(last.size, 1)
    rate = jnp.where(last.scatter > 0, jnp.maximum(_SCATTER_RATE, 1 / (t + 1)), 1)
    scatter = last.scatter + rate * (reading.slope**2 - last.scatter)
    gain = _LATE_GAIN + _EARLY_GAIN / (1 + t / _EARLY_STEPS)
    target = _target(size, scale)
    wanted = last.length * jnp.exp(gain * _shortfall(reading, target, spread=jnp.sqrt(scatter)))
    wanted = jnp.where(reading.is_burst & (reading.slope > 0), _BURST_CUT * last.length, wanted)

    ceiling = _ceiling(last.weights, t) / jnp.sqrt(size)
    floor = ceiling * last.peak / _MOST_CUT
    length = jnp.minimum(jnp.maximum(wanted, floor), ceiling)
    peak = jnp.clip(last.peak * reading.growth, length / ceiling, 1)
    return select(reading.is_sound, last._replace(length=length, scatter=scatter, peak=peak), last)


def _target(size: Array, scale: Array) -> Array:
    """A fixed target would undo the user's `scale`. A step of x, in the loss's own unit, overshoots
    by about x / (1 + x) of the most, so this is the overshoot of a step that much shorter."""
    whole = _TARGET * jnp.sqrt(jnp.minimum(1, _LARGE_MODEL / size))
    share = jnp.minimum(scale, 1)
    return share * whole / (1 - (1 - share) * whole / _MOST_OVERSHOOT)


def _shortfall(reading: Reading, target: Array, spread: Array) -> Array:
    """How far the slope is below its `target`, in units of its `spread`."""
    shortfall = jnp.where(spread > 0, (target * reading.power - reading.slope) / spread, 1)
    return jnp.minimum(shortfall, _MOST_SHORTFALL)


def _ceiling(weights: Array, t: Array) -> Array:
    """The longest step, as a norm. A random walk of such steps barely changes the weights' own."""
    by_size = _SHARE_OF_WEIGHTS * jnp.fmax(weights, _LEAST_NORM) / jnp.sqrt(t + _HEAD_START)
    return jnp.minimum(by_size, _WARM_UP * jnp.sqrt(t + 1))
