"""The metric: a unit for each variable, so that no step or test depends on the user's own."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method.descent.hessian import Formed
from ahom_jax.method.problem import MANY, Problem, Start
from ahom_jax.method.rules import Rule


def own_stiffness(
    problem: Problem, formed: Formed, earlier: Vector, *, seed: Array
) -> tuple[Vector, Work]:
    """sqrt|H_ii|, or 1 where the user's units are to be kept."""
    if not problem.options.unit_free:
        return earlier.map(jnp.ones_like), Work()
    return problem.curvature.stiffness(formed.hessian, earlier, seed)


def running_stiffness(problem: Problem, own: Vector, earlier: Vector, *, afresh: Array) -> Vector:
    """Each variable's `own` stiffness, or the `earlier` one if that was more.

    As in MINPACK, the running maximum keeps a variable that reaches a plateau from running off
    along it. It is at most 1 / eps times the present one, or the variable could not move at all.
    """
    if not problem.options.unit_free:
        return earlier

    def larger(now: Array, before: Array) -> Array:
        return jnp.clip(before, now, jnp.where(now > 0, now / problem.eps, jnp.inf))

    is_kept = problem.under(Rule.RUNNING_MAXIMUM, ~afresh)
    return own.map(larger, select(is_kept, earlier, earlier.zeros()))


def units(problem: Problem, start: Start, point: Point, stiffness: Vector, radius: Array) -> Vector:
    """One over the stiffness, with a stand-in where that is zero, and a limit where it is small."""
    if not problem.options.unit_free:
        return stiffness.map(jnp.ones_like)
    radius = problem.under(Rule.SIZE_LIMIT, radius, otherwise=0)
    root_of_f = jnp.sqrt(jnp.where(point.value == 0, 1, abs(point.value)))
    root_of_rounding = jnp.sqrt(problem.eps * abs(point.value))
    if problem.curvature.tuning.shares_steps:
        # Many variables share a step. Units that followed their sizes would slow L-BFGS threefold.
        radius /= max(1.0, point.x.size / MANY) ** 0.5

    def unit(curved: Array, size: Array, grad: Array) -> Array:
        # Without curvature, take the one that would stop the slope within the variable's size.
        # Without a slope either, the one that would change f by about itself.
        sloped = jnp.sqrt(abs(grad)) / jnp.sqrt(size)
        sloped = jnp.maximum(sloped, problem.eps**0.5 * root_of_f / size)
        stand_in = jnp.where(grad == 0, root_of_f / size, sloped)
        # A curvature that f could not show over the variable's size is no guide.
        measurable = jnp.maximum(curved, root_of_rounding / jnp.maximum(size, 1))
        inverse = jnp.where(curved > 0, measurable, stand_in)
        # A long radius, which other variables earned, must not carry this one far beyond its size.
        inverse = jnp.maximum(inverse, radius / size)
        return jnp.where(jnp.isfinite(inverse) & jnp.isfinite(1 / inverse), 1 / inverse, 1)

    return stiffness.map(unit, start.sizes(point.x), point.grad)
