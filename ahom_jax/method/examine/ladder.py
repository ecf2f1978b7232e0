"""The LADDER phase: measure the noise of f, then look for a real fall at every length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import first, loop, repeat, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method.examine.rays import BEND, CUBIC, NEWTON, VALLEY, Ray, lowest_curvature, rays
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State, Why
from ahom_jax.method.verdict import precision
from ahom_jax.method.verdict.noise import measure

_RATIO, _RUNGS = 4.0, 96
"""The rungs span 10^57, from below any rounding error to beyond any sensible unit."""
_REFINEMENTS = 16
"""Eight halvings of the gap between rungs, which place the bottom within 1%."""


class Climb(NamedTuple):
    """The lowest probe of a ray, f(x + length * direction) = value, or length 0 if f never fell.

    Attributes:
        quartic: 24 (rise in f) / length^4 at the shortest probe that rose clearly.
        deaf: The largest fall that the slope predicted where f did not change at all.
        rises: Clear rises in a row.
        rungs, probes: The probes on rungs, and in all.
    """

    length: Array
    value: Array
    quartic: Array
    deaf: Array
    rises: Array
    rungs: Array
    probes: Array


class _Tour(NamedTuple):
    x: Vector  # where to measure next: the point itself, then the bottom of each ray
    climb: Climb  # the one that led there
    noise: Array
    best: Point
    escapes: Array  # whether `best` lies beyond a saddle, not just further down a slope
    falls: Array
    crossed: Array
    shallow: Array
    work: Work


def examine(problem: Problem, state: State) -> State:
    """Ends ESCAPED at the lowest point that is worth a step, or STOOD.

    Noise can grow along a ray, so a fall must exceed it at both ends.
    """
    point, found, options = state.point, state.findings, problem.options
    stack = rays(problem, state)
    _, bend = lowest_curvature(problem, state)
    rounded = (point.x * problem.x_eps / state.model.unit).where(state.model.free)
    lattice = state.model.spectrum.scale * rounded.dot(rounded)

    def visit(k: Array, tour: _Tour) -> _Tour:
        """Judge the bottom of ray k - 1, or the point itself at first. Then climb ray k."""
        wanted = (k == 0) | (tour.climb.length > 0)
        end, local, samples = measure(problem, state, tour.x, wanted, tour.work.gradients)
        noise = jnp.where(k == 0, jnp.fmax(tour.noise, local), tour.noise)
        fall = point.value - end.value
        fell = (k > 0) & (samples > 0) & end.finite & (fall > 2 * jnp.maximum(noise, local))
        witness = (k - 1 == CUBIC) & found.weak
        steep = fall > problem.tol[0] * (end.x - point.x).safe_norm()
        refutes = (witness & (user_cubic(state) > problem.tol[2])) | (
            (k - 1 == BEND) & (bend < -problem.tol[1])
        )
        counts = fell & (steep | refutes)
        best = counts & (end.value < tour.best.value)

        index = jnp.minimum(k, CUBIC)
        ray = Ray(stack.direction.row(index), stack.shortest[index], stack.barrier[index])
        climbed = climb(problem, point, ray, noise, lattice, k <= CUBIC)
        return _Tour(
            point.x + ray.direction * climbed.length,
            climbed,
            jnp.where(k == NEWTON, jnp.maximum(noise, climbed.deaf), noise),
            select(best, end, tour.best),
            jnp.where(best, (k - 1 >= BEND) | found.weak, tour.escapes),
            tour.falls | ((jnp.arange(4, dtype=jnp.int32) == k - 1) & counts),
            jnp.where(k == CUBIC, climbed.length > ray.barrier / 2, tour.crossed),
            jnp.where(k == CUBIC, _is_shallow(state, climbed, noise), tour.shallow),
            tour.work.plus(Work(values=samples + climbed.probes, gradients=samples)),
        )

    no = jnp.bool_(False)
    start = _Tour(point.x, _foot(point), found.noise, point, no, jnp.zeros(4, bool), no, no, Work())
    tour = repeat(CUBIC + 2, visit, start)

    falls = tour.falls[NEWTON] | tour.falls[VALLEY], tour.falls[BEND], tour.falls[CUBIC]
    state = state.remember(tour.work).found(
        climbed=~no,
        crossed=tour.crossed,
        noise=tour.noise,
        falls=falls,
        shallow=tour.shallow,
        dwarfed=state.model.gain < (point.value - tour.best.value) / 1000,
        bend=bend,
    )
    progress = precision.is_progress(
        problem, state._replace(point=tour.best), point.value, tour.noise
    )
    allowed = (state.memory.steps < problem.limits.max_steps) & (options.escape and options.probe)
    moves = (tour.best.value < point.value) & allowed
    moves &= progress | (state.memory.idle < problem.curvature.patience)
    escaped = state._replace(point=tour.best).remember(
        Work(escapes=tour.escapes),
        idle=jnp.where(progress, 0, state.memory.idle + 1),
        sigma=jnp.zeros_like(point.value),
    )
    state = select(moves, escaped, state).counted(stepped=moves, moved=moves)
    return state.because(first((moves, Why.ESCAPED), otherwise=Why.STOOD))


def user_cubic(state: State) -> Array:
    """The cubic term along ATN's direction, in the user's units."""
    length = jnp.maximum(state.findings.direction.norm(), 1)
    return state.findings.cubic / length**3


def climb(
    problem: Problem, point: Point, ray: Ray, noise: Array, lattice: Array, wanted: Array
) -> Climb:
    """Probe lengths that grow fourfold until f rises for good, then close in on the lowest.

    Rounding a probe's x alone can raise f by `lattice`, which is no sign of a barrier.
    """

    def is_rising(now: Climb) -> Array:
        return (now.rises >= 2) | (now.rungs >= _RUNGS) | (now.value < precision.lowest(now.value))

    def probe(now: Climb) -> Climb:
        climbing, k = ~is_rising(now), now.probes - now.rungs
        rung = ray.shortest * _RATIO ** now.rungs.astype(noise.dtype)
        # Refinements come in pairs, one each side of the best, and each pair is twice as close.
        spacing = 0.5 ** (k // 2 + 1).astype(noise.dtype) * jnp.where(k % 2 == 1, 1, -1)
        length = jnp.where(climbing, rung, now.length * _RATIO**spacing)
        x = problem.admit(point.x + ray.direction * length)
        value = problem.objective.value(x)
        lower = (value < jnp.minimum(now.value, point.value - 2 * noise)) & jnp.isfinite(value)
        rise = value - point.value
        clear = ~(value < now.value + precision.SPREAD * noise + lattice) | ~jnp.isfinite(
            x.largest()
        )
        unheard = (rise == 0) & (length <= 1) & (now.length == 0)
        return Climb(
            jnp.where(lower, length, now.length),
            jnp.where(lower, value, now.value),
            jnp.where((now.quartic == 0) & clear, 24 * rise / length**2 / length**2, now.quartic),
            jnp.where(unheard, jnp.abs(point.grad.dot(x - point.x)), now.deaf),
            jnp.where(
                climbing, jnp.where(clear & (length > ray.barrier), now.rises + 1, 0), now.rises
            ),
            now.rungs + climbing.astype(jnp.int32),
            now.probes + 1,
        )

    def unfinished(now: Climb) -> Array:
        refining = (now.length > 0) & (now.probes < now.rungs + _REFINEMENTS)
        return wanted & (~is_rising(now) | refining)

    wanted &= ray.direction.any() & jnp.isfinite(ray.shortest)
    return loop(unfinished, probe, _foot(point))


def _foot(point: Point) -> Climb:
    zero, none = jnp.zeros_like(point.value), jnp.int32(0)
    return Climb(zero, point.value, zero, zero, none, none, none)


def _is_shallow(state: State, climbed: Climb, noise: Array) -> Array:
    """Whether the Taylor terms along the cubic ray promise a dip, but one within the noise."""
    found, lowest = state.findings, state.model.spectrum
    width = 4 * found.cubic / climbed.quartic
    curvature = found.curvature * jnp.maximum(1, -lowest.values[0] / lowest.noise)
    dips = (climbed.quartic > 0) & (width > 100 * curvature / found.cubic)
    return found.weak & dips & (found.cubic * width**3 <= 100 * noise)
