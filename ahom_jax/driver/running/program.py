"""The loop for one computation and one set of options, as the one program that is compiled."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.box import Box, Region
from ahom_jax.core.control import varying_like, when
from ahom_jax.core.objective import Derivatives, Objective, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Curvature, Work
from ahom_jax.driver.inputs.bounds import Bounds
from ahom_jax.driver.jax_modes import building, settings
from ahom_jax.driver.running import lanes, strategy
from ahom_jax.driver.running.progress import Bar
from ahom_jax.driver.tracing import autodiff
from ahom_jax.driver.tracing.function import Function
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.method.problem import Limits, Problem, Start
from ahom_jax.method.record import Record, Rows
from ahom_jax.method.solve import State, solve
from ahom_jax.method.verdict.status import Verdict
from ahom_jax.options import Options
from ahom_jax.result import Counts, History, Result, Status

_KEPT = 16
"""Solvers in the cache. Each can hold 2,000 memory maps, and Linux allows a process 65,530."""


@dataclass(frozen=True, kw_only=True)
class Spec:
    """What a compiled solver depends on beside the function.

    Attributes:
        options: The method.
        default_tol: Whether the user left `tol` unset, so that the precision rule decides.
        bounded: Whether there are bounds.
        stored: Whether x is held in the user's dtypes, so that their rounding counts.
        history: The rows of the history, or 0.
        by_moves: Whether each accepted move gets a row, not each step.
        progress: Whether to show a bar.
        is_update: Whether each call is an update of an adapter.
    """

    options: Options
    default_tol: bool
    bounded: bool = False
    stored: bool = False
    history: int = 0
    by_moves: bool = False
    progress: bool = False
    is_update: bool = False


class Memory(NamedTuple):
    """What lasts from one update of an adapter to the next. It holds no derivative.

    Attributes:
        steps: Steps taken.
        sigma: SARp's weight, or 0 to derive it from the next model. Checkpoints store it so.
        kappa: The paper's running estimate of the third derivative's Lipschitz constant.
        idle: Steps without progress since the last one with.
        counts: The work done.
    """

    steps: Any
    sigma: Any
    kappa: Any
    idle: Any
    counts: Work

    @classmethod
    def initial(cls, options: Options, dtype: Any) -> "Memory":
        sigma, kappa = (np.asarray(v, dtype) for v in (options.sigma0 or 0, options.kappa0))
        return cls(steps=np.int32(0), sigma=sigma, kappa=kappa, idle=np.int32(0), counts=Work())


class Inputs(NamedTuple):
    """All that can change without compiling again. `parts` are the start, in the work dtype."""

    parts: list[Any]
    operands: list[Any]
    bounds: Bounds | None
    limits: Limits
    memory: Memory


class Outcome(NamedTuple):
    """A finished or paused solve. Trees in `result` are lists of parts, or of aux leaves."""

    result: Result
    memory: Memory
    is_isolated: Array


class Solver:
    """Get one from `solver_for`."""

    def __init__(self, function: Function, spec: Spec) -> None:
        self.function, self.spec, self.layout = function, spec, function.layout
        self.complete = strategy.is_complete(self.layout, spec.options)
        self.flat = self.complete or jax.device_count() == 1
        """Whether to join the parts, which is faster but would gather sharded parameters."""
        self.bar = Bar() if spec.progress else None
        self.resume = jax.jit(self._solve)
        """From inputs and a state, to an `Outcome` and the state from which it can go on."""
        whole = jax.jit(lambda inputs: self._solve(inputs, None)[0])
        self.whole = whole if self.bar else jax.jit(lanes.in_groups(whole, function))
        """The same program with no pause, from inputs to an `Outcome`."""
        self.inverse: Any = None  # for `inverse`
        self._shapes: State | None = None
        self._derivatives: Derivatives | None = None

    def derivatives(self, x: Vector, operands: list[Any]) -> Derivatives:
        if self._derivatives is None:
            function, unpack = self.function, self.layout.unpack
            self._derivatives = autodiff.choose(
                function.jaxpr,
                lambda x, operands: function.evaluate(unpack(x), operands)[0],
                x,
                operands,
            )
        return self._derivatives

    def objective(self, x: Vector, operands: list[Any], bounds: Bounds | None = None) -> Objective:
        region = Region() if bounds is None else Box(*map(self.pack, bounds))
        return Objective(self.derivatives(x, operands), operands, region)

    def curvature(self, objective: Objective) -> Curvature:
        return strategy.curvature(self.function, self.spec.options, exact=objective.exact)

    def pack(self, parts: list[Any]) -> Vector:
        return self.layout.pack(parts, self.flat)

    def problem(self, inputs: Inputs) -> Problem:
        spec, layout, eps = self.spec, self.layout, self.function.eps
        x = self.pack(inputs.parts)
        objective = self.objective(x, inputs.operands, inputs.bounds)
        return Problem(
            objective=objective,
            curvature=self.curvature(objective),
            secant=strategy.secant(self.function, spec.options, x, bounded=spec.bounded),
            options=spec.options,
            limits=inputs.limits,
            default_tol=spec.default_tol,
            exact=objective.exact and strategy.is_dense(layout, spec.options),
            eps=eps,
            x_eps=self.pack(layout.stored_eps(least=eps)) if spec.stored else eps,
            store=lambda x: self.pack(layout.as_stored(layout.unpack(x))) if spec.stored else x,
            is_update=spec.is_update,
            report=self.bar.report if self.bar else None,
        )

    def unbegun(self, inputs: Inputs) -> State:
        """The state with which `resume` starts a solve: zeros, on the host."""
        if self._shapes is None:
            self._shapes = jax.eval_shape(
                lambda inputs: self._blank(self.problem(inputs), inputs), inputs
            )
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self._shapes)

    def _blank(self, problem: Problem, inputs: Inputs) -> State:
        x, spec, no = self.pack(inputs.parts).zeros(), self.spec, jnp.bool_(False)
        zero, history = jnp.zeros((), x.dtype), None
        if spec.history:
            table = jnp.zeros((spec.history, len(History._fields)), x.dtype)
            history = Rows(table, moves=jnp.int32(0) if spec.by_moves else None)
        return State(
            start=Start(x, value=zero, radial_slope=zero, is_x0=no),
            iterate=Iterate.at(problem, Point(x, zero, x)),
            record=_without_memory(history),
            has_begun=no,
            may_shrink=no,
        )

    def _solve(self, inputs: Inputs, paused: State | None) -> tuple[Outcome, State]:
        with building(self.spec.options.precision), varying_like(inputs):
            problem = self.problem(inputs)
            state = self._with_inputs(paused or self._blank(problem, inputs), inputs)
            state, verdict = solve(problem, state)
            iterate, record = state.iterate, state.record
            if self.bar:
                is_over = self.spec.is_update | (verdict.status != Status.RUNNING.value)
                self.bar.report(iterate.point, record, leads=True, is_over=is_over)
            memory = Memory(record.steps, iterate.sigma, record.kappa, iterate.idle, record.counts)
            result = self._result(problem, state, verdict)
            paused = state._replace(record=_without_memory(record.history))
            return Outcome(result, memory, verdict.is_isolated), paused

    def _with_inputs(self, state: State, inputs: Inputs) -> State:
        """The state with the point and the `Memory` that the caller holds."""
        memory, history = inputs.memory, state.record.history
        is_x0, point = memory.steps == 0, state.iterate.point._replace(x=self.pack(inputs.parts))
        if history:
            history = history._replace(table=jnp.where(state.has_begun, history.table, jnp.nan))
        may_shrink = is_x0 & self.spec.options.shrink_start
        return State(
            start=state.start._replace(is_x0=state.start.is_x0 | is_x0),
            iterate=state.iterate._replace(point=point, sigma=memory.sigma, idle=memory.idle),
            record=Record(memory.steps, memory.counts, memory.kappa, history),
            has_begun=state.has_begun,
            may_shrink=jnp.where(state.has_begun, state.may_shrink, may_shrink),
        )

    def _result(self, problem: Problem, state: State, verdict: Verdict) -> Result:
        point, record, unpack = state.iterate.point, state.record, self.layout.unpack
        parts, is_valid, certificate = unpack(point.x), problem.region.is_valid, verdict.certificate
        return Result(
            x=parts,
            fun=jnp.where(is_valid, point.value, jnp.nan),
            grad=unpack(point.grad),
            aux=self._aux(parts, problem.objective.operands, wanted=is_valid),
            success=verdict.status == Status.CONVERGED.value,
            status=verdict.status,
            steps=record.steps,
            counts=Counts(*record.counts),
            certificate=certificate._replace(direction=unpack(certificate.direction)),
            history=History(*record.history.table.T) if record.history else None,
        )

    def _aux(self, parts: list[Array], operands: list[Any], wanted: Array) -> list[Any]:
        """The loop has no use for the auxiliary output, so it is computed once, at the end."""
        zeros = [jnp.zeros(v.aval.shape, v.aval.dtype) for v in self.function.jaxpr.outvars[1:]]
        return zeros and when(wanted, lambda _: self.function.evaluate(parts, operands)[1], zeros)


def _without_memory(history: Rows | None) -> Record:
    """The rest of a record travels in `Memory`."""
    return Record(steps=None, counts=None, kappa=None, history=history)


def solver_for(function: Function, spec: Spec) -> Solver:
    return _cached(function, spec, settings())


@lru_cache(_KEPT)
def _cached(function: Function, spec: Spec, _: str) -> Solver:
    return Solver(function, spec)
