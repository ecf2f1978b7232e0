"""The record of a solve: its steps, its counts of work and its history."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.curvature.interface import Work
from ahom_jax.method.problem import Problem

NO_RAY = -1


class Rows(NamedTuple):
    """A history.

    Attributes:
        table: The fields of `History`, in rows.
        rays: For each row, the number of the ray that led to it, or `NO_RAY`.
        moves: The count of accepted moves, if each gets a row.
    """

    table: Array
    rays: Array
    moves: Array | None

    def cleared_unless(self, is_kept: Array) -> "Rows":
        table, rays = jnp.where(is_kept, self.table, jnp.nan), jnp.where(is_kept, self.rays, NO_RAY)
        return self._replace(table=table, rays=rays)


class Record(NamedTuple):
    """`kappa` is the paper's running estimate, which only the published loop changes."""

    steps: Any
    counts: Any
    kappa: Any
    history: Rows | None

    def plus(self, work: Work = Work(), *, stepped: Any = None) -> "Record":
        steps = self.steps if stepped is None else self.steps + stepped.astype(jnp.int32)
        return self._replace(steps=steps, counts=self.counts.plus(work))

    def gradients_left(self, problem: Problem) -> Array:
        return problem.limits.max_gradients - self.counts.gradients

    def products_left(self, problem: Problem) -> Array:
        """For a search of the spectrum, where a product counts as a gradient."""
        return self.gradients_left(problem) - self.counts.products

    def has_steps_left(self, problem: Problem) -> Array:
        return self.steps < problem.limits.max_steps

    def with_row(
        self, problem: Problem, point: Point, *, sigma: Array, wanted: Array, moved: Any
    ) -> "Record":
        """If `wanted`, write the point into its row, which is the last if they have run out."""
        if self.history is None:
            return self
        table, rays, moves = self.history
        if moves is not None:
            moves += (wanted & moved).astype(jnp.int32)
        grad_norm = problem.projected_grad(point).safe_norm()
        escapes = self.counts.escapes.astype(table.dtype)
        row = jnp.stack([problem.shown_value(point), grad_norm, sigma, self.kappa, escapes])
        index = jnp.minimum(self.steps if moves is None else moves, len(table) - 1)
        table = table.at[index].set(jnp.where(wanted, row, table[index]))
        return self._replace(history=Rows(table, rays, moves))

    def with_ray(self, number: Array, *, before: "Record", wanted: Array) -> "Record":
        """If `wanted`, credit a ray with the first row that was written since `before`."""
        if self.history is None or before.history is None:
            return self
        last = before.steps if before.history.moves is None else before.history.moves
        rays = self.history.rays
        is_credited = wanted & (jnp.arange(len(rays), dtype=jnp.int32) == last + 1)
        return self._replace(
            history=self.history._replace(rays=jnp.where(is_credited, number, rays))
        )
