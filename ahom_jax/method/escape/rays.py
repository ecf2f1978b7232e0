"""The rays along which a lower point may lie: a function for each, and one choice among them.

Each ray starts where its Taylor terms could first change f measurably.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import select
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision, run_off
from ahom_jax.method.digits import Digits, traced_once
from ahom_jax.method.escape import schedule
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.escape.scan import Ray
from ahom_jax.method.problem import Problem, Start

_SMALLEST_SHRINK = 2.0**-16
"""Enough to bring weights of 10 on raw features of 1,000 out of saturation."""
_FARTHEST = 100
"""The longest probe from an isolated minimum, in multiples of x. Far beyond that some models
cannot even be evaluated."""
_FAR_INWARD, _LEAP = 1 / 64, 15.0
"""The share of a run-off that the far inward ray leaves, and the multiple that a leap adds."""
_ACROSS = -5 / 4
"""The stretch t for which s / (1 + t) is -4 s: across infinity and four times nearer in, since far
out a valley is too flat to follow."""
_CLEARLY = 100
"""A change of this many times the error in f is beyond doubt."""
_FIRST_DRAW = 10
"""Any number would do, but another changes every solve that kicks."""
_NO_SCALE = 1000
"""An f within this many times its error of zero gives no scale for a kick."""


@dataclass(frozen=True)
class Context:
    """What the rays are made from. Several share each property, which is traced once.

    Attributes:
        problem, start, incumbent: As named.
        inward_end: Where the rival from the nearer inward ray ended, or x if there was none.
        index: The number of the ray that is wanted.
        seed: For the kicks.
    """

    problem: Problem
    start: Start
    incumbent: Incumbent
    inward_end: Vector
    index: Array
    seed: Array

    @cached_property
    def slopes(self) -> Array:
        """The gradient along the spectrum's vectors, rounding error included."""
        model, grad = self.incumbent.model, self.problem.projected_grad(self.incumbent.point)
        return model.spectrum.vectors.project((grad * model.free).where(model.free))

    @cached_property
    def is_noisy(self) -> Array:
        return self.incumbent.is_noisy(self.problem)

    @cached_property
    def newton_step(self) -> Array:
        return -self.slopes / self.incumbent.model.spectrum.sizes

    @cached_property
    def outward(self) -> Array:
        return self.incumbent.flat_part(self.problem)

    @cached_property
    def inward(self) -> Array:
        return -self.outward

    @cached_property
    def is_a_valley(self) -> Array:
        """Whether several variables have run off together. The sign of a lone one, such as a
        lifetime, usually has a meaning, so it is left on its side of infinity."""
        grown = self.growth.map(lambda times: times > run_off.FAR)
        return grown.sum() > 1

    @cached_property
    def valley(self) -> Vector:
        """The part of x along the softest modes, which need not be flat yet in a crawl."""
        incumbent, model = self.incumbent, self.incumbent.model
        softest = jnp.where(incumbent.flat_modes, model.coordinates(incumbent.point.x), 0)
        coordinates = jnp.where(self.index <= schedule.LEAP, softest, self.outward)
        return incumbent.outward(self.problem, self.start, coordinates)

    @cached_property
    def growth(self) -> Vector:
        return run_off.growth(self.start, self.valley)

    @cached_property
    def rates(self) -> Vector:
        return run_off.vanishing_rates(self.start, self.incumbent.point.x, self.valley)

    @cached_property
    def along_the_valley(self) -> Vector:
        """The move of the ray that is wanted, if it is one of those that follow the valley."""
        # Farther out, noise that has shown itself is likely to grow fast, and a tail to overflow.
        has_a_tail = self.incumbent.on_a_tail(self.problem, self.start).any()
        is_wary = self.is_noisy | has_a_tail
        # A tail like 1 / x shows a clear rise only when most of its growth is undone.
        grown = self.growth.largest()
        left = jnp.clip(1 / grown, self.problem.eps**precision.BARELY, _FAR_INWARD)
        stretches = {
            schedule.OTHER_SIDE: _ACROSS,
            schedule.LEAP: _LEAP,
            schedule.OUTWARD: jnp.where(is_wary, 1 / 4, 1),
            schedule.BACK: left - 1,
        }
        t = jnp.asarray(_choose(self.index, stretches), left.dtype)
        return run_off.along_the_valley(self.incumbent.point.x, self.valley, self.rates, t)


