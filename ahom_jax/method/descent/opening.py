"""The opening step of a descent, which may guess the Hessian.

Where a Hessian costs many gradients, an easy problem then needs only the one that certifies it,
and a kick that falls straight back needs none. A step asks its `HessianSource` all that depends on
this, so a solve that can never guess compiles none of it.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Operator, Point
from ahom_jax.curvature.interface import Work
from ahom_jax.method.problem import MANY, Problem, Start
from ahom_jax.method.record import Record
from ahom_jax.method.rules import Rule

_WALL = 10
"""Where f goes as a higher power of x than this, as between overlapping atoms, it is a wall."""
_SHORTEST = 1000
"""A guessed step is at most as long as x, and at least this many times shorter."""
_TESTING_TRIALS = 2
"""One trial checks the scale of a guess along g, and one that it serves across g too."""


class HessianSource:
    """Where a step gets its Hessian. Every step but the opening one measures it."""

    def form(self, problem: Problem, point: Point, product: Operator) -> tuple[Any, Work]:
        return problem.curvature.form(product, point.x)

    def and_measured(self, condition: Array) -> Array:
        """`condition`, where the Hessian is the true one."""
        return condition

    def or_guessed(self, condition: Array) -> Array:
        """`condition`, or that the Hessian is a guess."""
        return condition

    def is_refuted(
        self, problem: Problem, here: Point, trial: Point, *, accepted: Array, record: Record
    ) -> Any:
        """Whether a trial has shown that the Hessian does not fit."""
        return False


MEASURED = HessianSource()


@dataclass(frozen=True)
class OpeningGuess(HessianSource):
    """A step that may go without a Hessian of its own.

    Attributes:
        start: As named.
        is_from_x0: Whether the guess is the multiple of the identity that would take f to 0.
        is_reused: Whether the step takes the incumbent's model instead.
        gradients: Their count before the step.
    """

    start: Start
    is_from_x0: Array
    is_reused: Array
    gradients: Array

    @property
    def guessed(self) -> Array:
        return self.is_from_x0 | self.is_reused

    def form(self, problem: Problem, point: Point, product: Operator) -> tuple[Any, Work]:
        slope = problem.projected_grad(point).safe_norm()
        size = self.start.sizes(point.x).safe_norm()
        inverse_length = jnp.clip(slope / (2 * abs(point.value)), 1 / size, _SHORTEST / size)
        return problem.curvature.form_unless(self.guessed, slope * inverse_length, product, point.x)

    def and_measured(self, condition: Array) -> Array:
        return condition & ~self.guessed

    def or_guessed(self, condition: Array) -> Array:
        return condition | self.guessed

    def is_refuted(
        self, problem: Problem, here: Point, trial: Point, *, accepted: Array, record: Record
    ) -> Any:
        """Each of the first trials must lower both f and |g|. Matrix-free, a guess serves only to
        leave a wall, which it does whether or not it fits."""
        if not problem.curvature.tuning.is_costly:
            return False
        before, after = (problem.projected_grad(point).norm() for point in (here, trial))
        is_testing = record.counts.gradients < self.gradients + _TESTING_TRIALS
        return self.is_from_x0 & is_testing & ~(accepted & (after < before))


def hessian_source(
    problem: Problem, start: Start, point: Point, record: Record, *, is_reused: Array
) -> HessianSource:
    options = problem.options
    is_adaptive = options.unit_free and options.fit_sigma and options.secant_steps is None
    if not is_adaptive or point.x.size < MANY or problem.is_update:
        return MEASURED
    if problem.curvature.tuning.preconditions:  # a guess would leave its run with no factor
        return MEASURED
    is_opening = (record.counts.gradients == 1) & (record.steps == 0)
    is_opening = problem.under(Rule.OPENING_GUESS, is_opening & record.has_steps_left(problem))
    is_from_x0 = is_opening & _is_steep(problem, start, point)
    return OpeningGuess(start, is_from_x0, is_reused, gradients=record.counts.gradients)


def _is_steep(problem: Problem, start: Start, point: Point) -> Array:
    """A start that is nearly level may be a saddle, and needs its Hessian at once."""
    grad = problem.projected_grad(point)
    is_steep = abs(grad).dot(start.sizes(point.x)) > problem.eps**0.25 * abs(point.value)
    if not problem.curvature.tuning.is_costly:
        # A subspace is cheap. But the metric of a wall would be stale for most of a long run.
        is_steep &= abs(grad).dot(abs(point.x)) > _WALL * abs(point.value)
    if problem.has_absolute_tol:
        is_steep &= grad.safe_norm() > problem.tol[0]
    return is_steep
