"""The verdict on a finished or paused solve: its certificate, and why it stopped."""

from typing import NamedTuple

from jax import Array

from ahom_jax.core.control import first, select
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision, run_off
from ahom_jax.method.descent.descend import Descent
from ahom_jax.method.escape.cone import is_cornered
from ahom_jax.method.escape.examine import Findings
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.problem import Problem, Start, Stream
from ahom_jax.method.verdict.audit import audit
from ahom_jax.method.verdict.certificate import certify, is_success
from ahom_jax.method.verdict.direction import hidden_direction, may_be_running_off
from ahom_jax.method.verdict.noise import sunk_in_noise
from ahom_jax.method.verdict.orders import Evidence
from ahom_jax.result import Certificate, Status


class Verdict(NamedTuple):
    """`hidden` and `run_off` are as in `Clues`."""

    status: Array
    certificate: Certificate
    is_isolated: Array
    hidden: Vector
    run_off: Vector


def judge(
    problem: Problem,
    start: Start,
    best: Descent,
    incumbent: Incumbent,
    findings: Findings,
    *,
    by_the_rays: Vector,
) -> tuple[Verdict, Work]:
    """A point is judged only if its examination was finished. `by_the_rays` is the way to infinity
    that they showed."""
    point, model, record = incumbent.point, incumbent.model, best.record
    spectrum = model.spectrum
    out_of_steps = ~record.has_steps_left(problem)
    out_of_gradients = is_out_of_gradients(problem, best)
    # Measuring the curvature of a large problem can cost more than the solve that ran out.
    is_abandoned = out_of_steps & (record.steps > 0) & ~spectrum.whole
    sunk, sampling = sunk_in_noise(problem, start, incumbent, wanted=best.ended | out_of_gradients)
    judged = best.ended & ~out_of_gradients & ~is_abandoned & ~sunk.is_lost

    evidence = Evidence(
        incumbent,
        findings,
        user_spectrum=model.hessian.in_user_units(model.free, wanted=judged),
        is_cornered=is_cornered(problem, point, model),
        run_off=select(by_the_rays.largest() > 0, by_the_rays, sunk.way),
    )
    seed = problem.seed(record.steps, Stream.CERTIFICATE)
    certificate, work = certify(problem, start, evidence, judged=judged, seed=seed)
    success = is_success(problem, certificate)
    if problem.is_published:
        certificate, passed, auditing = audit(
            problem, evidence, certificate, kappa=record.kappa, judged=judged
        )
        success, work = success | passed, work.plus(auditing)

    is_stationary = certificate.order > 0
    status = first(
        (problem.region.bounded and ~problem.region.is_valid, Status.INVALID),
        (precision.is_unbounded(problem, start, point), Status.UNBOUNDED),
        (~point.finite, Status.NONFINITE),
        (success, Status.CONVERGED),
        (out_of_gradients, Status.MAX_STEPS),
        (~best.ended, Status.RUNNING),
        (~spectrum.finite & (is_stationary | ~out_of_steps), Status.NONFINITE),
        (is_stationary & ~spectrum.whole & spectrum.convex, Status.UNCERTIFIED),
        (out_of_steps, Status.MAX_STEPS),
        otherwise=Status.PRECISION_LIMIT,
    )
    hidden = hidden_direction(problem, incumbent, wanted=success)
    is_smooth = success & is_isolated(problem, incumbent) & ~evidence.has_run_off
    # Where a plunge overflows, the rays read only that, and blame the other variables.
    is_told = success | (evidence.has_run_off & ~run_off.plunging(start, point).any())
    way = select(is_told, evidence.run_off, may_be_running_off(problem, start, incumbent))
    return Verdict(status, certificate, is_smooth, hidden, run_off=way), work.plus(sampling)


def is_isolated(problem: Problem, incumbent: Incumbent) -> Array:
    """Whether a minimiser near the point would move smoothly with the data."""
    point, model, cubic, *_ = incumbent
    return model.spectrum.definite & ~cubic.unsettled & ~is_cornered(problem, point, model)


def is_out_of_gradients(problem: Problem, best: Descent) -> Array:
    """Whether `max_gradients` has run out, or has cut short the search of the spectrum."""
    is_cut = best.ended & ~best.model.spectrum.whole & (best.record.products_left(problem) <= 0)
    return is_cut | (best.record.gradients_left(problem) <= 0)