class Scales(NamedTuple):
    """Multiples of the chosen direction, which a ray's limits are measured in.

    Attributes:
        of_x: The one that is as large as x, in the variables that it moves.
        least: The least that is worth a sample.
        sloped: The one at which the slope, times a stride of the scan, changes f by its error.
        length: The direction's own length, in the metric.
    """

    of_x: Array
    least: Array
    sloped: Array
    length: Array


class Span(NamedTuple):
    """`first`, `last` and `rise` are as in a `Ray`. A fall that `refutes` a higher order counts,
    however gentle it is beside the tolerance on the gradient."""

    first: Any
    last: Any
    rise: Any = 0.0
    refutes: Any = False


class Proposal(NamedTuple):
    """A direction, as a move or as coordinates in the spectrum's vectors, and its span.

    Only the chosen direction is formed and measured, so the span is a function of its `Scales`.
    """

    direction: Vector | Array
    span: Callable[[Scales], Span]


def _shrunk(at: Context) -> Proposal:
    """From the origin toward x0, which may be on a plateau, or have sent x off down a valley."""
    return Proposal(at.start.x, lambda _: Span(first=_SMALLEST_SHRINK, last=0.5, refutes=True))


def _other_side(at: Context) -> Proposal:
    """Across infinity, since f that falls toward it usually goes on falling beyond it."""
    return Proposal(at.along_the_valley, _one_sample(1.0, wanted=at.is_a_valley))


def _leap(at: Context) -> Proposal:
    """Far out along a valley that bends, where straight steps only crawl."""
    is_bent = at.rates.largest() > 0
    return Proposal(at.along_the_valley, _one_sample(1.0, wanted=is_bent))


def _cubic(at: Context) -> Proposal:
    """The paper's escape, at every length and so for every kappa.

    Weak curvature gets a scan over its barrier. Any other gets one sample at twice that distance.
    """
    problem, (_, model, cubic, _, error) = at.problem, at.incumbent

    def span(scales: Scales) -> Span:
        barrier, weak = cubic.barrier, cubic.weak
        visible = jnp.cbrt(jnp.where(weak, 1, 6 * _CLEARLY) * error / cubic.term)
        first = jnp.maximum(jnp.where(weak, barrier / 12, 2 * barrier), visible)
        farthest = _FARTHEST * model.size / scales.length
        is_near_enough = weak | (first < farthest) | (farthest == 0)
        return Span(
            first=jnp.maximum(first, scales.least),
            last=jnp.where((cubic.term > 0) & is_near_enough, jnp.inf, 0),
            rise=jnp.where(weak, cubic.curvature * barrier**2 / 6, 0),  # twice the barrier's height
            refutes=problem.has_absolute_tol and weak & (cubic.strength > problem.tol[2]),
        )

    return Proposal(cubic.direction, span)


def _curvature(at: Context) -> Proposal:
    """Along the lowest curvature, if that is negative: a saddle that the Hessian shows."""
    problem, (_, model, _, lowest, error) = at.problem, at.incumbent

    def span(scales: Scales) -> Span:
        return Span(
            first=jnp.maximum(jnp.sqrt(error / abs(lowest.curvature)), scales.least),
            last=jnp.where(model.spectrum.convex, 0, jnp.inf),
            refutes=problem.has_absolute_tol and lowest.in_user_units < -problem.tol[1],
        )

    return Proposal(lowest.direction, span)


def _newton(at: Context) -> Proposal:
    """Around the Newton step, since the gain that it predicts may be real."""
    return Proposal(at.newton_step, lambda scales: Span(jnp.minimum(scales.sloped, 1 / 4), 4.0))


def _valley(at: Context) -> Proposal:
    """Down the slope in the flat subspace, since the Hessian cannot say how far that goes."""
    flat_step = jnp.where(at.incumbent.model.spectrum.flat, at.newton_step, 0)
    return Proposal(flat_step, lambda scales: Span(first=scales.sloped, last=jnp.inf))


def _out_and_back(at: Context) -> Proposal:
    """Double x's own part in the flat subspace, or take it back. If f stays level the first way and
    rises the other, x has run off."""
    return Proposal(at.along_the_valley, _one_sample(1.0))


