"""The length: SARp's idea on a line.

Three values of the batch's loss give a parabola along the direction. Its minimiser would fit that
batch alone, so it is regularised: a step may gain on its own batch only a share of what the loss
has lately gained on all. As progress slows, the steps shorten. New values check that length.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import select, vary
from ahom_jax.stochastic import replicas

_FIRST = 1e-6
"""Harmless to pretrained weights. The length can grow a thousandfold in five steps."""
_GREED = 0.35
"""The share of the recent progress that the tangent may promise for one step."""
_MOST = 19
"""The regulariser over the parabola's own bend. So a step is at least a twentieth of its best."""
_RECENCY = 6, 1.5
"""The two running means of the loss look back over the steps so far, divided by these."""
_OUTLIER = 30
"""The ratio beyond which one loss is no guide to the others."""
_ULPS = 16
"""A bend of so few ulps of the loss, or a hundredth of a coarse one, is rounding error."""
_WARM_UP, _EVERY = 32, 8
"""The length is checked at each of the first steps, and then at this interval."""
_GAINS = 2.0, 0.3
"""On the logarithm of the length, at first and later. A gain of 2 would fit a parabola at once."""
_WARY, _WARIEST = 100, 0.1
"""After so many steps a rise counts half as much as a fall, and in the end this share. So the more
the batches disagree, the shorter the steps become."""


class Pace(NamedTuple):
    """What the batches' losses have shown.

    Attributes:
        length: The length of a step, which compares with Adam's rate.
        losses: Their running means over about the last sixth of the run, and over most of it.
    """

    length: Array
    losses: Array

    @classmethod
    def first(cls) -> "Pace":
        return cls(jnp.float32(_FIRST), jnp.zeros(2, jnp.float32))


def checked(
    loss: Callable[[Array], Array], last: Pace, count: Array, norm: Array, eager: bool
) -> Pace:
    """The length after `count` gradients, of which the last had this `norm`.

    `loss(t)` is the batch's, t along the direction. The gradients give no slope, since they may
    have been clipped, or averaged over other batches.
    """
    ends = np.array([-1, 0, 1], "float32") * last.length
    due = ((count < _WARM_UP) | (count % _EVERY == 0)) & (norm > 0)

    def measured() -> Array:
        behind, here, ahead = jnp.stack([*map(loss, ends)]) if eager else jax.lax.map(loss, ends)
        rounding = min(_ULPS * float(jnp.finfo(here.dtype).eps), 0.01) * abs(here)
        terms = (behind - ahead) / 2, (behind - here) + (ahead - here), here, rounding
        return jnp.stack(terms).astype(jnp.float32)

    if eager:
        terms = measured() if due else jnp.zeros(4, jnp.float32)
    else:
        axes = replicas.manual_axes()
        terms = jax.lax.cond(
            due, lambda: vary(measured(), axes), lambda: vary(jnp.zeros(4, jnp.float32), axes)
        )
    return _corrected(last, count, due, replicas.shared(terms, norm))


@jax.jit
def _corrected(last: Pace, count: Array, due: Array, terms: Array) -> Pace:
    """The ends are at the regularised parabola's minimiser when its slope and bend are equal."""
    (slope, bend, value, rounding), steps = terms, count.astype(jnp.float32)
    warming = count < _WARM_UP
    losses = jnp.where(count > 1, last.losses, value)
    # One huge loss, now or at the start, must not pass for a trend.
    losses = jnp.minimum(losses, value + _OUTLIER * abs(value))
    value = jnp.minimum(value, losses[1] + _OUTLIER * abs(losses[1]))
    weights = jnp.minimum(
        np.array(_RECENCY, "float32") * jnp.where(warming, 1, _EVERY).astype(steps.dtype) / steps, 1
    )
    losses += weights * (value - losses)

    progress = _GREED * jnp.maximum(losses[1] - losses[0], 0)
    regularised = bend + jnp.fmin(slope * (slope / progress), _MOST * abs(bend))
    error = jnp.nan_to_num((abs(slope) - regularised) / (abs(slope) + abs(regularised)), nan=-1)
    error = jnp.where(abs(bend) <= rounding, warming.astype(error.dtype), error)
    gain = jnp.maximum(_GAINS[0] / (1 + steps / _EVERY), _GAINS[1])
    gain *= jnp.where(error > 0, jnp.maximum(1 / (1 + steps / _WARY), _WARIEST), 1)
    pace = Pace(last.length * jnp.exp(gain * error), losses)
    return select(due & jnp.isfinite(rounding), pace, last)
