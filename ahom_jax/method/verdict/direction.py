"""The direction in a certificate: the way down, or the way in which x has run off."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision, run_off
from ahom_jax.method.escape.examine import Findings
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.escape.table import Ray
from ahom_jax.method.precision import DWARFS
from ahom_jax.method.problem import Problem, Start
from ahom_jax.method.verdict.orders import Evidence

_AS_FAR = 4
"""Variables within this factor of the one that went farthest share the blame for an overflow."""
_SUSPICIOUS = 1 / 8
"""A mode that passes for the rounding of the data is worth a word if it holds this share of f."""
_BENT = 1e-8
"""Going out along a flat valley misses its floor, and rises by this share of going back."""


def way_on(
    problem: Problem, start: Start, evidence: Evidence, *, order: Array, chi3: Array
) -> Vector:
    """A unit direction that refutes the next order. At order 3, the way to an infimum, or zero."""
    point, model, cubic, lowest, _ = evidence.incumbent
    along_cubic = select(chi3 > 0, cubic.direction, cubic.direction.zeros())
    way = select(order == 0, -problem.projected_grad(point), lowest.direction)
    way = select(order == 2, along_cubic, way)
    way = select(order == 3, evidence.run_off, way)
    # Where derivatives overflow, what matters is the variables that went farthest to get there.
    travelled = abs(point.x - start.x) / start.sizes(start.x)
    farthest = travelled.largest()
    way = way.where(travelled.map(lambda far: model.spectrum.finite | (far >= farthest / _AS_FAR)))
    return way.over(way.largest()).unit()


def hidden_direction(problem: Problem, incumbent: Incumbent, *, wanted: Array) -> Vector:
    """A direction, in the metric, along which float32 cannot tell a valley from a level ridge."""
    spectrum = incumbent.model.spectrum
    if problem.is_single:
        is_hidden = wanted & (spectrum.values <= precision.SPREAD * spectrum.noise)
    elif problem.is_widened and problem.curvature.tuning.is_always_whole:
        slopes = spectrum.vectors.project(incumbent.model.grad)
        share = precision.explains(problem, spectrum, slopes, incumbent.point.value)
        is_hidden = wanted & spectrum.flat & (share > _SUSPICIOUS)
    else:
        return incumbent.point.x.zeros()
    # Unequal weights keep two such modes from cancelling in a variable.
    weights = np.linspace(1, 2, len(is_hidden), dtype=spectrum.values.dtype)
    return spectrum.vectors.combine(jnp.where(is_hidden, weights, 0))


def may_be_running_off(problem: Problem, start: Start, incumbent: Incumbent) -> Vector:
    """For a point of which the rays tell nothing: the variables that are on a tail, plunge, or have
    reached the end of their dtype's range."""
    x, has_a_model = incumbent.point.x, incumbent.model.stiffness.largest() > 0
    on_a_tail = incumbent.on_a_tail(problem, start).map(lambda is_on: is_on & has_a_model)
    most = float(jnp.finfo(problem.result_dtype).max) ** precision.BARELY
    is_at_the_end = x.map(lambda x: abs(x) > most)
    return x.where(on_a_tail | is_at_the_end | run_off.plunging(start, incumbent.point)).map(
        jnp.sign
    )


def way_to_infinity(
    problem: Problem, start: Start, incumbent: Incumbent, findings: Findings
) -> Vector:
    """The way to an infimum at infinity, or zero: f is level that way, and rises the other."""
    flat_part = incumbent.flat_part(problem, start)
    # A stiff mode in which x happens to be small is among these, and adds this much either way.
    spectrum = incumbent.model.spectrum
    curved = jnp.sum(jnp.where(spectrum.flat, 0, spectrum.values) * flat_part**2) / 2
    outward, inward = (findings.change(ray) - curved for ray in (Ray.OUTWARD, Ray.BACK))
    error = DWARFS * incumbent.resolution(problem) + precision.near_underflow(curved.dtype)
    if problem.is_widened:  # descent leaves a slope that the data's rounding explains
        error += precision.least_slope(problem, incumbent.point.value) * jnp.linalg.norm(flat_part)

    # What has faded keeps the rounding error that it had at the start.
    if_faded = jnp.where(incumbent.has_faded(problem, start), start.value, 0)
    bent_error = jnp.where(spectrum.flat[0], jnp.inf, precision.rounding(problem, if_faded))
    # So far out that even the way back is level, the rise is that to the start.
    inward = jnp.where(jnp.maximum(outward, inward) <= error, if_faded, inward)
    is_dwarfed = partial(_is_dwarfed, error=error, bent_error=bent_error)

    # Beyond a variable that is on a tail, f may overflow.
    has_a_tail = incumbent.on_a_tail(problem, start).any()
    is_unreadable = has_a_tail & ~jnp.isfinite(outward)
    is_steep = inward > DWARFS * precision.given_rounding(problem, incumbent.point.value)
    outward = jnp.where(is_unreadable & is_steep, 0, outward)
    sign = is_dwarfed(outward, inward) - is_dwarfed(inward, outward)
    # Strong concavity is a pole's, unless it is noise on a tail, which the metric magnifies.
    sign *= (~spectrum.is_strongly_concave | has_a_tail).astype(sign.dtype)
    way = incumbent.with_tails(problem, start, incumbent.model.along(flat_part))
    way = problem.region.unpenalised(way.where(incumbent.point.x - start.x)) * sign
    return way.over(way.largest())


@jax.jit
def _is_dwarfed(level: Array, rise: Array, *, error: Array, bent_error: Array) -> Array:
    """1 if f is level one way and rises the other, or else 0. Up to `bent_error`, what is slight
    beside the rise counts as level."""
    is_level = level < jnp.maximum(error, jnp.minimum(_BENT * rise, bent_error))
    return ((rise > error) & (DWARFS * level <= rise) & is_level).astype(error.dtype)