def _inward(at: Context, *, share: float) -> Proposal:
    """Give up a `share` of that part, since a valley that flattens toward infinity may have a lower
    point inside. A faint fall shows only far inward, and a valley that bends only nearby."""
    return Proposal(at.inward, _one_sample(share))


def _farther(at: Context) -> Proposal:
    """A quarter beyond where the last inward rival ended, since that valley may bend."""
    return Proposal(at.inward_end - at.incumbent.point.x, _one_sample(5 / 4))


def _kick(at: Context) -> Proposal:
    """At random in the flat subspace, for a saddle that no third derivative shows."""
    problem, (point, model, *_) = at.problem, at.incumbent
    rise = kick_rise(problem, at.start, at.incumbent, at.index)
    # A variable with next to no curvature has a huge unit, but must not take over a kick.
    sizes = at.start.sizes(point.x) / model.unit
    weights = sizes.map(lambda size: jnp.minimum(size, jnp.sqrt(rise)))
    number = jnp.maximum(at.index - schedule.OPPOSITE_KICK, 0)  # the first two share a draw
    seed = draws.fold(at.seed, _FIRST_DRAW + number)
    draw = model.spectrum.vectors.project(draws.like(seed, point.x) * weights)
    signed = jnp.where(at.index == schedule.HIGH_KICK, -draw, draw)

    def span(scales: Scales) -> Span:
        if not problem.curvature.complete:  # a sampled metric is too rough for the limit below
            return Span(first=scales.of_x / 4, last=jnp.inf, rise=rise)
        # Along a symmetry f rises only where the direction's own rounding error shows.
        stiffest = jnp.sqrt(rise / model.spectrum.scale)
        last = stiffest / problem.eps**precision.BARELY / scales.length
        return Span(first=scales.of_x / 4, last=last, rise=rise)

    return Proposal(jnp.where(at.incumbent.flat_modes, signed, 0), span)


def _one_sample(t: float, wanted: Any = True) -> Callable[[Scales], Span]:
    return lambda _: Span(
        first=t, last=t if wanted is True else jnp.where(wanted, t, 0), rise=jnp.inf
    )


_RAYS: dict[int, Callable[[Context], Proposal]] = {
    schedule.SHRUNK: _shrunk,
    schedule.OTHER_SIDE: _other_side,
    schedule.LEAP: _leap,
    schedule.CUBIC: _cubic,
    schedule.CURVATURE: _curvature,
    schedule.NEWTON: _newton,
    schedule.VALLEY: _valley,
    schedule.BACK: _out_and_back,
    schedule.FAR_INWARD: partial(_inward, share=1 - _FAR_INWARD),
    schedule.NEAR_INWARD: partial(_inward, share=3 / 4),
    schedule.FARTHER: _farther,
    schedule.LOW_KICK: _kick,
}
"""Each function serves the rays after the entry before it, up to its own."""


@traced_once
def kick_rise(digits: Digits, start: Start, incumbent: Incumbent, ray: Array) -> Array:
    """How far f may rise on the way to a kick. The Hessian gives no length there, so f does: from
    half of its own size or fall, down to near its error. Any other ray gets the lowest."""
    value, resolution = incumbent.point.value, incumbent.resolution(digits)
    height = jnp.maximum(abs(value), start.value - value)
    height = jnp.where(height > _NO_SCALE * resolution, height, 1)
    least = _CLEARLY * resolution
    high = jnp.maximum(height / 2, least)
    low = jnp.maximum(least, digits.eps * high)
    is_high = (ray == schedule.HIGH_KICK) | (ray == schedule.OPPOSITE_KICK)
    middle = jnp.sqrt(high) * jnp.sqrt(low)
    return jnp.where(is_high, high, jnp.where(ray == schedule.MIDDLE_KICK, middle, low))


