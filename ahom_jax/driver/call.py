"""From the arguments that all entry points share to a checked job, and running it."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import vary, varying_axes
from ahom_jax.core.draws import seed_from
from ahom_jax.driver import bounds as bounds_
from ahom_jax.driver import operands as operands_
from ahom_jax.driver.compiled import NEVER, Inputs, Memory, Run, Solver, Spec, solver_for
from ahom_jax.driver.jax_modes import is_on_one_device, quiet, transformed
from ahom_jax.driver.layout import Tree
from ahom_jax.method.problem import Limits
from ahom_jax.options import Options
from ahom_jax.result import Status

DEFAULT_MAX_STEPS = 10_000
_PAPER_TOL = 1e-6
_PIECE = 10**9
"""Operations between the pauses of a plain call, at which Ctrl-C takes effect: about a second."""
_STEP_WORK = 100
"""What a secant step adds to the work of f, for each variable."""
_MOST_MOVES = 100_000
"""The rows of a history of moves that no budget limits: 4 MB."""


class Job(NamedTuple):
    """A solver, its inputs, and what it takes to give results the user's structure."""

    solver: Solver
    inputs: Inputs
    tree: Tree
    fixed: list[Any]
    aux: Any

    def runs(self, stepwise: bool = False) -> Iterator[Run]:
        """The run after each pause, and at the end. If `stepwise`, each step ends in a pause.

        A traced or sharded solve is one piece, as is an adapter's update.
        """
        solver, inputs, traced = self.solver, self.inputs, transformed(self.inputs)
        if traced or solver.spec.updates or not is_on_one_device(inputs):
            with quiet():
                run = solver.whole(jax.lax.stop_gradient(inputs) if traced else inputs)
            yield run
            return
        piece = _PIECE // (solver.function.work + _STEP_WORK * solver.layout.size)
        with quiet():
            state = solver.unbegun(inputs)
        while True:
            pause = min(int(inputs.memory.counts.gradients) + (0 if stepwise else piece), NEVER)
            limits = inputs.limits._replace(pause_gradients=np.int32(pause))
            with quiet():
                run, state = solver.resume(inputs._replace(limits=limits), state)
            status = int(run.result.status.block_until_ready())
            yield run
            if status != Status.RUNNING:
                return
            inputs = inputs._replace(parts=run.result.x, memory=run.memory)

    def compile(self) -> None:
        """Compile what a plain call will run, so that it can be timed apart."""
        self.solver.resume.lower(self.inputs, self.solver.unbegun(self.inputs)).compile()

    def run(self) -> Run:
        return deque(self.runs(), maxlen=1).pop()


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
    updates: bool = False,
) -> Job:
    """The arguments are those of `minimize`, with `stored` and `updates` of `Spec`."""
    tree, parts, fixed = Tree.split(x)
    precision = checked_options(options).precision
    with quiet():
        traced, operands = operands_.trace(fun, tree, parts, fixed, args, has_aux, precision)
        tracers = [
            a for a in jax.tree.leaves((operands, bounds, key)) if isinstance(a, jax.core.Tracer)
        ]
        if tracers and (axes := varying_axes(tracers) - varying_axes(parts)):
            # Under `shard_map`, a start that the devices share must still get each one's gradient.
            parts = vary(list(map(jnp.asarray, parts)), axes | varying_axes(parts))
            traced, operands = operands_.trace(fun, tree, parts, fixed, args, has_aux, precision)
    layout = traced.function.layout
    box = bounds_.expand(bounds, tree, layout)
    budgets = (
        _budget("max_steps", max_steps, 0),
        _budget("max_gradients", NEVER if max_gradients is None else max_gradients, 1),
    )
    rows = _history_rows(history, *budgets)
    tols = (0 if options.unit_free else _PAPER_TOL) if tol is None else tol
    never, memory = np.int32(NEVER), Memory.initial(options, layout.dtype)
    limits = Limits(_tolerances(tols, layout.dtype), *budgets, seed_from(key), never, never)
    spec = Spec(
        options,
        tol is None,
        box is not None,
        stored and layout.narrow,
        rows,
        history == "moves",
        progress,
        updates,
    )
    inputs = Inputs(layout.widen(parts), operands, box, limits, memory)
    return Job(solver_for(traced.function, spec), inputs, tree, fixed, traced.aux)


def checked_options(options: Any) -> Options:
    if not isinstance(options, Options):
        raise TypeError(f"options must be an ahom_jax.Options, not {type(options).__name__}.")
    return options


def examining(options: Any) -> Options:
    """The options for judging a point without a step, which only the probes can do."""
    return replace(checked_options(options), probe=True)


def _tolerances(tol: Any, dtype: Any) -> Any:
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tol))
    xp: Any = jnp if traced else np
    message = f"tol must be one number or three, none of them negative, not {tol!r}."
    try:
        values = xp.broadcast_to(xp.asarray(tol, dtype), (3,))
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if not traced and not np.all(values >= 0):
        raise ValueError(message)
    return values


def _budget(name: str, budget: Any, least: int) -> Any:
    if isinstance(budget, jax.core.Tracer):
        return jnp.asarray(budget, jnp.int32)
    if isinstance(budget, jax.Array) and budget.ndim == 0:
        budget = budget.item()
    if isinstance(budget, float) and budget.is_integer():
        budget = int(budget)
    if not isinstance(budget, Integral) or int(budget) < least:
        raise ValueError(f"{name} must be an integer >= {least}, not {budget!r}.")
    return np.int32(min(int(budget), NEVER))


def _history_rows(history: Any, max_steps: Any, max_gradients: Any) -> int:
    if isinstance(history, str) and history != "moves":
        raise ValueError(f'history must be False, True or "moves", not {history!r}.')
    if not history:
        return 0
    if history == "moves":
        traced = isinstance(max_gradients, jax.core.Tracer)
        unlimited = traced or max_gradients == NEVER
        return _MOST_MOVES if unlimited else int(max_gradients) + 1
    if isinstance(max_steps, jax.core.Tracer):
        raise TypeError("With history=True, max_steps sets a shape and cannot be traced.")
    return int(max_steps) + 1
