"""Rivals: descents from candidates that are not known to be lower. Each must earn the lead."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.method import precision
from ahom_jax.method.descent.model import Model
from ahom_jax.method.escape import schedule
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.escape.rays import kick_rise
from ahom_jax.method.problem import Problem, Start

_FEW_STEPS = 2
"""One undoes a kick in the stiff terms, and then a model sees the rest."""
_STEP = 8
"""The tries that a step uses. One that ends below the incumbent, if not yet by enough, uses one."""
_SETTLING = 2
"""The further steps that a long jump along a valley gets, to find its floor."""
_COME_IN = 0.9
"""The share of its size below which x is nearer in than the incumbent."""
_MANY_STEPS = 20
"""The least for a shrunken start, and what a kick gets where there are no quasi-Newton steps."""


def tries(problem: Problem, ray: Array, steps_so_far: Array) -> Array:
    """What a rival may spend on steps. A shrunken start gets as many as x0 has had."""
    few = _FEW_STEPS if problem.has_secant_steps else _MANY_STEPS
    usual = jnp.where(schedule.follows_a_valley(ray), few + _SETTLING, few)
    return _STEP * jnp.where(ray == schedule.SHRUNK, jnp.maximum(steps_so_far, _MANY_STEPS), usual)


@dataclass(frozen=True)
class Challenge:
    """The `Contest` of a rival. `tie` is the largest difference in f that counts as none.

    A rival on the other side of infinity `must_come_in`. One that runs off again is lower only for
    having had more steps.
    """

    problem: Problem
    incumbent: Incumbent
    tie: Array
    must_come_in: Array
    is_a_kick: Array

    @classmethod
    def from_ray(
        cls, problem: Problem, start: Start, incumbent: Incumbent, ray: Array
    ) -> "Challenge":
        """A tie that only noise could excuse shows nothing, so it must be sharp beside the kick."""
        rise = kick_rise(problem, start, incumbent, ray)
        tie = problem.eps**precision.BARELY * rise
        must_come_in, is_a_kick = ray == schedule.OTHER_SIDE, schedule.is_kick(ray)
        return cls(problem, incumbent, tie=tie, must_come_in=must_come_in, is_a_kick=is_a_kick)

    @property
    def loan(self) -> tuple[Model, Array]:
        return self.incumbent.model, self.is_a_kick

    def is_level(self, point: Point) -> Array:
        return abs(self.incumbent.point.value - point.value) <= self.tie

    def tries_left(self, tries: Array, point: Point) -> Array:
        is_below = point.value < self.incumbent.point.value - 2 * self.incumbent.error
        is_below &= self._is_near_enough(point)
        return jnp.where(self.is_level(point), 0, tries - jnp.where(is_below, 1, _STEP))

    def is_lower(self, point: Point, error: Array) -> Array:
        """Beyond the error at both ends, and beyond what a tolerated slope would give."""
        problem, best = self.problem, self.incumbent.point
        margin = jnp.maximum(2 * self.incumbent.resolution(problem), self.tie)
        drift = self._error_of_going_out(point)
        if problem.has_absolute_tol:
            drift += problem.tol[0] * (point.x - best.x).norm()
        # A large error may be a kink's. But in a noisy f it shows that the noise has grown.
        has_grown = self.incumbent.is_noisy(problem) & (error > 2 * self.incumbent.error)
        credible = precision.credible(problem, error, point.value)
        noise = jnp.where(has_grown, precision.SPREAD * error, 2 * credible)
        is_lower = best.value - point.value > margin + drift + noise
        return is_lower & self._is_near_enough(point)

    def _is_near_enough(self, point: Point) -> Array:
        length = self.incumbent.model.length
        has_come_in = length(point.x) < _COME_IN * length(self.incumbent.point.x)
        return has_come_in | ~self.must_come_in

    def _error_of_going_out(self, point: Point) -> Array:
        """Farther out along a symmetry larger terms cancel, and f can be lower by their error."""
        best, model = self.incumbent.point, self.incumbent.model
        growth = jnp.maximum(model.length(point.x) - model.length(best.x), 0)
        error = precision.cancellation(self.problem, point.value, growth)
        if self.problem.is_widened:  # a kick may run along a redundant column
            by_the_data = precision.least_slope(self.problem, point.value) * growth
            error = jnp.where(self.is_a_kick, by_the_data, error)
        # A rough metric overstates that, and rounding cannot halve a sum of squares.
        return jnp.where(point.value >= 0, jnp.minimum(error, best.value / 2), error)