def chosen_ray(at: Context) -> Ray:
    """Ray number `at.index`."""
    problem, x, error = at.problem, at.incumbent.point.x, at.incumbent.error
    proposals = {
        number: propose(at)
        for number, propose in _RAYS.items()
        if problem.is_single or not schedule.is_inward(number)
    }
    direction, coordinates = _chosen_direction(at, proposals)
    direction, farthest = _limited_on_tails(at, direction)

    largest, size = direction.largest(), x.where(direction).largest()
    of_x = jnp.where(size > 0, size, 1) / largest
    scales = Scales(
        of_x=of_x,
        least=problem.eps**2 * of_x,
        sloped=jnp.maximum(error / abs(jnp.sum(at.slopes * coordinates)) / 4, problem.eps),
        length=at.incumbent.model.length(direction),
    )
    span = _choose(at.index, {number: ray.span(scales) for number, ray in proposals.items()})

    least_slope = jnp.zeros_like(error)
    if problem.has_absolute_tol:
        least_slope = jnp.where(span.refutes, 0, problem.tol[0] * direction.safe_norm())
    exists = (largest > 0) & jnp.isfinite(span.first)
    return Ray(
        base=select(at.index == schedule.SHRUNK, x.zeros(), _base(at)),
        direction=direction,
        first=jnp.minimum(span.first, farthest).astype(error.dtype),
        last=jnp.where(exists, jnp.minimum(span.last, farthest), 0).astype(error.dtype),
        rise=span.rise,
        seeks_rise=schedule.is_kick(at.index),
        least_slope=least_slope,
        is_jump=schedule.is_jump(at.index),
    )


def _limited_on_tails(at: Context, direction: Vector) -> tuple[Vector, Array]:
    """The direction, and the largest multiple of it to try.

    Far out on a tail, f and its slopes can both be made of rounding error or overflow. So a ray may
    only treble a variable that is on one, and once noise has shown it may not go outward at all.
    """
    x, is_noisy = at.incumbent.point.x, at.is_noisy
    is_a_search = (at.index > schedule.SHRUNK) & ~schedule.only_measures(at.index)
    is_a_search &= at.index != schedule.BACK
    outward = direction.where((direction * x).map(lambda product: is_a_search & (product > 0)))
    outward = outward.where(at.incumbent.far_out(at.problem, at.start))
    farthest = jnp.where(is_noisy, jnp.inf, 2 / (outward / x).where(outward).largest())
    return select(is_noisy, direction - outward, direction), farthest


def _base(at: Context) -> Vector:
    """A kick starts just inside the bounds that hold x. On them f may ignore a variable, such as
    the phase of a wave with no amplitude, which still decides whether they should hold."""
    point, model = at.incumbent.point, at.incumbent.model
    if not at.problem.region.bounded:
        return point.x
    is_held = model.unit.map(jnp.not_equal, model.free)
    level = jnp.maximum(at.index, schedule.MIDDLE_KICK)
    cost = kick_rise(at.problem, at.start, at.incumbent, level) / 4
    share = cost / is_held.map(lambda held: held.astype(cost.dtype)).sum()
    inside = point.grad.map(lambda slope: jnp.where(slope == 0, 0, share / slope)).where(is_held)
    return select(schedule.is_kick(at.index), point.x + inside, point.x)


def _chosen_direction(at: Context, proposals: dict[int, Proposal]) -> tuple[Vector, Array]:
    """The move, and its coordinates if it has any. One pass over the spectrum serves all those."""
    given = {number: ray.direction for number, ray in proposals.items()}
    spectral = {number: way for number, way in given.items() if not isinstance(way, Vector)}
    coordinates = _choose(at.index, spectral)
    direction = at.incumbent.model.along(coordinates)
    if at.problem.region.bounded:  # any way will do for a kick, so it turns round at a bound
        turned = at.problem.region.reflected(at.incumbent.point.x, direction)
        direction = select(schedule.is_kick(at.index), turned, direction)
    return _choose(at.index, given | dict.fromkeys(spectral, direction)), coordinates


def _choose(index: Array, cases: dict[int, Any]) -> Any:
    """The first case whose number is at least `index`, leaf by leaf."""
    is_due = [index <= number for number in cases]

    def choose_leaf(*leaves: Any) -> Any:
        chosen = leaves[-1]
        for k in reversed(range(len(leaves) - 1)):
            if leaves[k] is not leaves[k + 1]:
                chosen = jnp.where(is_due[k], leaves[k], chosen)
        return chosen

    return jax.tree.map(choose_leaf, *cases.values())
