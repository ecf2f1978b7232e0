"""All that is measured at an interior point, and the scales that free the steps of units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.interior.barrier import Barrier
from ahom_jax.constraints.interior.filter import Filter
from ahom_jax.constraints.interior.iterate import Iterate, Phase
from ahom_jax.constraints.jacobian import Matrix, SparseMatrix, linearized
from ahom_jax.constraints.merit import Constrained
from ahom_jax.core.control import first, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.curvature.sparse.entries import entrywise
from ahom_jax.method import precision
from ahom_jax.method.rules import Rule

WEIGHT_PER_PUSH = 10
"""With a cold start's push, the barrier first weighs a tenth of the gain, as in IPOPT."""
_DAMPING = 0.01
"""A lone bound would push its entry away for ever. A slope of this share of the barrier's weight
for each size stops that."""
_KEPT = 1e-3
"""The share of its first scale that f or a row keeps where its slope vanishes."""
_OWN_CURVATURE = 1e-4
"""The share of x.H.x that counts among the terms of f, which otherwise has none at a level zero."""
_NEGLIGIBLE = 1e-16
"""The share of the gain that does, for a solution at the origin."""
RESTORING_WEIGHT = 0.1
"""In restoration the barrier weighs at most this share of the squared violation."""


class Local(NamedTuple):
    """An iterate with its derivatives. Those by a frozen variable are zero.

    Attributes:
        constrained, barrier, iterate, is_restoring: As named.
        x, sizes: The variables, and how large each is.
        value, rows, grad, jacobian: f, the rows, and their first derivatives.
        lagrangian, hessian: Its value, gradient and Hessian. Restoration takes the last, and
            `grad`, to be zero.
        gaps, stiffness: Those to the bounds, and the barrier's primal-dual curvature.
        barrier_slope, damping: For a barrier of weight 1. The first includes the second.
        residuals, violation: The rows less their slacks, and the norm of that over the scales.
        row_slopes: How much each row changes here when the variables change by their sizes.
        gain: What f's slope promises here within those sizes.
        metric: The curvature that would stop that slope there. A shift is a multiple of it.
        terms: About the size of the terms of f that depend on x. A constant is not among them.
    """

    constrained: Constrained
    barrier: Barrier
    iterate: Iterate
    is_restoring: Array
    x: Array
    sizes: Array
    value: Array
    rows: Array
    grad: Array
    jacobian: Any
    lagrangian: Point
    hessian: Any
    gaps: Array
    stiffness: Array
    barrier_slope: Array
    damping: Array
    residuals: Array
    violation: Array
    row_slopes: Array
    gain: Array
    metric: Array
    terms: Array

    @property
    def worst_row(self) -> Array:
        return jnp.max(abs(self.residuals) / self.row_slopes)

    def violation_at(self, point: Array, rows: Array) -> Array:
        return _violation(
            self.constrained,
            self.barrier,
            point,
            rows,
            jacobian=self.jacobian,
            scales=self.iterate.scales,
        )

    def reach(self, move: Array) -> Array:
        """The largest change in a variable, over its size."""
        return jnp.max(abs(self.barrier.split(move)[0]) / self.sizes)

    def closed_by(self, move: Array) -> Array:
        """The change in the residuals, to first order."""
        of_x, of_slacks = self.barrier.split(move)
        return self.jacobian @ of_x - of_slacks

    def energy(self, move: Array, shift: Array) -> Array:
        """The move's squared length in the shifted Hessian and the barrier: about its gain."""
        of_x = self.barrier.split(move)[0]
        shifted = abs(of_x @ self.hessian @ of_x) + shift * (self.metric * of_x) @ of_x
        return shifted + (self.stiffness * move) @ move


