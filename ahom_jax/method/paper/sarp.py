"""SARp, the paper's Algorithm 2: a step, and the rule for its weight sigma.

The step minimises the Taylor model of degree p plus sigma |s|^(p+1) / (p+1). Where the regulariser
decides it, its length goes as sigma^(-1/p). So the rule for sigma is also one for a trust radius,
which the quasi-Newton steps after a SARp step can share.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cubic import minimise_cubic
from ahom_jax.curvature.interface import Factor, Work
from ahom_jax.method.descent.model import Model
from ahom_jax.method.descent.subproblem import within_radius
from ahom_jax.method.paper.quartic import minimise_quartic
from ahom_jax.method.problem import Problem

_DEEPEST_CUT, _MILDEST_CUT = 0.1, 0.5
"""The usual safeguards on what a parabola leaves of a rejected step."""
_RANGE_POWER = 0.9
"""Sigma stays within this power of the dtype's range, so that its products stay finite."""


class Step(NamedTuple):
    """A SARp step.

    Attributes:
        move, length: The step, and its length in the metric.
        curved: The terms of the Taylor model beyond the linear one.
        sigma, shift: The weight, and what the regulariser adds to each eigenvalue.
        factor: Of the Hessian with that shift.
    """

    move: Vector
    length: Array
    curved: Array
    sigma: Array
    shift: Array
    factor: Factor


def step(
    problem: Problem, point: Point, model: Model, *, sigma: Array, radius: Array, wanted: Any = True
) -> tuple[Step, Work]:
    """Step 1, for `sigma` or, if that is 0, for a weight that keeps the step within `radius`."""
    if problem.fits_sigma_to_radius:
        found, work = (
            _fitted_step(problem, model, sigma=sigma, radius=radius, wanted=wanted),
            Work(),
        )
    else:
        found, work = _exact_step(problem, point, model, sigma=sigma, radius=radius)
    if problem.region.bounded:
        move = _within_bounds(problem, point, model, found.move)
        found = found._replace(move=move, length=model.length(move))
    return found, work


def _fitted_step(
    problem: Problem, model: Model, *, sigma: Array, radius: Array, wanted: Any
) -> Step:
    """For the least weight, from `sigma` up, whose step stays within the radius."""
    least_sigma = jnp.maximum(sigma, problem.options.sigma_min)
    radius = jnp.where(sigma > 0, jnp.inf, radius)
    s, curved, shift, factor = within_radius(
        model, radius=radius, least_sigma=least_sigma, wanted=wanted
    )
    length = s.norm()
    sigma = jnp.maximum(least_sigma, jnp.where(length > 0, shift / length, 0))
    return Step(s * model.free, length, curved=curved, sigma=sigma, shift=shift, factor=factor)


def _exact_step(
    problem: Problem, point: Point, model: Model, *, sigma: Array, radius: Array
) -> tuple[Step, Work]:
    """The global minimiser of the cubic model, from its eigenpairs, or one of the quartic."""
    values, p = model.spectrum.real_values, problem.options.order
    # With this shift, no step can be longer than the radius.
    shift = jnp.linalg.norm(model.slopes) / radius + jnp.maximum(0, -values[0])
    sigma = _in_range(problem, jnp.where(sigma > 0, sigma, shift / radius ** (p - 1)))
    if p == 2:
        s, work = minimise_cubic(values, model.slopes, sigma), Work()
        move, length, curved = model.along(s), jnp.linalg.norm(s), jnp.sum(values * s * s) / 2
    else:
        scaled, fall, work = minimise_quartic(problem, point, model, sigma)
        move, length = scaled * model.free, scaled.norm()
        curved = -fall - point.grad.dot(move)
    shift = sigma * length ** (p - 1)
    factor = model.hessian.factor(shift)
    return Step(move, length, curved=curved, sigma=sigma, shift=shift, factor=factor), work


def _within_bounds(problem: Problem, point: Point, model: Model, move: Vector) -> Vector:
    """A variable that is about to reach a bound moves along its own axis. It aims at twice the
    distance, so that it still arrives if the step is cut."""
    region, left_out = problem.region, model.unit - model.free
    own_move = (-problem.projected_grad(point) * model.unit * model.unit).where(left_out)
    return region.inward(point.x, move) + region.limited(point.x, own_move, times=2)


def radius_factor(problem: Problem, *, rho: Array, achieved: Array, accepted: Array) -> Array:
    """Step 3, as the radius after a trial over its length: sigma is times gamma1, 1 or gamma3.

    `rho` is the fall over the Taylor model's, and `achieved` the fall over the tangent's. With
    `fit_sigma`, a rejection leaves what a parabola through the trial suggests, if that is less.
    """
    options = problem.options
    longer, shorter = (gamma ** (-1 / options.order) for gamma in (options.gamma1, options.gamma3))
    if options.fit_sigma:
        vertex = jnp.fmax(0.5 / (1 - achieved), _DEEPEST_CUT)  # NaN takes the deepest cut
        shorter = jnp.minimum(min(shorter, _MILDEST_CUT), vertex)
    return jnp.where(accepted, jnp.where(rho >= options.eta2, longer, 1), shorter).astype(rho.dtype)


def next_sigma(problem: Problem, step: Step, radius: Array) -> Array:
    """The weight that goes with the `radius` after the step. It stays if the step was zero."""
    ratio = jnp.where(step.length > 0, step.length / radius, 1)
    return _in_range(problem, step.sigma * ratio**problem.options.order)


def _in_range(problem: Problem, sigma: Array) -> Array:
    info = jnp.finfo(sigma.dtype)
    least = max(problem.options.sigma_min, float(info.tiny) ** _RANGE_POWER)
    return jnp.clip(sigma, least, float(info.max) ** _RANGE_POWER)
