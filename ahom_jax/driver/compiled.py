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
from ahom_jax.driver import autodiff, lanes, strategy
from ahom_jax.driver.bounds import Bounds
from ahom_jax.driver.jax_modes import building, settings
from ahom_jax.driver.progress import Bar
from ahom_jax.driver.tracing import Function
from ahom_jax.method.problem import Limits, Origin, Problem
from ahom_jax.method.solve import State, solve
from ahom_jax.method.step import Course
from ahom_jax.method.tally import Log, Tally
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
        updates: Whether each run is an update of an adapter.
    """

    options: Options
    default_tol: bool
    bounded: bool = False
    stored: bool = False
    history: int = 0
    by_moves: bool = False
    progress: bool = False
    updates: bool = False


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
        return cls(np.int32(0), sigma, kappa, np.int32(0), Work())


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
        self.complete = strategy.is_complete(self.layout, spec.options)
        self.flat = self.complete or jax.device_count() == 1
        """Whether to join the parts, which is faster but would gather sharded parameters."""
        self.bar = Bar() if spec.progress else None
        self.resume = jax.jit(self._run)
        """From inputs and a state, to a `Run` and the state from which it can go on."""
        whole = jax.jit(lambda inputs: self._run(inputs, None)[0])
        self.whole = whole if self.bar else jax.jit(lanes.in_groups(whole, function))
        """The same program with no pause, from inputs to a `Run`."""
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
        return strategy.curvature(self.function, self.spec.options, objective.exact)

    def pack(self, parts: list[Any]) -> Vector:
        return self.layout.pack(parts, self.flat)

    def problem(self, inputs: Inputs) -> Problem:
        spec, layout, eps = self.spec, self.layout, self.function.eps
        x = self.pack(inputs.parts)
        objective = self.objective(x, inputs.operands, inputs.bounds)
        x_eps: Any = eps
        if spec.stored:
            sizes = (max(eps, float(jnp.finfo(dtype).eps)) for dtype in layout.dtypes)
            x_eps = self.pack(
                [jnp.full(s, e, layout.dtype) for s, e in zip(layout.shapes, sizes, strict=True)]
            )
        return Problem(
            objective=objective,
            curvature=self.curvature(objective),
            secant=strategy.secant(self.function, spec.options, x, spec.bounded),
            options=spec.options,
            limits=inputs.limits,
            floor=spec.default_tol,
            exact=objective.exact and strategy.is_dense(layout, spec.options),
            eps=eps,
            x_eps=x_eps,
            store=lambda x: self.pack(layout.as_stored(layout.unpack(x))) if spec.stored else x,
            updates=spec.updates,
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
        """Without the fields that `Memory` holds."""
        x, spec, no = self.pack(inputs.parts).zeros(), self.spec, jnp.bool_(False)
        zero, log = jnp.zeros((), x.dtype), None
        if spec.history:
            rows = jnp.zeros((spec.history, len(History._fields)), x.dtype)
            log = Log(rows, jnp.int32(0) if spec.by_moves else None)
        return State(
            Origin(x, zero, zero, no),
            Course.at(problem, Point(x, zero, x)),
            Tally(None, None, None, log),
            no,
            no,
        )

    def _run(self, inputs: Inputs, paused: State | None) -> tuple[Run, State]:
        with building(self.spec.options.precision), varying_like(inputs):
            problem, memory = self.problem(inputs), inputs.memory
            origin, course, tally, begun, shrinks = paused or self._blank(problem, inputs)
            is_start, log = memory.steps == 0, tally.log
            point = course.point._replace(x=self.pack(inputs.parts))
            state = State(
                origin._replace(is_start=origin.is_start | is_start),
                course._replace(point=point, sigma=memory.sigma, idle=memory.idle),
                Tally(
                    memory.steps,
                    memory.counts,
                    memory.kappa,
                    log and log._replace(rows=jnp.where(begun, log.rows, jnp.nan)),
                ),
                begun,
                jnp.where(begun, shrinks, is_start & self.spec.options.shrink_start),
            )
            state, status, certificate, isolated = solve(problem, state)
            course, tally, unpack = state.course, state.tally, self.layout.unpack
            if self.bar:
                self.bar.report(
                    course.point, tally, True, self.spec.updates | (status != Status.RUNNING.value)
                )
            parts, valid = unpack(course.point.x), problem.region.is_valid
            result = Result(
                x=parts,
                fun=jnp.where(valid, course.point.value, jnp.nan),
                grad=unpack(course.point.grad),
                aux=self._aux(parts, inputs.operands, valid),
                success=status == Status.CONVERGED.value,
                status=status,
                steps=tally.steps,
                counts=Counts(*tally.counts),
                certificate=certificate._replace(direction=unpack(certificate.direction)),
                history=tally.log and History(*tally.log.rows.T),
            )
            memory = Memory(tally.steps, course.sigma, tally.kappa, course.idle, tally.counts)
            return Run(result, memory, isolated), state._replace(
                tally=Tally(None, None, None, tally.log)
            )

    def _aux(self, parts: list[Array], operands: list[Any], wanted: Array) -> list[Any]:
        """The loop has no use for the auxiliary output, so it is computed once, at the end."""
        zeros = [jnp.zeros(v.aval.shape, v.aval.dtype) for v in self.function.jaxpr.outvars[1:]]
        return zeros and when(wanted, lambda _: self.function.evaluate(parts, operands)[1], zeros)


def solver_for(function: Function, spec: Spec) -> Solver:
    return _cached(function, spec, settings())


@lru_cache(_KEPT)
def _cached(function: Function, spec: Spec, _: str) -> Solver:
    return Solver(function, spec)
