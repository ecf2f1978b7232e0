"""The CERTIFY phase: the order that the examination verified, in the user's units."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import first, select
from ahom_jax.method.examine.ladder import user_cubic
from ahom_jax.method.examine.rays import is_cornered
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State, Why
from ahom_jax.method.verdict import precision
from ahom_jax.result import Certificate

_MARGIN = 1e6
"""On the square of ATN's estimate of T, which may lie far below the largest cubic term."""


def certify(problem: Problem, state: State) -> State:
    """Ends SETTLED if the point passes, BLURRED if the search must be redone, or UNSETTLED."""
    certificate = issue(problem, state)
    waived = jnp.isnan(certificate.third_order) | (not problem.options.escape)
    passed = (certificate.order == 3) | ((certificate.order == 2) & waived)
    why = first(
        (passed, Why.SETTLED),
        ((certificate.order == 1) & ~state.findings.sought, Why.BLURRED),
        otherwise=Why.UNSETTLED,
    )
    isolated = state.model.spectrum.definite & ~state.findings.unsettled & (certificate.order >= 2)
    isolated &= ~is_cornered(problem, state)
    return state._replace(
        certificate=certificate, judged=jnp.bool_(True), isolated=isolated
    ).because(why)


def issue(problem: Problem, state: State) -> Certificate:
    """Each order passes by its absolute tolerance or, by default, if no fall is measurable.

    Comparisons are written so that NaN never passes.
    """
    point, model, found, tol = state.point, state.model, state.findings, problem.tol
    spectrum, cornered = model.spectrum, is_cornered(problem, state)
    user = problem.curvature.in_user_units(spectrum, model.free)
    slope_falls, bend_falls, cubic_falls = found.falls

    # `eigh` can miss a negative eigenvalue that is small beside the largest; `bend` has it.
    lowest = jnp.where(cornered, found.bend, jnp.fmin(user.values[0], found.bend))
    lowest = jnp.where(spectrum.convex | ~found.climbed, user.values[0], lowest)
    lowest = jnp.where(spectrum.convex & (spectrum.values[0] <= 0), 0, lowest)
    lowest = jnp.where(spectrum.finite, jnp.minimum(lowest, jnp.finfo(lowest.dtype).max), jnp.nan)
    witness = cubic_falls & found.weak
    chi3 = jnp.where(cornered, jnp.where(witness, user_cubic(state), 0), found.chi3)
    chi3 = jnp.where(witness | found.shallow, jnp.maximum(chi3, user_cubic(state)), chi3)
    chi3 = jnp.where(jnp.isnan(found.cubic), jnp.nan, chi3)

    level = (model.excess <= found.noise) | (found.climbed & precision.is_explained(problem, state))
    # Strong negative curvature is real even where a constant in f drowns the fall along it.
    drowned = (spectrum.values[0] < -spectrum.scale / 10) & ~cornered
    drowned &= found.noise <= precision.SPREAD * precision.rounding(problem, point.value)
    drowned &= jnp.abs(point.value) > precision.SPREAD * found.noise
    # On the way into a saddle the slope is the cubic term's own, so it is order 3 that fails.
    nearing = witness & found.dwarfed & found.searched & spectrum.convex & problem.options.escape
    nearing &= ~jnp.isnan(chi3) & (chi3 > tol[2])
    unmeasurable = jnp.stack([
        (level & ~slope_falls) | nearing,
        (spectrum.convex | (found.climbed & ~drowned)) & ~bend_falls,
        ~witness & ~found.shallow & ~jnp.isnan(chi3),
    ]) & problem.floor  # fmt: skip
    measures = jnp.stack([model.grad_norm, jnp.maximum(0, -lowest), chi3])
    passes = (measures <= tol) | unmeasurable
    sound = jnp.stack([point.finite, found.searched & spectrum.finite, found.climbed | ~found.weak])
    order = jnp.argmin(jnp.append(passes & sound, False)).astype(jnp.int32)

    grad = problem.region.projected(point.x, point.grad)
    bend = problem.region.inward(point.x, spectrum.vectors.row(0) * model.free)
    bend = bend * jnp.where(grad.dot(bend) > 0, -1, 1).astype(grad.dtype)
    direction = select(order == 0, -grad, select(order == 1, bend, found.direction))
    known = (
        ~passes[jnp.minimum(order, 2)] & ~jnp.isnan(measures[jnp.minimum(order, 2)]) & point.finite
    )
    direction = direction.over(direction.largest()).unit()
    return Certificate(
        order=order,
        grad_norm=model.grad_norm,
        min_eigenvalue=lowest,
        third_order=chi3,
        kappa=_kappa(problem, state, user.values, witness),
        subspace_size=jnp.maximum(found.size, witness.astype(jnp.int32)),
        exact=found.exact
        & ~(cornered & ~spectrum.definite)
        & ~(witness & (found.size == 0))
        & problem.exact,
        tolerance=_tolerances(problem, state, measures, passes),
        direction=select(known & (order < 3), direction, direction.zeros()),
    )


def _tolerances(problem: Problem, state: State, measures: Array, passes: Array) -> Array:
    """The absolute tolerances, or by default what the precision rule amounts to at this point."""
    if not problem.floor:
        return problem.tol
    model, zero = state.model, jnp.zeros_like(state.model.gain)
    slope = model.grad_norm * jnp.sqrt(state.findings.noise / model.gain)
    floors = jnp.stack([slope, model.spectrum.noise / model.unit.largest() ** 2, zero])
    floors = jnp.where(jnp.isfinite(floors), floors, 0)
    floors = jnp.where(passes, jnp.fmax(floors, measures), jnp.fmin(floors, measures / 2))
    return jnp.maximum(floors, problem.tol)


def _kappa(problem: Problem, state: State, values: Array, witness: Array) -> Array:
    """A kappa for which ACCS gives the subspace that chi3 was measured on.

    With a witness it is small enough to keep that direction competitive. Otherwise it is large
    enough to rule out every curved one, given ATN's bound on T.
    """
    found, divisor = state.findings, 12 * problem.options.beta**2
    strength = found.cubic / found.curvature / jnp.sqrt(found.curvature)
    top = state.model.stiffness.dot(state.model.stiffness)
    curved = values[jnp.minimum(found.size, len(values) - 1)]
    bound = (strength * len(values)) ** 2 * top * top * (top / curved) * (_MARGIN / divisor)
    most = jnp.finfo(top.dtype).max / (2 * divisor)
    kappa = jnp.clip(jnp.nan_to_num(jnp.where(curved > 0, bound, 0)), problem.options.kappa0, most)
    length = jnp.maximum(found.direction.dot(found.direction), 1)
    cap = user_cubic(state) ** 2 / (2 * divisor * found.curvature / length)
    return jnp.where(witness, jnp.fmin(kappa, cap), kappa)


def unexamined(dtype: Any, direction: Any = None) -> Certificate:
    """The certificate of a point at which nothing was measured: each measure is at its worst."""
    worst, none = jnp.full((), jnp.inf, dtype), jnp.int32(0)
    kappa, tolerance = jnp.zeros((), dtype), jnp.zeros(3, dtype)
    return Certificate(
        none, worst, -worst, worst, kappa, none, jnp.bool_(False), tolerance, direction
    )
