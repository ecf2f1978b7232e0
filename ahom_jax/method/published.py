"""The published algorithm: each SARp step is followed by ACCS, the stopping test and an escape."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import loop, select, when
from ahom_jax.core.objective import Bilinear, Point
from ahom_jax.curvature.interface import Work
from ahom_jax.method import model as models
from ahom_jax.method import rays
from ahom_jax.method.accs import accs, nested_norms
from ahom_jax.method.atn import atn
from ahom_jax.method.descend import Descent, Race, is_going, is_near
from ahom_jax.method.examine import Findings
from ahom_jax.method.model import Model
from ahom_jax.method.problem import Origin, Problem
from ahom_jax.method.rays import Place
from ahom_jax.method.step import survey, take_step
from ahom_jax.result import Certificate

_ATN_PRODUCTS = 30
"""The paper's loop need not end, so it is capped."""


class _Iterate(NamedTuple):
    now: Descent
    norms: Array  # of T on the nested eigenspaces of the model
    stale: Array  # whether x has moved since the model
    stepped: Array  # whether SARp has had its turn, so that the escape has the next


def descend(problem: Problem, origin: Origin, start: Descent, race: Race) -> Descent:
    """The paper's AHOM. Iterations that stand still recompute no derivative."""

    def measure(it: _Iterate) -> _Iterate:
        now = it.now
        hessian, course, model, tally = survey(problem, origin, now.course, now.tally, now.model)
        near = is_near(problem, course, model)
        model, work = models.searched(problem, hessian, model, near, tally)
        norms, more = _norms(problem, course.point, model, jnp.bool_(True))
        now = now._replace(course=course, model=model, tally=tally.plus(work).plus(more))
        return it._replace(now=now, norms=norms)

    def sarp_step(it: _Iterate) -> _Iterate:
        now = it.now
        walked, course, tally = take_step(
            problem, origin, now.course, now.model, now.tally, now.ahead, jnp.bool_(False)
        )
        overtook = ~now.ahead & race(course.point, walked.noise)[0]
        now = now._replace(
            course=course, tally=tally.plus(stepped=overtook), ahead=now.ahead | overtook
        )
        return _Iterate(now._replace(tries=now.tries - 1), it.norms, walked.moved, jnp.bool_(True))

    def half_turn(it: _Iterate) -> _Iterate:
        it = when(it.stale, measure, it)._replace(stale=jnp.bool_(False))
        now, over = it.now, ~it.now.tally.has_steps_left(problem)
        point, kappa, beta = now.course.point, now.tally.kappa, problem.options.beta
        size, chi3 = accs(now.model.spectrum.values, it.norms, kappa, beta)
        chi1 = problem.slope(point).safe_norm()
        passed = _passes(problem, point, now.model, chi3)
        due = it.stepped & (chi3 > 0) & (chi3 >= beta * jnp.cbrt(24 * chi1 * kappa**2))
        stalled = now.course.idle >= problem.curvature.patience
        ended = over | it.stepped & (passed | stalled & ~due)

        def escape(it: _Iterate) -> _Iterate:
            now, accepted = _escape(problem, it.now, size, chi3)
            return it._replace(now=now, stale=accepted)

        it = _recorded(
            problem, when(due & ~ended, escape, it._replace(now=now._replace(ended=ended))), True
        )
        it = it._replace(stepped=jnp.bool_(False))
        return _recorded(problem, when(~ended & ~it.stale, sarp_step, it), False)

    def going(it: _Iterate) -> Array:
        """There is no pause between a step and its test."""
        now = it.now
        return is_going(
            problem, origin, now, select(it.stepped & (not problem.updates), now.tally, start.tally)
        )

    norms = jnp.zeros(problem.curvature.rank, start.course.sigma.dtype)
    stepped = start.tally.steps > 0
    return loop(going, half_turn, _Iterate(start, norms, jnp.bool_(True), stepped)).now


