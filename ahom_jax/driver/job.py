"""From the arguments that all entry points share to a checked job, and running it."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import vary, varying_axes
from ahom_jax.core.draws import seed_from
from ahom_jax.driver import bounds as bounds_
from ahom_jax.driver import cache, staged
from ahom_jax.driver.context import placement, quiet, transformed
from ahom_jax.driver.layout import Tree
from ahom_jax.driver.solver import NEVER, Inputs, Run, Solver, Spec, solver_for
from ahom_jax.method.problem import Limits
from ahom_jax.method.state import Memory
from ahom_jax.options import Options

DEFAULT_MAX_STEPS = 10_000
_PAPER_TOL = 1e-6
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
        """The result, and if `stepwise` the point after each step before it.

        A traced or sharded solve is one call of the whole loop.
        """
        single, sharding = (False, None) if transformed() else placement(self.inputs)
        if single:
            runs = staged.runs(self.solver, self.inputs, sharding, stepwise)
            while True:
                with quiet():
                    run = next(runs, None)
                if run is None:
                    return
                yield run
        with quiet():
            run = self.solver.whole(
                jax.lax.stop_gradient(self.inputs) if transformed() else self.inputs
            )
        yield run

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
) -> Job:
    """The arguments are those of `minimize`, with `stored` of `Spec`."""
    tree, parts, fixed = Tree.split(x)
    precision = checked_options(options).precision
    with quiet():
        traced, operands = cache.trace(fun, tree, parts, fixed, args, has_aux, precision)
        if transformed() and (axes := varying_axes((operands, bounds, key)) - varying_axes(parts)):
            # Under `shard_map`, a start that the devices share must still get each one's gradient.
            parts = vary(list(map(jnp.asarray, parts)), axes | varying_axes(parts))
            traced, operands = cache.trace(fun, tree, parts, fixed, args, has_aux, precision)
    layout = traced.function.layout
    box = bounds_.expand(bounds, tree, layout)
    budgets = (
        _budget("max_steps", max_steps, 0),
        _budget("max_gradients", NEVER if max_gradients is None else max_gradients, 1),
    )
    rows = _history_rows(history, *budgets)
    tols = (0 if options.unit_free else _PAPER_TOL) if tol is None else tol
    plain = key is None and isinstance(tols, float | int) and not transformed()
    start = _start_on_device if plain else _start
    limits, memory = start(tols, *budgets, key, options.sigma0, options.kappa0, layout.dtype)
    spec = Spec(
        options,
        tol is None,
        box is not None,
        stored and layout.narrow,
        rows,
        history == "moves",
        progress,
    )
    inputs = Inputs(layout.widen(parts), operands, box, limits, memory)
    return Job(solver_for(traced.function, spec), inputs, tree, fixed, traced.aux)


def _start(
    tol: Any, max_steps: Any, max_gradients: Any, key: Any, sigma: Any, kappa: float, dtype: Any
) -> tuple[Limits, Memory]:
    never = np.int32(NEVER)
    limits = Limits(_tolerances(tol, dtype), max_steps, max_gradients, seed_from(key), never, never)
    return limits, Memory.initial(sigma, kappa, dtype)


@lru_cache(16)
def _start_on_device(*settings: Any) -> tuple[Limits, Memory]:
    """Copying these numbers in for each call would take longer than a small solve."""
    return jax.device_put(_start(*settings))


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
