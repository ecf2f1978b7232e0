"""What is known of the incumbent before its examination, which decides the rays that are due."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jax import Array

from ahom_jax.method import run_off
from ahom_jax.method.escape import restart
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.problem import Problem, Start
from ahom_jax.method.record import Record
from ahom_jax.method.rules import Rule


@dataclass(frozen=True)
class Situation:
    """A property that is the constant `False` leaves its rays out of the program.

    Attributes:
        problem, start, incumbent, record: As named.
        has_ended: Whether descent has ended, and not only paused.
        is_interrupted: Whether it ended only for a check on a run-off.
    """

    problem: Problem
    start: Start
    incumbent: Incumbent
    record: Record
    has_ended: Array
    is_interrupted: Array

    @cached_property
    def may_move(self) -> Array:
        return self.record.has_steps_left(self.problem)

    @cached_property
    def is_flat(self) -> Array:
        return self.incumbent.is_flat

    @cached_property
    def has_run_off(self) -> Array:
        return self.is_flat & run_off.has_grown_far(self.start, self.incumbent.point.x)

    @cached_property
    def has_a_tail(self) -> Array:
        return self.incumbent.far_out(self.problem, self.start).any()

    @cached_property
    def may_restart(self) -> Array:
        point = self.incumbent.point
        may_have_stopped_high = self.has_ended & restart.fell_little(self.start, point)
        suspects_a_plateau = restart.may_be_a_plateau(self.start, point)
        return self.may_move & (self.has_run_off | suspects_a_plateau | may_have_stopped_high)

    @cached_property
    def is_in_a_valley(self) -> Any:
        if not run_off.follows_valleys(self.problem):
            return False
        return self.may_move & ((self.is_at_rest & self.has_run_off) | self.is_interrupted)

    @cached_property
    def is_at_rest(self) -> Array:
        return self.has_ended & ~self.is_interrupted

    @cached_property
    def is_in_doubt(self) -> Array:
        return self.is_at_rest & (
            self.has_a_tail | ~_is_nondegenerate(self.problem, self.incumbent)
        )

    @cached_property
    def is_pulled_off_a_bound(self) -> Any:
        is_bounded, incumbent = self.problem.region.bounded, self.incumbent
        return is_bounded and self.is_at_rest & (
            incumbent.off_the_bounds(self.problem).largest() > 0
        )

    @cached_property
    def is_plunging(self) -> Any:
        """With a whole spectrum, a single run follows such a slope to the end."""
        if self.problem.curvature.tuning.is_always_whole:
            return False
        return self.is_at_rest & run_off.has_fallen_straight(self.start, self.incumbent.point)

    @cached_property
    def may_have_run_off(self) -> Array:
        """A point that is only being certified has not run anywhere."""
        has_travelled = self.may_move | (self.record.steps > 0)
        has_faded = self.incumbent.has_faded(self.problem, self.start)
        return self.is_at_rest & (self.is_flat | self.has_a_tail | has_faded) & has_travelled

    @cached_property
    def needs_kicks(self) -> Any:
        """Where x has sunk into noise, a rival would win by rounding error alone."""
        if not self.problem.has_kicks:
            return False
        problem, incumbent = self.problem, self.incumbent
        is_extreme = incumbent.on_a_tail(problem, self.start).any()
        is_extreme |= run_off.has_vanished(self.start, incumbent.point.x)
        has_sunk = problem.under(Rule.NO_RIVALS_IN_NOISE, is_extreme & incumbent.is_noisy(problem))
        return self.is_at_rest & self.is_flat & self.may_move & ~has_sunk & problem.allows_rivals

    @cached_property
    def may_hide_a_slope(self) -> Any:
        """float32 can hide that of a valley which flattens toward infinity."""
        return self.problem.is_single and self.needs_kicks


def needs_eigenpairs(problem: Problem, start: Start, incumbent: Incumbent) -> Array:
    """Every ray after the cubic one is built from them, and noise is traced to its modes."""
    is_suspect = incumbent.is_noisy(problem) | incumbent.on_a_tail(problem, start).any()
    return is_suspect | incumbent.has_faded(problem, start) | ~_is_nondegenerate(problem, incumbent)


def _is_nondegenerate(problem: Problem, incumbent: Incumbent) -> Array:
    """Whether the model alone shows a nondegenerate minimum, so that the cubic ray will do."""
    model = incumbent.model
    is_stationary = (model.net_gain <= incumbent.error) & problem.default_tol
    if problem.has_absolute_tol:
        is_stationary |= problem.meets_gradient_tol(incumbent.point)
    is_curved = model.spectrum.definite & ~incumbent.cubic.weak
    return is_stationary & is_curved & problem.objective.exact
