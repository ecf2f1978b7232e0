"""The search of a cone for a way down, face by face.

Idle rows and bounds may be left on one side at no cost to first order, so the moves that matter
form a cone. The lowest curvature in it lies inside some face, where it is the lowest eigenvalue on
that face's span. So trying every face is a complete search. It is NP-hard in general, and where
there are too many, random walks close one blocking row after another.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import verdict
from ahom_jax.constraints.jacobian import Matrix
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.report import Report
from ahom_jax.constraints.tangent import Reduced
from ahom_jax.constraints.verdict import Cone, Fall
from ahom_jax.core import draws
from ahom_jax.core.control import loop, repeat, select
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision
from ahom_jax.method.problem import Stream
from ahom_jax.method.rules import Rule

_MOST_FACES, _FEWEST_FACES, _OPERATIONS = 1024, 16, 2 * 10**9
"""Between these counts, the faces that are tried have about so many operations in n^3."""
_LENGTHS, _SHORTER = 8, 8
"""A scan starts with a move as large as the variables, and each next one is so much shorter."""
_LONGEST = 100
"""The longest unit, over that of a variable whose size is worth the whole first gain."""


class _Search(NamedTuple):
    """The idle rows that the next face closes, the first face's eigenpairs, and what was found."""

    closed: Array
    whole: Reduced
    is_curved: Array
    direction: Array
    curvature: Array
    fall: Fall
    tried: Array
    values: Array


