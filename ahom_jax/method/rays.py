"""The rays along which a lower point may lie, in the order in which they are tried.

| ray | direction | why |
| --- | --- | --- |
| SHRUNK | from the origin to x0 | x0 may be on a plateau, or have sent x off down a valley |
| CUBIC | ATN's | the paper's escape, at every length and so for every kappa |
| BEND | the lowest curvature | a saddle that the Hessian shows |
| NEWTON | the Newton step | the gain that it predicts may be real |
| VALLEY | the slope in the flat subspace | the Hessian cannot say how far that goes |
| OUTWARD, INWARD | x's own part in the flat subspace | a valley flattens toward infinity |
| FARTHER | on from where the last of those ended | that valley may bend |
| the kicks | random, in the flat subspace | a saddle that no third derivative shows |
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import first, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method.ladder import Ray
from ahom_jax.method.model import Model
from ahom_jax.method.probe import Cubic
from ahom_jax.method.problem import Origin, Problem

_INWARD = 63 / 64, 3 / 4
"""The shares of x's flat part that are given up. A faint fall shows only far inward, and a valley
that bends is met only by a shorter move."""
SHRUNK, CUBIC, BEND, NEWTON, VALLEY, OUTWARD, INWARD = range(7)
FARTHER = INWARD + len(_INWARD)
KICKS = FARTHER + 1
COUNT = KICKS + 4
_SMALLEST = 2.0**-16
"""Enough to bring weights of 10 on raw features of 1,000 out of saturation."""
_FARTHEST = 100
"""The longest probe from an isolated minimum, in multiples of x. Far beyond that some models
cannot even be evaluated."""


class Place(NamedTuple):
    """The best point, with all that is known of it.

    `bend` is as from `lowest_curvature`, and `inward` leads to where the last inward start ended.
    """

    point: Point
    model: Model
    cubic: Cubic
    bend: tuple[Vector, Array]
    noise: Array
    inward: Vector


def after_tie(k: Array) -> Array:
    """The next ray, once a descent from ray k has come level with the best point. That shows a
    symmetry, and shorter moves of the same kind would only show it again."""
    return first((k < INWARD, k + 1), (k < KICKS, KICKS), (k == KICKS, k + 1), otherwise=COUNT)


def flat_modes(model: Model) -> Array:
    spectrum = model.spectrum
    return spectrum.values <= 10 * spectrum.sizes[0]


def own_part(problem: Problem, place: Place) -> Array:
    """The coordinates of x in the flat subspace, or where so little curvature is left as on an
    exponential tail that has sunk to the noise."""
    model = place.model
    parts = model.parts(place.point.x)
    spent = model.spectrum.values * parts**2 <= (2 * np.log(problem.eps)) ** 2 * place.noise
    return jnp.where(spent | flat_modes(model) & ~model.spectrum.definite, parts, 0)


def kick_level(problem: Problem, origin: Origin, place: Place, k: Array) -> Array:
    """How far f may rise on the way to kick k. The Hessian gives no length there, so f does: the
    first two go opposite ways for half of f, and the others for less, down to near the noise."""
    value, blur = place.point.value, place.noise + place.model.lattice(problem)
    height = jnp.maximum(abs(value), origin.value - value)
    top = jnp.maximum(jnp.where(height > 1000 * blur, height, 1) / 2, 100 * blur)
    bottom = jnp.maximum(100 * blur, problem.eps * top)
    return jnp.where(
        (k == KICKS) | (k == KICKS + 1),
        top,
        jnp.where(k == KICKS + 2, jnp.sqrt(top) * jnp.sqrt(bottom), bottom),
    )


def ray(problem: Problem, origin: Origin, place: Place, k: Array, seed: Array) -> Ray:
    """Ray k. Each starts where its Taylor terms could first change f measurably."""
    point, model, cubic, (bend, lowest), noise, _ = place
    spectrum, dtype, tol = model.spectrum, noise.dtype, problem.tol

    def of(*cases: Any) -> Array:
        """The case for ray k. The last serves all later rays."""
        chosen = cases[-1]
        for index in reversed(range(len(cases) - 1)):
            if cases[index] is not cases[index + 1]:
                chosen = jnp.where(k <= index, cases[index], chosen)
        return chosen

    g = spectrum.vectors.project((problem.slope(point) * model.free).where(model.free))
    newton, own = -g / spectrum.sizes, own_part(problem, place)
    level = kick_level(problem, origin, place, k)
    # A variable with next to no curvature has a huge unit, but must not take over a kick.
    share = (origin.sizes(point.x) / model.unit).map(
        lambda size: jnp.minimum(size, jnp.sqrt(level))
    )
    pair = draws.fold(seed, jnp.maximum(k, KICKS + 1))
    draw = spectrum.vectors.project(draws.like(pair, point.x) * share)
    random = jnp.where(flat_modes(model), jnp.where(k == KICKS, -draw, draw), 0)
    inward = -own
    weights = of(
        newton,
        newton,
        newton,
        newton,
        jnp.where(spectrum.flat, newton, 0),
        own,
        *[inward] * (KICKS - INWARD),
        random,
    )
    direction = select(k == CUBIC, cubic.direction, select(k == BEND, bend, model.along(weights)))
    if problem.region.bounded:
        direction = select(k >= KICKS, problem.region.reflected(point.x, direction), direction)
    direction = select(k == SHRUNK, origin.x, select(k == FARTHER, place.inward, direction))

    size, length = point.x.where(direction).largest(), direction.largest()
    unit = jnp.where(size > 0, size, 1) / length
    beyond = jnp.maximum(
        jnp.where(cubic.weak, cubic.barrier / 12, 2 * cubic.barrier),
        jnp.cbrt(jnp.where(cubic.weak, 1, 600) * noise / cubic.term),
    )
    sloped = jnp.maximum(noise / abs(jnp.sum(g * weights)) / 4, problem.eps)
    least, shares = problem.eps**2 * unit, (1.0, *_INWARD, 5 / 4)
    nearest = of(
        _SMALLEST, jnp.maximum(beyond, least), jnp.maximum(jnp.sqrt(noise / abs(lowest)), least),
        jnp.minimum(sloped, 1 / 4), sloped, *shares, unit / 4,
    )  # fmt: skip
    pace = (direction / model.unit).norm()
    reach = _FARTHEST * model.size / pace
    # Along a symmetry f rises only where the direction's own rounding error shows. A sampled metric
    # is too rough to say where that is.
    straight = jnp.sqrt(level / spectrum.scale) / problem.eps**0.75 / pace
    straight = straight if problem.curvature.complete else jnp.inf
    far = jnp.where(cubic.weak | (beyond < reach) | (reach == 0), jnp.inf, 0)
    inf, far = jnp.inf, jnp.where(cubic.term > 0, far, 0)
    last = of(0.5, far, jnp.where(spectrum.convex, 0, inf), 4.0, inf, *shares, straight)
    height = jnp.where(cubic.weak, cubic.curvature * cubic.barrier**2 / 6, 0)
    zero = 0.0
    rise = of(0.0, height, zero, zero, zero, inf, *[inf] * (KICKS - INWARD), level)
    toll = jnp.zeros((), dtype)
    if problem.absolute:  # a fall counts if it is steep, or refutes a higher order
        user = lowest / bend.safe_norm() / bend.safe_norm()
        refutes = of(True, cubic.weak & (cubic.strength > tol[2]), user < -tol[1], False)
        toll = jnp.where(refutes, 0, tol[0] * direction.safe_norm())
    base = select(k == SHRUNK, point.x.zeros(), point.x)
    last = jnp.where((length > 0) & jnp.isfinite(nearest), last, 0)
    return Ray(base, direction, nearest.astype(dtype), last.astype(dtype), rise, k >= KICKS, toll)
