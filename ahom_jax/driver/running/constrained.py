"""The program of a solve with constraints."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import storage
from ahom_jax.constraints.merit import Constrained, lagrangian_terms, merit
from ahom_jax.constraints.opening import Opening
from ahom_jax.constraints.solve import solve
from ahom_jax.constraints.state import State, answer_of
from ahom_jax.core.control import either, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.dense import Dense
from ahom_jax.curvature.sparse.curvature import Sparse
from ahom_jax.driver.running.program import Inputs, Memory, Outcome, Solver, history_of
from ahom_jax.method.precision import BARELY, ULPS
from ahom_jax.method.record import Record
from ahom_jax.result import ConstrainedResult, Counts, Status


class ConstrainedSolver(Solver):
    """Its objective is the merit function, whose operands are the user's and the `Terms`."""

    def value(self, x: Vector, operands: Any) -> Array:
        return merit(self.value_and_rows, x, operands)

    def value_and_rows(self, x: Vector, operands: list[Any]) -> tuple[Array, Array]:
        return self.function.with_rows(self.layout.unpack(x), operands)

    def constrained(self, inputs: Inputs) -> Constrained:
        assert inputs.row_limits
        x, (lower, upper) = self.pack(inputs.parts), inputs.row_limits
        terms = lagrangian_terms(jnp.zeros_like(lower), x, is_dense=self.complete)
        problem = self.problem(inputs._replace(operands=(inputs.operands, terms)))
        evaluate = jax.jit(self.value_and_rows)
        shown = partial(_value_of_f, evaluate, inputs.operands)

        def report(point: Point, record: Record, leads: Array) -> None:
            assert self.bar
            self.bar.report(point._replace(value=shown(point)), record, leads)

        def is_own_value_finite(x: Vector) -> Any:
            inputs_at_x = self.layout.unpack(x), inputs.operands
            return not self.is_widened or jnp.isfinite(self.given.value_at_wide(*inputs_at_x))

        # The published method keeps its own steps.
        options, curvature, x0 = self.spec.options, problem.curvature, problem.region.clip(x)
        is_interior = options.probe and options.unit_free and options.order == 2
        return Constrained(
            problem=replace(problem, shown_value=shown, report=report if self.bar else None),
            evaluate=evaluate,
            operands=inputs.operands,
            lower=lower,
            upper=upper,
            x0=x0,
            feasible_share=max(
                problem.eps**BARELY, 2 * ULPS * float(jnp.finfo(problem.result_dtype).eps)
            ),
            batch=problem.curvature.batch,
            is_dense=self.complete,
            condenser=curvature if is_interior and isinstance(curvature, Dense | Sparse) else None,
            sparse=curvature if isinstance(curvature, Sparse) else None,
            opening=Opening.unmeasured(x0, lower),
            is_own_value_finite=is_own_value_finite,
        )

    def blank(self, inputs: Inputs) -> Any:
        constrained = self.constrained(inputs)
        inner = self.blank_for(constrained.problem, inputs)._replace(rounding=None)
        return State.at(constrained, inner)

    def run(self, inputs: Inputs, paused: Any) -> tuple[Outcome, Any]:
        constrained, state = self.constrained(inputs), paused or self.blank(inputs)
        inner = self.with_inputs(state.inner, inputs)
        first = State.at(constrained, inner)
        if paused:
            first = either(inner.has_begun, paused._replace(inner=inner), first)
        state = solve(constrained, first)
        inner, record = state.inner, state.inner.record
        result, record, active_set = self._result_of(constrained, state)
        memory = Memory(
            record.steps, inner.iterate.sigma, record.kappa, inner.iterate.idle, record.counts
        )
        inner = inner._replace(record=record._replace(steps=None, counts=None))
        is_isolated = answer_of(constrained, state).is_isolated
        outcome = Outcome(result, self.narrow(memory), is_isolated, self.narrow(active_set))
        return outcome, state._replace(inner=inner)

    def _result_of(self, constrained: Constrained, state: State) -> tuple[Any, Record, Any]:
        """All that is returned is measured at the point as the user stores it."""
        problem, answer = constrained.problem, answer_of(constrained, state)
        is_valid, unpack = state.status != Status.INVALID.value, self.layout.unpack
        inside = select(state.lowest.exists, state.inside, answer.x)
        x = problem.region.clip(answer.x) if self.spec.halved else answer.x
        x, value, rows = storage.rounded(constrained, x, inside=inside, wanted=jnp.bool_(True))

        def gradient(multipliers: Array) -> Point:
            return constrained.lagrangian(multipliers).at(x)

        both = jax.lax.map(gradient, jnp.stack([0 * answer.multipliers, answer.multipliers]))
        plain, lagrangian = (jax.tree.map(lambda leaf, k=k: leaf[k], both) for k in (0, 1))
        chi1, certificate = problem.projected_grad(lagrangian).safe_norm(), answer.certificate
        violations = constrained.violations(rows)
        is_feasible = jnp.all(abs(violations) <= 2 * answer.allowed)  # as much again, to store x
        passes = (certificate.order > 0) & (problem.default_tol | (chi1 <= problem.tol[0]))
        passes &= is_feasible
        slack = jnp.where(
            passes, jnp.fmax(certificate.tolerance[0], chi1), certificate.tolerance[0]
        )
        certificate = certificate._replace(
            order=jnp.where(passes, certificate.order, 0),
            grad_norm=chi1,
            third_order=jnp.where(is_feasible, certificate.third_order, jnp.inf),
            tolerance=certificate.tolerance.at[0].set(slack),
            direction=unpack(certificate.direction),
        )
        has_failed = (state.status == Status.CONVERGED.value) & ~passes
        status = jnp.where(has_failed, Status.PRECISION_LIMIT.value, state.status)

        is_over, sigma = status != Status.RUNNING.value, state.inner.iterate.sigma
        record = state.inner.record.with_row(
            problem, lagrangian, sigma=sigma, wanted=is_over, moved=False
        )
        if self.bar:
            self.bar.report(plain, record, leads=True, is_over=is_over)
        result = ConstrainedResult(
            x=unpack(x),
            fun=jnp.where(is_valid, value, jnp.nan),
            grad=unpack(plain.grad),
            aux=None,
            success=status == Status.CONVERGED.value,
            status=status,
            steps=record.steps,
            counts=Counts(*record.counts),
            certificate=certificate,
            history=history_of(record),
            multipliers=self.function.split_rows(answer.multipliers),
            violation=jnp.max(abs(violations)),
        )
        first = jnp.where(jnp.isfinite(state.opening.value), state.opening.value, value)
        own_error = self.own_error(problem, plain, constrained.operands, start=first)
        way_out = replace(constrained, opening=state.opening).way_out(x)
        clues = self.clues(
            run_off=select(way_out.largest() > 0, way_out, state.run_off),
            hidden=answer.hidden,
            own_error=own_error,
        )._replace(
            violated=self.function.split_rows(violations / state.penalty.scales),
            is_dependent=~answer.is_independent,
            factorisations=state.interior and state.interior.factorisations,
        )
        aux = self.aux_if(is_valid, unpack(x), constrained.operands)
        active_set = answer.active, unpack(answer.unit), answer.is_independent
        return self.narrow(result.with_clues(clues))._replace(aux=aux), record, active_set


def _value_of_f(evaluate: Any, operands: list[Any], point: Point) -> Array:
    return evaluate(point.x, operands)[0]
