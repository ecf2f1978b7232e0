"""From the arguments that all entry points share to a checked job, and running it."""

from collections import deque
from collections.abc import Callable, Iterator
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
from ahom_jax.driver.inputs.settings import NEVER
from ahom_jax.driver.jax_modes import is_on_one_device, quiet, transformed
from ahom_jax.driver.running.program import Inputs, Memory, Outcome, Solver, Spec, solver_for
from ahom_jax.driver.tracing.operands import trace_with_operands
from ahom_jax.method.problem import Limits
from ahom_jax.options import Options
from ahom_jax.result import Status

_PIECE = 10**9
"""Operations between the pauses of a plain call, at which Ctrl-C takes effect: about a second."""
_STEP_WORK = 100
"""What a secant step adds to the work of f, for each variable."""


class Job(NamedTuple):
    """A solver, its inputs, and what it takes to give results the user's structure."""

    solver: Solver
    inputs: Inputs
    tree: Tree
    fixed: list[Any]
    aux: Any

    def outcomes(self, stepwise: bool = False) -> Iterator[Outcome]:
        """The outcome at each pause, and at the end. If `stepwise`, each step ends in a pause.

        A traced or sharded solve is one piece, as is an adapter's update.
        """
        solver, inputs, traced = self.solver, self.inputs, transformed(self.inputs)
        if traced or solver.spec.is_update or not is_on_one_device(inputs):
            with quiet():
                outcome = solver.whole(jax.lax.stop_gradient(inputs) if traced else inputs)
            yield outcome
            return
        work = solver.function.work + _STEP_WORK * solver.layout.size
        gradients_per_piece = 0 if stepwise else _PIECE // work
        with quiet():
            state = solver.unbegun(inputs)
        while True:
            pause = min(int(inputs.memory.counts.gradients) + gradients_per_piece, NEVER)
            limits = inputs.limits._replace(pause_gradients=np.int32(pause))
            with quiet():
                outcome, state = solver.resume(inputs._replace(limits=limits), state)
            status = int(outcome.result.status.block_until_ready())
            yield outcome
            if status != Status.RUNNING:
                return
            inputs = inputs._replace(parts=outcome.result.x, memory=outcome.memory)

    def compile(self) -> None:
        """Compile what a plain call will run, so that it can be timed apart."""
        self.solver.resume.lower(self.inputs, self.solver.unbegun(self.inputs)).compile()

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
    max_steps: Any = 0,
    max_gradients: Any = None,
    has_aux: bool = False,
    history: bool | str = False,
    progress: bool = False,
    stored: bool = False,
    is_update: bool = False,
) -> Job:
    """The arguments are those of `minimize`, with `stored` and `is_update` of `Spec`."""
    tree, parts, fixed = Tree.split(x)
    precision = settings.checked_options(options).precision
    trace = partial(
        trace_with_operands, fun, tree, fixed=fixed, args=args, has_aux=has_aux, precision=precision
    )
    with quiet():
        traced, operands = trace(parts)
        if axes := _mapped_axes((operands, bounds, key)) - varying_axes(parts):
            # Under `shard_map`, a start that the devices share must still get each one's gradient.
            parts = vary(list(map(jnp.asarray, parts)), axes | varying_axes(parts))
            traced, operands = trace(parts)
    layout = traced.function.layout
    box = expand_bounds(bounds, tree, layout)
    max_steps = settings.checked_budget("max_steps", max_steps, least=0)
    max_gradients = NEVER if max_gradients is None else max_gradients
    max_gradients = settings.checked_budget("max_gradients", max_gradients, least=1)
    spec = Spec(
        options=options,
        default_tol=tol is None,
        bounded=box is not None,
        stored=stored and layout.narrow,
        history=settings.history_rows(history, max_steps, max_gradients),
        by_moves=history == "moves",
        progress=progress,
        is_update=is_update,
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
    inputs = Inputs(layout.widen(parts), operands, box, limits, memory)
    return Job(solver_for(traced.function, spec), inputs, tree, fixed, traced.aux)


def _mapped_axes(tree: Any) -> frozenset[Any]:
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return varying_axes(tracers)
