"""The PUBLISHED phase: the paper's turn after each SARp step."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import first, select, when
from ahom_jax.curvature.interface import Work
from ahom_jax.method.examine.accs import accs, nested_norms
from ahom_jax.method.examine.atn import atn
from ahom_jax.method.problem import Problem
from ahom_jax.method.state import State, Why
from ahom_jax.method.verdict import certificate
from ahom_jax.result import Status

_ATN_PRODUCTS = 30
"""The paper's loop need not end, so it is capped."""
_BATCH = 64
"""Third-order products formed at once, which bounds the objective's intermediate arrays."""


def turn(problem: Problem, state: State) -> State:
    """Steps 1.2 to 3 of the paper's AHOM at z = `state.point`.

    Ends SETTLED if z passes, ESCAPED, STOOD if the escape failed, or UNSETTLED if none was due.
    """
    model, kappa, beta = state.model, state.memory.kappa, problem.options.beta
    state = _measure(problem, state)
    assert state.norms is not None
    size, chi3 = accs(model.spectrum.values, state.norms, kappa, beta)

    chi1, chi2 = model.grad_norm, -model.spectrum.values[0]
    second = (chi1 <= problem.tol[0]) & (chi2 <= problem.tol[1])
    passed = second & state.findings.searched & model.spectrum.finite & ~(chi3 > problem.tol[2])
    passed &= not problem.options.unit_free  # these measures would be scaled ones
    due = (chi3 > 0) & (chi3 >= beta * jnp.cbrt(24 * chi1 * kappa**2))
    due &= ~passed & (state.memory.steps < problem.limits.max_steps)

    state = state._replace(
        certificate=state.certificate._replace(third_order=chi3, kappa=kappa, subspace_size=size)
    )
    state = state.because(first((passed, Why.SETTLED), otherwise=Why.UNSETTLED))
    return when(due, partial(_escape, problem, size, chi3), state)


def _measure(problem: Problem, state: State) -> State:
    """The exact nested norms of T, computed once for each spectrum."""
    curvature, unit = problem.curvature, state.model.free
    bilinear = problem.objective.third(state.point.x)
    known = state.findings.measured
    norms, products = nested_norms(
        lambda u, v: bilinear(u * unit, v * unit) * unit,
        state.model.spectrum.vectors,
        jnp.where(known, 0, curvature.rank).astype(jnp.int32),
        0,
        problem.seed(state.memory.steps, 1),
        min(curvature.rank, _BATCH) if curvature.complete else 1,
    )
    state = state._replace(norms=select(known, state.norms, norms))
    return state.remember(Work(products=products)).found(measured=jnp.bool_(True))


def _escape(problem: Problem, size: Array, chi3: Array, state: State) -> State:
    """Try z - chi3 / (beta kappa) u, and raise kappa if Phi < xi1."""
    options, point, kappa = problem.options, state.point, state.memory.kappa
    vectors, unit, rank = state.model.spectrum.vectors, state.model.free, problem.curvature.rank
    inside = (jnp.arange(rank, dtype=jnp.int32) < size).astype(chi3.dtype)
    third = problem.objective.third(point.x)

    def contract(u: Array) -> tuple[Array, Array]:
        d = vectors.combine(u) * unit
        return u, inside * vectors.project(third(d, d) * unit)

    start = inside * draws.normal(problem.seed(state.memory.steps, 1), (rank,), chi3.dtype)
    u, _, products = atn(contract, start, chi3 / options.beta, _ATN_PRODUCTS)
    length = chi3 / (options.beta * kappa)
    trial = problem.at(point.x - vectors.combine(u) * unit * length)
    phi = (point.value - trial.value) / (kappa * length**4 / 24)
    accepted = (phi >= options.xi1) & jnp.isfinite(trial.value)
    state = state._replace(point=select(accepted, trial, point)).remember(
        Work(values=1, gradients=1, products=products, escapes=accepted),
        kappa=jnp.where(accepted, 1, options.zeta) * kappa,
        idle=jnp.where(accepted, 0, state.memory.idle),
    )
    return state.counted(moved=accepted).because(
        first((accepted, Why.ESCAPED), otherwise=Why.STOOD)
    )


def audit(problem: Problem, state: State) -> State:
    """The CERTIFY phase after the paper's test has passed, which a large kappa can blind.

    The paper's measures stand, unless the ladder saw f fall along a cubic term. No iterate changes.
    """
    papers, passed = state.certificate, state.status == Status.CONVERGED.value
    state = certificate.certify(problem, state)
    ours = state.certificate
    hidden = state.findings.falls[2] & state.findings.weak & state.findings.crossed
    kept = ours._replace(
        order=jnp.where(jnp.isnan(papers.third_order), 2, 3).astype(jnp.int32),
        third_order=papers.third_order,
        kappa=papers.kappa,
        subspace_size=papers.subspace_size,
        exact=jnp.bool_(problem.exact),
        tolerance=problem.tol,
        direction=ours.direction.zeros(),
    )
    state = state._replace(certificate=select(passed & ~hidden, kept, ours))
    return state.because(first((passed, Why.SETTLED), otherwise=state.why))
