"""The default's turn at a stationary point: escape from it, or certify it."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select, when
from ahom_jax.curvature.interface import cost
from ahom_jax.method import certificate
from ahom_jax.method.probes import Findings, probe
from ahom_jax.method.state import Problem, State, patience
from ahom_jax.method.survey import Survey, survey
from ahom_jax.result import Status


def examine(problem: Problem, state: State) -> State:
    """Take the best probe if there is one. Otherwise stop, or hand back to SARp.

    A hasty examination that finds no escape changes nothing, so a full one follows.
    """
    point, steps = state.point, state.memory.steps
    facts = survey(problem, state)
    found = probe(problem, point, facts, newton_only=state.hasty)
    escaping = (
        (found.value < point.value)
        & state.running
        & (steps < problem.max_steps)
        & problem.options.escape
    )
    conclusive = escaping | ~state.hasty
    state = hand_back(problem, state, facts, conclusive).remember(found.spent)

    def judge(state: State) -> State:
        third, spent = certificate.third_order(problem, point, facts, found)
        issued = certificate.issue(problem, point, facts, third)
        state = state.remember(spent)._replace(certificate=issued, isolated=isolated(facts, found))
        waived = jnp.isnan(third.chi3) | (not problem.options.escape)
        passed = (issued.order == 3) | ((issued.order == 2) & waived)
        return decide(
            problem, state, facts, passed, state.memory.idle >= patience(problem.curvature)
        )

    state = when(conclusive & ~escaping, judge, state)
    escaped = state.remember(
        cost(escapes=1), steps=steps + 1, idle=jnp.int32(0), sigma=jnp.zeros_like(point.value)
    )
    x = point.x + facts.spectrum.vectors.combine(found.move)
    return state._replace(
        point=select(escaping, point._replace(x=x, value=found.value), point),
        memory=select(escaping, escaped.memory, state.memory),
        hasty=jnp.bool_(False),
        stale=state.stale | escaping,
    )


def abandon(state: State) -> State:
    """End at a point that is not stationary, without measuring its curvature."""
    point = state.point
    downhill = select(point.finite, -point.grad.unit(), point.grad.zeros())
    blank = certificate.unexamined(point.x.dtype, downhill)._replace(grad_norm=point.grad_norm)
    return state._replace(certificate=blank).conclude((jnp.bool_(True), Status.MAX_STEPS))


def hand_back(problem: Problem, state: State, facts: Survey, now: Array | bool = True) -> State:
    """Ready the state for SARp, which at a stationary point should see the lowest eigenvalues."""
    revealed = (facts.spectrum.values[0] < -facts.tol[1]) & (state.model.values[0] >= -facts.tol[1])
    idle = jnp.where(revealed & (facts.order > 0), 0, state.memory.idle)
    return state.remember(facts.spent, idle=idle)._replace(
        model=facts.spectrum,
        settled=jnp.where(now, facts.order == 2, state.settled),
        stale=(facts.order == 0) & now & (not problem.curvature.exact),
        owes_step=state.owes_step | now,
    )


def isolated(facts: Survey, found: Findings) -> Array:
    """Whether the point is close to a minimiser that moves smoothly with the problem's data."""
    positive = facts.spectrum.values[0] > facts.tol[1]
    return (facts.order == 2) & positive & ~found.unsettled


def decide(problem: Problem, state: State, facts: Survey, passed: Array, stalled: Array) -> State:
    """The status after an examination. If no outcome applies, the solve goes on."""
    stationary = facts.order > 0
    negative = facts.spectrum.values[0] < -facts.tol[1]
    return state.conclude(
        (passed, Status.CONVERGED),
        (~facts.spectrum.finite & (stationary | stalled), Status.NONFINITE),
        (stationary & ~facts.converged & ~negative, Status.UNCERTIFIED),
        (state.memory.steps >= problem.max_steps, Status.MAX_STEPS),
        (stalled, Status.PRECISION_LIMIT),
    )
