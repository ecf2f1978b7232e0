"""From the arguments that all entry points share to a checked job, and running it."""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import vary, varying_axes
from ahom_jax.core.draws import seed_from
from ahom_jax.curvature.sparse.structure import Structure
from ahom_jax.driver.inputs import settings
from ahom_jax.driver.inputs.bounds import expand_bounds
from ahom_jax.driver.inputs.layout import Tree
from ahom_jax.driver.inputs.rows import Rows, listed
from ahom_jax.driver.inputs.settings import NEVER
from ahom_jax.driver.running import strategy
from ahom_jax.driver.running.cache import solver_for
from ahom_jax.driver.running.program import Inputs, Memory, Outcome, Solver, Spec
from ahom_jax.driver.sparse import choice
from ahom_jax.driver.tracing.function import Function
from ahom_jax.driver.tracing.operands import trace_with_operands
from ahom_jax.jax_compat.interpreter.program import as_jax_arrays
from ahom_jax.jax_compat.modes import (
    committed_device,
    default_device,
    is_on_one_device,
    quiet,
    transformed,
)
from ahom_jax.method import rules
from ahom_jax.method.problem import Limits
from ahom_jax.options import Options
from ahom_jax.result import Status

_SENT_ONCE = 2**16
"""Bytes. A NumPy array that is smaller travels with each call for less than a transfer costs."""


class _Place(NamedTuple):
    """Where a plain call runs, and the solver for that platform."""

    solver: Solver
    device: Any
    committed_to: Any

    @classmethod
    def of(cls, job: "Job") -> "_Place":
        committed_to = committed_device(job.inputs)
        device = committed_to or default_device()
        return cls(job.solver.on(device.platform), device, committed_to)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with quiet(), jax.enable_x64(self.solver.x64):
            yield

    def send(self, operand: Any) -> Any:
        is_large = isinstance(operand, np.ndarray) and operand.nbytes >= _SENT_ONCE
        return jax.device_put(operand, self.committed_to) if is_large else operand


class Job(NamedTuple):
    """A solver, its inputs, and what it takes to give results the user's structure.

    `data` has the function's arrays by the names that the user knows. `compiled` is the program,
    if it was compiled ahead of time. While it `is_on_trial`, it remains to be seen whether the
    solve is hard enough to repay the search for a pattern.
    """

    function: Function
    solver: Solver
    inputs: Inputs
    tree: Tree
    fixed: list[Any]
    aux: Any
    data: list[tuple[str, Any]]
    rows: Rows | None
    compiled: Any = None
    is_on_trial: bool = False

    def outcomes(
        self, stepwise: bool = False, growth: float = math.inf
    ) -> Generator[Outcome, int | None, None]:
        """The outcome at each pause, and at the end. If `stepwise`, each step ends in a pause.
        A piece also ends once it has added a share `growth` to the count of gradients.

        A traced solve is one piece, as is an adapter's update, and a sharded one unless it was
        compiled ahead of time. To end a solve early, send it a new budget of steps.
        """
        if self.is_on_trial and stepwise:  # its caller would see the solve start again
            yield from self._sparse_if_it_pays().outcomes(stepwise, growth)
            return
        if self.solver.spec.is_update or not (self.compiled or self._is_plain):
            traced = transformed(self.inputs)
            with quiet():
                inputs = jax.lax.stop_gradient(self.inputs) if traced else self.inputs
                outcome = self.solver.whole(inputs)
            yield outcome
            return
        place = _Place.of(self)
        solver, inputs = place.solver, self.inputs
        with place.entered():
            state = solver.unbegun(inputs)
            program = None if self.compiled else solver.plain(Solver.resume, inputs, state)
            if program:
                operands, structure = jax.tree.map(place.send, (inputs.operands, inputs.structure))
                inputs = inputs._replace(operands=operands, structure=structure)
        resume = partial(program, device=place.device) if program else self.compiled
        piece = strategy.piece_gradients(solver.function, solver.platform, inputs.structure)
        is_on_trial = self.is_on_trial
        while True:
            spent = int(inputs.memory.counts.gradients)
            is_short = stepwise or (program and program.needs_short_calls)
            length = 0 if is_short else piece
            pause = min(
                spent + int(min(length, growth * max(spent, 1))),
                choice.TRIAL if is_on_trial else NEVER,
            )
            limits = inputs.limits._replace(pause_gradients=np.int32(pause))
            with place.entered():
                outcome, state = resume(inputs._replace(limits=limits), state)
            outcome = as_jax_arrays(outcome, place.committed_to) if program else outcome
            status = int(outcome.result.status.block_until_ready())
            last_step = yield outcome
            if status != Status.RUNNING:
                return
            inputs = inputs._replace(memory=outcome.memory)
            if last_step is not None:
                inputs = inputs._replace(limits=limits._replace(max_steps=np.int32(last_step)))
            if is_on_trial and outcome.memory.counts.gradients >= choice.TRIAL:
                is_on_trial, job = False, self._sparse_if_it_pays()
                if job.inputs.structure:
                    if solver.bar:
                        solver.bar.close()
                    yield from job._after(outcome.memory.counts).outcomes(stepwise, growth)
                    return

    def _sparse_if_it_pays(self) -> "Job":
        structure = choice.structure_if_it_pays(self.function, self.inputs)
        solver, inputs = _with_structure(self.function, self.solver.spec, self.inputs, structure)
        return self._replace(solver=solver, inputs=inputs, is_on_trial=False)

    def _after(self, counts: Any) -> "Job":
        """From x0 again, as later calls will go, but with the work so far on its account."""
        memory = self.inputs.memory._replace(counts=counts)
        return self._replace(inputs=self.inputs._replace(memory=memory))

    def apply(self, body: Callable[[Solver, Inputs], Any]) -> Any:
        """`body(solver, inputs)`, run in the way that a solve would be, but with no pause."""
        if not self._is_plain:
            with quiet():
                return self.solver.staged(body)(self.inputs)
        place = _Place.of(self)
        with place.entered():
            outputs = place.solver.plain(body, self.inputs)(self.inputs, device=place.device)
        return as_jax_arrays(outputs, place.committed_to)

    def compile(self) -> "Job":
        """Compile the solve ahead of time, so that it can be timed apart."""
        place = _Place.of(self)
        resume = jax.jit(place.solver.resume, compiler_options=place.solver.compiler_options)
        with place.entered():
            lowered = resume.lower(self.inputs, place.solver.unbegun(self.inputs))
            return self._replace(compiled=lowered.compile(), is_on_trial=False)

    @property
    def _is_plain(self) -> bool:
        return not transformed(self.inputs) and is_on_one_device(self.inputs)

    def run(self) -> Outcome:
        return deque(self.outcomes(), maxlen=1).pop()


