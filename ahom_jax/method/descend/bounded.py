"""SARp's step within bounds: an active-set step on the free variables, as in TRON."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.box import Box
from ahom_jax.core.control import loop, select
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Spectrum
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State

_MAX_FACES = 8
"""Each costs a decomposition, and fixes every variable that is blocked, so few are needed."""


def face(problem: Problem, state: State) -> tuple[Spectrum, Vector]:
    """The spectrum and units of the variables that the step may move.

    A variable on a bound is held if the gradient or the Newton step would take it outside.
    """
    point, model, box = state.point, state.model, problem.region
    live = model.live(point)
    if not isinstance(box, Box):
        return model.spectrum, live

    def blocked(unit: Vector, spectrum: Spectrum) -> Vector:
        g = spectrum.vectors.project(point.grad * unit)
        newton = spectrum.vectors.combine(-g / spectrum.sizes) * unit
        pressed = point.grad - box.projected(point.x, point.grad)
        held = abs(newton - box.inward(point.x, newton)).where(unit)
        return select(pressed.where(unit).any(), abs(pressed).where(unit), held)

    def hold(
        carry: tuple[Spectrum, Vector, Vector, Array],
    ) -> tuple[Spectrum, Vector, Vector, Array]:
        _, unit, held, count = carry
        unit = unit - unit.where(held)
        spectrum = problem.curvature.without(model.spectrum, unit)
        return spectrum, unit, blocked(unit, spectrum), count + 1

    start = model.spectrum, live, blocked(live, model.spectrum), jnp.int32(0)
    return loop(lambda carry: carry[2].any() & (carry[3] < _MAX_FACES), hold, start)[:2]


def move(
    problem: Problem,
    state: State,
    spectrum: Spectrum,
    unit: Vector,
    s: Vector,
    predicted: Array,
    sigma: Array,
) -> tuple[Vector, Array, Array]:
    """A feasible trial for the scaled step `s`, its predicted decrease, and the step's length.

    Pinned variables move along their own axes. The step on the others is projected, which can
    reach many bounds at once, unless the model prefers to stop at the first.
    """
    point, model, box = state.point, state.model, problem.region
    if not isinstance(box, Box):
        return point.x + s * unit, predicted, s.norm()
    pinned = model.pinned
    assert pinned is not None
    own = (-point.grad * model.unit).where(pinned)
    gap = (box.room(point.x, own) / model.unit).where(pinned)
    length = jnp.hypot(s.norm(), gap.norm())
    damping = 1 / (1 + sigma * length ** (problem.options.order - 1))
    base = box.clip(point.x + own * model.unit * damping)
    step = box.inward(point.x, s * unit)

    def promise(x: Vector) -> Array:
        moved = (x - point.x) / model.unit
        parts, rest = spectrum.vectors.project(moved.where(unit)), moved.where(pinned)
        return -point.grad.dot(x - point.x) - (spectrum.values @ parts**2 + rest.dot(rest)) / 2

    projected, cut = box.clip(base + step), box.along(base, step, 1.0)[0]
    promises = promise(projected), promise(cut)
    return select(promises[0] >= promises[1], projected, cut), jnp.maximum(*promises), length