def searched(constrained: Constrained, report: Report, *, wanted: Array) -> tuple[Cone, Array]:
    """What the faces show, and the values of f that it took. With nothing idle there is one."""
    problem, held, n = constrained.problem, report.held, report.x.size
    is_idle = jnp.concatenate([held.close_rows, held.idle_bounds.blocks[0]])
    presses = jnp.concatenate([held.active, held.free.blocks[0] == 0]) & ~is_idle
    has_faces = jnp.any(is_idle)
    report = _in_units_within_reach(constrained, report, wanted=has_faces)
    geometry = report.geometry
    assert geometry
    normals, identity = geometry.inward, jnp.eye(n, dtype=report.x.dtype)
    opened = _closing(identity, normals, presses & has_faces & wanted, eps=problem.eps)
    opened = jnp.where(has_faces, opened, geometry.tangent)

    most = min(max(_OPERATIONS // n**3, _FEWEST_FACES), _MOST_FACES)
    idle, ranks = jnp.sum(is_idle, dtype=jnp.int32), jnp.cumsum(is_idle, dtype=jnp.int32) - 1
    is_few = idle < most.bit_length()
    faces = jnp.where(is_few, 1 << jnp.minimum(idle, most.bit_length()), most)
    faces = problem.under(Rule.FACES, faces, otherwise=jnp.int32(1))

    def try_a_face(last: _Search) -> _Search:
        projector = _closing(opened, normals, last.closed, eps=problem.eps)
        reduced = Reduced.of(geometry.hessian, projector, eps=constrained.hessian_eps)
        direction, curvature = reduced.vectors[0], reduced.values[0]
        leaving = jnp.where(is_idle, normals @ direction, 0)
        sign = jnp.where(jnp.max(leaving) < -jnp.min(leaving), -1, 1).astype(direction.dtype)
        direction, leaving = sign * direction, sign * leaving
        exists, shows = jnp.any(direction != 0), _shows(constrained, report, reduced) | ~has_faces
        is_curved = (curvature > reduced.noise) & shows
        is_feasible = exists & (jnp.min(leaving) >= -(problem.eps**0.5))
        is_lowest = is_feasible & (curvature < last.curvature)

        is_flat = ~((abs(curvature) > reduced.noise) & shows) & has_faces
        is_scanned = (is_lowest & (curvature < -reduced.noise)) | (is_feasible & is_flat)
        samples = jnp.where(is_scanned, _LENGTHS, 0).astype(jnp.int32)
        fall = _scanned(constrained, report, direction, last.fall, samples=samples)

        count, index = last.tried + 1, jnp.arange(len(is_idle))
        by_its_bits = (count >> jnp.clip(ranks, 0, most.bit_length())) & 1 == 1
        draw = draws.uniform(problem.seed(count, Stream.CONE), (len(is_idle) + 1,), normals.dtype)
        is_blocked = exists & ~is_curved & ~is_feasible
        walked = jnp.where(
            is_blocked, last.closed | (index == jnp.argmin(leaving)), draw[1:] < draw[0]
        )
        return _Search(
            closed=jnp.where(is_few, by_its_bits, walked) & is_idle,
            whole=select(last.tried == 0, reduced, last.whole),
            is_curved=(last.tried == 0) & is_curved,
            direction=jnp.where(is_lowest, direction, last.direction),
            curvature=jnp.where(is_lowest, curvature, last.curvature),
            fall=fall,
            tried=count,
            values=last.values + samples,
        )

    def is_going(now: _Search) -> Array:
        return wanted & (now.tried < faces) & ~now.is_curved

    none, zero, zeros = jnp.int32(0), jnp.zeros((), normals.dtype), jnp.zeros(n, normals.dtype)
    unbegun = _Search(
        closed=jnp.zeros_like(is_idle),
        whole=Reduced(geometry.hessian, values=zeros, vectors=0 * identity, noise=zero),
        is_curved=jnp.bool_(False),
        direction=zeros,
        curvature=zero + jnp.inf,
        fall=Fall.none(report.x),
        tried=none,
        values=none,
    )
    end = loop(is_going, try_a_face, unbegun)
    return _cone(report, end), end.values


def _in_units_within_reach(constrained: Constrained, report: Report, *, wanted: Array) -> Report:
    """Where curvature vanishes a unit can be of any length, and would squash the cone flat."""
    assert report.geometry
    longest = constrained.sizes(report.x) * (_LONGEST / jnp.sqrt(constrained.opening.gain))
    unit = select(wanted, report.unit.map(jnp.minimum, longest), report.unit)
    shrink = (unit / report.unit).blocks[0]
    normals = Matrix(report.geometry.inward, constrained.problem.eps)
    lengths = normals.norms(Vector((shrink,)))
    geometry = report.geometry._replace(
        hessian=shrink[:, None] * report.geometry.hessian * shrink[None, :],
        inward=normals.scaled(jnp.where(lengths > 0, 1 / lengths, 0), Vector((shrink,))),
    )
    return report._replace(unit=unit, geometry=geometry)


def _shows(constrained: Constrained, report: Report, reduced: Reduced) -> Array:
    """In the metric, x^3 looks curved all the way in to its saddle. So in a cone, the lowest
    curvature must also show over a move as large as the variables."""
    curvature, move = reduced.values[0], Vector((reduced.vectors[0],)) * report.unit
    reach = (move / constrained.sizes(report.x)).largest()
    return (
        abs(curvature) >= constrained.problem.given_eps**0.25 * constrained.opening.gain * reach**2
    )


def _cone(report: Report, end: _Search) -> Cone:
    """Where a cone cuts the lowest eigenvector off, the lowest curvature that was met stands in."""
    whole, move = end.whole, Vector((end.direction,)) * report.unit
    length, most = move.safe_norm(), jnp.finfo(end.curvature.dtype).max
    met = jnp.where(abs(end.curvature) > whole.noise, end.curvature / length / length, 0)
    is_cut_off = report.held.has_a_cone & (whole.values[0] < -whole.noise)
    lowest = jnp.where(is_cut_off, jnp.minimum(met, most), whole.lowest(report.unit.blocks[0]))
    return Cone(
        lowest=lowest,
        is_definite=end.is_curved | ((whole.values[0] > whole.noise) & ~report.held.has_a_cone),
        is_concave=end.curvature < -whole.noise,
        direction=move,
        fall=end.fall,
    )


def _closing(projector: Array, normals: Array, closed: Array, *, eps: float) -> Array:
    """The projector on the part of its range that keeps to the `closed` normals."""

    def close_one(last: tuple[Array, Array]) -> tuple[Array, Array]:
        projector, left = last
        index = jnp.argmax(left)
        new = projector @ (projector @ normals[index])
        square = new @ new
        part = jnp.where(square > eps, new[:, None] * new[None, :] / square, 0)
        return projector - part, left & (jnp.arange(len(left)) != index)

    return loop(lambda now: jnp.any(now[1]), close_one, (projector, closed))[0]


def _scanned(
    constrained: Constrained, report: Report, direction: Array, known: Fall, *, samples: Array
) -> Fall:
    """The deepest fall in the Lagrangian, which to second order is that in f along the rows."""
    problem, held, move = constrained.problem, report.held, Vector((direction,)) * report.unit
    move = move.over((move / constrained.sizes(report.x)).largest())
    error = precision.rounding(problem, report.value) + verdict.error_in_f(constrained, report)

    def sample(k: Array, deepest: Fall) -> Fall:
        x = problem.region.clip(report.x + move * jnp.power(1 / _SHORTER, k.astype(move.dtype)))
        value, rows = constrained.apart(x)
        depth = report.value - value - report.multipliers @ (rows - report.rows)
        is_met = abs(constrained.violations(rows)) <= held.allowed
        is_real = (depth > precision.SPREAD * error) & jnp.isfinite(depth)
        is_real &= jnp.all(is_met | held.active)
        is_proof = jnp.all(is_met) & (report.value - value > precision.SPREAD * error)
        is_better = (is_proof > deepest.is_proof) | (
            (is_proof == deepest.is_proof) & (depth > deepest.depth)
        )
        return select(is_real & is_better, Fall(x, depth, is_proof), deepest)

    return repeat(samples, sample, known)
