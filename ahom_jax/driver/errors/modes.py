"""Errors from the eigenpairs of a dense Hessian, on the parameters that it determines."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import first
from ahom_jax.core.objective import Objective, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Curvature, Purpose
from ahom_jax.curvature.spectrum import Spectrum
from ahom_jax.driver.errors.fit import Errors, Fault, Fit, unknown_errors, with_unknowns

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

    @property
    def slopes(self) -> Array:
        return self.spectrum.vectors.project((self.point.grad * self.unit).where(self.unit))


def by_modes(fit: Fit, chosen: Array) -> Errors:
    """Work in the metric, so that the result is accurate in any units."""
    modes = _modes(fit.objective, fit.curvature, fit.x)
    point, unit, spectrum, free = modes
    is_fleeting = _is_fleeting(fit.objective, fit.curvature, modes, eps=fit.eps)
    is_flat = (abs(spectrum.values) <= 2 * spectrum.noise) | is_fleeting
    meat = None
    if fit.meat:
        meat = jnp.where(jnp.outer(free, free), _hessian(fit.meat, fit.curvature, fit.x)[1], 0)
    matrix, stderr = _inverse(modes, is_flat, projector=fit.projector, meat=meat)

    is_sound = point.finite & spectrum.finite & ~jnp.any(~is_flat & (spectrum.values < 0))
    has_bad_terms = meat is not None and ~jnp.all(jnp.isfinite(meat))
    fault = first(
        (~is_sound, Fault.NO_MINIMUM), (has_bad_terms, Fault.BAD_TERMS), otherwise=Fault.NONE
    )
    gain = jnp.sum(jnp.where(is_flat, 0, modes.slopes**2 / spectrum.values)) / 2
    return Errors(matrix[chosen][:, chosen], stderr, fault, fit.unless_slight(gain, point, unit))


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
    x, values, rows, slopes = point.x, spectrum.values, modes.rows, modes.slopes

    def curvatures(x: Vector) -> Array:
        hessian = _hessian(objective, dense, objective.region.clip(x))[1]
        return jnp.sum((rows @ jnp.where(jnp.outer(free, free), hessian, 0)) * rows, axis=1)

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


def _inverse(
    modes: _Modes, is_flat: Array, *, projector: Array | None, meat: Array | None
) -> tuple[Array, Array]:
    """The matrix and the errors. Those of a parameter in a flat mode are infinite."""
    values, free, rows = modes.spectrum.values, modes.free, modes.rows
    axes, unit = modes.spectrum.vectors.blocks[0], modes.unit.blocks[0]
    if projector is not None:
        rows = rows @ projector.T
        axes = jnp.where(free, rows / unit, 0)
    weights = jnp.where(is_flat, 0, 1 / values)[:, None]
    # Errors in a flat axis leak into every parameter, but by less than its own variance.
    leaked = jnp.where(is_flat, 1 / jnp.maximum(jnp.abs(values), 2 * modes.spectrum.noise), 0)
    is_known = free & (leaked @ axes**2 <= jnp.sum(weights * axes**2, axis=0))

    spread = weights * axes
    if meat is not None:
        spread = weights * ((rows @ meat @ rows.T) @ spread)
    matrix = with_unknowns(rows.T @ (spread * unit[None, :]), is_known=is_known, is_free=free)
    # The variance of a parameter can leave float32's range where its error does not.
    errors = unit * jnp.sqrt(abs(jnp.sum(axes * spread, axis=0)))
    return matrix, jnp.where(is_known, errors, unknown_errors(free))
