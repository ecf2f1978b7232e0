"""The published algorithm's turn after each SARp step: ACCS, the tests, ATN and the escape."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import select, when
from ahom_jax.curvature.interface import cost
from ahom_jax.method import certificate, examine, rounding
from ahom_jax.method.accs import accs, nested_norms
from ahom_jax.method.atn import atn
from ahom_jax.method.certificate import ThirdOrder
from ahom_jax.method.probes import probe
from ahom_jax.method.state import Problem, State, patience
from ahom_jax.method.survey import Survey, survey

_ATN_PRODUCTS = 30
_BATCH = 64


def examine_published(problem: Problem, state: State) -> State:
    """Steps 1.2 to 3 of the paper's AHOM at z = `state.point`."""
    point, kappa, beta = state.point, state.memory.kappa, problem.options.beta
    facts = survey(problem, state)
    state, norms = _measure(problem, examine.hand_back(problem, state, facts), facts)
    size, chi3 = accs(facts.spectrum.values, norms, kappa, beta)

    tol = rounding.third_order_tolerance(problem, facts.spectrum, norms[-1], jnp.zeros_like(chi3))
    third = ThirdOrder(chi3, kappa, size, jnp.bool_(True), tol, jnp.zeros_like(norms))
    state = state._replace(certificate=certificate.issue(problem, point, facts, third))
    passed = (facts.order == 2) & ~(chi3 > tol)
    triggered = (chi3 > 0) & (chi3 >= beta * jnp.cbrt(24 * point.grad_norm * kappa**2))
    stalled = (state.memory.idle >= patience(problem.curvature)) & ~triggered
    state = examine.decide(problem, state, facts, passed, stalled)

    state = when(~state.running, partial(_audit, problem, facts, third), state)
    return when(state.running & triggered, partial(_escape, problem, facts, third), state)


def _measure(problem: Problem, state: State, facts: Survey) -> tuple[State, Array]:
    """The exact nested norms of T, computed once for each dense spectrum."""
    rank = problem.curvature.rank
    batch = min(rank, _BATCH) if problem.curvature.exact else 1
    third = partial(problem.objective.third, state.point.x)
    assert state.norms is not None
    unknown = (state.norms[0] < 0) | (not problem.curvature.exact)
    size = jnp.where(unknown, rank, 0).astype(jnp.int32)
    norms, products = nested_norms(third, facts.spectrum.vectors, size, 0, facts.seed, batch)
    norms = jnp.where(unknown, norms, state.norms)
    return state.remember(cost(products=products))._replace(norms=norms), norms


def _escape(problem: Problem, facts: Survey, third: ThirdOrder, state: State) -> State:
    """Try z - chi3 / (beta kappa) u, and raise kappa if Phi < xi1."""
    options, point, vectors = problem.options, state.point, facts.spectrum.vectors
    rank, dtype = problem.curvature.rank, point.x.dtype
    inside = (jnp.arange(rank, dtype=jnp.int32) < third.size).astype(dtype)
    start = inside * draws.normal(facts.seed, (rank,), dtype)
    product = partial(problem.objective.third, point.x)
    u, _, products = atn(product, vectors, start, inside, third.chi3 / options.beta, _ATN_PRODUCTS)

    length = third.chi3 / (options.beta * third.kappa)
    x = point.x - vectors.combine(u) * length
    value = problem.objective.value(x)
    phi = (point.value - value) / (third.kappa * length**4 / 24)
    accepted = (phi >= options.xi1) & jnp.isfinite(value)
    state = state.remember(
        cost(values=1, products=products, escapes=accepted),
        kappa=jnp.where(accepted, 1, options.zeta) * third.kappa,
        idle=jnp.where(accepted, 0, state.memory.idle),
    )
    moved = select(accepted, point._replace(x=x, value=value), point)
    return state._replace(point=moved, stale=state.stale | accepted)


def _audit(problem: Problem, facts: Survey, third: ThirdOrder, state: State) -> State:
    """Check the last point with the probes, because a large kappa can hide a saddle.

    This changes no iterate. If f falls past the barrier, their certificate replaces the paper's.
    """
    point = state.point
    found = probe(problem, point, facts)
    probed, spent = certificate.third_order(problem, point, facts, found)
    hidden = found.witness.found & found.witness.crossing & (state.certificate.order == 3)
    third = select(hidden, probed, third._replace(downhill=probed.downhill))
    return state.remember(found.spent + spent)._replace(
        certificate=certificate.issue(problem, point, facts, third),
        isolated=examine.isolated(facts, found),
    )
