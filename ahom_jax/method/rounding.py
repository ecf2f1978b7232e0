"""The return to the user's dtypes, where the solver works in a wider one.

Descent runs unrounded, since rounding each trial would hide a narrow valley. When it is over, the
rounded point is the next candidate. From then on every point is one that can be stored, so the
value, the gradient and the certificate are of the point that the user gets.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method.problem import Problem, Start
from ahom_jax.method.run_off import has_grown_far

NEAREST, INWARD, START = 1, 2, 3
"""The ways to round, in turn. The nearest point may lie past an edge of f, or undo a small gain.
Then each variable is rounded toward x0, and failing that x0 itself will do."""


class Rounding(NamedTuple):
    """The ways that were `tried`, and what was true of the unrounded point.

    Rounding tilts a ridge of equally good points, and takes x off the floor of a narrow valley. So
    neither `is_isolated` nor the way in which x has `run_off` could be told afterwards.
    """

    tried: Array
    is_isolated: Array
    run_off: Vector

    @classmethod
    def blank(cls, problem: Problem, x: Vector) -> "Rounding | None":
        return cls(jnp.int32(0), jnp.bool_(False), x.zeros()) if problem.rounds_at_the_end else None

    def with_run_off(self, way: Vector, start: Start, x: Vector) -> "Rounding":
        """The `way` that the latest rays show, or else the unrounded one while x is out there."""
        is_still_out = (self.tried > 0) & has_grown_far(start, x.where(self.run_off))
        return self._replace(run_off=select(is_still_out & (way.largest() == 0), self.run_off, way))


def in_phase(problem: Problem, rounding: Rounding | None) -> Problem:
    """The problem before or after rounding. Before it, one gradient is kept back for that."""
    if rounding is None:
        return problem
    is_rounded, budget = rounding.tried > 0, problem.limits.max_gradients
    kept_back = jnp.maximum(budget - 1, 1)
    limits = problem.limits._replace(max_gradients=jnp.where(is_rounded, budget, kept_back))
    return replace(problem, limits=limits, is_stored=is_rounded)


def rounded(problem: Problem, start: Start, x: Vector, way: Array) -> Vector:
    assert problem.storage
    ulps = abs(x) * problem.storage.eps * (way - NEAREST).astype(x.dtype)
    inward = x + (start.x - x).map(lambda move, ulp: jnp.clip(move, -ulp, ulp), ulps)
    return select(way == START, start.x, problem.storage.round(inward))


def will_do(start: Start, point: Point, way: Array) -> Array:
    return (point.finite & (point.value <= start.value)) | (way == START)
