"""Rivals: descents from candidates that are not known to be lower. Each must earn the lead."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.method import precision
from ahom_jax.method.descent.model import Model
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.escape.table import Kind, is_of
from ahom_jax.method.problem import Problem
from ahom_jax.method.rules import Rule

_FEW_STEPS = 2
"""One undoes a kick in the stiff terms, and then a model sees the rest."""
_MANY_STEPS = 20
"""The least for a shrunken start, and what a kick gets where there are no quasi-Newton steps."""


def tries(problem: Problem, ray: Array, steps_so_far: Array) -> Array:
    """The steps that a rival may take. A shrunken start gets as many as x0 has had."""
    few = _FEW_STEPS if problem.has_secant_steps else _MANY_STEPS
    return jnp.where(is_of(ray, Kind.RESTART), jnp.maximum(steps_so_far, _MANY_STEPS), few)


@dataclass(frozen=True)
class Challenge:
    """The `Contest` of a rival. `tie` is the largest difference in f that counts as none."""

    problem: Problem
    incumbent: Incumbent
    tie: Array
    is_a_kick: Array

    @property
    def reusable(self) -> tuple[Model, Array]:
        return self.incumbent.model, self.is_a_kick

    def is_level(self, point: Point) -> Array:
        return abs(self.incumbent.point.value - point.value) <= self.tie

    def tries_left(self, tries: Array, point: Point) -> Array:
        return jnp.where(self.is_level(point), 0, tries - 1)

    def is_lower(self, point: Point, error: Array) -> Array:
        """Beyond the error at both ends, and beyond what a tolerated slope would give."""
        problem, best = self.problem, self.incumbent.point
        margin = jnp.maximum(2 * self.incumbent.resolution(problem), self.tie)
        drift = problem.under(Rule.GOING_OUT, self._error_of_going_out(point), otherwise=0)
        if problem.has_absolute_tol:
            drift += problem.tol[0] * (point.x - best.x).norm()
        noise = 2 * precision.credible(problem, error, point.value)
        return best.value - point.value > margin + drift + noise

    def _error_of_going_out(self, point: Point) -> Array:
        """Farther out along a symmetry larger terms cancel, and f can be lower by their error."""
        best, model = self.incumbent.point, self.incumbent.model
        growth = jnp.maximum(model.length(point.x) - model.length(best.x), 0)
        error = precision.cancellation(self.problem, point.value, growth)
        if self.problem.is_widened:  # a kick may run along a redundant column, which has curvature
            new, old = (model.length(x.where(model.stiffness)) for x in (point.x, best.x))
            by_the_data = precision.least_slope(self.problem, point.value) * jnp.maximum(
                new - old, 0
            )
            error = jnp.where(self.is_a_kick, by_the_data, error)
        error += jnp.where(self.is_a_kick, model.error_in_curvature(point.x - best.x), 0)
        if (
            self.problem.storage
        ):  # and it must keep its gain when x is rounded, by up to half an ulp
            ulps = (model.length(x * self.problem.storage.eps) for x in (point.x, best.x))
            new, old = ((ulp / 2) ** 2 / 2 for ulp in ulps)
            error += jnp.maximum(new - old, 0)
        # A rough metric overstates that, and rounding cannot halve a sum of squares.
        return jnp.where(point.value >= 0, jnp.minimum(error, best.value / 2), error)
