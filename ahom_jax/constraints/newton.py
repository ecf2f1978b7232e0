"""Newton's method on the optimality conditions, with a primal-dual guess of the active set."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import tangent, tolerance
from ahom_jax.constraints.jacobian import Factors, Matrix, linearized
from ahom_jax.constraints.merit import Constrained
from ahom_jax.core.control import either, loop, select
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision

_MOST_STEPS = 64
"""Where no multiplier exists, as for x^2 <= 0, each step only halves the distance."""
_SHRINKING = 0.8
"""A step must be shorter than this share of the last. Toward a quartic minimum it is 2/3."""
_MOST_MISSES = 3
"""Steps that are not, as when the active set changes, before the iteration is given up."""


class Geometry(NamedTuple):
    """What only a stored Jacobian and Hessian show.

    Attributes:
        slopes: Those of the multipliers, with which the merit function has the constrained
            problem's own second and third derivatives along the constraints.
        projector: Takes a move to one that keeps to the active constraints.
        lowest: The lowest eigenvalue along them, in the user's units.
        is_definite: Whether that is positive beyond its error.
    """

    slopes: Array
    projector: Array
    lowest: Array
    is_definite: Array


class Report(NamedTuple):
    """A point and its multipliers, as the optimality conditions see them.

    Attributes:
        x, multipliers, value, rows, unit: The point, f and the rows there, and the metric.
        allowed: The violations that are only rounding.
        active: The equations, and the rows that press on a limit.
        is_feasible: Whether every row is within its limits, and each active one is on its own.
        is_independent: Whether the active rows and bounds are.
        has_idle_row: Whether a row is on a limit that does not hold it.
        downhill: The steepest way down, in the metric, that keeps to the active constraints.
        geometry: `None` on the matrix-free path.
    """

    x: Vector
    multipliers: Array
    value: Array
    rows: Array
    unit: Vector
    allowed: Array
    active: Array
    is_feasible: Array
    is_independent: Array
    has_idle_row: Array
    downhill: Vector
    geometry: Geometry | None

    @classmethod
    def blank(cls, constrained: Constrained) -> "Report":
        x, rows, no = constrained.x0.zeros(), jnp.zeros_like(constrained.lower), jnp.bool_(False)
        zero, geometry = jnp.zeros((), x.dtype), None
        if constrained.is_dense:
            slopes, projector = (jnp.zeros((k, x.size), x.dtype) for k in (len(rows), x.size))
            geometry = Geometry(slopes, projector, lowest=zero, is_definite=no)
        return cls(
            x=x,
            multipliers=rows,
            value=zero,
            rows=rows,
            unit=x,
            allowed=rows,
            active=rows > 0,
            is_feasible=no,
            is_independent=no,
            has_idle_row=no,
            downhill=x,
            geometry=geometry,
        )


class _Iterate(NamedTuple):
    """The next point, the `length` of the step to it, and the `report` with the `shortest`."""

    report: Report
    shortest: Array
    x: Vector
    multipliers: Array
    length: Array
    is_done: Array
    misses: Array
    steps: Array


def polish(
    constrained: Constrained, first: Report, *, moves: Array, budget: Array
) -> tuple[Report, Array, Array]:
    """From the x, multipliers and metric of `first`: the best feasible report, whether it solves
    the conditions, and the steps taken. Unless it `moves`, only the multipliers change."""

    def advance(last: _Iterate) -> _Iterate:
        eps, unit = constrained.problem.eps, first.unit
        error = unit * jnp.where(moves, precision.ULPS * eps * (last.x / unit).norm(), 0)
        here = constrained.problem.region.snapped(last.x, error)
        report, x, multipliers, length = _step(
            constrained, here, last.multipliers, unit=unit, moves=moves
        )
        size = tolerance.extent(report.x, report.value, unit=unit)
        is_shrinking = length < _SHRINKING * last.length
        is_exact = length <= precision.ULPS * eps * size
        has_levelled = ~is_shrinking & (length <= eps**0.5 * size)
        is_best = report.is_feasible & (length < last.shortest)
        return _Iterate(
            report=either(is_best, report, last.report),
            shortest=jnp.where(is_best, length, last.shortest),
            x=x,
            multipliers=multipliers,
            length=length,
            is_done=(is_exact & (report.is_feasible | ~moves)) | has_levelled,
            misses=last.misses + (~is_shrinking).astype(jnp.int32),
            steps=last.steps + 1,
        )

    def is_going(now: _Iterate) -> Array:
        has_budget = now.steps < jnp.minimum(budget, _MOST_STEPS)
        return ~now.is_done & (now.misses < _MOST_MISSES) & has_budget

    none, no, far = jnp.int32(0), jnp.bool_(False), jnp.full_like(first.value, jnp.inf)
    unbegun = _Iterate(
        first._replace(is_feasible=no),
        far,
        first.x,
        first.multipliers,
        far,
        no,
        misses=none,
        steps=none,
    )
    end = loop(is_going, advance, unbegun)
    size = tolerance.extent(end.report.x, end.report.value, unit=first.unit)
    is_near = end.shortest <= constrained.problem.eps**0.5 * size
    return end.report, end.report.is_feasible & is_near, end.steps


def _step(
    constrained: Constrained, x: Vector, multipliers: Array, *, unit: Vector, moves: Array
) -> tuple[Report, Vector, Array, Array]:
    """The report of a point, the next point and multipliers, and the length of that step."""
    problem, lagrangian = constrained.problem, constrained.lagrangian(multipliers)
    value, rows, jacobian = linearized(constrained, x)
    point, product = lagrangian.linearize(x)
    rounding, allowed = tolerance.allowances(constrained, x, (value, rows, jacobian), unit=unit)
    norms, negligible = jacobian.norms(unit), tolerance.negligible_length(constrained, x, unit=unit)
    # A slope in the metric is nothing if following it could not change f.
    least = precision.rounding(problem, value) + (problem.eps * (x / unit).norm()) ** 2
    least_slope = jnp.sqrt(precision.SPREAD * least) + negligible

    slopes = problem.projected_grad(point) * unit
    is_held = problem.region.touching(x).map(
        lambda touches, slope: touches & (abs(slope) <= least_slope), slopes
    )
    free = unit - unit.where(is_held)
    side = _sides(
        constrained,
        rows,
        force=multipliers * norms / least_slope,
        drift=-jacobian.push(slopes * free) / norms / least_slope,
        rounding=rounding,
        allowed=allowed,
    )
    active = (side != 0) | constrained.is_equation
    gaps = jnp.where(active, rows - jnp.where(side > 0, constrained.upper, constrained.lower), 0)
    factors = jnp.where(active & (norms > 0), 1 / norms, 0)
    linear = point, product, jacobian
    system = tangent.system(constrained, lagrangian, linear, factors=factors, unit=unit, free=free)

    move, change, _ = system.solve(point.grad, gaps)
    change = jnp.where(moves, change, system.change(point.grad))
    following = jnp.where(active, multipliers + change, 0)
    following = jnp.where(constrained.is_equation | (following * side > 0), following, 0)
    move = select(moves, move, move.zeros())
    length = (move / unit).norm() + jnp.linalg.norm((following - multipliers) * norms)

    is_on_a_limit = jnp.minimum(rows - constrained.lower, constrained.upper - rows) <= allowed
    misses = jnp.maximum(abs(gaps), abs(constrained.violations(rows)))
    report = Report(
        x=x,
        multipliers=jnp.where(active, multipliers, 0),
        value=value,
        rows=rows,
        unit=unit,
        allowed=allowed,
        active=active,
        is_feasible=jnp.all(misses <= allowed) & jnp.isfinite(value),
        is_independent=system.split.is_independent(active),
        has_idle_row=jnp.any(is_on_a_limit & ~active),
        downhill=-system.split.tangent(slopes.where(free)) * free,
        geometry=_geometry(system, jacobian, unit),
    )
    return report, x + move, following, jnp.where(length <= negligible, 0, length)


def _sides(
    constrained: Constrained,
    rows: Array,
    *,
    force: Array,
    drift: Array,
    rounding: Array,
    allowed: Array,
) -> Array:
    """1 for a row that presses on its upper limit, -1 on its lower, and else 0.

    It presses if it is past the limit by more than `rounding`, has a multiplier, or is on the limit
    and descent would take it past. `force` and `drift` measure the last two, and count from 1.
    """

    def presses(sign: int, excess: Array) -> Array:
        is_carried_past = (excess >= -allowed) & (sign * drift > 1) & ~(abs(force) > 1)
        return (excess > rounding) | (sign * force > 1) | is_carried_past

    is_high, is_low = presses(1, rows - constrained.upper), presses(-1, constrained.lower - rows)
    return jnp.where(is_high, 1, jnp.where(is_low, -1, 0)).astype(rows.dtype)


def _geometry(system: tangent.System, jacobian: Any, unit: Vector) -> Geometry | None:
    """Let R be the right inverse of the active rows A, Q = R A and P = I - Q. Multipliers with the
    slopes R^T (s Q / 2 - H P - H Q / 2) turn the merit's Hessian H into P^T H P + s Q^T Q."""
    reduced, split = system.reduced, system.split
    if not (reduced and isinstance(split, Factors) and isinstance(jacobian, Matrix)):
        return None
    units, hessian = unit.blocks[0], reduced.hessian
    normal = split.inverse @ jacobian.scaled(system.factors, unit)
    scaled = split.inverse.T @ ((normal + hessian @ normal) / 2 - hessian)
    return Geometry(
        slopes=system.factors[:, None] * scaled / units[None, :],
        projector=jnp.eye(len(units), dtype=units.dtype) - units[:, None] * normal / units[None, :],
        lowest=reduced.lowest(units),
        is_definite=reduced.values[0] > reduced.noise,
    )
