"""The step -(H + shift I)^-1 g, by factorisations, after Moré and Sorensen (1983).

It minimises the cubic model whose weight is sigma = shift / |s|, and so is a step of SARp.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Factor
from ahom_jax.method.descent.model import Model

_LOWEST_BIT, _HIGHEST_BIT, _RUNGS = -54, 26, 63
"""The shifts lie on a ladder, from below any eigenvalue's noise to far above the Hessian's norm. A
radius is a rough guess, so a finer fit would not repay its factorisations."""
_BITS_APART = (_HIGHEST_BIT - _LOWEST_BIT) / (_RUNGS - 1)
_CLEAR_OF_POLE = 1.01
"""The least shift, over the negative eigenvalue that it must cancel."""


class Solution(NamedTuple):
    """A scaled step s, its s.H.s / 2, the shift, and the factor with that shift."""

    s: Vector
    curved: Array
    shift: Array
    factor: Factor


class _Search(NamedTuple):
    """The last solution, and the `rung` of the next shift. It is past the top if there is none."""

    solution: Solution
    rung: Array


def within_radius(model: Model, *, radius: Array, least_sigma: Array, wanted: Array) -> Solution:
    """For the lowest rung at which |s| <= `radius` and shift >= `least_sigma` |s|, if `wanted`."""
    spectrum = model.spectrum
    lowest = spectrum.real_values[0]
    least_shift = _CLEAR_OF_POLE * jnp.maximum(-lowest, 0)

    def climb(last: _Search) -> _Search:
        above = 2 ** (_LOWEST_BIT + _BITS_APART * (last.rung - 1))
        shift = least_shift + jnp.where(last.rung > 0, above, 0)
        factor = model.hessian.factor(shift)
        real = model.on_real_slopes(factor, spectrum.shifted(shift)[0])
        whitened = real.whiten(model.grad)
        s = -real.move(whitened)
        length = s.norm()
        curved = (jnp.sum(whitened * whitened) - shift * length * length) / 2

        rate = jnp.sum(real.whiten(s.over(length)) ** 2)
        needed = _shift_at_least(shift, length, rate, radius=radius, least_sigma=least_sigma)
        rung = jnp.ceil((jnp.log2(needed - least_shift) - _LOWEST_BIT) / _BITS_APART) + 1
        rung = jnp.fmax(jnp.minimum(rung, _RUNGS), last.rung + 1)
        fits = (length <= radius) & (shift >= least_sigma * length)
        return _Search(Solution(s, curved, shift, factor), jnp.where(fits, jnp.inf, rung))

    zero = jnp.zeros_like(least_shift)
    none = Solution(model.grad.zeros(), zero, zero, model.hessian.factor())
    unbegun = _Search(none, rung=jnp.where(wanted, zero, jnp.inf))
    found = loop(lambda now: now.rung <= _RUNGS, climb, unbegun).solution

    # In the hard case even the least shift leaves it short, so the lowest eigenvector adds length.
    is_hard = (least_shift > 0) & (found.shift == least_shift)
    added = jnp.where(is_hard, jnp.minimum(radius, least_shift / least_sigma) / 2, 0)
    return _along_the_lowest(model, found, length=added, lowest=lowest)


def _along_the_lowest(model: Model, found: Solution, *, length: Array, lowest: Array) -> Solution:
    """The solution plus a downhill move along the eigenvector of the `lowest` eigenvalue."""
    signed = jnp.where(model.slopes[0] < 0, length, -length)
    eigenvector = model.spectrum.vectors.row(0)
    curved = found.curved + lowest * signed * (found.s.dot(eigenvector) + signed / 2)
    return found._replace(s=found.s + eigenvector * signed, curved=curved)


def _shift_at_least(
    shift: Array, length: Array, rate: Array, *, radius: Array, least_sigma: Array
) -> Array:
    """1 / |s| is concave in the shift, so adding d to it leaves |s| >= `length` / (1 + `rate` d).

    This is the shift at which that bound meets both conditions.
    """
    for_radius = (length / radius - 1) / rate
    lack, linear = least_sigma * length - shift, 1 + rate * shift
    for_sigma = 2 * lack / (linear + jnp.sqrt(linear * linear + 4 * rate * lack))
    return shift + jnp.fmax(for_radius, for_sigma)
