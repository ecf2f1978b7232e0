"""The paper's Algorithm 3: each SARp step is followed by ACCS, the stopping test and an escape."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import loop, select, when
from ahom_jax.core.objective import Point
from ahom_jax.curvature.interface import Work
from ahom_jax.method.descent.descend import Contest, Descent, is_going
from ahom_jax.method.descent.model import Model, scaled_third, with_lowest_eigenvalues
from ahom_jax.method.descent.step import take_step, with_new_model
from ahom_jax.method.descent.stopping import may_be_stationary
from ahom_jax.method.paper.accs import accs, nested_norms
from ahom_jax.method.paper.atn import atn
from ahom_jax.method.problem import Problem, Start, Stream

_ATN_PRODUCTS = 30
"""The paper's loop need not end, so it is capped."""


class _State(NamedTuple):
    """A descent, and where it is in the paper's iteration.

    Attributes:
        descent: As named.
        norms: Those of T on the nested eigenspaces of the model.
        has_moved: Whether x has moved since the model.
        has_stepped: Whether SARp has had its turn, so that the test and the escape have the next.
    """

    descent: Descent
    norms: Array
    has_moved: Array
    has_stepped: Array


def descend(problem: Problem, start: Start, first: Descent, contest: Contest) -> Descent:
    """The paper's AHOM. Both of its moves need a new model, so each trip of the loop builds at most
    one, and then makes one move. Iterations that stand still recompute no derivative."""

    def advance(state: _State) -> _State:
        state = when(state.has_moved, lambda state: _measured(problem, start, state), state)
        state = _test_and_escape(problem, state._replace(has_moved=jnp.bool_(False)))
        state = _with_row(problem, state, moved=state.has_moved)
        if problem.report:
            problem.report(state.descent.iterate.point, state.descent.record, state.descent.leads)
        state = when(
            ~state.descent.ended & ~state.has_moved,
            lambda state: _sarp_step(problem, start, state, contest),
            state._replace(has_stepped=jnp.bool_(False)),
        )
        return _with_row(problem, state, moved=False)

    def is_unfinished(state: _State) -> Array:
        # A descent pauses only after a step since `before`, and none may fall before its test.
        awaits_test = state.has_stepped & (not problem.is_update)
        before = select(awaits_test, state.descent.record, first.record)
        return is_going(problem, start, state.descent, before=before)

    norms = jnp.zeros(problem.curvature.rank, first.iterate.sigma.dtype)
    unbegun = _State(first, norms, has_moved=jnp.bool_(True), has_stepped=first.record.steps > 0)
    return loop(is_unfinished, advance, unbegun).descent


def _measured(problem: Problem, start: Start, state: _State) -> _State:
    (iterate, model, record), formed = with_new_model(problem, start, state.descent.position)
    is_near = may_be_stationary(problem, iterate, model)
    model, searching = with_lowest_eigenvalues(problem, formed, model, record, wanted=is_near)
    norms, measuring = third_order_norms(problem, iterate.point, model, wanted=jnp.bool_(True))
    record = record.plus(searching).plus(measuring)
    descent = state.descent._replace(iterate=iterate, model=model, record=record)
    return state._replace(descent=descent, norms=norms)


def _sarp_step(problem: Problem, start: Start, state: _State, contest: Contest) -> _State:
    """Step 1.1."""
    last = state.descent
    there, run = take_step(problem, start, last.position, leads=last.leads, stays=jnp.bool_(False))
    overtook = ~last.leads & contest.is_lower(there.iterate.point, run.error)
    descent = last._replace(
        iterate=there.iterate,
        record=there.record.plus(stepped=overtook),
        leads=last.leads | overtook,
        tries=contest.tries_left(last.tries, there.iterate.point),
    )
    return _State(descent, state.norms, has_moved=run.moved, has_stepped=jnp.bool_(True))


