"""Values of f along a ray, at every scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Objective, Point
from ahom_jax.core.vector import Vector

_RATIO = 4.0
_REFINEMENTS = 16


class Ladder(NamedTuple):
    """The lowest probe, f(x + length * direction) = value, or length 0 if f never fell.

    `quartic` is 24 (rise in f) / length^4 at the shortest probe that rose clearly.
    """

    length: Array
    value: Array
    quartic: Array
    probes: Array


def climb(
    objective: Objective,
    point: Point,
    direction: Vector,
    span: tuple[Array, Array],
    noise: Array,
    *,
    both_ways: Array,
    thorough: Array,
) -> Ladder:
    """Probe lengths that grow fourfold across `span`, then close in on the lowest.

    Only a fall of more than `noise` counts. With `both_ways`, every second probe goes backwards.
    Unless `thorough`, it gives up if f does not fall at the first probe.
    """
    shortest, longest = span
    rungs = jnp.floor(jnp.log(longest / shortest) / jnp.log(_RATIO)) + 1
    rungs = jnp.where(rungs > 0, jnp.minimum(rungs, 64), 0).astype(jnp.int32)

    def probe(ladder: Ladder) -> Ladder:
        k = ladder.probes
        odd = k % 2 == 1
        rung = shortest * _RATIO ** k.astype(noise.dtype) * jnp.where(both_ways & odd, -1, 1)
        # Refinements come in pairs, one each side of the best, and each pair is twice as close.
        spacing = 0.5 ** ((k - rungs) // 2 + 1).astype(noise.dtype)
        refined = ladder.length * _RATIO ** jnp.where(odd, spacing, -spacing)
        length = jnp.where(k < rungs, rung, refined)
        value = objective.value(point.x + direction * length)
        lower = (value < jnp.minimum(ladder.value, point.value - noise)) & jnp.isfinite(value)
        rise = value - point.value
        first_rise = (ladder.quartic == 0) & (rise > 10 * noise) & jnp.isfinite(rise)
        return Ladder(
            jnp.where(lower, length, ladder.length),
            jnp.where(lower, value, ladder.value),
            jnp.where(first_rise, 24 * rise / length**4, ladder.quartic),
            k + 1,
        )

    def unfinished(ladder: Ladder) -> Array:
        fruitless = jnp.where(thorough, rungs, jnp.minimum(rungs, 1))
        return ladder.probes < jnp.where(ladder.length != 0, rungs + _REFINEMENTS, fruitless)

    zero = jnp.zeros_like(noise)
    return jax.lax.while_loop(unfinished, probe, Ladder(zero, point.value, zero, jnp.int32(0)))
