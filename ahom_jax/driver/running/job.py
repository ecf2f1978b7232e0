"""From the arguments that all entry points share to a checked job, and running it."""

import math
from collections import deque
from collections.abc import Callable, Generator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import vary, varying_axes
from ahom_jax.core.draws import seed_from
from ahom_jax.driver.inputs import settings
from ahom_jax.driver.inputs.bounds import expand_bounds
from ahom_jax.driver.inputs.layout import Tree
from ahom_jax.driver.inputs.rows import Rows, listed
from ahom_jax.driver.inputs.settings import NEVER
from ahom_jax.driver.jax_modes import is_on_one_device, platform_of, quiet, transformed
from ahom_jax.driver.running.cache import solver_for
from ahom_jax.driver.running.program import Inputs, Memory, Outcome, Solver, Spec
from ahom_jax.driver.tracing.operands import trace_with_operands
from ahom_jax.method.problem import Limits
from ahom_jax.options import Options
from ahom_jax.result import Status

_PIECE = 10**9
"""Operations between the pauses of a plain call, at which Ctrl-C takes effect: about a second."""


class Job(NamedTuple):
    """A solver, its inputs, and what it takes to give results the user's structure.

    `data` has the function's arrays by the names that the user knows. `compiled` is the program,
    if it was compiled ahead of time.
    """

    solver: Solver
    inputs: Inputs
    tree: Tree
    fixed: list[Any]
    aux: Any
    data: list[tuple[str, Any]]
    rows: Rows | None
    compiled: Any = None

    def outcomes(
        self, stepwise: bool = False, growth: float = math.inf
    ) -> Generator[Outcome, int | None, None]:
        """The outcome at each pause, and at the end. If `stepwise`, each step ends in a pause.
        A piece also ends once it has added a share `growth` to the count of gradients.

        A traced solve is one piece, as is an adapter's update, and a sharded one unless it was
        compiled ahead of time. To end a solve early, send it a new budget of steps.
        """
        solver, inputs, traced = self.solver, self.inputs, transformed(self.inputs)
        if traced or solver.spec.is_update or not (self.compiled or is_on_one_device(inputs)):
            with quiet():
                outcome = solver.whole(jax.lax.stop_gradient(inputs) if traced else inputs)
            yield outcome
            return
        solver = solver.on(platform_of(inputs))
        gradients_per_piece = 0 if stepwise else _PIECE // solver.function.step_work
        with quiet(), jax.enable_x64(solver.x64):
            state = solver.unbegun(inputs)
        resume = self.compiled or solver.resume
        while True:
            spent = int(inputs.memory.counts.gradients)
            pause = min(spent + int(min(gradients_per_piece, growth * max(spent, 1))), NEVER)
            limits = inputs.limits._replace(pause_gradients=np.int32(pause))
            with quiet(), jax.enable_x64(solver.x64):
                outcome, state = resume(inputs._replace(limits=limits), state)
            status = int(outcome.result.status.block_until_ready())
            last_step = yield outcome
            if status != Status.RUNNING:
                return
            inputs = inputs._replace(memory=outcome.memory)
            if last_step is not None:
                inputs = inputs._replace(limits=limits._replace(max_steps=np.int32(last_step)))

    def compile(self) -> "Job":
        """Compile what a plain call will run, so that it can be timed apart."""
        solver = self.solver.on(platform_of(self.inputs))
        with jax.enable_x64(solver.x64):
            lowered = solver.resume.lower(self.inputs, solver.unbegun(self.inputs))
            return self._replace(compiled=lowered.compile())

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
        options=options,
        default_tol=tol is None,
        bounded=box is not None,
        stored=stored,
        history=settings.history_rows(history, max_steps, max_gradients),
        by_moves=history == "moves",
        progress=progress,
        is_update=is_update,
        widens_any_size=widens_any_size,
    )
    limits = Limits(
        tol=settings.tolerances(tol, options, layout.dtype),
        max_steps=max_steps,
        max_gradients=max_gradients,
        seed=seed_from(key),
        pause_steps=np.int32(NEVER),
        pause_gradients=np.int32(NEVER),
    )
    memory = Memory.initial(options, layout.dtype)
    inputs = Inputs(layout.widen(parts), operands, box, limits, memory, row_limits)
    with quiet():
        solver = solver_for(traced.function, spec)
    return Job(solver, inputs, tree, fixed, traced.aux, data, rows)


def _mapped_axes(tree: Any) -> frozenset[Any]:
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return varying_axes(tracers)
