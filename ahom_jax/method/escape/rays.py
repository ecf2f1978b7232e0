"""The rays along which a lower point may lie: a function for each row of table.py."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision, run_off
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.problem import Problem, Start

_SMALLEST_SHRINK = 2.0**-16
"""Enough to bring weights of 10 on raw features of 1,000 out of saturation."""
_FARTHEST = 100
"""The longest probe from an isolated minimum, in multiples of x. Far beyond that some models
cannot even be evaluated."""
_MOST_LEFT = 1 / 64
"""The largest share of a run-off that is left when it is taken back."""
_ACROSS = -5 / 4
"""The stretch t for which s / (1 + t) is -4 s: across infinity and four times nearer in, since far
out a valley is too flat to follow."""
_LEAP = 15.0
"""The stretch that takes x sixteen times as far out."""
_CLEARLY = 100
"""A change of this many times the error in f is beyond doubt."""
_FIRST_DRAW = 10
"""Any number would do, but another changes every solve that kicks."""
_NO_SCALE = 1000
"""An f within this many times its error of zero gives no scale for a kick."""


@dataclass(frozen=True)
class Context:
    """What the rays are made from. Several share each property, which is traced once.

    `inward_end` is where the rival from the inward ray ended, or x if there was none.
    """

    problem: Problem
    start: Start
    incumbent: Incumbent
    inward_end: Vector
    seed: Array

    @cached_property
    def is_noisy(self) -> Array:
        return self.incumbent.is_noisy(self.problem)

    @cached_property
    def flat_part(self) -> Array:
        return self.incumbent.flat_part(self.problem, self.start)

    @cached_property
    def softest_part(self) -> Array:
        """The coordinates of x in the softest modes, which need not be flat yet during descent."""
        return jnp.where(self.incumbent.flat_modes, self.incumbent.outward(self.start), 0)

    @cached_property
    def rise(self) -> Array:
        """How far f may rise on the way to a kick. The Hessian gives no length there, so f does:
        half of its own size or fall."""
        value, resolution = self.incumbent.point.value, self.incumbent.resolution(self.problem)
        height = jnp.maximum(abs(value), self.start.value - value)
        height = jnp.where(height > _NO_SCALE * resolution, height, 1)
        return jnp.maximum(height / 2, _CLEARLY * resolution)

    @cached_property
    def flat_draw(self) -> Array:
        """Random coordinates in the flat subspace."""
        point, model, *_ = self.incumbent
        # A variable with next to no curvature has a huge unit, but must not take over a kick.
        sizes = self.start.sizes(point.x) / model.unit
        weights = sizes.map(lambda size: jnp.minimum(size, jnp.sqrt(self.rise)))
        draw = draws.like(draws.fold(self.seed, _FIRST_DRAW), point.x) * weights
        return jnp.where(self.incumbent.flat_modes, model.spectrum.vectors.project(draw), 0)


class Scales(NamedTuple):
    """Multiples of the chosen direction, which a ray's limits are measured in.

    Attributes:
        of_x: The one that is as large as x, in the variables that it moves.
        least: The least that is worth a sample.
        length: The direction's own length, in the metric.
    """

    of_x: Array
    least: Array
    length: Array


class Span(NamedTuple):
    """`first`, `last` and `rise` are as in a `Line`. A fall that `refutes` a higher order counts,
    however gentle it is beside the tolerance on the gradient."""

    first: Any
    last: Any
    rise: Any = 0.0
    refutes: Any = False


class Proposal(NamedTuple):
    """A ray. Only the chosen one is formed and measured, so the rest are functions of that.

    Attributes:
        direction: A move, or its coordinates in the spectrum's vectors.
        span: Its limits.
        stretch: For a ray that follows a valley to infinity, which those coordinates point along:
            the t of `Valley.move`.
    """

    direction: Vector | Array
    span: Callable[[Scales], Span]
    stretch: Callable[[run_off.Valley], Any] | None = None


def shrunk(at: Context) -> Proposal:
    """From the origin toward x0, which may be on a plateau, or have sent x off down a valley."""
    return Proposal(at.start.x, lambda _: Span(first=_SMALLEST_SHRINK, last=0.5, refutes=True))


def other_side(at: Context) -> Proposal:
    """Across infinity, since f that falls toward it usually goes on falling beyond it.

    That takes several variables that have run off together. The sign of a lone one, such as a
    lifetime, usually has a meaning.
    """

    def stretch(valley: run_off.Valley) -> Array:
        is_shared = valley.growth.map(lambda times: times > run_off.FAR).sum() > 1
        return jnp.where(is_shared, _ACROSS, 0)

    return Proposal(at.softest_part, _one_sample(1.0), stretch)


def leap(at: Context) -> Proposal:
    """Far out along a valley that bends, where straight steps make little way."""

    def stretch(valley: run_off.Valley) -> Array:
        return jnp.where(valley.rates.largest() > 0, _LEAP, 0)

    return Proposal(at.softest_part, _one_sample(1.0), stretch)


def cubic(at: Context) -> Proposal:
    """The paper's escape, at every length and so for every kappa.

    Weak curvature gets a scan over its barrier. Any other gets one sample at twice that distance.
    """
    problem, (_, model, probed, _, error) = at.problem, at.incumbent

    def span(scales: Scales) -> Span:
        barrier, weak = probed.barrier, probed.weak
        visible = jnp.cbrt(jnp.where(weak, 1, 6 * _CLEARLY) * error / probed.term)
        first = jnp.maximum(jnp.where(weak, barrier / 12, 2 * barrier), visible)
        farthest = _FARTHEST * model.size / scales.length
        is_near_enough = weak | (first < farthest) | (farthest == 0)
        return Span(
            first=jnp.maximum(first, scales.least),
            last=jnp.where((probed.term > 0) & is_near_enough, jnp.inf, 0),
            rise=jnp.where(weak, probed.curvature * barrier**2 / 6, 0),  # twice its height
            refutes=problem.has_absolute_tol and weak & (probed.strength > problem.tol[2]),
        )

    return Proposal(probed.direction, span)


def curvature(at: Context) -> Proposal:
    """Along the lowest curvature, if that is negative: a saddle that the Hessian shows."""
    problem, (_, model, _, lowest, error) = at.problem, at.incumbent

    def span(scales: Scales) -> Span:
        return Span(
            first=jnp.maximum(jnp.sqrt(error / abs(lowest.curvature)), scales.least),
            last=jnp.where(model.spectrum.convex, 0, jnp.inf),
            refutes=problem.has_absolute_tol and lowest.in_user_units < -problem.tol[1],
        )

    return Proposal(lowest.direction, span)


def newton(at: Context) -> Proposal:
    """Around the Newton step, since the gain that it predicts may be real. It includes the slopes
    that descent took for rounding error."""
    model = at.incumbent.model
    slopes = model.spectrum.vectors.project(model.grad)
    step = -slopes / model.spectrum.sizes
    visible = jnp.maximum(at.incumbent.error / abs(jnp.sum(slopes * step)) / 4, at.problem.eps)
    return Proposal(step, lambda _: Span(first=jnp.minimum(visible, 1 / 4), last=4.0))


def off_a_bound(at: Context) -> Proposal:
    """Beside its bound x log x is so curved that a Newton step gains nothing, however far it is to
    the minimum."""
    return Proposal(
        at.incumbent.off_the_bounds(at.problem), lambda _: Span(first=1.0, last=jnp.inf)
    )


def plunge(at: Context) -> Proposal:
    """Straight on, the way that x has come."""
    return Proposal(at.incumbent.point.x - at.start.x, _one_sample(_LEAP))


def outward(at: Context) -> Proposal:
    """Double x's own part in the flat subspace. If f stays level, x may have run off.

    Farther out, noise that has shown itself is likely to grow fast, and a tail to overflow.
    """
    is_wary = at.is_noisy | at.incumbent.on_a_tail(at.problem, at.start).any()
    return Proposal(at.flat_part, _one_sample(1.0), lambda _: jnp.where(is_wary, 1 / 4, 1))


def back(at: Context) -> Proposal:
    """Take that part back. A tail like 1 / x rises only when most of its growth is undone."""

    def stretch(valley: run_off.Valley) -> Array:
        left = jnp.clip(1 / valley.growth.largest(), at.problem.eps**precision.BARELY, _MOST_LEFT)
        return left - 1

    return Proposal(at.flat_part, _one_sample(1.0), stretch)


def inward(at: Context) -> Proposal:
    """Give up most of that part, since a valley that looks level may have a lower point inside."""
    return Proposal(-at.flat_part, _one_sample(3 / 4))


def farther(at: Context) -> Proposal:
    """A quarter beyond where the inward rival ended, on the floor of a valley that may bend."""
    return Proposal(at.inward_end - at.incumbent.point.x, _one_sample(5 / 4))


def kick(at: Context) -> Proposal:
    """At random in the flat subspace, for a saddle that no third derivative shows."""
    return Proposal(-at.flat_draw, partial(_until_it_rises, at))


def opposite_kick(at: Context) -> Proposal:
    """The other way, since a term of odd degree falls on only one side."""
    return Proposal(at.flat_draw, partial(_until_it_rises, at))


def _until_it_rises(at: Context, scales: Scales) -> Span:
    if at.problem.curvature.tuning.stiffness_error > 1:  # too rough a metric for the limit below
        return Span(first=scales.of_x / 4, last=jnp.inf, rise=at.rise)
    # Along a symmetry f rises only where the direction's own rounding error shows.
    stiffest = jnp.sqrt(at.rise / at.incumbent.model.spectrum.scale)
    last = stiffest / at.problem.eps**precision.BARELY / scales.length
    return Span(first=scales.of_x / 4, last=last, rise=at.rise)


def _one_sample(t: float) -> Callable[[Scales], Span]:
    return lambda _: Span(first=t, last=t, rise=jnp.inf)
