"""The certificate of a constrained point, from that of its exact merit function."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import tolerance
from ahom_jax.constraints.merit import Constrained, Terms
from ahom_jax.constraints.newton import Report
from ahom_jax.core.control import select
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
        may_be_blocked: Whether an idle row may block the directions that refute order 2.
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
    may_be_blocked: Array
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
            may_be_blocked=no,
            hidden=x.zeros(),
        )


def as_stored(constrained: Constrained, report: Report) -> Report:
    """With x as the user will store it, and the rows there. A penalty on that rounding would have
    a slope that swamps the Lagrangian's."""
    storage = constrained.problem.storage
    if storage is None:
        return report
    x = storage.round(report.x)
    return report._replace(x=x, rows=constrained.at(x)[1])


def error_in_f(constrained: Constrained, report: Report) -> Array:
    """A solution meets its rows only to rounding, which leaves f in doubt by this much."""
    problem, scales = constrained.problem, report.allowed / constrained.feasible_share
    eps = max(precision.ULPS * problem.eps, float(jnp.finfo(problem.result_dtype).eps))
    blur = problem.eps * (report.x / report.unit).norm()
    blur += tolerance.negligible_length(constrained, report.x, unit=report.unit)
    return eps * (abs(report.multipliers) @ scales) + precision.SPREAD * blur**2


def exact_terms(constrained: Constrained, report: Report, penalties: Array) -> Terms:
    """The active rows become equations, at the very values that they have.

    This merit function equals f on them, so what holds of it holds of the constrained problem.
    With the multipliers' slopes the converse is true too, whatever the penalties.
    """
    return Terms(
        weight=jnp.ones_like(report.value),
        multipliers=report.multipliers,
        penalties=penalties,
        lower=jnp.where(report.active, report.rows, jnp.minimum(constrained.lower, report.rows)),
        upper=jnp.where(report.active, report.rows, jnp.maximum(constrained.upper, report.rows)),
        slopes=report.geometry and report.geometry.slopes,
        centre=report.x,
        pull=report.x.zeros(),
    )


def _is_plainly_sloped(report: Report, *, gain: Array) -> Array:
    """A stiff penalty can hide a slope from the merit function, but not from the Lagrangian."""
    change = abs(report.downhill / report.unit).dot(abs(report.x / report.unit))
    return change > abs(report.value) / precision.SPREAD + gain


def judged(constrained: Constrained, report: Report, verdict: Verdict, *, gain: Array) -> Answer:
    """The merit function's orders, with the measures and directions along the constraints.

    `gain` is about what f could change by at the start.
    """
    theirs, geometry, is_isolated = verdict.certificate, report.geometry, verdict.is_isolated
    order, lowest, direction = theirs.order, theirs.min_eigenvalue, theirs.direction
    order = jnp.where(_is_plainly_sloped(report, gain=gain), 0, order)
    # The merit's Hessian ignores an idle row, and one scan cannot tell if that row is in the way.
    is_in_doubt = report.has_idle_row & (lowest < 0) & (order > 0)
    order = jnp.where(is_in_doubt, 1, order)
    if geometry:
        is_refuted = (order == 1) & (geometry.lowest >= 0)  # so by a move off an idle bound
        lowest = jnp.where(is_refuted | ~jnp.isfinite(lowest), lowest, geometry.lowest)
        direction = Vector((geometry.projector @ direction.blocks[0],))
        is_isolated &= geometry.is_definite
    direction = select(order == 0, report.downhill, direction)
    slack = jnp.where(order > 1, jnp.fmax(theirs.tolerance[1], -lowest), theirs.tolerance[1])
    is_searched = report.has_idle_row & ~is_isolated
    certificate = theirs._replace(
        order=order,
        min_eigenvalue=lowest,
        exact=theirs.exact & report.is_independent & ~is_searched,
        tolerance=theirs.tolerance.at[1].set(slack),
        direction=direction.over(direction.largest()).unit(),
    )
    return Answer(
        x=report.x,
        multipliers=report.multipliers,
        unit=report.unit,
        allowed=report.allowed,
        active=report.active,
        is_independent=report.is_independent,
        is_feasible=jnp.bool_(True),
        value=report.value,
        certificate=certificate,
        success=is_success(constrained.problem, certificate),
        is_isolated=is_isolated & ~report.has_idle_row,
        may_be_blocked=is_in_doubt,
        hidden=verdict.hidden,
    )


def after_a_fruitless_search(answer: Answer) -> Answer:
    """Rivals in both senses of each such direction found nothing lower, so the rows do block it."""
    certificate = answer.certificate._replace(
        order=jnp.int32(3),
        min_eigenvalue=jnp.zeros_like(answer.value),
        direction=answer.x.zeros(),
    )
    cleared = answer._replace(certificate=certificate, success=jnp.bool_(True))
    return select(answer.may_be_blocked, cleared, answer)
