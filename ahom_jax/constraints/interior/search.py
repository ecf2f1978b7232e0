"""The line search: back along an arc that bends with the rows, until the filter admits a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.interior.local import Local
from ahom_jax.constraints.interior.system import REACH, Slopes, System, solved
from ahom_jax.core.control import loop
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision
from ahom_jax.method.rules import Rule

_MOST_TRIALS = 24
_ARMIJO = 1e-8
_VIOLATION_MARGIN, _MERIT_MARGIN = 1e-5, 1e-8
_SLIGHT, _GROSS = 1e-4, 1e4
"""These five are IPOPT's. A trial must beat its start by one of the margins. Below a slight
violation it must lower the merit instead, and it may raise neither grossly."""
_WORTH_MORE, _VIOLATION_POWER = 1e-2, 1.5
"""That is so only if the slope promises more than this power of the violation is worth."""


class Trial(NamedTuple):
    """The last point that was tried.

    Attributes:
        point, value, violation: x and the slacks, and f and the violation there.
        barrier_change: The rise in the barrier on the way.
        share: Of the direction.
        is_accepted: Whether to move there.
        lowers_the_merit: Whether it was judged by that alone, and so leaves the filter as it is.
        number: Of the trials so far.
    """

    point: Array
    value: Array
    violation: Array
    barrier_change: Array
    share: Array
    is_accepted: Array
    lowers_the_merit: Array
    number: Array


class _Arc(NamedTuple):
    """The last trial, the share for the next, and what the arc adds at the longest share."""

    trial: Trial
    share: Array
    bend: Array


def _barrier_change(local: Local, point: Array) -> Array:
    """From the start of the step. Only changes are summed, since they have no units."""
    logarithms = jnp.sum(jnp.log(local.barrier.gaps(point) / local.gaps))
    return local.iterate.weight * (local.damping @ (point - local.iterate.point) - logarithms)


def _lowered(local: Local, value: Array, violation: Array) -> Array:
    """The merit is this plus the barrier: f or, in restoration, half the squared violation."""
    return jnp.where(local.is_restoring, local.iterate.gain * violation**2 / 2, value)


def search(
    local: Local, system: System, move: Array, *, most_closed: Array, wanted: Array
) -> Trial:
    """The first trial that the curvature of the rows spoils shows that curvature. The second-order
    correction for it then bends all later trials, since even a shorter straight one can fail."""
    barrier, iterate, problem = local.barrier, local.iterate, local.constrained.problem
    longest = barrier.longest_share(iterate.point, move, most_closed=most_closed)
    longest = jnp.minimum(longest, REACH / local.reach(move))
    slope = _slope(local, move)

    def try_next(last: _Arc) -> _Arc:
        share = last.share
        point = iterate.point + share * move + (share / longest) ** 2 * last.bend
        x, slacks = barrier.split(point)
        value, rows = local.constrained.apart(Vector((x,)))
        point = _with_slacks_reset(local, point, rows)
        violation = local.violation_at(point, rows)
        by_the_barrier = _barrier_change(local, point)
        reached = _lowered(local, value, violation) + by_the_barrier
        is_accepted, lowers_the_merit = _judged(local, reached, violation, promised=-share * slope)
        count = last.trial.number + 1

        unforeseen = (rows - slacks - (1 - share) * local.residuals) / share
        corrected = move + solved(local, system, Slopes(jnp.zeros_like(move), unforeseen)).move
        # Each point of the arc lies between its start and two ends that keep inside the bounds.
        inside = barrier.longest_share(iterate.point, corrected, most_closed=most_closed)
        bend = jnp.minimum(share, inside) * corrected - share * move
        bends = (count == 1) & (violation >= local.violation) & (local.reach(bend) <= REACH)
        bends = problem.under(Rule.BENT_SEARCH, bends & ~local.is_restoring)
        return _Arc(
            Trial(
                point=point,
                value=value,
                violation=violation,
                barrier_change=by_the_barrier,
                share=share,
                is_accepted=is_accepted,
                lowers_the_merit=lowers_the_merit,
                number=count,
            ),
            share=jnp.where(bends, share, share / 2),
            bend=jnp.where(bends, bend, last.bend),
        )

    no = jnp.bool_(False)
    none = Trial(
        point=iterate.point,
        value=local.value,
        violation=local.violation,
        barrier_change=0 * longest,
        share=longest,
        is_accepted=no,
        lowers_the_merit=no,
        number=jnp.int32(0),
    )
    return loop(
        lambda now: wanted & ~now.trial.is_accepted & (now.trial.number < _MOST_TRIALS),
        try_next,
        _Arc(none, share=longest, bend=jnp.zeros_like(move)),
    ).trial


def _slope(local: Local, move: Array) -> Array:
    iterate, (of_x, _) = local.iterate, local.barrier.split(move)
    scaled = local.residuals / iterate.scales**2
    of_the_violation = iterate.gain * scaled @ local.closed_by(move)
    lowered = jnp.where(local.is_restoring, of_the_violation, local.grad @ of_x)
    return lowered + iterate.weight * local.barrier_slope @ move


def _with_slacks_reset(local: Local, point: Array, rows: Array) -> Array:
    """A row that is farther inside than its slack takes it along, which gains on both counts."""
    barrier = local.barrier
    reset = jnp.concatenate([barrier.split(point)[0], rows])
    before, after = (
        jnp.min(jnp.where(barrier.exists, barrier.gaps(p), jnp.inf), axis=0) for p in (point, reset)
    )
    is_reset = local.constrained.problem.under(Rule.SLACK_RESET, after >= before)
    return jnp.where(is_reset & barrier.is_free & jnp.isfinite(reset), reset, point)


def _judged(
    local: Local, reached: Array, violation: Array, *, promised: Array
) -> tuple[Array, Array]:
    """Whether a trial is accepted, and whether that was for its merit alone."""
    iterate, problem, before = local.iterate, local.constrained.problem, local.violation
    start = _lowered(local, local.value, before)
    error = precision.rounding(problem, abs(start) + jnp.where(local.is_restoring, 0, local.terms))
    fall, usual = start - reached + precision.ULPS * error, jnp.maximum(iterate.first_violation, 1)
    is_worth_more = promised > _WORTH_MORE * iterate.gain * before**_VIOLATION_POWER
    lowers_the_merit = (before < _SLIGHT * usual) & is_worth_more

    meets_armijo = fall >= _ARMIJO * promised
    beats_its_start = violation <= (1 - _VIOLATION_MARGIN) * before
    beats_its_start |= fall >= _MERIT_MARGIN * iterate.gain * before
    is_sound = (violation <= _GROSS * usual) & (-fall < _GROSS * (abs(start) + iterate.gain))
    is_sound &= jnp.isfinite(reached) & iterate.filter.admits(reached - error, violation)
    is_accepted = is_sound & jnp.where(lowers_the_merit, meets_armijo, beats_its_start)
    return jnp.where(local.is_restoring, meets_armijo, is_accepted), lowers_the_merit
