"""Newton's method on the optimality conditions of an active set, which meets bounds exactly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import active_set, steep, tangent, tolerance
from ahom_jax.constraints.jacobian import linearized
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.report import Report, geometry_of
from ahom_jax.core.control import either, loop, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision

_MOST_STEPS = 64
"""Where no multiplier exists, as for x^2 <= 0, each step only halves the distance."""
_SHRINKING = 0.8
"""A step must be shorter than this share of the last. Toward a quartic minimum it is 2/3."""
_MOST_MISSES = 3
"""Steps that are not, as when the active set changes, before the iteration is given up."""
_EXPLAINED = 1e-3
"""A slope within this share of the rows' forces on its variable may be their error."""


class Guess(NamedTuple):
    """A point near a solution, its multipliers, and a metric. An inactive row has none."""

    x: Vector
    multipliers: Array
    unit: Vector


class _Step(NamedTuple):
    """Where a step leads.

    Attributes:
        x, multipliers, length: The next point, and the length of the step in the metric.
        is_lifted: The variables that were moved off a bound on which their slope is not finite.
        is_creeping: Whether the gap to some bound has yet to settle.
    """

    x: Vector
    multipliers: Array
    length: Array
    is_lifted: Vector
    is_creeping: Array


class _Iterate(NamedTuple):
    """The last `step`, and the `report` of the point whose step was the `shortest`."""

    report: Report
    shortest: Array
    step: _Step
    is_done: Array
    misses: Array
    steps: Array


def polish(
    constrained: Constrained, guess: Guess, *, moves: Array, budget: Array
) -> tuple[Report, Array, Array]:
    """The best feasible report, whether it solves the conditions, and the steps taken. Unless it
    `moves`, only the multipliers change."""
    eps = constrained.problem.eps

    def advance(last: _Iterate) -> _Iterate:
        report, step = _step(constrained, last.step, unit=guess.unit, moves=moves)
        size = tolerance.extent(report.x, report.value, unit=report.unit)
        is_shrinking = step.length < _SHRINKING * last.step.length
        is_exact, is_near = (
            step.length <= precision.ULPS * eps * size,
            step.length <= eps**0.5 * size,
        )
        is_done = (is_exact & (report.is_feasible | ~moves)) | (is_near & ~is_shrinking)
        is_best = report.is_feasible & (step.length <= last.shortest) & ~step.is_creeping
        return _Iterate(
            report=either(is_best, report, last.report),
            shortest=jnp.where(is_best, step.length, last.shortest),
            step=step,
            is_done=is_done & ~step.is_creeping,
            misses=last.misses + (~is_shrinking & ~is_near).astype(jnp.int32),
            steps=last.steps + 1,
        )

    def is_going(now: _Iterate) -> Array:
        has_budget = now.steps < jnp.minimum(budget, _MOST_STEPS)
        return ~now.is_done & (now.misses < _MOST_MISSES) & has_budget

    none, no, far = jnp.int32(0), jnp.bool_(False), jnp.full((), jnp.inf, guess.x.dtype)
    x = constrained.problem.region.clip(guess.x)
    nowhere = x.map(lambda block: jnp.zeros(block.shape, bool))
    first = _Step(x, guess.multipliers, length=far, is_lifted=nowhere, is_creeping=no)
    blank = Report.blank(constrained)._replace(x=x, unit=guess.unit)
    end = loop(is_going, advance, _Iterate(blank, far, first, is_done=no, misses=none, steps=none))
    size = tolerance.extent(end.report.x, end.report.value, unit=end.report.unit)
    return end.report, end.report.is_feasible & (end.shortest <= eps**0.5 * size), end.steps


