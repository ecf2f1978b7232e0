"""SARp: the step that minimises the Taylor model plus sigma |s|^(p+1) / (p+1), and sigma's rule.

Where the regulariser decides it, the step's length goes as sigma^(-1/p). So the paper's rule for
sigma is also one for a *reach*, which the secant steps after a SARp step can share.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cubic import minimise_cubic
from ahom_jax.curvature.interface import Work
from ahom_jax.method.model import Model
from ahom_jax.method.problem import Problem
from ahom_jax.method.quartic import minimise_quartic

_SHIFTS = np.r_[0, 2.0 ** np.linspace(-54, 26, 63)]
"""The values of sigma |s| that are tried at once, in place of a loop on the secular equation."""
_CUTS = 0.1, 0.5
"""The usual safeguards on what a parabola leaves of a rejected step."""


class Step(NamedTuple):
    """A SARp step.

    Attributes:
        move, length: The step, and its length in the metric.
        bend: The terms of the Taylor model beyond the linear one.
        sigma, shift: The weight, and what the regulariser adds to each eigenvalue.
    """

    move: Vector
    length: Array
    bend: Array
    sigma: Array
    shift: Array


def is_fitted(problem: Problem) -> bool:
    """Whether each sigma is fitted to the reach, which secant steps have changed since the last."""
    return problem.options.fit_sigma and problem.walks and problem.options.order == 2


def step(
    problem: Problem, point: Point, model: Model, sigma: Array, reach: Array
) -> tuple[Step, Work]:
    """The step for `sigma` or, if that is 0, for a weight that keeps it within `reach`."""
    spectrum, g, p = model.spectrum, model.slopes, problem.options.order
    values, work = jnp.where(spectrum.convex, abs(spectrum.values), spectrum.values), Work()
    if is_fitted(problem):
        least = jnp.maximum(sigma, problem.options.sigma_min)
        s, shift = _within_reach(
            values, spectrum.noise, g, least, jnp.where(sigma > 0, jnp.inf, reach)
        )
        length = jnp.linalg.norm(s)
        sigma = jnp.maximum(least, jnp.where(length > 0, shift / length, 0))
    else:
        derived = (jnp.linalg.norm(g) / reach + jnp.maximum(0, -values[0])) / reach ** (p - 1)
        sigma = _in_range(problem, jnp.where(sigma > 0, sigma, derived))
        s = minimise_cubic(values, g, sigma)
        length = jnp.linalg.norm(s)
    move, bend = model.along(s), jnp.sum(values * s * s) / 2
    if p == 3:
        scaled, fall, work = minimise_quartic(problem, point, spectrum, model.free, sigma)
        move, length = scaled * model.free, scaled.norm()
        bend = -fall - point.grad.dot(move)
    if problem.region.bounded:  # a variable that is about to reach a bound moves along its own axis
        own = (-problem.slope(point) * model.unit * model.unit).where(model.unit - model.free)
        move = problem.region.inward(point.x, move) + problem.region.limited(point.x, own, 2)
        length = (move / model.unit).norm()
    return Step(move, length, bend, sigma, sigma * length ** (p - 1)), work


def _within_reach(
    values: Array, noise: Array, g: Array, sigma: Array, reach: Array
) -> tuple[Array, Array]:
    """The cubic model's minimiser for the least weight, from `sigma` up, that stays within `reach`.

    It is -g / (values + shift), with shift = sigma |s|. In the hard case even the least shift
    leaves it short, and the lowest eigenvector makes up the length.
    """
    bound = 1.01 * jnp.maximum(-values[0], 0)
    shifts = bound + _SHIFTS.astype(g.dtype)
    lengths = jnp.linalg.norm(
        g[None, :] / jnp.maximum(values[None, :] + shifts[:, None], noise), axis=1
    )
    shift = jnp.min(jnp.where((lengths <= reach) & (shifts >= sigma * lengths), shifts, shifts[-1]))
    hard = jnp.where((bound > 0) & (shift == bound), jnp.minimum(reach, bound / sigma) / 2, 0)
    lowest = np.arange(len(g)) == 0
    return -g / jnp.maximum(values + shift, noise) - jnp.where(
        lowest, jnp.copysign(hard, g), 0
    ), shift


def stretch(problem: Problem, rho: Array, accepted: Array, achieved: Array) -> Array:
    """The reach after a trial, over its length: sigma is times gamma1, 1 or gamma3.

    `rho` is the fall over the Taylor model's, and `achieved` the fall over the tangent's. With
    `fit_sigma`, a rejection leaves what a parabola through the trial suggests, if that is less.
    """
    options = problem.options
    longer, shorter = (gamma ** (-1 / options.order) for gamma in (options.gamma1, options.gamma3))
    if options.fit_sigma:
        shorter = jnp.minimum(shorter, jnp.clip(jnp.nan_to_num(0.5 / (1 - achieved)), *_CUTS))
    return jnp.where(accepted, jnp.where(rho >= options.eta2, longer, 1), shorter).astype(rho.dtype)


def next_sigma(problem: Problem, step: Step, reach: Array) -> Array:
    """The weight that goes with the `reach` after the step. It stays if the step was zero."""
    ratio = jnp.where(step.length > 0, step.length / reach, 1)
    return _in_range(problem, step.sigma * ratio**problem.options.order)


def _in_range(problem: Problem, sigma: Array) -> Array:
    info = jnp.finfo(sigma.dtype)
    least = max(problem.options.sigma_min, float(info.tiny) ** 0.9)
    return jnp.clip(sigma, least, float(info.max) ** 0.9)