def prepare(
    fun: Callable[..., Any],
    x: Any,
    args: Any,
    *,
    tol: Any = None,
    options: Options = Options(),
    key: Array | None = None,
    bounds: Any = None,
    constraints: Any = None,
    max_steps: Any = 0,
    max_gradients: Any = None,
    has_aux: bool = False,
    history: bool | str = False,
    progress: bool = False,
    stored: bool = False,
    is_update: bool = False,
    widens_any_size: bool = False,
) -> Job:
    """The arguments are those of `minimize`, and then some of `Spec`."""
    tree, parts, fixed = Tree.split(x)
    precision = settings.checked_options(options).precision
    constraint_list = listed(constraints)
    trace = partial(
        trace_with_operands,
        fun,
        tree,
        fixed=fixed,
        args=args,
        constraints=[c.fun for c in constraint_list],
        has_aux=has_aux,
        precision=precision,
    )
    with quiet():
        traced, operands, data = trace(parts)
        if axes := _mapped_axes((operands, bounds, key, constraint_list)) - varying_axes(parts):
            # Under `shard_map`, a start that the devices share must still get each one's gradient.
            parts = vary(list(map(jnp.asarray, parts)), axes | varying_axes(parts))
            traced, operands, data = trace(parts)
    layout = traced.function.layout
    box = expand_bounds(bounds, tree, layout)
    rows = None if constraints is None else Rows(traced.rows, isinstance(constraints, list | tuple))
    has_rows = traced.function.row_count > 0
    row_limits = rows.limits(constraint_list, layout.dtype) if rows and has_rows else None
    max_steps = settings.checked_budget("max_steps", max_steps, least=0)
    max_gradients = NEVER if max_gradients is None else max_gradients
    max_gradients = settings.checked_budget("max_gradients", max_gradients, least=1)
    spec = Spec(
        options=replace(options, sparsity=None),
        default_tol=tol is None,
        bounded=box is not None,
        stored=stored,
        history=settings.history_rows(history, max_steps, max_gradients),
        by_moves=history == "moves",
        progress=progress,
        is_update=is_update,
        widens_any_size=widens_any_size,
        is_ablated=rules.switched_off() is not None,
    )
    limits = Limits(
        tol=settings.tolerances(tol, options, layout.dtype),
        max_steps=max_steps,
        max_gradients=max_gradients,
        seed=seed_from(key),
        pause_steps=np.int32(NEVER),
        pause_gradients=np.int32(NEVER),
        off=rules.switched_off(),
    )
    memory = Memory.initial(options, layout.dtype)
    inputs = Inputs(layout.widen(parts), operands, box, limits, memory, row_limits)
    solver, inputs, is_on_trial = _chosen(traced.function, spec, inputs, options)
    return Job(
        traced.function,
        solver,
        inputs,
        tree,
        fixed,
        traced.aux,
        data,
        rows,
        is_on_trial=is_on_trial,
    )


def _chosen(
    function: Function, spec: Spec, inputs: Inputs, options: Options
) -> tuple[Solver, Inputs, bool]:
    """The solver and its inputs, and whether it is only on trial.

    An easy problem should not pay for a pattern. So a plain solve starts matrix-free, unless it has
    been hard before. With constraints it nearly always is.
    """
    structure, is_on_trial = None, False
    if options.sparsity or options.curvature == "sparse":
        structure = choice.required_structure(function, inputs, options.sparsity)
    elif choice.may_be_sparse(function, options, inputs):
        can_pause = not (transformed(inputs) or spec.stored or inputs.row_limits)
        can_afford = can_pause and inputs.limits.max_gradients >= choice.BUDGET_FOR_A_TRIAL
        is_on_trial = can_afford and not choice.is_known_to_be_hard(function)
        structure = None if is_on_trial else choice.structure_if_it_pays(function, inputs)
        spec = replace(spec, may_be_easy=bool(structure) and not (can_afford or inputs.row_limits))
    return *_with_structure(function, spec, inputs, structure), is_on_trial


def _with_structure(
    function: Function, spec: Spec, inputs: Inputs, structure: Structure | None
) -> tuple[Solver, Inputs]:
    """A problem that a Krylov basis would span is dense, whatever its pattern."""
    if structure and function.layout.size <= spec.options.krylov_size:
        spec = replace(spec, options=replace(spec.options, curvature="dense"))
    elif structure:
        options, inputs = (
            replace(spec.options, curvature="sparse"),
            inputs._replace(structure=structure),
        )
        spec = replace(spec, options=options, structure=structure.shape)
    with quiet():
        return solver_for(function, spec), inputs


def _mapped_axes(tree: Any) -> frozenset[Any]:
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return varying_axes(tracers)
