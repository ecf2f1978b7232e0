"""The record of a solve: its steps, its work and its history."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.curvature.interface import Work
from ahom_jax.method.problem import Problem


class Log(NamedTuple):
    """The fields of `History` in rows, and the count of accepted moves if each gets a row."""

    rows: Array
    moves: Array | None


class Tally(NamedTuple):
    """`kappa` is the paper's running estimate, which only the published loop changes."""

    steps: Any
    counts: Any
    kappa: Any
    log: Log | None

    def plus(self, work: Work = Work(), stepped: Any = None) -> "Tally":
        steps = self.steps if stepped is None else self.steps + stepped.astype(jnp.int32)
        return self._replace(steps=steps, counts=self.counts.plus(work))

    def gradients_left(self, problem: Problem) -> Array:
        return problem.limits.max_gradients - self.counts.gradients

    def products_left(self, problem: Problem) -> Array:
        """For a search of the spectrum, where a product counts as a gradient."""
        return self.gradients_left(problem) - self.counts.products

    def has_steps_left(self, problem: Problem) -> Array:
        return self.steps < problem.limits.max_steps

    def recorded(
        self, problem: Problem, point: Point, sigma: Array, wanted: Array, moved: Any = False
    ) -> "Tally":
        """If `wanted`, write the point into its row, which is the last if they have run out."""
        if self.log is None:
            return self
        rows, moves = self.log
        if moves is not None:
            moves += (wanted & moved).astype(jnp.int32)
        escapes = self.counts.escapes.astype(rows.dtype)
        row = jnp.stack([point.value, problem.slope(point).safe_norm(), sigma, self.kappa, escapes])
        index = jnp.minimum(self.steps if moves is None else moves, len(rows) - 1)
        return self._replace(
            log=Log(rows.at[index].set(jnp.where(wanted, row, rows[index])), moves)
        )
