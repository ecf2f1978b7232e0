"""The PROBE phase: the direction in which the cubic term best overcomes the curvature."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import first
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method.examine.atn import atn
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State, Why

_ITERATIONS = 3, 8
"""Of ATN: where the Hessian is definite, and where it is flat and T has the last word."""
_REACH = 100
"""The longest probe, in multiples of x. Far beyond that some models cannot even be evaluated."""


def probe(problem: Problem, state: State) -> State:
    """Ends SETTLED at an isolated minimum, which needs no ladder, and otherwise UNSETTLED.

    Along a direction with slope gamma, curvature lambda and cubic term -c, f rises over a barrier
    of 2 lambda^3 / (3 c^2). ATN runs in coordinates where H is the identity, so it finds the
    lowest barrier, and prefers a flat direction to any other. The ratio c |gamma| / lambda^2 tends
    to 0 at a nondegenerate minimum and is 1/2 or more on the way into a degenerate point. The
    cubic term overtakes the curvature at 3 lambda / c, and if a quartic term lets f fall anywhere
    beyond, it does so at twice that length, so one value decides.
    """
    point, model, region = state.point, state.model, problem.region
    spectrum, unit = model.spectrum, model.free
    third = problem.objective.third(point.x)
    stiff = jnp.maximum(spectrum.values, spectrum.noise)
    weights = jnp.sqrt(stiff[0] / stiff)
    # T is taken along directions of this size in the user's units, to keep it within range.
    size = unit.largest()
    axes = unit.over(size)

    def downhill(u: Array) -> Vector:
        return region.inward(point.x, spectrum.vectors.combine(-weights * u) * axes)

    def contract(u: Array) -> tuple[Array, Array]:
        d = downhill(u)
        if region.bounded:
            u = spectrum.vectors.project((-d / axes).where(axes)) / weights
        return u, weights * spectrum.vectors.project((third(d, d) * axes).where(axes))

    # On the way into a degenerate point, the Newton step points straight at it.
    g = spectrum.vectors.project((point.grad * unit).where(unit)) * weights
    start = draws.normal(problem.seed(state.memory.steps, 1), g.shape, g.dtype) / len(g) ** 0.5
    start += jnp.nan_to_num(2 * g / jnp.max(jnp.abs(g)))
    if region.bounded:
        d = region.reflected(point.x, spectrum.vectors.combine(-weights * start))
        start = spectrum.vectors.project(-d) / weights
    iterations = jnp.where(spectrum.definite, *_ITERATIONS)
    u, cubic, products = atn(contract, start, jnp.inf, iterations, signed=region.bounded)

    direction = downhill(u)
    length = direction.largest()
    length = jnp.where(length > 0, length, 1)
    direction = direction.over(length)
    cubic = cubic / length / length / length
    curvature = jnp.sum(stiff * (weights * u) ** 2) / (length * size) / (length * size)
    barrier = 3 * curvature / cubic
    unsettled = 24 * jnp.sqrt(2 * model.gain / curvature) > barrier
    flat = curvature <= 2 * spectrum.noise * (direction / model.unit).norm() ** 2
    weak = unsettled | flat | (curvature <= problem.tol[1] * direction.dot(direction))

    noise = state.findings.noise
    distance = jnp.maximum(2 * barrier, jnp.cbrt(600 * noise / cubic))
    reach = _REACH * (point.x / model.unit).norm() / (direction / model.unit).norm()
    distance = jnp.where((distance < reach) | ((reach == 0) & (cubic > 0)), distance, 0)
    beyond = problem.objective.value(problem.admit(point.x + direction * distance))
    fell = (distance > 0) & (beyond < point.value - noise)

    stationary = (model.grad_norm <= problem.tol[0]) | ((model.excess <= noise) & problem.floor)
    isolated = stationary & spectrum.definite & ~weak & ~fell & problem.objective.exact
    state = state.found(
        direction=direction, cubic=cubic, curvature=curvature, weak=weak, unsettled=unsettled
    )
    why = first((isolated, Why.SETTLED), otherwise=Why.UNSETTLED)
    return state.remember(Work(values=1, products=products)).because(why)
