"""The KICK phase: starts in the flat subspace, for saddles that no third derivative shows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import loop, repeat, select
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method.detour.excursion import KEPT, STARTS, plan
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State

_PROBES = 20
"""For each length: up to 7 to bracket it within 10^38, and the rest to bisect."""

_INWARD = 63 / 64, 1 - KEPT
"""The first shows the faintest fall. The second stays nearer to a valley that bends."""


class _Length(NamedTuple):
    direction: Vector
    power: Array  # the next length is 2 to this power
    stride: Array
    short: Array  # the largest power known to change f too little, or -inf
    long: Array  # the smallest known to change it too much, or inf
    done: Array
    probes: Array


def kick(problem: Problem, state: State) -> State:
    """Plan descents from random points in the flat subspace.

    The Hessian gives no length there, so f does: each start is as far out as it takes to change
    f by a set amount. The first two go opposite ways for half of f. The others go downhill,
    for amounts down to near the noise, which also follows a valley that is too curved for a ray.

    A valley along which large terms cancel gets flatter the farther out it runs, until no fall
    shows nearby. So two more starts give up most of x's own part in the flat subspace.
    """
    point, model = state.point, state.model
    spectrum = model.spectrum
    flat = spectrum.values <= 10 * jnp.maximum(jnp.abs(spectrum.values[0]), spectrum.noise)
    blur = state.findings.noise + model.lattice
    height = jnp.maximum(jnp.abs(point.value), state.origin.value - point.value)
    top = jnp.maximum(jnp.where(height > 1000 * blur, height, 1) / 2, 100 * blur)
    bottom = jnp.maximum(100 * blur, problem.eps * top)
    outward = [bottom, jnp.sqrt(top) * jnp.sqrt(bottom), top, top]
    levels = jnp.stack(outward + [bottom] * len(_INWARD))
    left = problem.limits.max_gradients - state.memory.counts.gradients

    def aim(k: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        starts, probes = carry
        seed = problem.seed(state.memory.steps, 6, jnp.minimum(k, 2))
        weights = jnp.where(flat, draws.normal(seed, flat.shape, top.dtype), 0)
        direction = spectrum.vectors.combine(weights) * model.free
        downhill = (point.grad.dot(direction) <= 0) != (k == 2)
        direction = select(downhill, direction, -direction)
        direction = problem.region.reflected(point.x, direction)
        found = _length(problem, state, direction, levels[k], left - probes)
        x = point.x + found.direction * 2**found.power
        return starts.with_row(k, x), probes + found.probes

    live = model.live(point)
    parts = jnp.where(flat, spectrum.vectors.project((point.x / live).where(live)), 0)
    own = spectrum.vectors.combine(parts) * live
    shares = jnp.asarray([0] * len(outward) + [*_INWARD], top.dtype)
    starts = point.x.map(lambda x, own: x[None] - jnp.tensordot(shares, own, 0), own)
    starts, probes = repeat(len(outward), aim, (starts, jnp.int32(0)))
    count = jnp.where(own.any(), STARTS, len(outward)).astype(jnp.int32)
    margins = jnp.maximum(2 * blur, problem.eps**0.75 * levels)
    return plan(state.remember(Work(probes, probes)), starts, margins, count)


def _length(
    problem: Problem, state: State, direction: Vector, level: Array, budget: Array
) -> _Length:
    """Bisect for the length at which f has changed by about `level`.

    Variables that still have no derivative out there are frozen or unused. They are dropped from
    the direction, and the search begins again.
    """
    point, model = state.point, state.model
    direction = direction.over(direction.largest())
    # Beyond this, the error in the flat subspace would account for the change.
    farthest = (
        jnp.log2(level) / 2 - jnp.log2(problem.eps * (direction * model.stiffness).norm()) - 8
    )
    size = point.x.where(direction).largest()
    unknown = jnp.full_like(level, jnp.inf)

    def probe(now: _Length) -> _Length:
        there = problem.at(point.x + now.direction * 2**now.power)
        change = jnp.where(there.finite, jnp.abs(there.value - point.value), jnp.inf)
        short = jnp.where(change < level, now.power, now.short)
        long = jnp.where(change < level, now.long, now.power)
        power = jnp.where(jnp.isinf(long), short + now.stride, (short + long) / 2)
        power = jnp.minimum(jnp.where(jnp.isinf(short), long - now.stride, power), farthest)
        near = (
            (change > level / 2) & (change < 2 * level)
            | (power == now.power)
            | (now.stride > 64) & jnp.isinf(long)
        )
        live = now.direction.where(there.grad.map(lambda g: g != 0))
        again = near & live.differs(now.direction) & live.any() & there.finite
        searching = _Length(now.direction, power, 2 * now.stride, short, long, near, now.probes + 1)
        restarted = _Length(
            live, now.power, jnp.ones_like(level), -unknown, unknown, near & False, now.probes + 1
        )
        ended = searching._replace(
            direction=select(there.finite, live, now.direction), power=now.power
        )
        return select(again, restarted, select(near, ended, searching))

    power = jnp.minimum(jnp.log2(jnp.where(size > 0, size, 1)) - 2, farthest)
    start = _Length(
        direction, power, jnp.ones_like(level), -unknown, unknown, ~direction.any(), jnp.int32(0)
    )
    return loop(lambda now: ~now.done & (now.probes < jnp.minimum(_PROBES, budget)), probe, start)
