"""How nearly a point must meet its rows, and which moves are too short to count."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.jacobian import Jacobian
from ahom_jax.constraints.merit import Constrained
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision

_NEGLIGIBLE = 1e-16
"""The share of its size at which a variable counts as zero. Without a floor, no point would be
near enough to a solution at the origin."""
_KEPT = 1e-4
"""The share of its size that a variable near zero keeps, for descent's sake. All of it would make
rows that disagree look met after a far start."""


def extent(x: Vector, value: Array, *, unit: Vector) -> Array:
    """The length against which a step is slight: that of x, or the one that would change f."""
    return (x / unit).norm() + jnp.sqrt(abs(value))


def negligible_length(constrained: Constrained, x: Vector, *, unit: Vector) -> Array:
    return _NEGLIGIBLE * (constrained.sizes(x) / unit).norm()


def allowances(
    constrained: Constrained, x: Vector, linear: tuple[Array, Array, Jacobian], *, unit: Vector
) -> tuple[Array, Array]:
    """The violations that the solver's rounding explains, and those that the user's does too.

    `linear` holds f, the rows and their Jacobian at x. A start that is far off, or is zero and so
    counts as 1, can overstate the variables' sizes by any factor, so x's own extent caps them.
    """
    value, rows, jacobian = linear
    by_sizes, norms = jacobian.norms(constrained.sizes(x)), jacobian.norms(unit)
    scales = jnp.minimum(by_sizes, norms * extent(x, value, unit=unit)) + abs(rows)
    share = constrained.problem.eps**precision.BARELY
    rounding = share * scales + _NEGLIGIBLE * by_sizes
    if constrained.feasible_share <= share:
        return rounding, rounding
    terms = jacobian.norms(abs(x)) + abs(rows)
    terms = jnp.maximum(terms, _pooled(terms, constrained.violations(rows), norms=norms))
    return rounding, rounding + constrained.feasible_share * terms


def left_by_descent(
    constrained: Constrained, x: Vector, linear: tuple[Array, Array, Jacobian]
) -> Array:
    """Without Newton's steps a row may hold to only half its digits."""
    _, rows, jacobian = linear
    sizes = abs(x) + constrained.sizes(x) * _KEPT
    return constrained.problem.eps**0.5 * (jacobian.norms(sizes) + abs(rows))


def _pooled(terms: Array, violations: Array, *, norms: Array) -> Array:
    """Dependent rows that disagree share the violation, so a small one inherits the rounding of
    large ones. The violations themselves are the weights with which those rows cancel."""
    factors = jnp.where(norms > 0, 1 / norms, 0)
    weights = abs(violations) * factors
    total = jnp.sum(weights)
    return norms * jnp.where(total > 0, weights @ (terms * factors) / total, 0)
