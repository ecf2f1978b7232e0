"""One interior step: factorise, choose the barrier's weight, search, and decide what follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import steep
from ahom_jax.constraints.interior.barrier import longest_share
from ahom_jax.constraints.interior.filter import Filter
from ahom_jax.constraints.interior.iterate import COLD, Iterate, Phase
from ahom_jax.constraints.interior.local import RESTORING_WEIGHT, WEIGHT_PER_PUSH, Local
from ahom_jax.constraints.interior.search import Trial, search
from ahom_jax.constraints.interior.system import Direction, System, factorised
from ahom_jax.constraints.newton import Guess
from ahom_jax.core.control import first, select
from ahom_jax.core.vector import Vector
from ahom_jax.method import precision
from ahom_jax.method.rules import Rule

_CENTRED = 10
"""The weight falls once what is left to gain is within this factor of it, as in IPOPT."""
_FASTEST, _SLOWEST = 1e-3, 0.2
"""The factors between which it then falls. Mehrotra's probe chooses: the square of the share of
complementarity that a step with no barrier would leave."""
_FAR_TOO_LIGHT = 100
"""The weight rises if each gap has this many times more to gain. A start with no slope gives one
so light that steps would creep along the bounds."""
_MOST_CLOSED = 0.99
"""The share of a gap that a step may close. It tends to 1 near the end, for fast convergence."""
_DUAL_DRIFT = 1e10
"""The factor within which a dual stays of the central path's, as in IPOPT."""
_TILT = 1e-3
"""Where the Hessian is concave, a random slope of this share of the step breaks any symmetry.
Points that coincide would otherwise move as one for ever."""
_SHORT, _MOST_SHORT_STEPS = 1e-2, 5
"""Restoration follows so many steps in a row that are cut to this share, or whose rows disagree."""
_RESTORED, _MOST_RESTORATIONS = 0.1, 5
"""A restoration ends when it has left this share of the violation."""
_BOLDER, _MOST_CAUTION = 3, 1e4
"""Its damping falls by the first after each whole step. The second keeps the gain readable."""
_LEVEL = 1e-6
"""It is blocked when its step would gain only this share of the squared violation."""
_NEARLY_POWER, _CENTRED_POWER = 0.375, 0.4
"""Powers of eps, about 1e-6 in float64: the share of a row's scale that a solution may leave, or of
a gap that a step must, and a slightly smaller one that never keeps the weight from falling."""
_NEARLY_MET = 1e-2
"""The share of their terms by which steps that run off along curved rows may miss them."""
_MANY_STEPS = 60
"""Few solves take more. One that does, with x far out and f level, is running off."""
_MOST_STEPS = 200
"""Beyond so many they are taken to be crawling, and the augmented Lagrangian gets its turn."""
_CLOSING = 0.25
"""Tapia's indicator: near a solution, a step with no barrier closes all of an active gap, half of
one whose dual vanishes too, and none of an inactive one."""


class Stepped(NamedTuple):
    """The next iterate, the `guess` of the solution from this one, and the trials of the search."""

    iterate: Iterate
    guess: Guess
    trials: Array


def step(local: Local) -> Stepped:
    system, factorisations = factorised(local)
    by_the_step, by_the_rows = _left_to_gain(local, system)
    left = by_the_step + by_the_rows
    phase = _phase_here(local, system, left)
    local = local._replace(iterate=_with_its_weight(local, system, by_the_step))
    iterate, is_going = local.iterate, phase <= Phase.RESTORING.value

    direction = _direction(local, system)
    most_closed = _most_closed(local, left)
    trial = search(local, system, direction.move, most_closed=most_closed, wanted=is_going)
    moved = _moved(local, direction, trial, most_closed=most_closed)
    following = _with_its_next_phase(
        local,
        select(trial.is_accepted, moved, iterate),
        trial,
        rows_disagree=_rows_disagree(local, system, direction),
    )
    following = select(is_going, following, iterate._replace(phase=phase))
    following = following._replace(
        shift=jnp.where(system.shift > 0, system.shift, iterate.shift),
        steps=iterate.steps + 1,
        factorisations=iterate.factorisations + factorisations,
        caution=_next_caution(local, trial),
    )
    return Stepped(following, _guess(local, system), trial.number)


def _next_caution(local: Local, trial: Trial) -> Array:
    """Marquardt's rule. A step that had to be cut was badly aimed too, and damping turns it."""
    cuts = (trial.number - 1).astype(local.x.dtype)
    caution = local.iterate.caution * jnp.where(cuts > 0, 2**cuts, 1 / _BOLDER)
    is_used = local.constrained.problem.under(Rule.CAUTION, local.is_restoring)
    return jnp.where(is_used, jnp.clip(caution, 1, _MOST_CAUTION), 1)


