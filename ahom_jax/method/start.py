"""The state before anything is evaluated."""

import jax.numpy as jnp

from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Secant, Spectrum, Work
from ahom_jax.method import loop
from ahom_jax.method.detour.excursion import STARTS
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import (
    Detour,
    Findings,
    Log,
    Memory,
    Model,
    Origin,
    Phase,
    State,
    Step,
    Why,
)
from ahom_jax.result import Certificate, Status


def begin(problem: Problem, blank: State, x: Vector, memory: Memory) -> State:
    """The state at x, made feasible. `memory` is new, or from an adapter's last update."""
    x, log = problem.admit(x), blank.log
    state = blank._replace(
        phase=jnp.int32(Phase.MODEL),
        status=jnp.int32(Status.RUNNING),
        point=blank.point._replace(x=x),
        memory=memory,
        origin=blank.origin._replace(x=x, is_start=memory.steps == 0, untried=memory.steps == 0),
        log=None if log is None else log._replace(rows=jnp.full_like(log.rows, jnp.nan)),
    )
    return state.because(Why.STARTED)


def blank(problem: Problem, like: Vector, secant: Secant, log: Log | None) -> State:
    """A state of zeros, with the records that these options need."""
    x = like.zeros()
    zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
    rank, point = problem.curvature.rank, problem.blank_point(like)
    reachable = loop.phases(problem)
    spectrum = Spectrum(jnp.zeros(rank, x.dtype), x.zeros(rank), no, zero)
    pinned = x.map(lambda b: b > 0) if problem.region.bounded else None
    detour = Detour(no, point, x.zeros(STARTS), jnp.zeros(STARTS, x.dtype), none, none, no)
    walker = secant if Phase.SECANT in reachable else None
    return State(
        phase=none,
        why=none,
        status=none,
        point=point,
        memory=Memory(none, zero, zero, none, Work(*[none] * len(Work._fields))),
        origin=Origin(x, zero, zero, no, no),
        model=Model(x, x, pinned, spectrum, x, zero, zero, zero, zero),
        step=Step(zero, zero, zero, walker, zero, zero, none, none, zero, zero),
        findings=Findings.none(x),
        judged=no,
        isolated=no,
        certificate=Certificate(none, zero, zero, zero, zero, none, no, jnp.zeros(3, x.dtype), x),
        detour=detour if Phase.DETOUR in reachable else None,
        norms=jnp.zeros(rank, x.dtype) if problem.published else None,
        log=log,
    )
