"""The certificate: the order that the examination verified, in the user's units."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Spectrum, Work
from ahom_jax.method import precision, rays
from ahom_jax.method.accs import nested_norms
from ahom_jax.method.cone import is_cornered
from ahom_jax.method.examine import Findings, is_level
from ahom_jax.method.problem import Origin, Problem
from ahom_jax.method.rays import Place
from ahom_jax.result import Certificate

_SAMPLES = 16
"""For an estimate of chi3, which is then good to about a third."""
_EXACT_SIZE = 64
"""The largest subspace on which chi3 is computed exactly, from k(k+1)/2 products."""
_MARGIN = 1e6
"""On the square of ATN's estimate of T, which may lie far below the largest cubic term."""
_DWARFS = 1000
"""The ratio at which one change in f is nothing beside another."""


def cornered(problem: Problem, place: Place) -> Array:
    return jnp.asarray(is_cornered(problem, place.point, place.model))


def issue(
    problem: Problem, origin: Origin, place: Place, findings: Findings, judged: Array, seed: Array
) -> tuple[Certificate, Work]:
    """Each order passes by its absolute tolerance or, by default, if no fall is measurable.

    Comparisons are written so that NaN never passes.
    """
    point, model, cubic, (bend, bent), noise, _ = place
    spectrum, corner, grad = model.spectrum, cornered(problem, place), problem.slope(point)
    user = problem.curvature.in_user_units(spectrum, model.free)
    witness, shallow = findings.fell(rays.CUBIC) & cubic.weak, _is_shallow(place, findings)
    chi3, size, exact, work = _accs(problem, place, user, witness, judged, seed)
    chi3 = jnp.where(corner, 0, chi3)
    chi3 = jnp.where(witness | shallow, jnp.maximum(chi3, cubic.strength), chi3)
    chi3 = jnp.where(jnp.isnan(cubic.term), jnp.nan, chi3)
    # `eigh` can miss a negative eigenvalue that is small beside the largest; `bend` has it.
    bent = bent / bend.safe_norm() / bend.safe_norm()
    lowest = jnp.where(corner, bent, jnp.fmin(user.values[0], bent))
    lowest = jnp.where(
        spectrum.convex, jnp.where(spectrum.values[0] > 0, user.values[0], 0), lowest
    )
    lowest = jnp.where(spectrum.finite, jnp.minimum(lowest, jnp.finfo(lowest.dtype).max), jnp.nan)

    # Strong negative curvature is real even if no fall shows: under a constant, or beside a pole.
    strong = (spectrum.values[0] < -spectrum.scale / 10) & ~corner
    strong &= abs(point.value) > precision.SPREAD * noise
    # On the way into a saddle the slope is the cubic term's own, so it is order 3 that fails.
    nearing = witness & (_DWARFS * model.gain < -findings.changes[rays.CUBIC])
    nearing &= spectrum.whole & spectrum.convex & problem.options.escape & (chi3 > problem.tol[2])
    unmeasurable = (
        is_level(problem, place, findings) & ~(strong & (model.gain > precision.SPREAD * noise))
        | nearing,
        ~strong & ~findings.fell(rays.BEND),
        ~witness & ~shallow & ~jnp.isnan(chi3),
    )
    measures = grad.safe_norm(), jnp.maximum(0, -lowest), chi3
    passes = [
        (m <= tol) | (u & problem.floor)
        for m, tol, u in zip(measures, problem.tol, unmeasurable, strict=True)
    ]
    first = passes[0] & judged
    second = first & passes[1] & spectrum.whole & spectrum.finite
    order = jnp.sum(jnp.stack([first, second, second & passes[2]]), dtype=jnp.int32)

    down = select(
        second,
        cubic.direction.where(cubic.direction * (chi3 > 0).astype(chi3.dtype)),
        select(first, bend, -grad),
    )
    down = select(order == 3, _run_off(problem, origin, place, findings), down)
    # Where derivatives overflow, what matters is the variables that went farthest to get there.
    gone = abs(point.x - origin.x) / origin.sizes(origin.x)
    down = down.where(gone.map(lambda far: spectrum.finite | (4 * far >= gone.largest())))
    known = (
        point.finite
        & ~((order == 1) & (passes[1] | jnp.isnan(lowest)))
        & ~((order == 0) & (measures[0] == 0))
    )
    worst = jnp.asarray(jnp.inf, chi3.dtype)
    certificate = Certificate(
        order=order,
        grad_norm=measures[0],
        min_eigenvalue=jnp.where(judged, lowest, -worst),
        third_order=jnp.where(judged, chi3, worst),
        kappa=jnp.where(judged, _kappa(problem, place, user.values, size, witness), 0),
        subspace_size=jnp.maximum(size, (witness & judged).astype(jnp.int32)),
        exact=judged
        & exact
        & ~(corner & ~spectrum.definite)
        & ~(witness & (size == 0))
        & problem.exact,
        tolerance=jnp.where(
            judged, _tolerances(problem, place, jnp.stack(measures), jnp.stack(passes)), 0
        ),
        direction=select(known, down.over(down.largest()).unit(), down.zeros()),
    )
    return certificate, work


