"""The certificate of a constrained point, from those of its exact merit function and its cone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import tolerance
from ahom_jax.constraints.merit import Constrained, Terms
from ahom_jax.constraints.report import Report
from ahom_jax.core.control import first, select
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision
from ahom_jax.method.verdict.certificate import is_success, unexamined
from ahom_jax.method.verdict.status import Verdict
from ahom_jax.result import Certificate


class Answer(NamedTuple):
    """A point that could be returned.

    Attributes:
        x, multipliers, unit, allowed, active, is_independent: As in a `Report`.
        is_feasible: If so, `value` is f. If not, it is the weighted violation.
        certificate, success: Of the constrained problem.
        is_isolated: Whether it is a strict minimiser on its active set, which that set holds.
        hidden: As in `Clues`.
    """

    x: Vector
    multipliers: Array
    unit: Vector
    allowed: Array
    active: Array
    is_independent: Array
    is_feasible: Array
    value: Array
    certificate: Certificate
    success: Array
    is_isolated: Array
    hidden: Vector

    @classmethod
    def unjudged(cls, x: Vector, multipliers: Array, violation: Array) -> "Answer":
        no = jnp.bool_(False)
        return cls(
            x=x,
            multipliers=multipliers,
            unit=x.map(jnp.ones_like),
            allowed=jnp.zeros_like(multipliers),
            active=multipliers != 0,
            is_independent=jnp.bool_(True),
            is_feasible=no,
            value=violation,
            certificate=unexamined(x.dtype)._replace(direction=x.zeros()),
            success=no,
            is_isolated=no,
            hidden=x.zeros(),
        )


class Fall(NamedTuple):
    """A point that is lower by `depth`, if that is positive. It `is_proof` if it is feasible."""

    x: Vector
    depth: Array
    is_proof: Array

    @classmethod
    def none(cls, x: Vector) -> "Fall":
        return cls(x, depth=jnp.zeros((), x.dtype), is_proof=jnp.bool_(False))

    @property
    def exists(self) -> Array:
        return self.depth > 0


class Cone(NamedTuple):
    """What is known of the moves that the constraints allow at no cost to first order.

    Attributes:
        lowest, direction: The lowest curvature among them, in the user's units, and its move.
        is_concave: Whether that is negative beyond its error.
        is_definite: Whether the Hessian is positive beyond its error on their whole span.
        fall: The deepest that a scan found.
    """

    lowest: Array
    is_definite: Array
    is_concave: Array
    direction: Vector
    fall: Fall


def error_in_f(constrained: Constrained, report: Report) -> Array:
    """A solution meets its rows only to rounding, which leaves f in doubt by this much."""
    problem, scales = constrained.problem, report.held.allowed / constrained.feasible_share
    eps = max(precision.ULPS * problem.eps, float(jnp.finfo(problem.result_dtype).eps))
    blur = problem.eps * (report.x / report.unit).norm()
    blur += tolerance.negligible_length(constrained, unit=report.unit)
    return eps * (abs(report.multipliers) @ scales) + precision.SPREAD * blur**2


def exact_terms(constrained: Constrained, report: Report, penalties: Array) -> Terms:
    """The active rows become equations, at the very values that they have.

    This merit function equals f on them, so what holds of it holds of the constrained problem.
    With the multipliers' slopes the converse is true too, whatever the penalties.
    """
    active, rows = report.held.active, report.rows
    return Terms(
        weight=jnp.ones_like(report.value),
        multipliers=report.multipliers,
        penalties=penalties,
        lower=jnp.where(active, rows, jnp.minimum(constrained.lower, rows)),
        upper=jnp.where(active, rows, jnp.maximum(constrained.upper, rows)),
        slopes=report.geometry and report.geometry.slopes,
        centre=report.x,
        pull=report.x.zeros(),
    )


def _is_sloped(constrained: Constrained, report: Report) -> Array:
    """A stiff penalty can hide a slope from the merit function, but not from the Lagrangian."""
    problem, held = constrained.problem, report.held
    floor = constrained.opening.modest.gain
    height = abs(report.value) + constrained.opening.gain
    if not (constrained.is_stored and problem.default_tol):
        change = abs(report.downhill / report.unit).dot(abs(report.x / report.unit))
        return held.is_pulled | (change > height / precision.SPREAD)
    of_x = (constrained.feasible_share * (report.x / report.unit).norm()) ** 2
    of_x += problem.eps * (abs(report.value) + floor)
    error = precision.rounding(problem, report.value, precision.BARELY)
    error += precision.SPREAD * error_in_f(constrained, report)
    # A run-off can make f, and its error, as large as it likes. The first gain stays as it was.
    slight = problem.eps**0.5 * jnp.minimum(abs(report.value), constrained.opening.gain)
    slight += problem.eps * floor
    return held.is_pulled | (report.gain > error + of_x) | (report.lone_gain > slight)


def judged(constrained: Constrained, report: Report, verdict: Verdict, cone: Cone | None) -> Answer:
    """The merit function's orders hold on the active set. The cone has the moves that leave it."""
    theirs, held = verdict.certificate, report.held
    # At order 3 the direction is that of a run-off, which takes a variable that has grown.
    has_grown = abs(report.x).map(jnp.greater, constrained.opening.sizes).any()
    way = select((theirs.order == 3) & ~has_grown, theirs.direction.zeros(), theirs.direction)
    certificate = theirs._replace(direction=report.along_the_rows(way))
    if cone:
        certificate = _with_the_cone(certificate, report, cone)
        is_definite = cone.is_definite
    else:  # the merit's Hessian ignores an idle row, and no scan can tell if that is in the way
        is_in_doubt = jnp.any(held.idle_rows) & (theirs.min_eigenvalue < 0)
        certificate = certificate._replace(
            order=jnp.where(is_in_doubt, jnp.minimum(theirs.order, 1), theirs.order)
        )
        is_definite = verdict.is_isolated
    is_sloped = _is_sloped(constrained, report) | (certificate.order == 0)
    order = first((is_sloped, 0), otherwise=certificate.order)
    downhill = report.downhill
    if cone:
        downhill = select(cone.fall.is_proof, cone.fall.x - report.x, downhill)
    direction = select(is_sloped, downhill, certificate.direction)
    slack = jnp.fmax(theirs.tolerance[1], jnp.where(order > 1, -certificate.min_eigenvalue, 0))
    certificate = certificate._replace(
        order=order,
        exact=theirs.exact & report.is_independent & (is_definite | ~held.has_a_cone),
        tolerance=theirs.tolerance.at[1].set(slack),
        direction=direction.over(direction.largest()).unit(),
    )
    return Answer(
        x=report.x,
        multipliers=report.multipliers,
        unit=report.unit,
        allowed=held.allowed,
        active=held.active,
        is_independent=report.is_independent,
        is_feasible=jnp.bool_(True),
        value=report.value,
        certificate=certificate,
        success=is_success(constrained.problem, certificate),
        is_isolated=verdict.is_isolated & is_definite & ~held.has_a_cone,
        hidden=verdict.hidden,
    )


def _with_the_cone(certificate: Certificate, report: Report, cone: Cone) -> Certificate:
    """A feasible point that is lower along a flat edge or face refutes order 3. The cubic term that
    would give that fall is then the measure."""
    order, fall, away = certificate.order, cone.fall, cone.fall.x - report.x
    # Under a large constant, a slope can pass for none until a scan shows that it is real.
    fails_first = fall.is_proof & (-report.grad.dot(away) > fall.depth / 2)
    fails_second = cone.is_concave & fall.exists & (order > 0)
    fails_third = fall.is_proof & ~cone.is_concave & ~fails_first & (order > 1)
    length = away.safe_norm()
    cubic = jnp.fmax(certificate.third_order, 6 * fall.depth / length / length / length)
    direction = select(
        fails_second, cone.direction, select(fails_third, away, certificate.direction)
    )
    is_measured = jnp.isfinite(certificate.min_eigenvalue)
    return certificate._replace(
        order=first((fails_first, 0), (fails_second, 1), (fails_third, 2), otherwise=order),
        min_eigenvalue=jnp.where(is_measured, cone.lowest, certificate.min_eigenvalue),
        third_order=jnp.where(fails_third, cubic, certificate.third_order),
        direction=direction,
    )
