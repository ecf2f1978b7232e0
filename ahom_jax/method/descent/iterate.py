"""The iterate: what one step leaves for the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method.problem import Problem


class Iterate(NamedTuple):
    """A point, and how descent has adapted on its way there.

    Attributes:
        point: Where the last step ended.
        stiffness: The running maximum of sqrt|H_ii|.
        held: The variables that an edge of f stopped.
        radius, sigma: The next step's limit and weight. Either is 0 if it is to be derived afresh.
        idle: Steps without progress since the last one with.
        error: The error in f that steps have shown since it last fell.
        learnt: What the secant memory keeps from one model to the next, if anything.
        shift: That of the last preconditioner, if there are any.
        check_at: The count of steps at which to check whether x is running off.
        has_drifted: Whether a run has followed the rounding of the data. None unless f was widened.
    """

    point: Point
    stiffness: Vector
    held: Vector
    radius: Array
    sigma: Array
    idle: Array
    error: Array
    learnt: Any
    shift: Any
    check_at: Array
    has_drifted: Any

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "Iterate":
        zero = jnp.zeros_like(point.value)
        return cls(
            point=point,
            stiffness=point.x.zeros(),
            held=point.x.map(lambda block: jnp.zeros(block.shape, bool)),
            radius=zero,
            sigma=zero,
            idle=jnp.int32(0),
            error=zero,
            learnt=problem.secant.lasting,
            shift=zero if problem.curvature.tuning.preconditions else None,
            check_at=jnp.int32(0),
            has_drifted=jnp.bool_(False) if problem.is_widened else None,
        )

    def is_fresh(self, problem: Problem) -> Array:
        """Whether the metric, the radius and sigma start afresh: at first, and after a stall."""
        return (self.radius == 0) | (not problem.options.unit_free)

    def is_stalled(self, problem: Problem) -> Array:
        return self.idle >= problem.curvature.tuning.patience
