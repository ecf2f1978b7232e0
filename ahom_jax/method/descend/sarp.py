"""The SARP phase: one step of adaptive regularisation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import first, loop, select
from ahom_jax.core.objective import Point
from ahom_jax.curvature.interface import Spectrum, Work
from ahom_jax.method.descend import bounded
from ahom_jax.method.descend.subproblem import regularised_step
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State, Step, Why
from ahom_jax.method.verdict import precision

_MAX_TRIALS = 40
"""Each rejection at least doubles sigma, and most multiply it by far more."""


class _Trial(NamedTuple):
    point: Point  # the best so far
    sigma: Array  # for the next trial
    shift: Array  # what the regulariser added to the eigenvalues
    length: Array  # of the scaled step
    stretch: Array  # of the next trial, beyond the model's step
    noise: Array
    accepted: Array
    stuck: Array  # whether the model has no step left that would change x
    again: Array
    work: Work


def sarp(problem: Problem, state: State) -> State:
    """Minimise T_p(s) + sigma |s|^(p+1) / (p+1), test the step by rho, and update sigma.

    rho is the actual decrease over the Taylor model's, and |s| is measured in the metric. With
    `fit_sigma`, rejected steps are retried here, on the same model. Ends MOVED, SPENT if no step
    is left, or STOOD.
    """
    options, point, p = problem.options, state.point, problem.options.order
    spectrum, unit = bounded.face(problem, state)
    slope = (problem.region.projected(point.x, point.grad) * state.model.unit).norm()
    stalled = (state.memory.idle > 0) & options.fit_sigma
    sigma = _first_sigma(problem, state, spectrum, slope, stalled)

    def attempt(last: _Trial) -> _Trial:
        s, predicted, work = regularised_step(problem, point, spectrum, unit, last.sigma)
        x, promised, length = bounded.move(
            problem, state, spectrum, unit, s * last.stretch, predicted, last.sigma
        )
        zeroed = _rounded_to_zero(problem, state, x, last.work.gradients == 0)
        trial = problem.at(zeroed)
        fall, noise = precision.decrease(problem, state, point, trial, last.noise)
        rho = jnp.where(promised > 0, fall / promised, -1)
        stuck = ~(length > 0) | ~problem.admit(x).differs(point.x)
        accepted = (rho >= options.eta1) & ~stuck

        shrink: Array | float = options.gamma1
        raised = options.gamma3 * last.sigma
        if options.fit_sigma:
            shrink = jnp.where(jnp.abs(rho - 1) < 0.01, shrink**2, shrink)
            # The weight that makes the model exact at the trial, capped for wild or NaN values.
            fitted = (
                (p + 1) * jnp.fmin(1 - rho, 100) * (predicted / length / length) / length ** (p - 1)
            )
            raised = jnp.where(zeroed.differs(x), last.sigma, jnp.fmax(raised, fitted))
        updated = jnp.where(
            accepted, jnp.where(rho >= options.eta2, shrink, 1) * last.sigma, raised
        )
        work = last.work.plus(work).plus(Work(1, 1))
        now = _Trial(
            point=select(accepted, trial, point),
            sigma=jnp.where(stuck, last.sigma, _in_range(updated, options.sigma_min)),
            shift=last.sigma * length ** (p - 1),
            length=length,
            stretch=last.stretch,
            noise=noise,
            accepted=accepted,
            stuck=stuck | (~accepted & (work.gradients >= _MAX_TRIALS)),
            again=~accepted & ~stuck & (work.gradients < _MAX_TRIALS) & options.fit_sigma,
            work=work,
        )
        if options.fit_sigma and not problem.walks:
            return _stretched(
                last, now, trial, rho, fall > noise + precision.rounding(problem, point.value)
            )
        return now

    zero, one, no = jnp.zeros_like(sigma), jnp.ones_like(sigma), jnp.bool_(False)
    left = problem.limits.max_gradients - state.memory.counts.gradients
    end = loop(
        lambda trial: trial.again & (trial.work.gradients < left),
        attempt,
        _Trial(point, sigma, zero, zero, one, zero, no, no, ~no, Work()),
    )

    secant = state.step.secant
    if secant is not None:
        keep = ~stalled & (state.step.trials > 0) & ~state.astray
        secant = secant.primed(
            spectrum,
            end.shift,
            unit if problem.curvature.complete else state.model.unit,
            end.point,
            problem.region,
            keep,
        )
    none, far = jnp.int32(0), zero + jnp.finfo(zero.dtype).max
    step = Step(
        point.value, slope, end.noise, secant, one, 2 * end.length, none, none, end.point.value, far
    )
    state = state.remember(end.work, sigma=end.sigma)._replace(point=end.point, step=step)
    why = first((end.accepted, Why.MOVED), (end.stuck, Why.SPENT), otherwise=Why.STOOD)
    return state.counted(stepped=True, moved=end.accepted).because(why)


def _first_sigma(
    problem: Problem, state: State, spectrum: Spectrum, slope: Array, stalled: Array
) -> Array:
    """The sigma of the last step, unless something better is known.

    After a stall it is suspect, and once secant steps have all but finished the work it is out of
    date. Then the whole Newton step is tried first.
    """
    point, model, sigma = state.point, state.model, state.memory.sigma
    bold = stalled
    if problem.walks and problem.options.fit_sigma:
        bold |= (
            (sigma > 0) & spectrum.definite & (model.gain < (state.step.value - point.value) / 100)
        )
    reach = jnp.where(bold, jnp.maximum(slope, 10 * (model.newton / model.unit).norm()), slope)
    # Next to a maximum the slope is no guide, and a step must be long enough for f to show it.
    blur = precision.rounding(problem, point.value) + model.lattice
    reach = jnp.where(
        spectrum.convex, reach, jnp.maximum(reach, jnp.sqrt(100 * blur / -spectrum.values[0]))
    )
    return starting_sigma(problem, jnp.where(bold, 0, sigma), slope, spectrum.values[0], reach)


def _stretched(last: _Trial, now: _Trial, trial: Point, rho: Array, measurable: Array) -> _Trial:
    """Double an accepted Newton step while f falls, if it fell by more than was predicted.

    On the way into a degenerate point rho stays near 1.2 and Newton's method covers only part of
    the distance each time. Secant steps, where there are any, do this job.
    """
    lower = last.accepted & now.accepted & (trial.value < last.point.value)
    begins = ~last.accepted & now.accepted & (rho > 1.1) & measurable & (now.shift < 0.1)
    kept = select(last.accepted, last._replace(point=select(lower, trial, last.point)), now)
    # The next trial must repeat this model's step, so sigma changes only at the end.
    going = (begins | lower) & (last.stretch < 8)
    sigma = jnp.where(going, last.sigma, jnp.where(last.accepted, last.sigma / 10, now.sigma))
    return kept._replace(
        sigma=_in_range(sigma, 0),
        stretch=jnp.where(going, 2 * last.stretch, last.stretch),
        again=going | (~last.accepted & now.again),
        work=now.work,
    )


def _rounded_to_zero(problem: Problem, state: State, x: Any, wanted: Array) -> Any:
    """Try zero for the variables that have shrunk to a rounding error of their start.

    Elsewhere the rounding of x ends a slow approach to a minimiser. At zero only underflow would.
    If that trial fails, the model is not to blame, so sigma stays.
    """
    if not problem.options.unit_free:
        return x
    return x.map(
        lambda x, x0: jnp.where(wanted & (abs(x) < problem.eps * abs(x0)), 0, x), state.origin.x
    )


def starting_sigma(
    problem: Problem, sigma: Array, slope: Array, lowest: Any, reach: Array
) -> Array:
    """`sigma`, or in place of 0 the weight that keeps a step within `reach`.

    The first reach is `slope`, the length of the step that treats each variable on its own.
    """
    reach = jnp.where(reach > 0, reach, 1)
    shift = slope / reach + jnp.maximum(0, -lowest)
    return jnp.where(sigma > 0, sigma, _in_range(shift / reach ** (problem.options.order - 1), 0))


def _in_range(sigma: Array, sigma_min: float) -> Array:
    info = jnp.finfo(sigma.dtype)
    return jnp.clip(sigma, max(sigma_min, float(info.tiny) ** 0.9), float(info.max) ** 0.9)
