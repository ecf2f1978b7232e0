"""When descent has nothing left to gain. The examination and the certificate have the last word."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.method import precision
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.method.descent.model import Model
from ahom_jax.method.problem import Problem
from ahom_jax.method.rules import Rule

_SETTLED_POWER = 1.25
"""The power of eps at which the gain ends descent. A run aims lower, so it usually gets there."""
_WORTHWHILE = 10
"""A gain is worth another step if it is within this factor of the gradient's tolerance."""


def may_be_stationary(problem: Problem, iterate: Iterate, model: Model) -> Array:
    """A loose test, which says whether the lowest eigenvalue is worth searching for."""
    rounding = precision.rounding(problem, iterate.point.value, precision.BARELY)
    error = iterate.error + rounding + model.x_rounding(problem)
    error += precision.storage_error(problem, iterate.point, model.spectrum)
    is_near = (model.net_gain <= precision.SPREAD * error) & problem.default_tol
    if problem.has_absolute_tol:
        is_near |= problem.meets_gradient_tol(iterate.point)
    return is_near


def is_settled(problem: Problem, iterate: Iterate, model: Model) -> Array:
    """Whether a Newton step would gain too little to try."""
    is_exhausted = _is_exhausted(problem, iterate, model)
    settled = is_exhausted & problem.default_tol
    if not problem.has_absolute_tol:
        return settled
    goes_on = _is_worth_going_on(problem, iterate, model) & ~is_exhausted
    settled |= problem.meets_gradient_tol(iterate.point) & ~goes_on
    if not problem.options.probe:  # no examination will follow negative curvature, so SARp must
        spectrum = model.spectrum
        tolerated = -problem.tol[1] * model.unit.largest() ** 2
        settled &= spectrum.convex | (spectrum.values[0] >= tolerated)
    return settled


def _is_exhausted(problem: Problem, iterate: Iterate, model: Model) -> Array:
    """The gain is negligible, or it is within the error in f and a step has failed to get it."""
    value = iterate.point.value
    negligible = precision.negligible_gain(problem, value, size=model.size, power=_SETTLED_POWER)
    negligible += precision.storage_error(problem, iterate.point, model.spectrum)
    error = jnp.maximum(precision.rounding(problem, value), iterate.error)
    has_failed = (iterate.idle > 0) & (model.net_gain <= error + model.x_rounding(problem))
    return (model.net_gain <= negligible) | has_failed


def _is_worth_going_on(problem: Problem, iterate: Iterate, model: Model) -> Array:
    """In a flat valley the gradient can meet its tolerance while f is still far from the bottom."""
    tol, size = problem.tol[0], abs(iterate.point.value)
    # A small f should have its leading digits too, unless it is on its way to zero.
    lacks_digits = (model.gain > tol * size) & (model.gain < size / 4)
    lacks_digits &= problem.curvature.tuning.is_always_whole  # or the gain is only a lower bound
    is_worthwhile = (model.gain > tol / _WORTHWHILE) | lacks_digits
    return problem.under(
        Rule.PAST_TOLERANCE, is_worthwhile & ~(iterate.idle > 0) & problem.options.probe
    )
