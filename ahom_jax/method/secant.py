"""Quasi-Newton steps between two SARp steps: a gradient each, where a model costs many."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Spectrum, cost
from ahom_jax.method import rounding
from ahom_jax.method.sarp import Sarp
from ahom_jax.method.state import Problem

_MAX_TRIALS = 6


class _Line(NamedTuple):
    best: Point
    length: Array
    moved: Array
    done: Array
    trials: Array


class _Run(NamedTuple):
    point: Point
    memory: Any
    moving: Array
    steps: Array
    evaluations: Array


def secant_steps(
    problem: Problem, start: Point, step: Sarp, model: Spectrum, budget: int
) -> tuple[Point, Array]:
    """Go on from the SARp `step` that left `start`, while f falls. Returns a point and the cost."""

    def advance(run: _Run) -> _Run:
        direction, memory = problem.curvature.secant_direction(run.memory, run.point)
        line = _line_search(problem, run.point, -direction, model.scale)
        return _Run(line.best, memory, line.moved, run.steps + 1, run.evaluations + line.trials)

    def worthwhile(run: _Run) -> Array:
        wanted = (run.point.grad_norm > problem.tol[0] / 10) & ~rounding.unbounded(run.point)
        return run.moving & wanted & (run.steps < budget)

    memory = problem.curvature.secant_memory(model, step.shift, start)
    run = _Run(step.point, memory, step.accepted, jnp.int32(0), jnp.int32(0))
    run = jax.lax.while_loop(worthwhile, advance, run)
    return run.point, cost(values=run.evaluations, gradients=run.evaluations)


def _line_search(problem: Problem, point: Point, direction: Vector, scale: Array) -> _Line:
    """Backtrack from length 1 until f falls, or lengthen while it still falls as steeply."""
    slope = point.grad.dot(direction)

    def attempt(line: _Line) -> _Line:
        trial = problem.objective.at(point.x + direction * line.length)
        share = rounding.decrease(problem, point, trial, scale) / (-slope * line.length)
        better = (share >= 1e-4) & ~(line.moved & (trial.value >= line.best.value))
        steep = (trial.grad.dot(direction) < 0.9 * slope) & (line.length >= 1)
        factor = jnp.where(better, 4, jnp.clip(0.5 / (1 - share), 0.1, 0.5))
        return _Line(
            best=select(better, trial, line.best),
            length=line.length * factor,
            moved=line.moved | better,
            done=jnp.where(better, ~steep, line.moved),
            trials=line.trials + 1,
        )

    start = _Line(point, jnp.ones_like(slope), jnp.bool_(False), ~(slope < 0), jnp.int32(0))
    return jax.lax.while_loop(lambda line: ~line.done & (line.trials < _MAX_TRIALS), attempt, start)