def _left_to_gain(local: Local, system: System) -> tuple[Array, Array]:
    """At the present weight: by the step, with what a shift holds back, and by meeting the rows."""
    move, change = system.toward(local.iterate.weight)
    by_the_rows = abs(local.iterate.multipliers + change) @ abs(local.residuals)
    held_back = system.shift * local.metric * local.barrier.split(move)[0] * local.sizes
    by_the_shift = jnp.where(local.is_restoring, 0, jnp.linalg.norm(held_back))
    by_restoring = local.iterate.gain * jnp.sum((local.closed_by(move) / local.iterate.scales) ** 2)
    by_the_rows = jnp.where(local.is_restoring, by_restoring, by_the_rows)
    return local.energy(move, system.shift) + by_the_shift, by_the_rows


def _phase_here(local: Local, system: System, left: Array) -> Array:
    """Whether the steps end at this point."""
    constrained, iterate = local.constrained, local.iterate
    problem, nearly = constrained.problem, constrained.problem.eps**_NEARLY_POWER
    complementarity = jnp.sum(local.gaps * iterate.duals)
    is_solved = left + complementarity <= iterate.tolerance * local.terms
    is_solved &= (local.worst_row < nearly) & ~local.is_restoring
    is_blocked = left + complementarity <= _LEVEL * iterate.gain * local.violation**2

    x = Vector((local.x,))
    has_run_off = (x / constrained.opening.sizes).largest() > problem.eps**-2
    has_levelled = (iterate.steps >= _MANY_STEPS) & (left <= problem.eps**0.5 * iterate.gain)
    has_run_off |= has_levelled & (constrained.way_out(x).largest() > 0)
    terms = abs(local.jacobian) @ abs(local.x) + abs(local.rows)
    is_limited = constrained.has_a_limit_ahead(rates=local.jacobian @ local.x, terms=terms)
    is_limited &= local.value > precision.lowest_value(problem)
    has_run_off |= constrained.is_unbounded(x, local.value) & ~is_limited
    holds_its_rows = jnp.all(abs(constrained.violations(local.rows)) <= _NEARLY_MET * terms)
    is_broken = ~system.factor.is_definite | ~jnp.isfinite(left)
    return first(
        (has_run_off & holds_its_rows, Phase.DIVERGED),
        (is_solved, Phase.SOLVED),
        (local.is_restoring & (is_blocked | is_broken), Phase.BLOCKED),
        (has_run_off | is_broken, Phase.STUCK),
        (iterate.steps >= _MOST_STEPS, Phase.CRAWLING),
        otherwise=iterate.phase,
    )


def _with_its_weight(local: Local, system: System, left: Array) -> Iterate:
    """The factor does not depend on the barrier's weight, so a new one serves this very step.

    What is `left` leaves out the cost of meeting the rows. Where they have no interior, only a
    lighter weight can lower that.
    """
    barrier, iterate, problem = local.barrier, local.iterate, local.constrained.problem
    weight, count = iterate.weight, barrier.number
    is_centred = left <= _CENTRED * weight * jnp.sqrt(count)
    is_centred &= (
        local.worst_row <= _CENTRED * weight * count / iterate.gain + problem.eps**_CENTRED_POWER
    )
    least = jnp.minimum(weight, iterate.tolerance * local.terms / count / _CENTRED)
    lighter = jnp.maximum(weight * jnp.clip(_probed(local, system) ** 2, _FASTEST, _SLOWEST), least)
    heavier = jnp.minimum(
        left / count / _FAR_TOO_LIGHT, WEIGHT_PER_PUSH * COLD * local.gain / count**0.5
    )
    is_too_light = problem.under(Rule.RISING_BARRIER, _SLOWEST * heavier > weight)
    chosen = jnp.where(is_centred, lighter, jnp.where(is_too_light, heavier, weight))

    most = RESTORING_WEIGHT * iterate.gain * local.violation**2 / count
    if_restoring = jnp.minimum(jnp.where(left <= weight, _SLOWEST**3 * weight, weight), most)
    chosen = jnp.where(local.is_restoring, if_restoring, chosen)
    is_kept = (chosen == weight) | ~jnp.any(barrier.exists)
    return iterate._replace(
        weight=chosen, filter=select(is_kept, iterate.filter, Filter.empty(weight.dtype))
    )


def _probed(local: Local, system: System) -> Array:
    """The share of complementarity that the longest step with no barrier would leave."""
    barrier, (point, _, duals, *_), move = local.barrier, local.iterate, system.affine.move
    dual_move = barrier.dual_move(point, duals, move, jnp.zeros((), move.dtype))
    closed = barrier.longest_share(point, move, most_closed=1) * barrier.inward * move[None, :]
    after = duals + longest_share(duals, dual_move, most_closed=1) * dual_move
    before = jnp.sum(local.gaps * duals)
    return jnp.where(before > 0, jnp.sum((local.gaps + closed) * after) / before, 0)


