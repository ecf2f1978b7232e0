"""The loop for one computation and one set of options, as one program."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.box import Box, Region
from ahom_jax.core.control import select, varying_like, when
from ahom_jax.core.halves import Halves
from ahom_jax.core.objective import Derivatives, Objective, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Curvature, Work
from ahom_jax.curvature.sparse.structure import Structure
from ahom_jax.driver.inputs.bounds import Bounds
from ahom_jax.driver.running import lanes, strategy
from ahom_jax.driver.running.progress import Bar
from ahom_jax.driver.tracing import arithmetic, autodiff
from ahom_jax.driver.tracing.function import Function
from ahom_jax.jax_compat import primitives, sealed
from ahom_jax.jax_compat.interpreter.program import Program
from ahom_jax.jax_compat.modes import building
from ahom_jax.jax_compat.widening import cast, widen
from ahom_jax.method import precision
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.method.escape.table import RAY_NAMES
from ahom_jax.method.problem import Limits, Problem, Start, Storage
from ahom_jax.method.record import Record, Rows
from ahom_jax.method.rounding import Rounding
from ahom_jax.method.solve import State, solve
from ahom_jax.method.verdict.status import Verdict
from ahom_jax.options import Options
from ahom_jax.result import Clues, Counts, History, Result, Status


@dataclass(frozen=True, kw_only=True)
class Spec:
    """What a compiled solver depends on beside the function.

    Attributes:
        options: The method.
        default_tol: Whether the user left `tol` unset, so that the precision rule decides.
        bounded: Whether there are bounds.
        halved: The parts that an L1 penalty splits. Their negative halves are the last parts.
        stored: Whether every point is rounded to the user's dtypes, and not only the last.
        history: The rows of the history, or 0.
        by_moves: Whether each accepted move gets a row, not each step.
        progress: Whether to show a bar.
        is_update: Whether each call is an update of an adapter.
        widens_any_size: Whether "auto" arithmetic is float64 however costly the function is.
        is_ablated: Whether its rules have switches.
        structure: The shape of its `Structure`, if it is sparse.
        may_be_easy: Whether that was chosen with no sign that the problem is hard.
    """

    options: Options
    default_tol: bool
    bounded: bool = False
    halved: tuple[int, ...] = ()
    stored: bool = False
    history: int = 0
    by_moves: bool = False
    progress: bool = False
    is_update: bool = False
    widens_any_size: bool = False
    is_ablated: bool = False
    structure: Any = None
    may_be_easy: bool = False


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
    """All that can change without compiling again. `parts` are the start. Nothing is widened."""

    parts: list[Any]
    operands: Any
    bounds: Bounds | None
    limits: Limits
    memory: Memory
    row_limits: tuple[Any, Any] | None = None
    structure: Structure | None = None


class Outcome(NamedTuple):
    """A finished or paused solve. Trees in `result` are lists of parts, or of other leaves.

    `is_isolated` and, with constraints, `active_set` are what the derivatives of a solve need.
    """

    result: Any
    memory: Memory
    is_isolated: Array
    active_set: Any = None


class Solver:
    """The programs for one platform. Get one from `solver_for`.

    Its `function` and `layout` are the `given` ones, or their float64 twins. The inputs and outputs
    of its programs have the given dtypes either way.
    """

    def __init__(self, given: Function, spec: Spec, platform: str, family: dict[str, Any]) -> None:
        self.given, self.spec, self.platform, self._family = given, spec, platform, family
        self.is_sealed = primitives.has_only_host_effects(given.jaxpr)
        wanted = spec.options.arithmetic if self.is_sealed else "given"
        # Sparse curvature is for ill-conditioned problems, and its factor costs far more than f.
        choice, any_size = (given, wanted, platform), spec.widens_any_size or bool(spec.structure)
        function = arithmetic.chosen(*choice, any_size=any_size)
        self.function = function.for_platform(platform)
        self.layout, self.is_widened = function.layout, function is not given
        self.may_widen = arithmetic.may_widen(*choice, any_size=any_size)
        self.may_widen &= self.is_sealed
        self.x64 = self.is_widened or jax.enable_x64.value
        self.complete = strategy.is_complete(self.layout, spec.options, platform)
        self.flat = self.complete or bool(spec.structure) or jax.device_count() == 1
        """Whether to join the parts, which is faster but would gather sharded parameters."""
        self.bar = Bar() if spec.progress else None
        self.compiler_options = strategy.compiler_options(function, platform)
        self._solve_whole = jax.jit(lambda inputs: self.resume(inputs, None)[0])
        self._given_x64 = jax.enable_x64.value
        self._staged: dict[Callable[..., Any], Any] = {}
        self._programs: dict[Any, Program] = {}
        self._shapes: State | None = None
        self._derivatives: Derivatives | None = None
        family[platform] = self

    def on(self, platform: str) -> "Solver":
        if platform not in self._family:
            with jax.enable_x64(self._given_x64):
                type(self)(self.given, self.spec, platform, self._family)
        return self._family[platform]

    def staged(self, body: Callable[..., Any], batcher: sealed.Batcher = sealed.together) -> Any:
        """`body(solver, *inputs)`, jitted, with the solver for the platform of its lowering."""
        if body not in self._staged:
            program = sealed.Program(
                run=lambda platform, *inputs: body(self.on(platform), *inputs),
                x64=lambda platform: self.on(platform).x64,
                batcher=batcher,
            )
            call = partial(sealed.call, program) if self.is_sealed else partial(body, self)
            self._staged[body] = jax.jit(call)
        return self._staged[body]

    def plain(self, body: Callable[..., Any], *inputs: Any) -> Program:
        """`body(solver, *inputs)`, for plain calls on one device. Get and call it under `x64`.

        The `Spec` fixes the shapes of `Inputs`, but not those of a further array.
        """
        key = body, *(a.shape for a in inputs if isinstance(a, np.ndarray))
        if key not in self._programs:
            is_lazy = self.spec.options.compile == "auto" and self.platform == "cpu"
            self._programs[key] = Program(
                partial(body, self),
                inputs,
                may_interpret=is_lazy and self.is_sealed,
                compiler_options=self.compiler_options,
            )
        return self._programs[key]

    def whole(self, inputs: Inputs) -> Outcome:
        """The same program as `resume`, with no pause."""
        batcher = sealed.together if self.bar else partial(lanes.in_groups, self.given)
        return self.staged(_solve_whole, batcher)(inputs)

    def widen(self, tree: Any) -> Any:
        return widen(tree) if self.is_widened else tree

    def narrow(self, tree: Any) -> Any:
        """Floats of the work dtype in the given one. A finite number stays finite."""
        dtype = self.given.layout.dtype
        if dtype == self.layout.dtype:
            return tree
        most = float(jnp.finfo(dtype).max)

        def narrowed(leaf: Array) -> Array:
            return jnp.where(jnp.isinf(leaf), leaf, jnp.clip(leaf, -most, most)).astype(dtype)

        return jax.tree.map(lambda a: narrowed(a) if a.dtype == self.layout.dtype else a, tree)

    def aux(self, parts: list[Array], operands: list[Any]) -> list[Any]:
        """The leaves of the auxiliary output, in their given dtypes."""
        dtypes = (aval.dtype for aval in self.given.aux_avals)
        return list(map(cast, self.function.evaluate(parts, operands)[1], dtypes))

    def value(self, x: Vector, operands: Any) -> Array:
        return self.function.evaluate(self.layout.unpack(x), operands)[0]

    def derivatives(self, x: Vector, operands: Any) -> Derivatives:
        if self._derivatives is None:
            self._derivatives = autodiff.choose(self.function.jaxpr, self.value, x, operands)
        return self._derivatives

    def objective(self, x: Vector, operands: list[Any], bounds: Bounds | None = None) -> Objective:
        return Objective(self.derivatives(x, operands), operands, self._region(bounds))

    def _region(self, bounds: Bounds | None) -> Region:
        if bounds is None:
            return Region()
        lower, upper = map(self.pack, bounds)
        return Halves(lower, upper, self._other_halves) if self.spec.halved else Box(lower, upper)

    def _other_halves(self, x: Vector) -> Vector:
        parts, halved = self.layout.unpack(x), self.spec.halved
        negatives = dict(zip(halved, parts[-len(halved) :], strict=True))
        others = [negatives.get(i, jnp.zeros_like(p)) for i, p in enumerate(parts[: -len(halved)])]
        return self.pack([*others, *(parts[index] for index in halved)])

    def curvature(self, objective: Objective, structure: Structure | None = None) -> Curvature:
        return strategy.curvature(
            self.function,
            self.spec.options,
            self.platform,
            exact=objective.exact,
            given_eps=self.given.eps,
            structure=structure,
            may_be_easy=self.spec.may_be_easy,
        )

    def pack(self, parts: list[Any]) -> Vector:
        return self.layout.pack(parts, self.flat)

    def problem(self, inputs: Inputs) -> Problem:
        spec, layout, eps = self.spec, self.layout, self.function.eps
        x = self.pack(inputs.parts)
        objective = self.objective(x, inputs.operands, inputs.bounds)
        is_stored = bool(spec.structure) or strategy.is_dense(layout, spec.options, self.platform)
        return Problem(
            objective=objective,
            curvature=self.curvature(objective, inputs.structure),
            secant=strategy.secant(
                self.function, spec.options, self.platform, x, bounded=spec.bounded
            ),
            options=spec.options,
            limits=inputs.limits,
            default_tol=spec.default_tol,
            exact=objective.exact and is_stored,
            eps=eps,
            given_eps=self.given.eps,
            result_dtype=self.given.layout.dtype,
            storage=self._storage() if layout.narrow else None,
            is_stored=spec.stored,
            is_update=spec.is_update,
            is_on_a_gpu=self.platform == "gpu",
            report=self.bar.report if self.bar else None,
        )

    def _storage(self) -> Storage:
        layout, eps = self.layout, self.pack(self.layout.stored_eps(least=self.function.eps))
        return Storage(eps, round=lambda x: self.pack(layout.as_stored(layout.unpack(x))))

    def unbegun(self, inputs: Inputs) -> Any:
        """The state with which `resume` starts a solve: zeros, on the host."""
        if self._shapes is None:
            with building(self.spec.options.precision):  # so `resume` finds the derivatives traced
                self._shapes = jax.eval_shape(lambda inputs: self.blank(self.widen(inputs)), inputs)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self._shapes)

    def blank(self, inputs: Inputs) -> Any:
        return self.blank_for(self.problem(inputs), inputs)

    def blank_for(self, problem: Problem, inputs: Inputs) -> State:
        x, spec, no = self.pack(inputs.parts).zeros(), self.spec, jnp.bool_(False)
        zero, history = jnp.zeros((), x.dtype), None
        if spec.history:
            table = jnp.zeros((spec.history, len(History._fields)), x.dtype)
            history = Rows(
                table,
                rays=jnp.zeros(spec.history, jnp.int32),
                moves=jnp.int32(0) if spec.by_moves else None,
            )
        return State(
            start=Start(x, value=zero, radial_slope=zero, is_x0=no),
            iterate=Iterate.at(problem, Point(x, zero, x)),
            record=Record(steps=None, counts=None, kappa=zero, history=history),
            has_begun=no,
            may_shrink=no,
            rounding=Rounding.blank(problem, x),
        )

    def resume(self, inputs: Inputs, paused: Any) -> tuple[Outcome, Any]:
        """From inputs and a state, to an `Outcome` and the state from which it can go on."""
        with building(self.spec.options.precision), varying_like(inputs):
            return self.run(self.widen(inputs), paused)

    def run(self, inputs: Inputs, paused: Any) -> tuple[Outcome, Any]:
        problem = self.problem(inputs)
        state = self.with_inputs(paused or self.blank_for(problem, inputs), inputs)
        state, verdict = solve(problem, state)
        iterate, record = state.iterate, state.record
        if self.bar:
            is_over = self.spec.is_update | (verdict.status != Status.RUNNING.value)
            self.bar.report(iterate.point, record, leads=True, is_over=is_over)
        memory = Memory(record.steps, iterate.sigma, record.kappa, iterate.idle, record.counts)
        result = self._result(problem, state, verdict)
        paused = state._replace(record=record._replace(steps=None, counts=None))
        return Outcome(result, self.narrow(memory), verdict.is_isolated), paused

    def with_inputs(self, state: State, inputs: Inputs) -> State:
        """The state with the caller's counts and, unless it has begun, the caller's point."""
        memory, history, iterate = inputs.memory, state.record.history, state.iterate
        x, sigma, kappa = select(
            state.has_begun,
            (iterate.point.x, iterate.sigma, state.record.kappa),
            (self.pack(inputs.parts), memory.sigma, memory.kappa),
        )
        is_x0, point = memory.steps == 0, iterate.point._replace(x=x)
        may_shrink = is_x0 & self.spec.options.shrink_start
        return State(
            start=state.start._replace(is_x0=state.start.is_x0 | is_x0),
            iterate=iterate._replace(point=point, sigma=sigma, idle=memory.idle),
            record=Record(
                memory.steps,
                memory.counts,
                kappa,
                history and history.cleared_unless(state.has_begun),
            ),
            has_begun=state.has_begun,
            may_shrink=jnp.where(state.has_begun, state.may_shrink, may_shrink),
            rounding=state.rounding,
        )

    def _result(self, problem: Problem, state: State, verdict: Verdict) -> Result:
        point, record, unpack = state.iterate.point, state.record, self.layout.unpack
        parts, is_valid, certificate = unpack(point.x), problem.region.is_valid, verdict.certificate
        result = Result(
            x=parts,
            fun=jnp.where(is_valid, point.value, jnp.nan) if self.spec.bounded else point.value,
            grad=unpack(point.grad),
            aux=None,
            success=verdict.status == Status.CONVERGED.value,
            status=verdict.status,
            steps=record.steps,
            counts=Counts(*record.counts),
            certificate=certificate._replace(direction=unpack(certificate.direction)),
            history=history_of(record),
        )
        aux = self.aux_if(is_valid, parts, problem.objective.operands)
        own_error = self.own_error(problem, point, problem.objective.operands, state.start.value)
        clues = self.clues(run_off=verdict.run_off, hidden=verdict.hidden, own_error=own_error)
        return self.narrow(result.with_clues(clues))._replace(aux=aux)

    def clues(self, *, run_off: Vector, hidden: Vector, own_error: Array | None) -> Clues:
        is_float32, unpack = self.given.eps >= jnp.finfo(jnp.float32).eps, self.layout.unpack
        return Clues(
            run_off=unpack(run_off),
            hidden=unpack(hidden) if is_float32 else None,
            own_error=own_error,
            may_widen=jnp.bool_(self.may_widen),
            has_tol=jnp.bool_(not self.spec.default_tol),
        )

    def own_error(self, problem: Problem, end: Point, operands: list[Any], start: Array) -> Any:
        """The user's own f at x less ours, where that is more than rounding explains."""
        if not self.given.has_narrow_floats:
            return None
        if not self.is_widened:
            return jnp.zeros((), self.given.layout.dtype)
        inputs = self.layout.unpack(end.x), operands
        own = when(end.finite, lambda _: self.given.value_at_wide(*inputs), end.value)
        error = precision.own_error(problem, own, value=end.value, start=start)
        most = jnp.finfo(self.given.layout.dtype).max  # a NaN would trip `debug_nans`
        return jnp.nan_to_num(error.astype(most.dtype), nan=most)

    def aux_if(self, wanted: Array, parts: list[Array], operands: list[Any]) -> list[Any]:
        """The loop has no use for the auxiliary output, so it is computed once, at the end."""
        zeros = [jnp.zeros(aval.shape, aval.dtype) for aval in self.given.aux_avals]
        return zeros and when(wanted, lambda _: self.aux(parts, operands), zeros)


def history_of(record: Record) -> History | None:
    if record.history is None:
        return None
    columns = History(*record.history.table.T)
    numbers = jnp.where(
        jnp.isnan(columns.fun), columns.fun, record.history.rays.astype(columns.fun.dtype)
    )
    return columns.with_rays(numbers, names=RAY_NAMES)


def _solve_whole(solver: Solver, inputs: Inputs) -> Outcome:
    return solver._solve_whole(inputs)
