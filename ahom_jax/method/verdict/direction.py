"""The direction in a certificate: the way down, or the way in which x has run off."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision
from ahom_jax.method.escape import schedule
from ahom_jax.method.escape.examine import Findings
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.problem import Problem, Start
from ahom_jax.method.verdict.orders import DWARFS, Evidence

_AS_FAR = 4
"""Variables within this factor of the one that went farthest share the blame for an overflow."""


def way_on(
    problem: Problem, start: Start, evidence: Evidence, *, order: Array, chi3: Array
) -> Vector:
    """A unit direction that refutes the next order. At order 3, the way to an infimum, or zero."""
    point, model, cubic, lowest, _ = evidence.incumbent
    along_cubic = cubic.direction.where(cubic.direction * (chi3 > 0).astype(chi3.dtype))
    way = select(order == 0, -problem.projected_grad(point), lowest.direction)
    way = select(order == 2, along_cubic, way)
    way = select(order == 3, evidence.run_off, way)
    # Where derivatives overflow, what matters is the variables that went farthest to get there.
    travelled = abs(point.x - start.x) / start.sizes(start.x)
    farthest = travelled.largest()
    way = way.where(travelled.map(lambda far: model.spectrum.finite | (_AS_FAR * far >= farthest)))
    return way.over(way.largest()).unit()


def hidden_direction(problem: Problem, incumbent: Incumbent, *, wanted: Array) -> Vector:
    """A direction, in the metric, along which float32 cannot tell a valley from a level ridge."""
    spectrum = incumbent.model.spectrum
    if not problem.is_single:
        return incumbent.point.x.zeros()
    is_hidden = wanted & (spectrum.values <= precision.SPREAD * spectrum.noise)
    # Unequal weights keep two such modes from cancelling in a variable.
    weights = np.linspace(1, 2, len(is_hidden), dtype=spectrum.values.dtype)
    return spectrum.vectors.combine(jnp.where(is_hidden, weights, 0))


def way_to_infinity(
    problem: Problem, start: Start, incumbent: Incumbent, findings: Findings
) -> Vector:
    """The way to an infimum at infinity, or zero: f is level that way, and rises the other."""
    flat_part, changes = incumbent.flat_part(problem), findings.changes
    # A stiff mode in which x happens to be small is among these, and adds this much either way.
    spectrum = incumbent.model.spectrum
    curved = jnp.sum(jnp.where(spectrum.flat, 0, spectrum.values) * flat_part**2) / 2
    outward, inward = (changes[ray] - curved for ray in (schedule.OUTWARD, schedule.BACK))
    error = DWARFS * incumbent.resolution(problem)

    def is_dwarfed(level: Array, rise: Array) -> Array:
        return ((rise > error) & (DWARFS * level <= rise) & (level < error)).astype(error.dtype)

    sign = is_dwarfed(outward, inward) - is_dwarfed(inward, outward)
    # Strong concavity is a pole's, unless it is noise on a tail, which the metric magnifies.
    sign *= (~spectrum.is_strongly_concave | incumbent.on_a_tail(problem, start).any()).astype(
        sign.dtype
    )
    way = incumbent.outward(problem, start, flat_part).where(incumbent.point.x - start.x) * sign
    return way.over(way.largest())
