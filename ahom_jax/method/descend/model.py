"""The MODEL phase: the metric and the curvature at the point, and whether descent is over."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.box import Box
from ahom_jax.core.control import first, select
from ahom_jax.core.objective import Operator, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Hints, Work
from ahom_jax.method.descend.sarp import starting_sigma
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import Findings, Model, State, Why
from ahom_jax.method.verdict import precision

_POLISHED, _WARM = 1.75, 1.25
"""Descent goes on until the gain is the first power of eps, which leaves x nearly all its digits.
A start is left alone below the second, which an earlier solve will have reached."""
_FLOOR = 0.5
"""On a dormant variable's stiffness, as a share of sqrt|f| / max(|x|, 1)."""


def linearize(problem: Problem, state: State) -> tuple[Point, Operator]:
    """The point evaluated afresh, and its Hessian.

    Descent can land exactly where autodiff gives 0 / 0, as in abs(z - c)**2. A second try then
    takes the Hessian a rounding error away.
    """
    x, model = state.point.x, state.model
    beside = x + abs(x).map(jnp.maximum, abs(state.origin.x)) * (2 * problem.eps)
    x = select(state.ended(Why.BLURRED) & ~model.spectrum.finite, problem.admit(beside), x)
    fall = jnp.abs(state.point.value) + jnp.abs(state.origin.value - state.point.value)
    size = abs(x) + model.unit.where(model.stiffness) * jnp.sqrt(fall)
    return problem.objective.linearize(x, size)


def build(problem: Problem, state: State) -> State:
    """Ends SETTLED, UNSETTLED, BLURRED or BROKEN."""
    curvature, started = problem.curvature, state.ended(Why.STARTED)
    evaluated, product = linearize(problem, state)
    # Two compiled copies of f can round differently, so an accepted point keeps its values.
    point = select(started, evaluated, state.point)
    here = state.origin._replace(value=point.value, slope=point.grad.dot(point.x))
    origin = select(started & ~state.astray, here, state.origin)
    state = state._replace(point=point, origin=origin)

    fresh = state.ended(Why.ESCAPED, Why.BLURRED, Why.STOOD) | started
    fresh |= state.memory.idle > 0
    hessian, work = curvature.form(product, point.x)
    current, stiffness, unit, work = _metric(problem, state, hessian, fresh, work)
    pinned, pinned_gain = _pinned(problem, point, unit)
    model = state.model._replace(stiffness=stiffness, unit=unit, pinned=pinned)

    grad = problem.region.projected(point.x, point.grad)
    scaled = grad * model.free
    sigma = starting_sigma(problem, state.memory.sigma, scaled.norm(), 0, scaled.norm())
    negligible = (
        problem.tol[0] / 1000 if problem.options.probe and not problem.options.unit_free else 0
    )
    well = state.ended(Why.STARTED, Why.MOVED, Why.BLURRED) & (state.memory.idle == 0)
    brief = problem.walks and well
    spectrum, more = curvature.spectrum(hessian, model.free, scaled, sigma, negligible, brief)
    newton, gain, excess = precision.forecast(problem, point, spectrum, model.live(point))
    rounded = (point.x * current * problem.x_eps).where(model.free)
    model = Model(
        stiffness, unit, pinned, spectrum, newton,
        gain + pinned_gain, excess + pinned_gain, rounded.dot(rounded), grad.safe_norm(),
    )  # fmt: skip
    noise = precision.rounding(problem, point.value)
    findings = Findings.none(state.findings.direction, curvature.complete)._replace(noise=noise)
    state = state.remember(work.plus(more).plus(Work(started, started)))
    state = state._replace(model=model, findings=findings)

    settled = _is_settled(problem, state) & (pinned_gain == 0)
    # An old metric makes a variable that has softened look flat, which would hide its gain.
    remembered = problem.options.unit_free & ~fresh
    blurred = remembered & ~(spectrum.definite & curvature.complete)
    singular = ~spectrum.finite & (state.memory.steps > 0) & ~state.ended(Why.BLURRED)
    singular &= problem.options.unit_free
    why = first(
        (~point.finite | precision.is_unbounded(problem, state), Why.BROKEN),
        ((settled & blurred) | singular, Why.BLURRED),
        (settled, Why.SETTLED),
        otherwise=Why.UNSETTLED,
    )
    return state.because(why)


