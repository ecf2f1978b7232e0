"""From the number of a ray, which is traced, to the line that a scan follows."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.vector import Vector
from ahom_jax.method import run_off
from ahom_jax.method.escape.rays import Context, Proposal, Scales
from ahom_jax.method.escape.scan import Line
from ahom_jax.method.escape.table import Kind, Ray, is_of
from ahom_jax.method.rules import Rule


def aim(at: Context, number: Array, among: Iterable[Ray]) -> Line:
    problem, x, error = at.problem, at.incumbent.point.x, at.incumbent.error
    proposals = {ray: ray.value.propose(at) for ray in among}
    direction, farthest = _limited_on_tails(at, number, _direction(at, number, proposals))

    largest, size = direction.largest(), x.where(direction).largest()
    of_x = jnp.where(size > 0, size, 1) / largest
    scales = Scales(of_x, least=problem.eps**2 * of_x, length=at.incumbent.model.length(direction))
    span = _choose(number, {ray: proposal.span(scales) for ray, proposal in proposals.items()})

    least_slope = jnp.zeros_like(error)
    if problem.has_absolute_tol:
        least_slope = jnp.where(span.refutes, 0, problem.tol[0] * direction.safe_norm())
    exists = (largest > 0) & jnp.isfinite(span.first)
    return Line(
        base=select(is_of(number, Kind.RESTART), x.zeros(), _base(at, number)),
        direction=direction,
        first=jnp.minimum(span.first, farthest).astype(error.dtype),
        last=jnp.where(exists, jnp.minimum(span.last, farthest), 0).astype(error.dtype),
        rise=span.rise,
        seeks_rise=is_of(number, Kind.KICK),
        least_slope=least_slope,
        is_jump=~is_of(number, Kind.TAYLOR, Kind.KICK),
        leaves_a_pole=problem.region.bounded and number == Ray.OFF_A_BOUND.number,
    )


def _direction(at: Context, number: Array, proposals: dict[Ray, Proposal]) -> Vector:
    """One pass over the spectrum serves all the rays that are given by coordinates."""
    incumbent, x = at.incumbent, at.incumbent.point.x
    given = {ray: proposal.direction for ray, proposal in proposals.items()}
    spectral = {ray: way for ray, way in given.items() if not isinstance(way, Vector)}
    straight = incumbent.model.along(_choose(number, spectral))
    if at.problem.region.bounded:  # any way will do for a kick, so it turns round at a bound
        turned = at.problem.region.reflected(x, straight)
        straight = select(is_of(number, Kind.KICK), turned, straight)

    valley = run_off.Valley.through(
        at.start, x, incumbent.with_tails(at.problem, at.start, straight)
    )
    stretches = {ray: p.stretch(valley) for ray, p in proposals.items() if p.stretch}
    bent = valley.move(jnp.asarray(_choose(number, stretches), x.dtype))
    return _choose(
        number, given | dict.fromkeys(spectral, straight) | dict.fromkeys(stretches, bent)
    )


def _limited_on_tails(at: Context, number: Array, direction: Vector) -> tuple[Vector, Array]:
    """The direction, and the largest multiple of it to try.

    Far out on a tail, f and its slopes can both be made of rounding error or overflow. So a search
    may only treble a variable that is on one, and once noise has shown may not go outward at all.
    """
    x, is_noisy = at.incumbent.point.x, at.is_noisy
    is_a_search = at.problem.under(
        Rule.TAIL_LIMIT, is_of(number, Kind.TAYLOR, Kind.RIVAL, Kind.KICK)
    )
    outward = direction.where((direction * x).map(lambda product: is_a_search & (product > 0)))
    outward = outward.where(at.incumbent.far_out(at.problem, at.start))
    farthest = jnp.where(is_noisy, jnp.inf, 2 / (outward / x).where(outward).largest())
    return select(is_noisy, direction - outward, direction), farthest


def _base(at: Context, number: Array) -> Vector:
    """A kick starts just inside the bounds that hold x. On them f may ignore a variable, such as
    the phase of a wave with no amplitude, which still decides whether they should hold."""
    point, model = at.incumbent.point, at.incumbent.model
    if not at.problem.region.bounded:
        return point.x
    is_held, cost = model.unit.map(jnp.not_equal, model.free), at.rise * at.problem.eps**0.5
    share = cost / is_held.map(lambda held: held.astype(cost.dtype)).sum()
    inside = point.grad.map(lambda slope: jnp.where(slope == 0, 0, share / slope)).where(is_held)
    is_moved = at.problem.under(Rule.KICK_INSIDE, is_of(number, Kind.KICK))
    return select(is_moved, point.x + inside, point.x)


def _choose(number: Array, cases: dict[Ray, Any]) -> Any:
    """The case of the ray with this number, leaf by leaf. Neighbours that agree share a test."""
    is_reached = [number <= ray.number for ray in cases]

    def choose_leaf(*leaves: Any) -> Any:
        chosen = leaves[-1]
        for k in reversed(range(len(leaves) - 1)):
            if leaves[k] is not leaves[k + 1]:
                chosen = jnp.where(is_reached[k], leaves[k], chosen)
        return chosen

    return jax.tree.map(choose_leaf, *cases.values())