def _direction(local: Local, system: System) -> Direction:
    move, change = system.toward(local.iterate.weight)
    is_tilted = local.constrained.problem.under(Rule.TILT, system.shift > 0)
    tilt = jnp.where(is_tilted, _TILT * jnp.sqrt(local.energy(move, system.shift)), 0)
    return Direction(move + tilt * system.tilt.move, change + tilt * system.tilt.change)


def _most_closed(local: Local, left: Array) -> Array:
    share_left = (left + local.iterate.weight * local.barrier.number) / local.terms
    return jnp.clip(1 - share_left, _MOST_CLOSED, 1 - local.constrained.problem.eps**_NEARLY_POWER)


def _moved(local: Local, direction: Direction, trial: Trial, *, most_closed: Array) -> Iterate:
    barrier, iterate = local.barrier, local.iterate
    dual_move = barrier.dual_move(iterate.point, iterate.duals, direction.move, iterate.weight)
    share = longest_share(iterate.duals, dual_move, most_closed=most_closed)
    central = barrier.central_duals(trial.point, iterate.weight)
    duals = jnp.clip(
        iterate.duals + share * dual_move, central / _DUAL_DRIFT, central * _DUAL_DRIFT
    )
    # The merit counts from each step's own start, so the filter's pairs move with it.
    offset = trial.barrier_change
    with_its_start = iterate.filter.with_pair(local.value, local.violation)
    merits, violations = select(trial.lowers_the_merit, iterate.filter, with_its_start)
    multipliers = iterate.multipliers + trial.share * direction.change
    return iterate._replace(
        point=trial.point,
        multipliers=jnp.where(local.is_restoring, 0, multipliers),
        duals=duals,
        filter=Filter(merits - offset, violations),
    )


def _rows_disagree(local: Local, system: System, direction: Direction) -> Array:
    """Whether the step leaves the violation to the rows' compliance, with huge multipliers."""
    left = jnp.linalg.norm(system.compliance * direction.change / local.iterate.scales)
    is_costly = abs(local.iterate.multipliers) @ abs(local.residuals) > local.terms
    return (left > local.violation / 2) & is_costly


def _with_its_next_phase(
    local: Local, iterate: Iterate, trial: Trial, *, rows_disagree: Array
) -> Iterate:
    """A restoration begins when steps fail, and ends when they can begin afresh."""
    problem, is_restoring = local.constrained.problem, local.is_restoring
    short_steps = jnp.where(
        ((trial.share < _SHORT) | rows_disagree) & ~is_restoring, iterate.short_steps + 1, 0
    )
    is_violated = local.violation > problem.eps**precision.BARELY
    has_failed = ~trial.is_accepted | ((short_steps >= _MOST_SHORT_STEPS) & is_violated)
    may_restore = is_violated & (iterate.restorations < _MOST_RESTORATIONS)
    begins = ~is_restoring & has_failed & problem.under(Rule.RESTORATION, may_restore)
    is_restored = is_restoring & trial.is_accepted & jnp.isfinite(trial.value)
    is_restored &= trial.violation <= _RESTORED * iterate.first_violation
    return iterate._replace(
        multipliers=jnp.where(begins, 0, iterate.multipliers),
        phase=first(
            (begins, Phase.RESTORING),
            (is_restored, Phase.STEPPING),
            (is_restoring & has_failed, Phase.BLOCKED),
            (has_failed, Phase.STUCK),
            otherwise=iterate.phase,
        ),
        is_fresh=begins | is_restored,
        short_steps=jnp.where(begins, 0, short_steps),
        restorations=iterate.restorations + begins.astype(jnp.int32),
    )


def _guess(local: Local, system: System) -> Guess:
    """The end of the step with no barrier, exactly on the bounds that it closes in on."""
    barrier, iterate, (move, change) = local.barrier, local.iterate, system.affine
    is_closing = -barrier.inward * move[None, :] > _CLOSING * local.gaps
    force = -jnp.sum(jnp.where(is_closing, barrier.inward * iterate.duals, 0), axis=0)
    (on_x, on_rows), is_free = barrier.split(force), barrier.split(barrier.is_free)[1]
    lower, upper = (barrier.split(side)[0] for side in (barrier.lower, barrier.upper))
    bound, curvatures = jnp.where(on_x < 0, lower, upper), local.hessian.diagonal()
    is_steep = steep.holds_itself_off(
        local.hessian,
        local.x,
        gap=abs(local.x - bound),
        force=on_x,
        sizes=local.sizes,
        gain=iterate.gain,
    )
    if_closing = jnp.where(is_steep, local.x, bound)
    x = jnp.where(on_x == 0, local.x + barrier.split(move)[0], if_closing)
    unit = 1 / jnp.sqrt(jnp.maximum(abs(curvatures), local.metric))
    return Guess(
        x=Vector((x,)),
        multipliers=jnp.where(is_free, on_rows, iterate.multipliers + change),
        unit=Vector((unit,)),
    )