def is_success(problem: Problem, certificate: Certificate) -> Array:
    waived = jnp.isnan(certificate.third_order) | (not problem.options.escape)
    return (certificate.order == 3) | ((certificate.order == 2) & waived)


def _accs(
    problem: Problem, place: Place, user: Spectrum, witness: Array, wanted: Array, seed: Array
) -> tuple[Array, Array, Array, Work]:
    """Chi3, its subspace's size and whether it is exact, for the kappa that the ladder justifies.

    The paper raises kappa after each failed escape. The ladder has tried every length, so kappa
    rises at once until only the flat eigenvalues are competitive.
    """
    spectrum, free = place.model.spectrum, place.model.free
    size = jnp.sum((spectrum.values <= spectrum.noise) & wanted, dtype=jnp.int32)
    # A large subspace is measured exactly only if the cubic term has shown itself there.
    exact = size <= jnp.where(witness, _EXACT_SIZE, _EXACT_SIZE // 4)
    third = problem.objective.third(place.point.x)
    norms, products = nested_norms(
        lambda u, v: third(u.where(free), v.where(free)).where(free),
        user.vectors,
        jnp.where(jnp.isnan(place.cubic.term), 0, size),
        jnp.where(exact, 0, _SAMPLES).astype(jnp.int32),
        seed,
    )
    return norms[-1], size, exact, Work(products=products)


def _is_shallow(place: Place, findings: Findings) -> Array:
    """Whether the Taylor terms along the cubic ray promise a dip, but one within the noise."""
    cubic, spectrum = place.cubic, place.model.spectrum
    rise, length = findings.changes[rays.CUBIC], findings.lengths[rays.CUBIC]
    width = cubic.term * length**2 / rise * length**2 / 6
    curvature = cubic.curvature * jnp.maximum(1, -spectrum.values[0] / spectrum.noise)
    dips = (rise > 0) & (width > 100 * curvature / cubic.term)
    return cubic.weak & dips & (cubic.term * width**3 <= 100 * place.noise)


def _run_off(problem: Problem, origin: Origin, place: Place, findings: Findings) -> Vector:
    """The way to an infimum at infinity, or zero: f is level that way, and rises the other."""
    parts = rays.own_part(problem, place)
    # A stiff mode in which x happens to be small is among these, and adds this much either way.
    curved = jnp.sum(place.model.spectrum.values * parts**2) / 2
    outward, inward = (findings.changes[ray] - curved for ray in (rays.OUTWARD, rays.INWARD))
    error = _DWARFS * (place.noise + place.model.lattice(problem))

    def is_dwarfed(level: Array, rise: Array) -> Array:
        return ((rise > error) & (_DWARFS * level <= rise) & (level < error)).astype(error.dtype)

    sign = is_dwarfed(outward, inward) - is_dwarfed(inward, outward)
    return place.model.along(parts).where(place.point.x - origin.x) * sign


def _tolerances(problem: Problem, place: Place, measures: Array, passes: Array) -> Array:
    """The absolute tolerances, or by default what the precision rule amounts to at this point."""
    if not problem.floor:
        return problem.tol
    model = place.model
    slope = measures[0] * jnp.sqrt(place.noise / model.gain)
    floors = jnp.stack([slope, model.spectrum.noise / model.free.largest() ** 2, 0 * slope])
    floors = jnp.where(jnp.isfinite(floors), floors, 0)
    floors = jnp.where(passes, jnp.fmax(floors, measures), jnp.fmin(floors, measures / 2))
    return jnp.maximum(floors, problem.tol) if problem.absolute else floors


def _kappa(problem: Problem, place: Place, values: Array, size: Array, witness: Array) -> Array:
    """A kappa for which ACCS gives the subspace that chi3 was measured on.

    With a witness it is small enough to keep that direction competitive. Otherwise it is large
    enough to rule out every curved one, given ATN's bound on T.
    """
    cubic, divisor = place.cubic, 12 * problem.options.beta**2
    strength = cubic.term / cubic.curvature / jnp.sqrt(cubic.curvature)
    top = place.model.unit.map(lambda u: u**-2).sum()
    curved = values[jnp.minimum(size, len(values) - 1)]
    bound = (strength * len(values)) ** 2 * top * top * (top / curved) * (_MARGIN / divisor)
    most = float(jnp.finfo(top.dtype).max) / (2 * divisor)
    kappa = jnp.clip(jnp.where((curved > 0) & (bound > 0), bound, 0), problem.options.kappa0, most)
    length = jnp.maximum(cubic.direction.dot(cubic.direction), 1)
    cap = cubic.strength**2 / (2 * divisor * cubic.curvature / length)
    return jnp.where(witness, jnp.fmin(kappa, cap), kappa)


def unexamined(dtype: Any) -> Certificate:
    """The certificate of a point at which nothing was measured: each measure is at its worst."""
    worst, none = jnp.full((), jnp.inf, dtype), jnp.int32(0)
    kappa, tolerance = jnp.zeros((), dtype), jnp.zeros(3, dtype)
    return Certificate(none, worst, -worst, worst, kappa, none, jnp.bool_(False), tolerance, None)
