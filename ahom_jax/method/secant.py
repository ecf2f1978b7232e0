"""Quasi-Newton steps between two SARp steps: a gradient each, where a model costs many."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.curvature.interface import Spectrum, cost
from ahom_jax.method import rounding
from ahom_jax.method.sarp import Sarp, cautious_length
from ahom_jax.method.state import Problem

_SHORTEST = 1e-3
"""A direction that must be cut to this share of its length ends the run."""


class _Run(NamedTuple):
    point: Point
    best: Point | None  # the point to return, if not the last
    memory: Any
    share: Array  # of the next direction to try; halved or more by each rejection
    trials: Array


def secant_steps(
    problem: Problem, start: Point, step: Sarp, model: Spectrum
) -> tuple[Point, Array]:
    """Go on from the SARp `step` that left `start`, while f falls. Returns a point and the cost.

    Backtracking shares the one loop with the steps, so that `vmap` lanes never wait for it.
    """
    tol = problem.tol[0]
    if problem.curvature.partial:
        # A step from within tolerance is in a flat valley, where small subspaces only zigzag.
        tol = jnp.where(start.grad_norm <= tol, start.grad_norm / 100, tol)

    def attempt(run: _Run) -> _Run:
        point = run.point
        direction, memory = problem.curvature.secant_direction(run.memory, point)
        length = run.share * jnp.minimum(1, cautious_length(point) / direction.norm())
        trial = problem.objective.at(point.x - direction * length)
        linear = length * point.grad.dot(direction)
        achieved = rounding.decrease(problem, point, trial, model.scale) / linear
        accepted = (achieved >= 1e-4) & (linear > 0)
        shorter = jnp.where(linear > 0, run.share * jnp.clip(0.5 / (1 - achieved), 0.1, 0.5), 0)
        point = select(accepted, trial, point)
        best = None if run.best is None else _better(problem, run.best, point)
        return _Run(point, best, memory, jnp.where(accepted, 1, shorter), run.trials + 1)

    def worthwhile(run: _Run) -> Array:
        norm = run.point.grad_norm
        # Close to the tolerance, finishing is cheaper than another model.
        budget = problem.secant_steps * jnp.where(norm < 1000 * tol, 2, 1)
        return (norm > tol) & (run.share > _SHORTEST) & (run.trials < budget)

    memory = problem.curvature.secant_memory(model, step.shift, start)
    best = step.point if problem.curvature.partial else None
    run = _Run(step.point, best, memory, step.accepted.astype(start.x.dtype), jnp.int32(0))
    run = jax.lax.while_loop(worthwhile, attempt, run)
    end = run.point if run.best is None else run.best
    return end, cost(values=run.trials, gradients=run.trials)


def _better(problem: Problem, old: Point, new: Point) -> Point:
    """`new`, unless f cannot tell the two apart and `old` has the smaller gradient.

    The gradient's norm swings widely along a run of L-BFGS. Without a full Hessian to finish the
    work, ending on a swing would look like a stall.
    """
    lower = old.value - new.value > rounding.value_noise(problem, old)
    return select(lower | (new.grad_norm < old.grad_norm), new, old)
