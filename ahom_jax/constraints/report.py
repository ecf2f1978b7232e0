"""A point and its multipliers, as the optimality conditions see them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.active_set import Held
from ahom_jax.constraints.jacobian import Matrix
from ahom_jax.constraints.merit import Constrained
from ahom_jax.core.vector import Vector


class Geometry(NamedTuple):
    """What only a stored Jacobian and Hessian show. All but `slopes` are in the metric.

    Attributes:
        slopes: Those of the multipliers, with which the merit function has the constrained
            problem's own second and third derivatives along the constraints.
        normal: Takes a move to the part of it that changes the active rows.
        tangent: The projector on the moves that keep to the active rows and bounds.
        hessian: That of the Lagrangian.
        inward: For each row and then each variable, the unit normal that leads off its limit.
    """

    slopes: Array
    normal: Array
    tangent: Array
    hessian: Array
    inward: Array


class Report(NamedTuple):
    """What Newton's method has measured at a point.

    Attributes:
        x, multipliers, value, rows, unit: The point, f and the rows there, and the metric.
        held: The active set.
        is_feasible: Whether every row is within its limits, and each active one is on its own.
        is_independent: Whether the active rows and bounds are.
        grad: That of the Lagrangian.
        downhill: The steepest way down, in the metric, that keeps to them.
        gain: The fall in f that a Newton step along them predicts.
        lone_gain: The most that one variable gains, from a slope that no multiplier explains.
        stiffness: As in a `NewtonStep`.
        geometry: `None` unless the problem is dense.
    """

    x: Vector
    multipliers: Array
    value: Array
    rows: Array
    unit: Vector
    held: Held
    is_feasible: Array
    is_independent: Array
    grad: Vector
    downhill: Vector
    gain: Array
    lone_gain: Array
    stiffness: Array | None
    geometry: Geometry | None

    @classmethod
    def blank(cls, constrained: Constrained) -> "Report":
        x, rows, no = constrained.x0.zeros(), jnp.zeros_like(constrained.lower), jnp.bool_(False)
        zero, geometry, (m, n) = jnp.zeros((), x.dtype), None, (len(rows), x.size)
        if constrained.is_dense:
            geometry = Geometry(*(jnp.zeros((k, n), x.dtype) for k in (m, n, n, n, m + n)))
        return cls(
            x=x,
            multipliers=rows,
            value=zero,
            rows=rows,
            unit=x,
            held=Held.blank(constrained),
            is_feasible=no,
            is_independent=no,
            grad=x,
            downhill=x,
            gain=zero,
            lone_gain=zero,
            stiffness=zero if constrained.sparse else None,
            geometry=geometry,
        )

    def along_the_rows(self, move: Vector) -> Vector:
        """The move, less the part of it that would change the active rows."""
        if self.geometry is None:
            return move
        return move - Vector((self.geometry.normal @ (move / self.unit).blocks[0],)) * self.unit


def geometry_of(
    system: Any, jacobian: Any, held: Held, inward: Vector, *, is_high: Array
) -> Geometry | None:
    """Let R be the right inverse of the active rows A, Q = R A and P = I - Q. Multipliers with the
    slopes R^T (s Q / 2 - H P - H Q / 2) turn the merit's Hessian H into P^T H P + s Q^T Q.
    A row `is_high` if its upper limit is the nearer.
    """
    if not isinstance(jacobian, Matrix):
        return None
    reduced, split = system.reduced, system.split
    rows, hessian = jacobian.scaled(system.factors, held.unit), reduced.hessian
    normal = split.inverse @ rows
    scaled = split.inverse.T @ ((normal + hessian @ normal) / 2 - hessian)
    across = jacobian.scaled(jnp.where(held.norms > 0, 1 / held.norms, 0), held.unit)
    off_the_bounds = jnp.diag(jnp.where(inward.blocks[0] < 0, -1, 1).astype(rows.dtype))
    return Geometry(
        slopes=system.factors[:, None] * scaled / held.unit.blocks[0][None, :],
        normal=normal,
        tangent=split.projector,
        hessian=hessian,
        inward=jnp.concatenate([jnp.where(is_high[:, None], -across, across), off_the_bounds]),
    )