def _test_and_escape(problem: Problem, state: _State) -> _State:
    """Steps 1.2 to 1.4, and then 2 and 3 if an escape is due."""
    now, beta = state.descent, problem.options.beta
    point, kappa = now.iterate.point, now.record.kappa
    size, chi3 = accs(now.model.spectrum.values, state.norms, kappa, beta)
    chi1 = problem.projected_grad(point).safe_norm()
    is_due = state.has_stepped & (chi3 > 0) & (chi3 >= beta * jnp.cbrt(24 * chi1 * kappa**2))
    is_stuck = now.iterate.is_stalled(problem) & ~is_due
    stops = state.has_stepped & (passes_the_test(problem, point, now.model, chi3) | is_stuck)
    ended = ~now.record.has_steps_left(problem) | stops

    def escape(state: _State) -> _State:
        descent, accepted = _escape(problem, state.descent, size, chi3)
        return state._replace(descent=descent, has_moved=accepted)

    return when(is_due & ~ended, escape, state._replace(descent=now._replace(ended=ended)))


def _escape(problem: Problem, now: Descent, size: Array, chi3: Array) -> tuple[Descent, Array]:
    """Try z - chi3 / (beta kappa) u, and raise kappa if Phi < xi1."""
    options, point, kappa = problem.options, now.iterate.point, now.record.kappa
    vectors, rank = now.model.spectrum.vectors, problem.curvature.rank
    inside = (jnp.arange(rank, dtype=jnp.int32) < size).astype(chi3.dtype)
    third = scaled_third(problem, point, now.model)

    def contract(u: Array) -> tuple[Array, Array]:
        d = vectors.combine(u)
        return u, inside * vectors.project(third(d, d))

    draw = draws.normal(problem.seed(now.record.steps, Stream.ATN), (rank,), chi3.dtype)
    found = atn(contract, inside * draw, target=chi3 / options.beta, max_products=_ATN_PRODUCTS)
    length = chi3 / (options.beta * kappa)
    trial = problem.at(point.x - now.model.along(found.u) * length)
    phi = (point.value - trial.value) / (kappa * length**4 / 24)
    accepted = (phi >= options.xi1) & jnp.isfinite(trial.value)

    work = Work(values=1, gradients=1, products=found.products, escapes=accepted)
    record = now.record.plus(work)._replace(kappa=jnp.where(accepted, 1, options.zeta) * kappa)
    iterate = now.iterate._replace(
        point=select(accepted, trial, point), idle=jnp.where(accepted, 0, now.iterate.idle)
    )
    return now._replace(iterate=iterate, record=record), accepted


def _with_row(problem: Problem, state: _State, *, moved: Array | bool) -> _State:
    now = state.descent
    record = now.record.with_row(
        problem, now.iterate.point, sigma=now.iterate.sigma, wanted=now.leads, moved=moved
    )
    return state._replace(descent=now._replace(record=record))


def third_order_norms(
    problem: Problem, point: Point, model: Model, *, wanted: Array
) -> tuple[Array, Work]:
    """The exact norms of T on all the nested eigenspaces, which ACCS chooses among."""
    norms, products = nested_norms(
        scaled_third(problem, point, model),
        model.spectrum.vectors,
        size=jnp.where(wanted, problem.curvature.rank, 0).astype(jnp.int32),
        samples=0,
        seed=problem.limits.seed,
        batch=problem.curvature.batch,
    )
    return norms, Work(products=products)


def passes_the_test(problem: Problem, point: Point, model: Model, chi3: Array) -> Array:
    """Step 1.3. With `unit_free` its measures would be scaled ones, so it never passes."""
    spectrum, tol = model.spectrum, problem.tol
    is_second_order = problem.meets_gradient_tol(point) & (-spectrum.values[0] <= tol[1])
    is_sound = spectrum.whole & spectrum.finite & (not problem.options.unit_free)
    return is_second_order & is_sound & ~(chi3 > tol[2])
