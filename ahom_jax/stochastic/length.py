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
from ahom_jax.stochastic.direction import MOMENTUM, Metric, Reading, for_each_leaf, share_touched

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
_FADED = 1e-6
"""What is left of the momentum, beside its root mean square, after some 80 gradients of zero."""


class Pace(NamedTuple):
    """The length, and what sets it.

    Attributes:
        length: That of a step, which compares with Adam's rate.
        scatter: The mean square of the slopes.
        peak: The largest share of its ceiling that the length has had, times the factor by which
            the gradients have grown since, up to 1.
        weights, size: The norm and the number of the parameters that are being trained.
        squares, checksums: The squared norm of each leaf and the sum of its bits, when the
            parameters were last given.
        moving: For each leaf, whether it was being trained then.
    """

    length: Array
    scatter: Array
    peak: Any = None  # the defaults let a pickle of an earlier format load
    weights: Any = None
    size: Any = None
    squares: Any = None
    checksums: Any = None
    moving: Any = None

    @classmethod
    def first(cls, leaves: list[Any]) -> "Pace":
        """Until a gradient has shown otherwise, every parameter is taken to be trained."""
        (squares, checksums), size = _measured(leaves), jnp.float32(sum(map(np.size, leaves)))
        length, scatter, peak = jnp.float32(_FIRST), jnp.float32(0), jnp.float32(0)
        weights, moving = jnp.sqrt(jnp.sum(squares)), jnp.ones(squares.shape, bool)
        return cls(length, scatter, peak, weights, size, squares, checksums, moving)

    def surveyed(self, leaves: list[Any] | None, metric: Metric) -> "Pace":
        """Frozen weights, and rows of a table that no batch has held, take no part in a step. So
        they must not count in its length. A leaf is frozen if its gradients are zero or, since a
        later transform may drop its updates, if it has stayed as it was while others moved."""
        squares, checksums = (self.squares, self.checksums) if leaves is None else _measured(leaves)
        means, mean_squares = jax.tree.leaves(metric.mean), jax.tree.leaves(metric.square)
        has_gradient = for_each_leaf(map(_has_momentum, means, mean_squares), "bool")
        has_moved = has_gradient & (checksums != self.checksums)
        moving = jnp.where(jnp.any(has_moved), has_moved, has_gradient)
        shares = jnp.where(moving, for_each_leaf(map(share_touched, mean_squares)), 0)
        sizes = for_each_leaf(square.size for square in mean_squares)
        return self._replace(
            weights=jnp.sqrt(jnp.sum(shares * squares, where=moving)),
            size=jnp.sum(shares * sizes),
            squares=squares,
            checksums=checksums,
            moving=moving,
        )


def _has_momentum(mean: Array, square: Array) -> Array:
    return jnp.any(jnp.abs(mean) > _FADED * jnp.sqrt(square))


def _measured(leaves: list[Any]) -> tuple[Array, Array]:
    """Their squared norms and checksums. Of a shape alone, which is all that `init` may be given,
    both are zero."""

    def magnitudes(leaf: Any) -> Array:
        is_known = is_trained(leaf) and not isinstance(leaf, jax.ShapeDtypeStruct)
        return jnp.abs(leaf if is_known else 0).astype(jnp.float32)

    arrays = list(map(magnitudes, leaves))
    checksums = (jnp.sum(array.view(jnp.uint32), dtype=jnp.uint32) for array in arrays)
    return for_each_leaf(jnp.sum(array**2) for array in arrays), for_each_leaf(checksums, "uint32")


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
