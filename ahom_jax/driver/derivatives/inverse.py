"""The inverse of the Hessian, on the parameters that it determines."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import tolerance
from ahom_jax.constraints.jacobian import linearized
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.newton import Guess, polish
from ahom_jax.constraints.verdict import exact_terms
from ahom_jax.core.control import varying_like
from ahom_jax.core.objective import Objective, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Curvature, Purpose
from ahom_jax.curvature.spectrum import Spectrum
from ahom_jax.driver.inputs.settings import NEVER
from ahom_jax.driver.running.constrained import ConstrainedSolver
from ahom_jax.driver.running.job import Job
from ahom_jax.driver.running.program import Inputs, Solver
from ahom_jax.jax_compat.modes import building

_FITTED_SHARE = 1e-6
"""Within this share of its scale a row is on its limit. Other solvers leave about that much."""
_ULPS = 300, -700, 1100, -1900, 3100, -5300
"""The moves of x that show whether a curvature is rounding error. Such an error takes few values,
so any one move can find it unchanged."""
_ULP_CHANGE = 10
"""A curvature that such a move changes by one part in this many is rounding error."""
_NUDGE = 1000
"""A nudge is this many times shorter than the move that would change f by about itself."""
_OF_ITS_OWN = 0.1
"""A scaled curvature above this is that of about one variable, which a nudge of all then tests."""


class _Modes(NamedTuple):
    """The Hessian at a point, in its own metric. `unit` is 0 for a variable on a bound."""

    point: Point
    unit: Vector
    spectrum: Spectrum
    free: Array

    @property
    def rows(self) -> Array:
        """The eigenvectors, as moves."""
        return self.spectrum.vectors.blocks[0] * self.unit.blocks[0][None, :]


def inverse_hessian(job: Job, parts: list[Any]) -> tuple[Array, list[Array], Array]:
    """The matrix of `covariance` at `parts`, the roots of its diagonal as parts, and whether the
    arithmetic was as narrow as float32."""
    return job._replace(inputs=job.inputs._replace(parts=parts)).apply(_invert)


def _invert(solver: Solver, inputs: Inputs) -> tuple[Array, list[Array], Array]:
    """Work in the metric, so that the result is accurate in any units."""
    inputs = solver.widen(inputs)
    with building(solver.spec.options.precision), varying_like(inputs):
        x, projector = solver.pack(inputs.parts), None
        if isinstance(solver, ConstrainedSolver):
            objective, projector = _along_the_constraints(solver.constrained(inputs))
        else:
            objective = solver.objective(x, inputs.operands, inputs.bounds)
        dense = solver.curvature(objective)
        modes = _modes(objective, dense, objective.region.clip(x))
        values = modes.spectrum.values
        is_fleeting = _is_fleeting(objective, dense, modes, eps=solver.function.eps)
        is_flat = (abs(values) <= 2 * modes.spectrum.noise) | is_fleeting
        matrix, errors = _inverse(modes, is_flat, projector)

        is_sound = modes.point.finite & modes.spectrum.finite & objective.region.is_valid
        is_sound &= ~jnp.any(~is_flat & (values < 0))
        dtype = solver.given.layout.dtype
        matrix, errors = (jnp.where(is_sound, a, jnp.nan).astype(dtype) for a in (matrix, errors))
        is_narrow = jnp.bool_(solver.function.eps >= jnp.finfo(jnp.float32).eps)
        return matrix, solver.layout.unpack(Vector((errors,))), is_narrow


def _along_the_constraints(constrained: Constrained) -> tuple[Objective, Array]:
    """The exact merit function at x0, and the projector on the moves that the active rows allow.

    Its Hessian couples no such move to any other, so its inverse can simply be projected. It is NaN
    if x0 is infeasible.
    """
    share = max(constrained.feasible_share, _FITTED_SHARE)
    constrained, x = replace(constrained, feasible_share=share), constrained.x0
    none, curvature = jnp.zeros_like(constrained.lower), constrained.problem.curvature
    (point, hessian), linear = (
        _hessian(constrained.lagrangian(none), curvature, x),
        linearized(constrained, x),
    )
    constrained = replace(constrained, opening=tolerance.opening(constrained, point, linear))
    stiffness = curvature.stiffness(hessian, x, jnp.uint32(0))[0]
    unit = constrained.units(x, stiffness, gain=abs(point.grad).dot(constrained.sizes(x)))
    report, *_ = polish(
        constrained, Guess(x, none, unit), moves=jnp.bool_(False), budget=jnp.int32(NEVER)
    )
    assert report.geometry
    lengths, active = linear[2].norms(unit), report.held.active
    terms = exact_terms(constrained, report, 1 / jnp.where(lengths > 0, lengths, 1) ** 2)
    terms = terms._replace(
        weight=jnp.where(report.is_feasible, terms.weight, jnp.nan),
        lower=jnp.where(active, terms.lower, -jnp.inf),
        upper=jnp.where(active, terms.upper, jnp.inf),
    )
    units = report.unit.blocks[0]
    normal = units[:, None] * report.geometry.normal / units[None, :]
    return constrained.objective(terms), jnp.eye(len(units), dtype=units.dtype) - normal


def _hessian(objective: Objective, dense: Curvature, x: Vector) -> tuple[Point, Array]:
    point, product = objective.linearize(x)
    hessian = dense.form(product, x)[0]
    mended = dense.mended(hessian, objective.differences(point))
    return point, _with_slopes_of(hessian, jax.lax.stop_gradient(mended))


@jax.custom_jvp
def _with_slopes_of(hessian: Array, mended: Array) -> Array:
    """`mended`, with the derivative of the entries that autodiff gave, and NaN for the others."""
    return mended


_with_slopes_of.defjvps(lambda t, _, h, __: t * jnp.where(jnp.isfinite(h), 1, jnp.nan), None)


def _modes(objective: Objective, dense: Curvature, x: Vector) -> _Modes:
    free = ~objective.region.touching(x).blocks[0]
    point, hessian = _hessian(objective, dense, x)
    stiffness = dense.stiffness(hessian, x, jnp.uint32(0))[0].blocks[0]
    unit = Vector((jnp.where(free, 1 / jnp.where(stiffness > 0, stiffness, 1), 0),))
    purpose = Purpose(point.grad, sigma=jnp.zeros_like(point.value), needs_eigenpairs=True)
    return _Modes(point, unit, dense.scaled(hessian, unit, purpose)[0].spectrum, free)


def _is_fleeting(objective: Objective, dense: Curvature, modes: _Modes, *, eps: float) -> Array:
    """Near a ridge of equally good fits, or an estimate at infinity, the curvature is not zero but
    shrinks as x gets there. So a mode is also flat if a Newton step, or a nudge that hardly changes
    f, removes most of its curvature, or if that curvature changes with the last bits of x."""
    point, unit, spectrum, free = modes
    x, values, rows = point.x, spectrum.values, modes.rows

    def curvatures(x: Vector) -> Array:
        hessian = _hessian(objective, dense, objective.region.clip(x))[1]
        return jnp.sum((rows @ jnp.where(jnp.outer(free, free), hessian, 0)) * rows, axis=1)

    slopes = spectrum.vectors.project((point.grad * unit).where(unit))
    is_resolved = values > eps**0.25 * spectrum.noise**0.25 * spectrum.scale**0.75
    newton = spectrum.vectors.combine(jnp.where(is_resolved, -slopes / values, 0)) * unit
    nudge = unit * (jnp.sqrt(abs(point.value)) / _NUDGE)
    ulp = (abs(x) * eps).map(jnp.minimum, nudge * 0.01)  # far from 0, even ulps can be long moves
    nearby = [x + newton, x + nudge, *(x + ulp * count for count in _ULPS)]
    found = jax.lax.map(curvatures, jax.tree.map(lambda *xs: jnp.stack(xs), *nearby))
    after_newton, after_nudge, after_ulps = abs(found[0]), abs(found[1]), found[2:]

    # Away from a minimum a Newton step can change any curvature, so it tests only slight ones.
    is_slight = abs(values) < eps**0.25 * spectrum.scale
    is_slight |= slopes**2 <= eps**0.5 * abs(point.value * values)
    on_a_ridge = is_slight & (after_newton < abs(values) / 2)
    on_a_tail = (values > _OF_ITS_OWN) & (after_nudge < values / 2)
    is_noise = abs(after_ulps - values[None, :]) > abs(values)[None, :] / _ULP_CHANGE
    return (on_a_ridge | on_a_tail | jnp.any(is_noise, axis=0)) & jnp.any(rows != 0, axis=1)


def _inverse(modes: _Modes, is_flat: Array, projector: Array | None) -> tuple[Array, Array]:
    """The matrix and the errors. Those of a parameter in a flat mode are infinite."""
    values, free, rows = modes.spectrum.values, modes.free, modes.rows
    shares = modes.spectrum.vectors.blocks[0] ** 2
    if projector is not None:
        rows = rows @ projector.T
        shares = jnp.where(free, rows / modes.unit.blocks[0], 0) ** 2
    weights = jnp.where(is_flat, 0, 1 / values)
    variances = weights @ shares
    # Errors in a flat axis leak into every parameter, but by less than its own variance.
    leaked = jnp.where(is_flat, 1 / jnp.maximum(jnp.abs(values), 2 * modes.spectrum.noise), 0)
    is_known = free & (leaked @ shares <= variances)

    unknown_errors = jnp.where(free, jnp.inf, jnp.nan)
    unknown = jnp.where(jnp.eye(len(free), dtype=bool), jnp.diag(unknown_errors), jnp.nan)
    matrix = rows.T @ (weights[:, None] * rows)
    matrix = jnp.where(is_known[:, None] & is_known[None, :], matrix, unknown)
    # The variance of a parameter can leave float32's range where its error does not.
    return matrix, jnp.where(is_known, modes.unit.blocks[0] * jnp.sqrt(variances), unknown_errors)
