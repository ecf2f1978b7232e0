"""The loop for one computation and one set of options, as functions that can be compiled."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.box import Box, Region
from ahom_jax.core.control import select, varying_like
from ahom_jax.core.objective import Derivatives, Objective
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Curvature
from ahom_jax.driver import autodiff, choices, lanes
from ahom_jax.driver.bounds import Bounds, are_valid
from ahom_jax.driver.context import building
from ahom_jax.driver.progress import Bar
from ahom_jax.driver.tracing import Function
from ahom_jax.method import loop, start
from ahom_jax.method.problem import Limits, Problem
from ahom_jax.method.state import Log, Memory, Phase, State
from ahom_jax.method.verdict.certificate import unexamined
from ahom_jax.options import Options
from ahom_jax.result import Counts, History, Result, Status

NEVER = np.iinfo(np.int32).max
_KEPT = 16
"""Solvers in the cache. Each can hold 2,000 memory maps, and Linux allows a process 65,530."""


@dataclass(frozen=True)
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
    """

    options: Options
    default_tol: bool
    bounded: bool = False
    stored: bool = False
    history: int = 0
    by_moves: bool = False
    progress: bool = False


class Inputs(NamedTuple):
    """All that can change without compiling again. `parts` are the start, in the work dtype."""

    parts: list[Any]
    operands: list[Any]
    bounds: Bounds | None
    limits: Limits
    memory: Memory


class Run(NamedTuple):
    """A finished or paused solve. Trees in `result` are lists of parts, or of aux leaves."""

    result: Result
    memory: Memory
    isolated: Array


class Solver:
    """Get one from `solver_for`."""

    def __init__(self, function: Function, spec: Spec) -> None:
        self.function, self.spec, self.layout = function, spec, function.layout
        self.complete = choices.is_complete(self.layout, spec.options)
        self.flat = self.complete or jax.device_count() == 1
        """Whether to join the parts, which is faster but would gather sharded parameters."""
        self.bar = Bar() if spec.progress else None
        whole = jax.jit(self._whole)
        self.whole = whole if self.bar else jax.jit(lanes.in_groups(whole, function))
        self.inverse: Any = None  # for `inverse`
        self.stages: dict[Any, Any] = {}  # for `staged`, by device
        self._derivatives: Derivatives | None = None

    def derivatives(self, x: Vector, operands: list[Any]) -> Derivatives:
        if self._derivatives is None:
            function, unpack = self.function, self.layout.unpack
            self._derivatives = autodiff.choose(
                function.jaxpr,
                lambda x, operands: function.evaluate(unpack(x), operands),
                x,
                operands,
            )
        return self._derivatives

    def objective(self, x: Vector, operands: list[Any], bounds: Bounds | None = None) -> Objective:
        region = Region() if bounds is None else Box(*map(self.pack, bounds))
        return Objective(self.derivatives(x, operands), operands, region)

    def curvature(self, objective: Objective) -> Curvature:
        return choices.curvature(self.function, self.spec.options, objective.exact)

    def pack(self, parts: list[Any]) -> Vector:
        return self.layout.pack(parts, self.flat)

    def problem(self, inputs: Inputs) -> Problem:
        spec, layout, eps = self.spec, self.layout, self.function.eps
        objective = self.objective(self.pack(inputs.parts), inputs.operands, inputs.bounds)
        x_eps: Any = eps
        if spec.stored:
            sizes = (max(eps, float(jnp.finfo(dtype).eps)) for dtype in layout.dtypes)
            x_eps = self.pack(
                [jnp.full(s, e, layout.dtype) for s, e in zip(layout.shapes, sizes, strict=True)]
            )
        return Problem(
            objective=objective,
            curvature=self.curvature(objective),
            options=spec.options,
            limits=inputs.limits,
            floor=spec.default_tol,
            exact=objective.exact and choices.is_dense(layout, spec.options),
            eps=eps,
            x_eps=x_eps,
            store=lambda x: self.pack(layout.as_stored(layout.unpack(x))) if spec.stored else x,
            report=self.bar.report if self.bar else None,
        )

    def blank(self, problem: Problem, inputs: Inputs) -> State:
        x, spec = self.pack(inputs.parts), self.spec
        log = None
        if spec.history:
            rows = jnp.zeros((spec.history, len(History._fields)), x.dtype)
            log = Log(rows, jnp.int32(0) if spec.by_moves else None)
        secant = choices.secant(self.function, problem, x)
        return start.blank(problem, x, secant, log)

    def begin(self, problem: Problem, blank: State, inputs: Inputs) -> State:
        """With crossed bounds there is nowhere to evaluate f, so the solve is over."""
        x = self.pack(inputs.parts)
        state = start.begin(problem, blank, x, inputs.memory)
        if inputs.bounds is None:
            return state
        nan = jnp.full((), jnp.nan, x.dtype)
        refused = state._replace(
            phase=jnp.int32(Phase.DONE),
            status=jnp.int32(Status.INVALID),
            point=state.point._replace(x=x, value=nan),
        )
        return select(are_valid(inputs.bounds), state, refused)

    def summary(self, problem: Problem, state: State, judged: bool = False) -> Run:
        """What a finished or paused state shows to the user. It may be known to be `judged`."""
        point, memory, unpack = state.point, state.memory, self.layout.unpack
        grad = problem.region.projected(point.x, point.grad)
        norm = grad.safe_norm()
        downhill = select(jnp.isfinite(norm), -grad.over(norm), grad.zeros())
        blank = unexamined(point.x.dtype, downhill)._replace(grad_norm=norm)
        certificate = (
            state.certificate if judged else select(state.judged, state.certificate, blank)
        )
        status = jnp.where(state.phase == Phase.DONE.value, state.status, Status.RUNNING.value)
        result = Result(
            x=unpack(point.x),
            fun=point.value,
            grad=unpack(point.grad),
            aux=point.aux,
            success=status == Status.CONVERGED.value,
            status=status,
            steps=memory.steps,
            counts=Counts(*memory.counts),
            certificate=certificate._replace(direction=unpack(certificate.direction)),
            history=None if state.log is None else History(*state.log.rows.T),
        )
        return Run(result, memory, state.isolated & state.judged)

    def _whole(self, inputs: Inputs) -> Run:
        """The solve as one `lax.while_loop`."""
        with building(self.spec.options.precision), varying_like(inputs):
            problem = self.problem(inputs)
            state = loop.solve(problem, self.begin(problem, self.blank(problem, inputs), inputs))
            if self.bar:
                self.bar.report(state, last=True)
            return self.summary(problem, state)


@lru_cache(_KEPT)
def solver_for(function: Function, spec: Spec) -> Solver:
    return Solver(function, spec)
