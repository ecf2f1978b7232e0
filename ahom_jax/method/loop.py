"""The phases and the transitions between them: the only file that decides what happens next.

A phase is a pure function of the state that says why it ended. Each function here runs one and
chooses the next. `solve` runs them all in one `lax.while_loop`; a plain call runs the same
functions in groups, each compiled when it is first reached.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import first, loop, select, when
from ahom_jax.method import published
from ahom_jax.method.descend import model, sarp, secant
from ahom_jax.method.detour import excursion, kick, shrink
from ahom_jax.method.examine import accs, ladder, probe, search
from ahom_jax.method.history import record
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import Phase, State, Why
from ahom_jax.method.verdict import certificate, precision
from ahom_jax.result import Status

DESCENT = Phase.MODEL, Phase.SARP, Phase.SECANT
_STALL = 2
"""Idle steps before an examination: one as it came, and one with a fresh metric and sigma."""


def _model(problem: Problem, state: State) -> State:
    owes_step = state.ended(Why.ESCAPED) | (state.ended(Why.STARTED) & (state.memory.steps == 0))
    state = model.build(problem, state)
    broken, over = state.ended(Why.BROKEN), _out_of_steps(problem, state)
    flat = ~state.model.spectrum.definite
    unbounded = precision.is_unbounded(problem, state)
    examine = state.ended(Why.SETTLED) | (state.memory.idle >= _STALL) | over
    if problem.published:
        examine = ~owes_step | over
    # Measuring the curvature of a large problem can cost more than the solve that ran out.
    abandon = not problem.curvature.complete and over & (
        state.memory.steps > 0
    ) & ~search.is_wanted(problem, state)
    return _go(
        state,
        (state.astray, first((broken, Phase.DETOUR), otherwise=Phase.SARP)),
        (broken & unbounded, Status.UNBOUNDED),
        (broken, Status.NONFINITE),
        (state.ended(Why.BLURRED), Phase.MODEL),
        (problem.options.shrink_start and examine & flat & _shrinks(problem, state), Phase.SHRINK),
        (abandon, Status.MAX_STEPS),
        (examine, _examination(problem)),
        otherwise=Phase.SARP,
    )


def _sarp(problem: Problem, state: State) -> State:
    state = sarp.sarp(problem, state)
    if state.step.secant is None:
        return _end_of_step(problem, state, moved=state.ended(Why.MOVED))
    return _go(state, otherwise=Phase.SECANT)


def _secant(problem: Problem, state: State) -> State:
    moved = state.ended(Why.MOVED, Why.PAUSED)
    state = secant.walk(problem, state)
    return select(state.ended(Why.PAUSED), state, _end_of_step(problem, state, moved))


def _end_of_step(problem: Problem, state: State, moved: Array) -> State:
    """Count an idle step, the one measure of a stall, and choose how the next step begins."""
    step, memory, point = state.step, state.memory, state.point
    slope = (problem.region.projected(point.x, point.grad) * state.model.unit).norm()
    futile = ~state.ended(Why.STOOD) & ~(slope < step.slope / 2)
    progress = precision.is_progress(problem, state, step.value, step.noise)
    idle = first((progress, 0), (futile, memory.idle + 1), otherwise=memory.idle)
    state = state.remember(idle=idle)

    within = ~_out_of_steps(problem, state)
    shrinks = _shrinks(problem, state)
    state = state._replace(origin=state.origin._replace(untried=jnp.bool_(False)))
    onward: Any = False
    if not problem.curvature.complete and problem.walks and not problem.published:
        onward = state.ended(Why.MOVED) & progress & within & ~state.astray
        onward &= ~problem.curvature.is_due(memory.steps)
        resumed = step._replace(value=point.value, slope=slope, trials=jnp.int32(0))
        state = state.counted(stepped=onward)._replace(step=select(onward, resumed, step))
    # Where x is unchanged, the published method keeps its model. `fit_sigma` tries afresh.
    same = not problem.options.fit_sigma and ~moved
    examine = (idle >= _STALL) | ~within | problem.published
    return _go(
        state,
        (state.astray, Phase.DETOUR),
        (shrinks, Phase.SHRINK),
        (onward, Phase.SECANT),
        (same, first((examine, _examination(problem)), otherwise=Phase.SARP)),
        otherwise=Phase.MODEL,
    )


def _examination(problem: Problem) -> Phase:
    if not problem.curvature.complete:
        return Phase.SEARCH
    return Phase.PUBLISHED if problem.published else Phase.PROBE


def _search(problem: Problem, state: State) -> State:
    following = Phase.PUBLISHED if problem.published else Phase.PROBE
    return _go(search.search(problem, state), otherwise=following)


def _published(problem: Problem, state: State) -> State:
    state = published.turn(problem, state)
    passed = state.ended(Why.SETTLED)
    stalled = state.ended(Why.UNSETTLED) & (state.memory.idle >= _STALL)
    state = state._replace(status=first((passed, Status.CONVERGED), otherwise=Status.RUNNING))
    return _go(
        state,
        (state.ended(Why.ESCAPED), Phase.MODEL),
        (passed | stalled | _out_of_steps(problem, state), Phase.PROBE),
        otherwise=Phase.SARP,
    )


def _probe(problem: Problem, state: State) -> State:
    state = probe.probe(problem, state)
    # A solve that ran out far from a stationary point has order 0 whatever the ladder finds.
    moot = (
        _out_of_steps(problem, state) & (state.memory.steps > 0) & ~search.is_wanted(problem, state)
    )
    return _go(state, (state.ended(Why.SETTLED) | moot, Phase.CERTIFY), otherwise=Phase.LADDER)


def _ladder(problem: Problem, state: State) -> State:
    state = ladder.examine(problem, state)
    flat = ~state.model.spectrum.definite
    return _go(
        state, (state.ended(Why.ESCAPED), Phase.MODEL), (flat, Phase.ACCS), otherwise=Phase.CERTIFY
    )


def _accs(problem: Problem, state: State) -> State:
    return _go(accs.measure(problem, state), otherwise=Phase.CERTIFY)


def _certify(problem: Problem, state: State) -> State:
    state = (published.audit if problem.published else certificate.certify)(problem, state)
    order, found, spectrum = state.certificate.order, state.findings, state.model.spectrum
    over = _out_of_steps(problem, state)
    stalled = state.memory.idle >= problem.curvature.patience
    status = first(
        (state.ended(Why.SETTLED), Status.CONVERGED),
        (state.ended(Why.BLURRED), Status.RUNNING),
        (~spectrum.finite & ((order > 0) | stalled), Status.NONFINITE),
        ((order > 0) & ~found.searched & spectrum.convex, Status.UNCERTIFIED),
        (over, Status.MAX_STEPS),
        (stalled, Status.PRECISION_LIMIT),
        otherwise=Status.RUNNING,
    )
    ends = status != Status.RUNNING.value
    flat = (~spectrum.definite | found.unsettled) & spectrum.finite & (order > 0)
    return _go(
        state._replace(status=status),
        (not problem.curvature.complete and state.ended(Why.BLURRED), Phase.SEARCH),
        (_kicks(problem) and ends & flat & ~over, Phase.KICK),
        (ends, Phase.DONE),
        otherwise=Phase.SARP,
    )


def _shrink(problem: Problem, state: State) -> State:
    state = shrink.shrink(problem, state)
    assert state.detour is not None
    return _go(state, (state.detour.left > 0, Phase.DETOUR), otherwise=Phase.MODEL)


def _kick(problem: Problem, state: State) -> State:
    return _go(kick.kick(problem, state), otherwise=Phase.DETOUR)


def _detour(problem: Problem, state: State) -> State:
    state = excursion.advance(problem, state)
    stands = state.ended(Why.STOOD) & (state.status != Status.RUNNING.value)
    return _go(state, (stands, Phase.DONE), otherwise=Phase.MODEL)


def _shrinks(problem: Problem, state: State) -> Any:
    """After the first step, or in place of it if the start is already flat."""
    if not problem.options.shrink_start:
        return False
    return shrink.may_be_saturated(state) & ~_out_of_steps(problem, state)


def _kicks(problem: Problem) -> bool:
    return problem.options.kick and problem.options.escape and problem.options.probe


def _out_of_steps(problem: Problem, state: State) -> Array:
    return state.memory.steps >= problem.limits.max_steps


def _go(state: State, *cases: tuple[Any, Any], otherwise: Any) -> State:
    """Go to the first case that holds. One that names a `Status` ends the solve with it."""
    phases = [(c, Phase.DONE if isinstance(to, Status) else to) for c, to in cases]
    statuses = [(c, to if isinstance(to, Status) else state.status) for c, to in cases]
    if any(isinstance(to, Status) for _, to in cases):
        state = state._replace(status=first(*statuses, otherwise=state.status))
    return state._replace(phase=first(*phases, otherwise=otherwise))


def phases(problem: Problem) -> dict[Phase, Callable[[Problem, State], State]]:
    """The phases that these options can reach, in the order in which they tend to follow."""
    shrinks, kicks = problem.options.shrink_start, _kicks(problem)
    table = {
        Phase.MODEL: (_model, True),
        Phase.SARP: (_sarp, True),
        Phase.SECANT: (_secant, problem.walks or shrinks or kicks),
        Phase.SEARCH: (_search, not problem.curvature.complete),
        Phase.PUBLISHED: (_published, problem.published),
        Phase.PROBE: (_probe, True),
        Phase.LADDER: (_ladder, True),
        Phase.ACCS: (_accs, True),
        Phase.CERTIFY: (_certify, True),
        Phase.SHRINK: (_shrink, shrinks),
        Phase.KICK: (_kick, kicks),
        Phase.DETOUR: (_detour, shrinks or kicks),
    }
    return {phase: function for phase, (function, reachable) in table.items() if reachable}


def is_paused(problem: Problem, state: State) -> Array:
    """Whether to hand control back. Pausing changes no iterate."""
    limits, memory = problem.limits, state.memory
    between = (state.phase == Phase.MODEL.value) & state.ended(Why.MOVED, Why.SPENT)
    if not problem.curvature.complete:  # a step can then follow another without a model
        resumed = (state.phase == Phase.SECANT.value) & (state.step.trials == 0)
        between |= resumed & (memory.steps > limits.pause_steps)
    stepped = between & ~state.astray & (memory.steps >= limits.pause_steps)
    stepped &= state.point.value != state.origin.value
    return stepped | (memory.counts.gradients >= limits.pause_gradients)


def _enter(problem: Problem, phase: Phase, state: State) -> State:
    """Run one phase, and end the solve there if it used the last gradient."""
    with jax.named_scope(phase.name):
        state = record(problem, phases(problem)[phase](problem, state))
    spent = state.memory.counts.gradients >= problem.limits.max_gradients
    spent &= (state.phase != Phase.DONE.value) & (state.phase != Phase.DETOUR.value)
    state = _go(
        state,
        (spent & state.astray, Phase.DETOUR),
        (spent, Status.MAX_STEPS),
        otherwise=state.phase,
    )
    if problem.report is not None:
        problem.report(state)
    return state


def run(problem: Problem, group: Sequence[Phase], state: State) -> State:
    """Run the phases of `group` until the solve leaves them or pauses."""

    def inside(state: State) -> Array:
        member = jnp.any(state.phase == jnp.asarray(group, jnp.int32))
        return member & ~is_paused(problem, state)

    def sweep(state: State) -> State:
        if len(group) == 1:
            return _enter(problem, group[0], state)
        for phase in group:
            state = when(
                (state.phase == phase.value) & inside(state), partial(_enter, problem, phase), state
            )
        return state

    return loop(inside, sweep, state)


def solve(problem: Problem, state: State) -> State:
    """Run every phase, until the solve ends or pauses.

    All that leads on to more descent is an inner loop, so that under `vmap` the lanes descend
    together and then share their rare examinations.
    """
    reachable, inner = list(phases(problem)), (*DESCENT, Phase.SHRINK, Phase.DETOUR)
    groups = [[p for p in reachable if p in inner], *([p] for p in reachable if p not in inner)]

    def sweep(state: State) -> State:
        for group in groups:
            state = run(problem, group, state)
        return state

    return loop(lambda s: (s.phase != Phase.DONE.value) & ~is_paused(problem, s), sweep, state)
