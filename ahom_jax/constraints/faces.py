"""The search of a cone for a way down, face by face.

Idle rows and bounds may be left on one side at no cost to first order, so the moves that matter
form a cone. The lowest curvature in it lies inside some face, where it is the lowest eigenvalue on
that face's span. So trying every face is a complete search. It is NP-hard in general, and where
there are too many, random walks close one blocking row after another.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.jacobian import Matrix
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.ray import scanned
from ahom_jax.constraints.report import Report
from ahom_jax.constraints.tangent import Reduced
from ahom_jax.constraints.verdict import Cone, Fall
from ahom_jax.core import draws
from ahom_jax.core.control import loop, repeat, select
from ahom_jax.core.vector import Vector
from ahom_jax.method.problem import Stream
from ahom_jax.method.rules import Rule

_MOST_FACES, _FEWEST_FACES, _OPERATIONS = 1024, 16, 2 * 10**9
"""Between these counts, the faces that are tried have about so many operations in n^3."""
_LONGEST = 100
"""The longest unit, over that of a variable whose size is worth the whole first gain."""
_SWEEPS = 3
"""Of Sinkhorn's balancing. The units need only be of the right order."""
_MIXTURES, _MIXED = 48, 6
"""A cubic term may fall only between the edges of a flat face. So this many mixtures are scanned,
of the last so many flat directions."""
_PARALLEL = 1 - 1e-4
"""The cosine from which a direction is one that is known already."""
_KEPT_CLOSED = 0.7
"""Every other walk starts from the best face so far, with this share of its rows."""


class _Search(NamedTuple):
    """What the faces have shown so far.

    Attributes:
        closed: The idle rows that the next face closes.
        whole, is_curved: The first face's eigenpairs, and whether they leave nothing to search.
        direction, curvature, best_face: The lowest feasible curvature, and the rows that gave it.
        flat: The last feasible directions that had none, newest first, and else zeros.
        fall, tried, values: The deepest fall, and the faces and the values of f that it took.
    """

    closed: Array
    whole: Reduced
    is_curved: Array
    direction: Array
    curvature: Array
    best_face: Array
    flat: Array
    fall: Fall
    tried: Array
    values: Array


def searched(constrained: Constrained, report: Report, *, wanted: Array) -> tuple[Cone, Array]:
    """What the faces show, and the values of f that it took. With nothing idle there is one."""
    problem, held, n = constrained.problem, report.held, report.x.size
    is_idle = jnp.concatenate([held.close_rows, held.idle_bounds.blocks[0]])
    presses = jnp.concatenate([held.active, held.free.blocks[0] == 0]) & ~is_idle
    has_faces = jnp.any(is_idle)
    report = _in_the_cones_units(
        constrained, report, rows=held.close_rows | held.active, wanted=has_faces
    )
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
        count, is_mixing = last.tried + 1, last.tried >= faces
        draw = draws.uniform(
            problem.seed(count, Stream.CONE), (len(is_idle) + _MIXED + 1,), normals.dtype
        )
        draw = (1 + draw / 3**0.5) / 2  # between 0 and 1
        mixture = draw[-_MIXED:] ** 4 @ last.flat  # uneven weights reach the faces too
        ray = jnp.where(is_mixing, mixture, direction)
        fall, samples = scanned(constrained, report, ray, last.fall, wanted=is_scanned | is_mixing)

        by_its_bits = (count >> jnp.clip(ranks, 0, most.bit_length())) & 1 == 1
        is_blocked = exists & ~is_curved & ~is_feasible
        walked = _walked(last, leaving, draw[:-_MIXED], is_blocked=is_blocked)
        is_new = is_feasible & is_flat & ~is_mixing & (jnp.max(last.flat @ direction) < _PARALLEL)
        return _Search(
            closed=jnp.where(is_few, by_its_bits, walked) & is_idle,
            whole=select(last.tried == 0, reduced, last.whole),
            is_curved=(last.tried == 0) & is_curved,
            direction=jnp.where(is_lowest, direction, last.direction),
            curvature=jnp.where(is_lowest, curvature, last.curvature),
            best_face=jnp.where(is_lowest, last.closed, last.best_face),
            flat=jnp.where(is_new, jnp.concatenate([direction[None], last.flat[:-1]]), last.flat),
            fall=fall,
            tried=count,
            values=last.values + samples,
        )

    def is_going(now: _Search) -> Array:
        mixes = jnp.any(now.flat[1] != 0) & ~now.fall.is_proof & (faces > 1)
        return wanted & (now.tried < faces + jnp.where(mixes, _MIXTURES, 0)) & ~now.is_curved

    none, zero, zeros = jnp.int32(0), jnp.zeros((), normals.dtype), jnp.zeros(n, normals.dtype)
    unbegun = _Search(
        closed=jnp.zeros_like(is_idle),
        whole=Reduced(geometry.hessian, values=zeros, vectors=0 * identity, noise=zero),
        is_curved=jnp.bool_(False),
        direction=zeros,
        curvature=zero + jnp.inf,
        best_face=jnp.zeros_like(is_idle),
        flat=jnp.zeros((_MIXED, n), normals.dtype),
        fall=Fall.none(report.x),
        tried=none,
        values=none,
    )
    end = loop(is_going, try_a_face, unbegun)
    return _cone(report, end), end.values


def _walked(last: _Search, leaving: Array, draw: Array, *, is_blocked: Array) -> Array:
    """The next face of a walk: with the row that blocks most closed too, or else a new start."""
    onward = last.closed | (jnp.arange(len(leaving)) == jnp.argmin(leaving))
    near_the_best = last.best_face & (draw[1:] < _KEPT_CLOSED)
    start = jnp.where(last.tried % 2 == 0, near_the_best, draw[1:] < draw[0])
    return jnp.where(is_blocked, onward, start)


def _in_the_cones_units(
    constrained: Constrained, report: Report, *, rows: Array, wanted: Array
) -> Report:
    """Where curvature vanishes a unit can be of any length, and would squash the cone flat. So the
    units are capped, and then changed until these `rows` depend on each variable alike."""
    assert report.geometry
    inward, eps = report.geometry.inward, constrained.problem.eps
    of_the_rows = jnp.where(rows[:, None], inward[: len(rows)], 0)
    longest = constrained.sizes(report.x) * (_LONGEST / jnp.sqrt(constrained.opening.gain))

    def unit_normals(normals: Array, factors: Array) -> Array:
        lengths = Matrix(normals, eps).norms(Vector((factors,)))
        return jnp.where(lengths[:, None] > 0, normals * factors[None, :] / lengths[:, None], 0)

    def balance(_: Array, factors: Array) -> Array:
        columns = jnp.linalg.norm(unit_normals(of_the_rows, factors), axis=0)
        least = jnp.min(jnp.where(columns > 0, columns, jnp.inf))
        middle = jnp.sqrt(least) * jnp.sqrt(jnp.max(columns))
        return factors * jnp.where(columns > 0, middle / columns, 1)

    capped = jnp.minimum((longest / report.unit).blocks[0], 1)
    factors = jnp.where(wanted, repeat(_SWEEPS, balance, capped), 1)
    geometry = report.geometry._replace(
        hessian=factors[:, None] * report.geometry.hessian * factors[None, :],
        inward=unit_normals(inward, factors),
    )
    return report._replace(unit=report.unit * Vector((factors,)), geometry=geometry)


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