def _step(
    constrained: Constrained, last: _Step, *, unit: Vector, moves: Array
) -> tuple[Report, _Step]:
    """The report of the point that the last step led to, and the next step."""
    (x, multipliers, *_), problem = last, constrained.problem
    x = select(moves & tolerance.is_the_origin(constrained, x), problem.region.clip(x.zeros()), x)
    lagrangian, nearest = constrained.lagrangian(multipliers), steep.Nearest.to(constrained, x)
    value, rows, jacobian = linearized(constrained, x)
    untamed, product = lagrangian.linearize(x, is_tamed=False)
    point = untamed._replace(grad=problem.region.tamed(x, untamed.grad))
    hessian = tangent.formed(constrained, lagrangian, point, product)
    stored = tangent.stored(constrained, hessian)
    curvatures = x.zeros() if stored is None else Vector((stored.diagonal(),))
    unit = _in_its_own_units(constrained, unit, x, value=value, curvatures=curvatures)

    linear = value, rows, jacobian
    held = active_set.guessed(
        constrained, untamed, linear, multipliers, nearest, unit=unit, is_stored=~moves
    )
    limits = jnp.where(held.side > 0, constrained.upper, constrained.lower)
    gaps = jnp.where(held.active, rows - limits, 0)
    factors = jnp.where(held.active & (held.norms > 0), 1 / held.norms, 0)
    system = tangent.system(
        constrained, hessian, jacobian, factors=factors, unit=unit, free=held.free
    )
    least_slope = constrained.feasible_share * (abs(multipliers) @ held.norms)
    newton = system.newton_step(point.grad, gaps, active=held.active, least_slope=least_slope)
    move, change, at_rest, *_ = newton
    following = jnp.where(held.active, multipliers + jnp.where(moves, change, at_rest), 0)
    following = jnp.where(constrained.is_equation | (following * held.side > 0), following, 0)
    move = select(moves, move, move.zeros())
    length = (move / unit).norm() + jnp.linalg.norm((following - multipliers) * held.norms)
    is_negligible = length <= tolerance.negligible_length(constrained, unit=unit)
    step = last._replace(
        x=x + move, multipliers=following, length=jnp.where(is_negligible, 0, length)
    )
    if problem.region.bounded:
        is_steep = _is_steep(constrained, nearest, point, stored)
        bounded = _within_bounds(constrained, nearest, step, x=x, held=held, is_steep=is_steep)
        step = select(moves, bounded, step)

    misses = jnp.maximum(abs(gaps), abs(constrained.violations(rows)))
    is_feasible = jnp.all(misses <= held.allowed) & jnp.isfinite(value)
    if newton.unmet is not None:
        rounding = precision.SPREAD * precision.ULPS * problem.eps
        is_feasible &= ~moves | (newton.unmet <= rounding * tolerance.extent(x, value, unit=unit))
    is_high = constrained.upper - rows < rows - constrained.lower
    report = Report(
        x=x,
        multipliers=jnp.where(held.active, multipliers, 0),
        value=value,
        rows=rows,
        unit=unit,
        held=held,
        is_feasible=is_feasible,
        is_independent=newton.is_independent,
        grad=point.grad,
        downhill=-newton.along * held.free,
        gain=newton.gain,
        lone_gain=_lone_gain(constrained, point, jacobian, held, hessian=stored),
        stiffness=newton.stiffness,
        geometry=geometry_of(system, jacobian, held, nearest.inward, is_high=is_high),
    )
    return report, step


def _in_its_own_units(
    constrained: Constrained, unit: Vector, x: Vector, *, value: Array, curvatures: Vector
) -> Vector:
    """A variable that has curvature takes its unit from that. On its way to 1e-30 that of x log x
    grows as much, and a penalty may have left a far shorter unit, in which f looks flat."""

    def own_unit(unit: Array, curvature: Array, size: Array) -> Array:
        longest = jnp.maximum(unit, size * jax.lax.rsqrt(abs(value)))
        return jnp.where(curvature != 0, jnp.minimum(jax.lax.rsqrt(abs(curvature)), longest), unit)

    return unit.map(own_unit, curvatures, constrained.sizes(x))


def _lone_gain(
    constrained: Constrained,
    lagrangian: Point,
    jacobian: Any,
    held: active_set.Held,
    *,
    hessian: Any,
) -> Array:
    """No poor metric can hide it. A variable with no curvature moves by its size."""
    if hessian is None:
        return jnp.zeros_like(lagrangian.value)
    x, slopes, own = (
        lagrangian.x,
        abs(lagrangian.grad.where(held.free).blocks[0]),
        abs(hessian.diagonal()),
    )
    moves = jnp.where(own > 0, slopes / own, constrained.sizes(x).blocks[0])
    error = _EXPLAINED * (abs(held.multipliers) @ abs(jacobian.matrix))
    error += constrained.feasible_share * (abs(hessian) @ abs(x.blocks[0]))
    return jnp.max(jnp.where(slopes > error, slopes * moves, 0))


def _is_steep(
    constrained: Constrained, nearest: steep.Nearest, lagrangian: Point, hessian: Any
) -> Vector:
    """It takes a stored Hessian to tell."""
    if hessian is None:
        return lagrangian.x.map(lambda block: jnp.zeros(block.shape, bool))
    vectors = lagrangian.x, nearest.gap, lagrangian.grad, constrained.sizes(lagrangian.x)
    x, gap, force, sizes = (vector.blocks[0] for vector in vectors)
    gain = constrained.opening.gain
    return Vector(
        (steep.holds_itself_off(hessian, x, gap=gap, force=force, sizes=sizes, gain=gain),)
    )


def _within_bounds(
    constrained: Constrained,
    nearest: steep.Nearest,
    step: _Step,
    *,
    x: Vector,
    held: active_set.Held,
    is_steep: Vector,
) -> _Step:
    """A variable ends exactly on a bound that it crosses or all but reaches, unless it is steep.
    One whose slope on a bound is not finite is lifted off it, where the slope can be read."""
    problem, is_lifted = constrained.problem, step.is_lifted | held.is_unreadable
    is_sound = jnp.isfinite(step.length) & ~held.is_unreadable.any()
    move = select(is_sound, step.x - x, x.zeros())
    error = held.unit * (precision.ULPS * problem.eps * (x / held.unit).norm())
    snapped = problem.region.snapped(x + move, error.map(jnp.maximum, nearest.least * 2))
    following = (is_steep | is_lifted).map(jnp.where, nearest.approached(x, move), snapped)
    following = held.is_unreadable.map(jnp.where, nearest.at_gap(nearest.least), following)
    following = problem.region.clip(following)
    return step._replace(
        x=following,
        multipliers=jnp.where(is_sound, step.multipliers, held.multipliers),
        length=jnp.where(held.is_unreadable.any(), jnp.inf, step.length),
        is_lifted=is_lifted,
        is_creeping=nearest.is_creeping(x, following) | held.is_unreadable.any(),
    )
