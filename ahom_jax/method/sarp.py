"""SARp: one step of adaptive regularisation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.curvature.interface import Spectrum, cost
from ahom_jax.method import rounding
from ahom_jax.method.state import Problem
from ahom_jax.method.subproblem import regularised_step

_MAX_TRIALS = 40


class Sarp(NamedTuple):
    """The outcome of a step.

    Attributes:
        point: The new point if `accepted`, else the old one.
        sigma: The weight for the next step.
        shift: What the regulariser added to the Hessian's eigenvalues in this one.
        accepted: Whether the step lowered f enough.
        stuck: Whether the model has no step left that would change x.
        trials: Steps tried.
        spent: Their cost.
    """

    point: Point
    sigma: Array
    shift: Array
    accepted: Array
    stuck: Array
    trials: Array
    spent: Array


def sarp(problem: Problem, point: Point, model: Spectrum, sigma: Array) -> Sarp:
    """Minimise T_p(s) + sigma |s|^(p+1) / (p+1), test the step by rho, and update sigma.

    rho is the actual decrease over the Taylor model's. With `fit_sigma`, rejected steps are
    retried here, on the same model.
    """
    options = problem.options
    p = options.order

    def attempt(last: Sarp) -> Sarp:
        sigma = last.sigma
        s, predicted, spent = regularised_step(problem, point, model, sigma)
        trial = problem.objective.at(point.x + s)
        rho = rounding.decrease(problem, point, trial, model.scale) / predicted
        stuck = (predicted <= 0) | ((trial.x - point.x).norm() == 0)
        accepted = (rho >= options.eta1) & ~stuck
        length = s.norm()
        shrink: Array | float = options.gamma1
        raised = options.gamma3 * sigma
        if options.fit_sigma:
            shrink = jnp.where(jnp.abs(rho - 1) < 0.01, shrink**2, shrink)
            # The weight that makes the model exact at the trial, capped for wild or NaN values.
            fitted = (p + 1) * jnp.fmin(1 - rho, 100) * predicted / length**p / length
            raised = jnp.fmax(raised, fitted)
        updated = jnp.where(accepted, jnp.where(rho >= options.eta2, shrink, 1) * sigma, raised)
        return Sarp(
            point=select(accepted, trial, point),
            sigma=jnp.where(stuck, sigma, _in_range(updated, options.sigma_min)),
            shift=sigma * length ** (p - 1),
            accepted=accepted,
            stuck=stuck,
            trials=last.trials + 1,
            spent=last.spent + spent + cost(values=1, gradients=1),
        )

    no = jnp.bool_(False)
    start = Sarp(point, starting_sigma(p, point, model, sigma), sigma, no, no, jnp.int32(0), cost())
    if not options.fit_sigma:
        return attempt(start)
    step = jax.lax.while_loop(
        lambda step: ~step.accepted & ~step.stuck & (step.trials < _MAX_TRIALS), attempt, start
    )
    return step._replace(stuck=~step.accepted)


def cautious_length(point: Point) -> Array:
    """The longest move to make without a Hessian. Bolder ones settle in worse local minima."""
    return 0.2 * jnp.maximum(1, point.x.norm())


def starting_sigma(p: int, point: Point, model: Spectrum | None, sigma: Array) -> Array:
    """`sigma`, or in place of 0 a weight that keeps the step within max(1, |x|)."""
    radius = jnp.maximum(1, point.x.norm())
    bend: Array | float = 0.0
    if model is not None:
        radius = jnp.where(model.finite, radius, cautious_length(point))
        bend = jnp.maximum(0, -model.values[0])
    shift = point.grad_norm / radius + bend
    return jnp.where(sigma > 0, sigma, _in_range(shift / radius ** (p - 1), 0))


def _in_range(sigma: Array, sigma_min: float) -> Array:
    info = jnp.finfo(sigma.dtype)
    return jnp.clip(sigma, max(sigma_min, float(info.tiny) ** 0.9), float(info.max) ** 0.9)
