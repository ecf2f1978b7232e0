"""Errors of a model of any size, by a sparse factor or by conjugate gradients.

No eigenpairs show what the data leave open. So the variances are found twice, the second time after
a Newton step and with four times the slight shift that makes a singular Hessian definite. That of
an identified parameter stays as it was. One in a flat mode has only the shift to thank, and one on
a ridge or a tail has a curvature that the step takes away. The two also show what the shift has
taken from the others, which is given back.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import first, loop, select, when
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cg import Solution, conjugate_gradients
from ahom_jax.curvature.krylov import Krylov, in_units
from ahom_jax.curvature.sparse.curvature import Inverse, Sparse
from ahom_jax.curvature.spectrum import SUM_ULPS
from ahom_jax.driver.errors.fit import Errors, Fault, Fit, unknown_errors, with_unknowns

_FIRST_MARGIN, _GROWTH = 2, 4
"""The first shift over the noise in an eigenvalue, and the factor from each pass to the next."""
_STEADY = 1.2
"""A variance may change by this factor between passes. A tail like exp(-x) changes it by e.
Within it, extrapolating to no shift leaves at most a hundredth of an error."""
_ON_THE_ROWS, _MOST_CORRECTIONS = 1e-5, 500
"""The residual and the budget of the iteration that takes up the penalty's slack."""
_SLIGHT_SLACK = 1e-2
"""The share by which that may change a multiplier, if the factor alone is to give the errors."""
_MOST_PASSES = 5
"""Beside a ridge, rounding x leaves the Hessian slightly concave until a step or two undo that."""
_SOLVED_POWER, _STEP_POWER = 0.6, 0.375
"""Of eps: the residuals of a column and of a Newton step, about 4e-10 and 1e-6 in float64."""


class _System(NamedTuple):
    """The shifted Hessian at a point. `solve(b, power)` works in the metric that `unit` gives."""

    point: Point
    unit: Vector
    solve: Callable[[Vector, float], Solution]
    inverse: Inverse | None


class _Pass(NamedTuple):
    """The `errors` at a point, those by the Hessian `alone`, and where Newton's step leads."""

    errors: Errors
    alone: Array
    following: Vector

    @property
    def is_sound(self) -> Array:
        return self.errors.fault == Fault.NONE.value


def marginal(fit: Fit, chosen: Array | None) -> Errors:
    """With none `chosen`, the errors of all and no matrix. That takes a sparse factor."""
    is_free = _flat(fit.objective.region.touching(fit.x).map(jnp.logical_not))

    def advance(last: tuple[_Pass, _Pass, Array]) -> tuple[_Pass, _Pass, Array]:
        margin = _FIRST_MARGIN * _GROWTH ** last[2].astype(fit.x.dtype)
        return last[1], _pass_at(fit, last[1].following, chosen, margin=margin), last[2] + 1

    def is_going(now: tuple[_Pass, _Pass, Array]) -> Array:
        earlier, later, count = now
        may_mend = later.is_sound | (later.errors.fault == Fault.NO_MINIMUM.value)
        return ~(earlier.is_sound & later.is_sound) & may_mend & (count < _MOST_PASSES)

    blank = _blank(fit, chosen)
    earlier, later, _ = loop(is_going, advance, (blank, blank, jnp.int32(0)))
    matrix, stderr, fault, gain = earlier.errors
    change = (earlier.alone / later.alone) ** 2
    is_known = is_free & (((change < _STEADY) & (change > 1 / _STEADY)) | (earlier.alone == 0))
    shifts_left = 1 / (_GROWTH - 1)  # from the first pass to none, in steps from the second
    kept = jnp.where(stderr > 0, (later.errors.stderr / stderr) ** 2, 1)
    stderr *= jnp.sqrt(abs(1 + shifts_left * (1 - kept)))
    if matrix is not None and later.errors.matrix is not None:
        matrix += shifts_left * (matrix - later.errors.matrix)
        matrix = with_unknowns(matrix, is_known=is_known[chosen], is_free=is_free[chosen])
    fault = jnp.where(later.is_sound, fault, later.errors.fault)
    return Errors(matrix, jnp.where(is_known, stderr, unknown_errors(is_free)), fault, gain)


def _blank(fit: Fit, chosen: Array | None) -> _Pass:
    zeros = _flat(fit.x.zeros())
    matrix = None if chosen is None else jnp.zeros((len(chosen),) * 2, zeros.dtype)
    errors = Errors(matrix, zeros, jnp.int32(Fault.NO_MINIMUM), gain=jnp.zeros((), zeros.dtype))
    return _Pass(errors, alone=zeros, following=fit.x)


def _pass_at(fit: Fit, x: Vector, chosen: Array | None, *, margin: Array) -> _Pass:
    system = _system(fit, x, margin=margin)
    point, unit, solve, inverse = system
    grad = (point.grad * unit).where(unit)
    # Conjugate gradients converge from a random vector only if no eigenvalue is negative.
    sides = grad.map(lambda *rows: jnp.stack(rows), draws.for_a_check(unit).where(unit))
    powers = jnp.array([_STEP_POWER, _SOLVED_POWER], x.dtype)
    solved = jax.lax.map(lambda pair: solve(*pair), (sides, powers))
    newton = select(solved.converged[0], solved.vector.row(0), grad.zeros())
    gain = fit.unless_slight(grad.dot(newton) / 2, point, unit)

    fault = first(
        (~point.finite | solved.indefinite[1], Fault.NO_MINIMUM),
        (~jnp.isfinite(solved.vector.row(1).sum()), Fault.NO_MINIMUM),
        (~solved.converged[1], Fault.UNCONVERGED),
        (chosen is None and inverse is not None and ~inverse.is_faithful, Fault.NO_FACTOR),
        (chosen is None and inverse is not None and ~inverse.is_convex, Fault.NO_MINIMUM),
        otherwise=Fault.NONE,
    )
    blank = _blank(fit, chosen)
    errors, alone = when(
        fault == Fault.NONE.value,
        lambda _: _of_all(fit, system) if chosen is None else _of_some(fit, system, chosen),
        (blank.errors._replace(fault=fault), blank.alone),
    )
    # Away from a minimum, a Newton step could change any curvature.
    following = select(gain > 0, x, fit.objective.region.clip(x - newton * unit))
    return _Pass(errors._replace(gain=gain), alone, following)


