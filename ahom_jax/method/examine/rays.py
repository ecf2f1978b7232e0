"""The directions along which f might still fall from a point where descent has ended."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import repeat, select
from ahom_jax.core.vector import Vector
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State

NEWTON, VALLEY, BEND, CUBIC = range(4)
_CONE_STARTS, _CONE_STEPS = 16, 200
"""The search among feasible directions is NP-hard in general, so it is a heuristic of this size."""


class Ray(NamedTuple):
    """x + t * direction. Lengths from `shortest` are tried, and none below `barrier` gives up."""

    direction: Vector
    shortest: Array
    barrier: Array


def rays(problem: Problem, state: State) -> Ray:
    """A stack of four: the Newton step, its flat part, the lowest curvature, the cubic term.

    Each starts where its Taylor terms could first change f measurably. One that does not apply
    has no direction.
    """
    point, model, found = state.point, state.model, state.findings
    spectrum, live, noise = model.spectrum, model.live(point), found.noise
    grad = problem.region.projected(point.x, point.grad)
    g = spectrum.vectors.project(grad * live)
    flat = jnp.abs(spectrum.values) <= spectrum.noise
    valley = spectrum.vectors.combine(jnp.where(flat, -g / spectrum.noise, 0)) * live
    newton = model.newton
    if model.pinned is not None:
        newton -= (grad * model.unit * model.unit).where(model.pinned)
    bend, _ = lowest_curvature(problem, state)
    bend = select(spectrum.convex, bend.zeros(), bend)
    cubic = select(found.cubic > 0, found.direction, bend.zeros())

    barrier = 3 * found.curvature / found.cubic
    past = jnp.maximum(
        jnp.where(found.weak, barrier / 12, 2 * barrier), jnp.cbrt(noise / found.cubic)
    )
    shortest = jnp.stack([
        jnp.clip(noise / jnp.abs(grad.dot(newton)) / 4, problem.eps, 1 / 4),
        jnp.maximum(noise / jnp.abs(grad.dot(valley)), problem.eps),
        jnp.sqrt(noise / jnp.abs(spectrum.values[0])),
        past,
    ])  # fmt: skip
    directions = jax.tree.map(lambda *blocks: jnp.stack(blocks), newton, valley, bend, cubic)
    # Where f is exactly 0, nothing else would stop a ray from starting near underflow.
    size = jnp.where(point.x.largest() > 0, point.x.largest(), 1)
    least = problem.eps**2 * size / jnp.stack([bend.largest(), cubic.largest()])
    zero = jnp.zeros_like(barrier)
    return Ray(
        directions,
        shortest.at[BEND:].max(least),
        jnp.stack([zero + 1, zero, zero, 2 * barrier]),
    )


def lowest_curvature(problem: Problem, state: State) -> tuple[Vector, Array]:
    """The feasible direction of lowest scaled curvature, with scaled length 1, and its curvature
    in the user's units.

    At a bound with a zero multiplier, only one side is feasible. Projected power iteration
    searches that cone, from both signs of the lowest eigenvector and from random starts.
    """
    point, model, region = state.point, state.model, problem.region
    spectrum, live = model.spectrum, model.live(point)
    best = spectrum.vectors.row(0).where(live)
    best = best * jnp.where(point.grad.dot(best * live) > 0, -1, 1).astype(best.dtype)
    value = spectrum.values[0]
    if region.bounded:

        def feasible(z: Vector) -> Vector:
            return region.inward(point.x, z.where(live)).unit()

        def lowered(z: Vector) -> Vector:
            """(scale - H) z, where H is taken to be `scale` outside the subspace."""
            parts = spectrum.vectors.project(z)
            return spectrum.vectors.combine(
                (spectrum.scale + spectrum.noise - spectrum.values) * parts
            )

        def descend(k: Array, kept: tuple[Vector, Array]) -> tuple[Vector, Array]:
            draw = draws.normal_like(problem.seed(state.memory.steps, 4, k), best)
            start = select(k < 2, best * jnp.where(k == 0, 1, -1).astype(best.dtype), draw)
            z = repeat(
                _CONE_STEPS, lambda _, z: feasible(lowered(z) + z * spectrum.noise), feasible(start)
            )
            curvature = jnp.where(
                z.any(), spectrum.scale + spectrum.noise - z.dot(lowered(z)), jnp.inf
            )
            return select(curvature < kept[1], (z, curvature), kept)

        starts = jnp.where(is_cornered(problem, state) & ~spectrum.convex, _CONE_STARTS, 0)
        best, value = repeat(starts, descend, (best, jnp.where(starts > 0, jnp.inf, value)))
    direction = best * live
    return direction, value / direction.safe_norm() / direction.safe_norm()


def is_cornered(problem: Problem, state: State) -> Array:
    """Whether some variable is on a bound that does not hold it."""
    x, free = state.point.x, state.model.free
    if not problem.region.bounded:
        return jnp.bool_(False)
    return problem.region.inward(x, free).differs(free) | problem.region.inward(x, -free).differs(
        -free
    )