def _metric(
    problem: Problem, state: State, hessian: object, fresh: Array, work: Work
) -> tuple[Vector, Vector, Vector, Work]:
    """The stiffness here, and the `stiffness` and `unit` of a `Model`.

    Stiffness is a running maximum, as in MINPACK, so a variable that reaches a plateau does not
    run off along it. Where f has no curvature, a unit is what changes f by about itself.

    Among dormant variables, such as the small weights of a deep network, curvature says nothing
    of how far they can go, and its inverse would fling them into saturation. So beyond a saddle,
    and wherever the curvature finds reason to doubt itself, a unit is at most a few times the
    variable's own size.
    """
    point, old = state.point, state.model
    size = point.x.map(lambda x: jnp.where(x == 0, 1, jnp.abs(x)))
    level = jnp.sqrt(jnp.where(point.value == 0, 1, jnp.abs(point.value)))
    guess = size.map(
        lambda size, g: jnp.where(g == 0, level / size, jnp.sqrt(abs(g)) / jnp.sqrt(size)),
        point.grad,
    )
    guess = guess.map(lambda d: jnp.where(jnp.isfinite(d) & jnp.isfinite(1 / d), d, 1))
    if not problem.options.unit_free:
        ones = guess.map(jnp.ones_like)
        return ones.zeros(), ones, ones, work
    least = point.x.map(lambda x: jnp.sqrt(abs(point.value)) / jnp.maximum(abs(x), 1))
    seed = problem.seed(state.memory.steps, 2)
    here, more = problem.curvature.stiffness(
        hessian, Hints(guess, old.stiffness, least * _FLOOR, seed)
    )
    kept = here.map(
        lambda d, old: jnp.clip(old, d, jnp.where(d > 0, d / problem.eps, jnp.inf)), old.stiffness
    )
    stiffness = select(fresh, here, kept)
    least *= jnp.where(
        state.astray | (state.memory.counts.escapes > 0), _FLOOR, problem.eps**0.5
    ).astype(level.dtype)
    unit = stiffness.map(
        lambda d, least, guess: 1 / jnp.where(d > 0, jnp.fmax(d, least), guess), least, guess
    )
    return here, stiffness, unit, work.plus(more)


def _pinned(problem: Problem, point: Point, unit: Vector) -> tuple[Vector | None, Array | float]:
    """The variables that a step along their own axis would press on a bound, and its gain.

    One that presses too lightly for f to show stays free, so it cannot hide a way down.
    """
    box = problem.region
    if not isinstance(box, Box):
        return None, 0.0
    room, noise = box.room(point.x, -point.grad), precision.rounding(problem, point.value)
    pinned = room.map(
        lambda room, g, u, width: (width == 0) | (room <= abs(g) * u * u) & ((g * u) ** 2 > noise),
        point.grad, unit, box.upper - box.lower,
    )  # fmt: skip
    return pinned, (abs(point.grad) * room).where(pinned).sum()


def _is_settled(problem: Problem, state: State) -> Array:
    """Whether the model sees a stationary point, from which a Newton step would gain little."""
    model, value, (tol, bend, _) = state.model, state.point.value, problem.tol
    spectrum, tired = model.spectrum, state.ended(Why.SPENT, Why.BLURRED) | (state.memory.idle > 0)
    exact = model.excess <= precision.aim(problem, state, _POLISHED)
    exact |= (state.memory.steps == 0) & (model.excess <= precision.aim(problem, state, _WARM))
    exact |= tired & (model.excess <= precision.aim(problem, state, 1))

    # In a flat valley the gradient can meet its tolerance while f is still far from the bottom.
    worthwhile = model.gain > tol / 10
    if problem.curvature.complete:
        # Also settle the leading digits of a small f, unless it is on its way to zero.
        worthwhile |= (model.gain > tol * jnp.abs(value)) & (model.gain < jnp.abs(value) / 4)
    worthwhile &= (state.memory.idle == 0) & ~exact & problem.options.probe
    within = (model.grad_norm <= tol) & ~worthwhile
    convex = spectrum.convex | (spectrum.values[0] >= -bend * model.unit.largest() ** 2)
    # With no slope left, only the ladder can tell if negative curvature is real.
    return (convex & within) | (exact & problem.floor & (convex | problem.options.probe))