def _recorded(problem: Problem, it: _Iterate, is_escape: bool) -> _Iterate:
    now = it.now
    tally = now.tally.recorded(
        problem, now.course.point, now.course.sigma, now.ahead, is_escape and it.stale
    )
    if problem.report and is_escape:
        problem.report(now.course.point, tally, now.ahead)
    return it._replace(now=now._replace(tally=tally))


def _third(problem: Problem, point: Point, model: Model) -> Bilinear:
    third, unit = problem.objective.third(point.x), model.free
    return lambda u, v: third(u * unit, v * unit) * unit


def _norms(problem: Problem, point: Point, model: Model, wanted: Array) -> tuple[Array, Work]:
    curvature = problem.curvature
    size = jnp.where(wanted, curvature.rank, 0).astype(jnp.int32)
    third, vectors = _third(problem, point, model), model.spectrum.vectors
    norms, products = nested_norms(third, vectors, size, 0, problem.seed(), curvature.batch)
    return norms, Work(products=products)


def _passes(problem: Problem, point: Point, model: Model, chi3: Array) -> Array:
    """The paper's test. With `unit_free` its measures would be scaled ones, so it never passes."""
    spectrum, tol = model.spectrum, problem.tol
    second = (problem.slope(point).safe_norm() <= tol[0]) & (-spectrum.values[0] <= tol[1])
    sound = spectrum.whole & spectrum.finite & (not problem.options.unit_free)
    return second & sound & ~(chi3 > tol[2])


def _escape(problem: Problem, now: Descent, size: Array, chi3: Array) -> tuple[Descent, Array]:
    """Try z - chi3 / (beta kappa) u, and raise kappa if Phi < xi1."""
    options, point, model, kappa = problem.options, now.course.point, now.model, now.tally.kappa
    vectors, rank = model.spectrum.vectors, problem.curvature.rank
    inside = (jnp.arange(rank, dtype=jnp.int32) < size).astype(chi3.dtype)
    third = _third(problem, point, model)

    def contract(u: Array) -> tuple[Array, Array]:
        d = vectors.combine(u)
        return u, inside * vectors.project(third(d, d))

    start = inside * draws.uniform(problem.seed(now.tally.steps, 1), (rank,), chi3.dtype)
    u, _, products = atn(contract, start, chi3 / options.beta, _ATN_PRODUCTS)
    length = chi3 / (options.beta * kappa)
    trial = problem.at(point.x - model.along(u) * length)
    phi = (point.value - trial.value) / (kappa * length**4 / 24)
    accepted = (phi >= options.xi1) & jnp.isfinite(trial.value)
    tally = now.tally.plus(Work(values=1, gradients=1, products=products, escapes=accepted))
    course = now.course._replace(
        point=select(accepted, trial, point), idle=jnp.where(accepted, 0, now.course.idle)
    )
    kappa = jnp.where(accepted, 1, options.zeta) * kappa
    return now._replace(course=course, tally=tally._replace(kappa=kappa)), accepted


def audit(
    problem: Problem, end: Descent, place: Place, findings: Findings, ours: Certificate,
    success: Array, judged: Array,
) -> tuple[Certificate, Array, Work]:  # fmt: skip
    """The certificate and the success of the last point. A large kappa can blind the paper's test.

    If that passed, its measures stand, unless the ladder saw f fall beyond a cubic term's barrier.
    """
    point, model, cubic, kappa = place.point, place.model, place.cubic, end.tally.kappa
    norms, work = _norms(problem, point, model, judged)
    size, chi3 = accs(model.spectrum.values, norms, kappa, problem.options.beta)
    passed = judged & _passes(problem, point, model, chi3)
    hidden = findings.fell(rays.CUBIC) & cubic.weak & (findings.lengths[rays.CUBIC] > cubic.barrier)
    papers = ours._replace(
        order=jnp.where(jnp.isnan(chi3), 2, 3).astype(jnp.int32),
        third_order=chi3,
        kappa=kappa,
        subspace_size=size,
        exact=jnp.bool_(problem.exact),
        tolerance=jnp.asarray(problem.tol, chi3.dtype),
        direction=ours.direction.zeros(),
    )
    return select(passed & ~hidden, papers, ours), passed | success, work
