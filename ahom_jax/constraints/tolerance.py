"""How nearly a point must meet its rows, and which moves are too short to count."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.jacobian import Jacobian, Matrix, SparseMatrix
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.opening import Opening
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.sparse.entries import entrywise
from ahom_jax.method import precision
from ahom_jax.method.rules import Rule

_NEGLIGIBLE = 1e-16
"""The share of its size at which a variable counts as zero. Without a floor, no point would be
near enough to a solution at the origin."""
_AMONG_THE_OTHERS = 1e-2
"""A size from the rows is at least this share of the largest such, or of 1."""
_OUT_OF_SIGHT = 1e6
"""A row that takes a longer move to meet is flat here, or its limit stands for infinity. A size
that is too small costs only a step for each factor of ten."""
_STIFFEST = 1e4
"""The longest that the sizes count as, over the length that is worth the first gain."""
_KEPT = 1e-4
"""The share of its size that a variable near zero keeps, for descent's sake. All of it would make
rows that disagree look met after a far start."""


def opening(
    constrained: Constrained, point: Point, linear: tuple[Array, Array, Jacobian]
) -> Opening:
    """The scales at x0, where `point` has f and its gradient."""
    (value, rows, jacobian), x, problem = linear, point.x, constrained.problem
    sizes = Opening.unmeasured(constrained.x0, rows).sizes
    if isinstance(jacobian, Matrix | SparseMatrix):
        by_the_rows = _sizes_by_the_rows(constrained, x, rows, jacobian.matrix)
        x0 = constrained.x0
        says_nothing = x0.map(lambda x: x == 0) | problem.region.touching(x0)
        is_used = says_nothing.map(
            lambda unknown: unknown & problem.under(Rule.SIZES_BY_ROWS, by_the_rows > 0)
        )
        sizes = is_used.map(jnp.where, abs(x).map(lambda x: jnp.maximum(x, by_the_rows)), sizes)
    scales = jacobian.norms(sizes) + abs(constrained.violations(rows))
    slope = abs(problem.projected_grad(point)).dot(sizes)
    # At a stationary start the slope is rounding error, and f itself is the only scale.
    gain = jnp.maximum(slope, problem.eps**0.25 * abs(value))
    return Opening(
        sizes,
        scales=jnp.where(scales > 0, scales, jnp.inf),
        gain=jnp.where(jnp.isfinite(gain) & (gain > 0), gain, 1),
        value=value,
    )


def _sizes_by_the_rows(constrained: Constrained, x: Vector, rows: Array, jacobian: Any) -> Array:
    """A start at zero or on a bound says nothing of a variable's size. Its rows do: the geometric
    mean of the moves that would change each by its own terms, or 0 if there is none."""
    distances = abs(jnp.stack([constrained.lower, constrained.upper]) - rows[None, :])
    nearest = jnp.min(jnp.where(distances > 0, distances, jnp.inf), axis=0)
    terms = jnp.where(jnp.isfinite(nearest), nearest, 0)
    terms += abs(jacobian) @ abs(x.blocks[0])

    def summed(of_a_move: Any) -> Array:
        def known(entry: Array, terms: Array, _: None) -> Array:
            move = terms / abs(entry)
            return jnp.where((move > 0) & (move < _OUT_OF_SIGHT), of_a_move(move), 0)

        return jnp.ones_like(rows) @ entrywise(known, jacobian, by_row=terms)

    count = summed(jnp.ones_like)
    mean = summed(jnp.log) / count
    sizes = jnp.where(count > 0, jnp.exp(mean), 0)
    # One tiny limit gives a size that slows the steps. Too large a one only loosens the tolerances,
    # which float32 has no digits to spare for.
    share = 0 if constrained.problem.is_single else _AMONG_THE_OTHERS
    return jnp.where(count > 0, jnp.maximum(sizes, share * jnp.minimum(jnp.max(sizes), 1)), 0)


def extent(x: Vector, value: Array, *, unit: Vector) -> Array:
    """The length against which a step is slight: that of x, or the one that would change f."""
    return (x / unit).norm() + jnp.sqrt(abs(value))


def negligible_length(constrained: Constrained, *, unit: Vector) -> Array:
    """Beside a pole in the curvature, the metric overstates the length of a size."""
    most = _STIFFEST * jnp.sqrt(constrained.opening.gain)
    return _NEGLIGIBLE * jnp.minimum((constrained.opening.modest.sizes / unit).norm(), most)


def is_the_origin(constrained: Constrained, x: Vector) -> Array:
    """Steps toward a solution there would go on until f underflows, where no test can be read."""
    return (x / constrained.opening.modest.sizes).largest() < _NEGLIGIBLE**2


def allowances(
    constrained: Constrained, x: Vector, linear: tuple[Array, Array, Jacobian], *, unit: Vector
) -> tuple[Array, Array]:
    """The violations that the solver's rounding explains, and those that the user's does too.

    `linear` holds f, the rows and their Jacobian at x. A start that is far off, or is zero and so
    counts as 1, can overstate the variables' sizes by any factor, so x's own extent caps them. And
    a slope that has grown since the start excuses only the terms that it has made, or x y >= 1
    would pass at (0, 1e20).
    """
    value, rows, jacobian = linear
    norms, terms = jacobian.norms(unit), jacobian.norms(abs(x)) + abs(rows)
    by_sizes = jnp.minimum(jacobian.norms(constrained.sizes(x)), constrained.opening.scales)
    scales = jnp.minimum(by_sizes, norms * extent(x, value, unit=unit))
    share = constrained.problem.eps**precision.BARELY
    rounding = share * jnp.maximum(scales + abs(rows), terms)
    rounding += _NEGLIGIBLE * jnp.minimum(by_sizes, 1)
    if constrained.feasible_share <= share:
        return rounding, rounding
    terms = jnp.maximum(terms, _pooled(terms, constrained.violations(rows), norms=norms))
    return rounding, rounding + constrained.feasible_share * terms


def left_by_descent(
    constrained: Constrained, x: Vector, linear: tuple[Array, Array, Jacobian]
) -> Array:
    """Without Newton's steps a row may hold to only half its digits."""
    _, rows, jacobian = linear
    kept = _KEPT * jnp.minimum(
        jacobian.norms(constrained.sizes(x)), constrained.opening.modest.scales
    )
    return constrained.problem.eps**0.5 * (jacobian.norms(abs(x)) + kept + abs(rows))


def _pooled(terms: Array, violations: Array, *, norms: Array) -> Array:
    """Dependent rows that disagree share the violation, so a small one inherits the rounding of
    large ones. The violations themselves are the weights with which those rows cancel."""
    factors = jnp.where(norms > 0, 1 / norms, 0)
    weights = abs(violations) * factors
    total = jnp.sum(weights)
    return norms * jnp.where(total > 0, weights @ (terms * factors) / total, 0)