def measured(constrained: Constrained, barrier: Barrier, iterate: Iterate) -> tuple[Local, Work]:
    x, is_free = iterate.x(constrained), barrier.split(barrier.is_free)[0]
    value, rows, stored = linearized(constrained, x)
    assert isinstance(stored, Matrix | SparseMatrix) and constrained.condenser
    is_restoring = iterate.is_in(Phase.RESTORING) | ~jnp.isfinite(value)
    point, product = constrained.lagrangian(iterate.multipliers).linearize(x)
    curvature = constrained.problem.curvature
    hessian, work = curvature.form_unless(is_restoring, jnp.zeros_like(value), product, x)
    hessian = entrywise(
        lambda entry, row, column: jnp.where(jnp.isfinite(entry) & row & column, entry, 0),
        constrained.condenser.stored(hessian),
        by_row=is_free,
        by_column=is_free,
    )
    grad = point.grad.blocks[0] - iterate.multipliers @ stored.matrix
    grad = jnp.where(is_free & ~is_restoring, grad, 0)
    jacobian = entrywise(
        lambda entry, _, kept: jnp.where(kept, entry, 0), stored.matrix, by_column=is_free
    )
    sizes = jnp.minimum(constrained.sizes(x).blocks[0], barrier.split(barrier.width)[0])
    sizes = jnp.where(is_free, sizes, 1)

    slopes = stored.norms(Vector((jnp.where(is_free, sizes, 0),)))
    gain = Vector((grad * sizes,)).safe_norm()
    fresh = _derived(constrained, barrier, iterate, (value, rows), gain=gain, slopes=slopes)
    iterate = select(iterate.is_fresh, fresh, iterate)
    iterate = iterate._replace(gain=jnp.maximum(iterate.gain, gain))
    gaps = barrier.gaps(iterate.point)
    flat, slacks = barrier.split(iterate.point)
    share = constrained.problem.under(Rule.DAMPING, _DAMPING, otherwise=0.0)
    of_slacks = jnp.maximum(iterate.scales, abs(slacks))
    damping = share * jnp.sum(barrier.inward, axis=0) / jnp.concatenate([sizes, of_slacks])
    curved = _OWN_CURVATURE * jnp.minimum(abs(hessian.diagonal()) @ flat**2, iterate.gain)
    local = Local(
        constrained,
        barrier,
        iterate,
        is_restoring=is_restoring,
        x=flat,
        sizes=sizes,
        value=value,
        rows=rows,
        grad=grad,
        jacobian=jacobian,
        lagrangian=point,
        hessian=hessian,
        gaps=gaps,
        stiffness=jnp.sum(iterate.duals / gaps, axis=0),
        barrier_slope=damping - jnp.sum(barrier.inward / gaps, axis=0),
        damping=damping,
        residuals=rows - slacks,
        violation=_violation(
            constrained, barrier, iterate.point, rows, jacobian=jacobian, scales=iterate.scales
        ),
        row_slopes=jnp.maximum(slopes, _KEPT * iterate.scales),
        gain=gain,
        metric=jnp.maximum(gain, _KEPT * iterate.gain) / sizes / sizes,
        terms=abs(grad) @ abs(flat) + curved + _NEGLIGIBLE * iterate.gain,
    )
    return local, work.plus(Work(values=1, gradients=1))


def _violation(
    constrained: Constrained,
    barrier: Barrier,
    point: Array,
    rows: Array,
    *,
    jacobian: Any,
    scales: Array,
) -> Array:
    """Beyond the rounding of each row's terms, which far out would swamp it."""
    x, slacks = barrier.split(point)
    rounding = precision.ULPS * constrained.problem.eps * (abs(jacobian) @ abs(x))
    return jnp.linalg.norm(jnp.maximum(abs(rows - slacks) - rounding, 0) / scales)


def _derived(
    constrained: Constrained,
    barrier: Barrier,
    iterate: Iterate,
    values: tuple[Array, Array],
    *,
    gain: Array,
    slopes: Array,
) -> Iterate:
    """The slacks, the scales and the barrier of a fresh iterate."""
    (value, rows), x = values, barrier.split(iterate.point)[0]
    # Where f has no slope, as in restoration, the scale is that of x0.
    gain = jnp.where(
        gain > 0, jnp.maximum(gain, _KEPT * constrained.opening.gain), constrained.opening.gain
    )
    scales = jnp.where(slopes > 0, slopes, constrained.opening.scales)
    scales = jnp.where(jnp.isfinite(scales), scales, 1)
    margins = jnp.concatenate([jnp.zeros_like(x), scales])
    margins = iterate.push * jnp.minimum(margins, barrier.width)
    point = barrier.pushed_inside(jnp.concatenate([x, rows]), margins)
    violation = jnp.linalg.norm((rows - barrier.split(point)[1]) / scales)

    weight = WEIGHT_PER_PUSH * iterate.push * gain / jnp.sqrt(barrier.number)
    is_restoring = iterate.is_in(Phase.RESTORING) | ~jnp.isfinite(value)
    if_restoring = RESTORING_WEIGHT * gain * violation**2 / barrier.number
    weight = jnp.where(is_restoring, if_restoring, weight)
    return iterate._replace(
        point=point,
        duals=barrier.central_duals(point, weight),
        weight=weight,
        phase=first((is_restoring, Phase.RESTORING), otherwise=Phase.STEPPING),
        is_fresh=jnp.bool_(False),
        gain=gain,
        scales=scales,
        first_violation=violation,
        filter=Filter.empty(x.dtype),
        shift=jnp.zeros_like(gain),
    )