def _system(fit: Fit, x: Vector, *, margin: Array) -> _System:
    objective, curvature = fit.objective, fit.curvature
    point, product = objective.linearize(x)
    formed = curvature.mended(curvature.form(product, x)[0], objective.differences(point))
    stiffness = curvature.stiffness(formed, x.zeros(), jnp.uint32(0))[0]
    unit = stiffness.map(
        lambda own, is_held: jnp.where(is_held, 0, 1 / jnp.where(own > 0, own, 1)),
        objective.region.touching(fit.x),
    )
    if isinstance(curvature, Sparse):
        # A Hessian that is concave only by rounding needs no more than a slight shift.
        slight = jnp.full((), fit.given_eps, x.dtype)
        curvature = replace(curvature, trial_products=0)
        inverse = curvature.preconditioner(formed, unit, earlier=slight, margin=margin)[0]
        krylov, hessian, norm = curvature.krylov, in_units(formed.product, unit), inverse.norm
    else:
        assert isinstance(curvature, Krylov)
        inverse, krylov, hessian = None, curvature, in_units(formed, unit)
        norm = jnp.fmax(2 * hessian(draws.for_a_check(unit).unit()).norm(), 1)
    shift = margin * SUM_ULPS * krylov.eps * norm

    def solve(b: Vector, power: float) -> Solution:
        return conjugate_gradients(
            lambda v: hessian(v) + v * shift,
            b,
            rtol=krylov.eps**power,
            max_products=krylov.max_products,
            preconditioner=inverse,
        )

    return _System(point, unit, solve, inverse)


def _on_the_rows(fit: Fit, system: _System, solved: Solution) -> tuple[Solution, Array]:
    """A solution without what the penalty let the rows give, and the share by which that changes
    their multipliers. Along a chain of rows the slack adds up, however stiff each is.

    The multipliers solve a system in A K^-1 A^T, where K is the penalised Hessian.
    """
    rows, unit = fit.rows, system.unit
    if rows is None:
        return solved, jnp.zeros((), unit.dtype)

    def response(forces: Vector) -> Vector:
        return system.solve(rows.backward(forces.blocks[0]) * unit, _SOLVED_POWER).vector

    def slack(move: Vector) -> Vector:
        return Vector((rows.forward(move * unit),))

    given = slack(solved.vector)
    forces = conjugate_gradients(
        lambda forces: slack(response(forces)), given, _ON_THE_ROWS, _MOST_CORRECTIONS
    )
    corrected = solved._replace(
        vector=solved.vector - response(forces.vector),
        converged=solved.converged & forces.converged,
    )
    return corrected, (forces.vector - given).over(given.norm()).norm()


def _of_all(fit: Fit, system: _System) -> tuple[Errors, Array]:
    assert system.inverse
    stderr = _flat(system.unit) * jnp.sqrt(abs(system.inverse.factor.inverse_diagonal()))
    is_slack: Any = False
    if fit.rows:
        solved = system.solve(draws.for_a_check(system.unit).where(system.unit), _SOLVED_POWER)
        is_slack = ~(_on_the_rows(fit, system, solved)[1] <= _SLIGHT_SLACK)
    fault = first((is_slack, Fault.SLACK_ROWS), otherwise=Fault.NONE)
    return Errors(None, stderr, fault, gain=jnp.zeros((), stderr.dtype)), stderr


def _of_some(fit: Fit, system: _System, chosen: Array) -> tuple[Errors, Array]:
    """One solve for each, or with terms two."""
    unit = system.unit
    meat = fit.meat and in_units(fit.meat.linearize(fit.x)[1], unit)

    def column(index: Array) -> tuple[Array, Array, Array]:
        axis = unit.indices().map(lambda i: (i == index).astype(unit.dtype)).where(unit)
        alone = system.solve(axis, _SOLVED_POWER)
        solved = bread = _on_the_rows(fit, system, alone)[0]
        is_finite: Any = True
        if meat:
            image = meat(bread.vector)
            solved = _on_the_rows(fit, system, system.solve(image, _SOLVED_POWER))[0]
            is_finite = jnp.isfinite(image.sum())
        fault = first(
            (jnp.logical_not(is_finite), Fault.BAD_TERMS),
            (~(bread.converged & solved.converged), Fault.UNCONVERGED),
            otherwise=Fault.NONE,
        )
        return _flat(solved.vector)[chosen], alone.vector.dot(axis), fault

    columns, variances, faults = jax.lax.map(column, chosen)
    units, zeros = _flat(unit)[chosen], _flat(unit.zeros())
    matrix = (columns + columns.T) / 2 * units[:, None] * units[None, :]
    stderr, alone = (
        zeros.at[chosen].set(units * jnp.sqrt(abs(each))) for each in (jnp.diag(columns), variances)
    )
    return Errors(matrix, stderr, jnp.max(faults), gain=jnp.zeros((), unit.dtype)), alone


def _flat(vector: Vector) -> Array:
    return jnp.concatenate([block.ravel() for block in vector.blocks])
