"""From the arguments that all entry points share to a checked job."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import vary, varying_axes
from ahom_jax.core.draws import seed_from
from ahom_jax.driver.inputs import settings
from ahom_jax.driver.inputs.bounds import expand_bounds
from ahom_jax.driver.inputs.l1 import (
    HalvedTree,
    bounds_of_halves,
    halves_of,
    pattern_of_halves,
    weights_of,
)
from ahom_jax.driver.inputs.layout import Layout, Tree
from ahom_jax.driver.inputs.rows import Rows, listed
from ahom_jax.driver.inputs.settings import NEVER
from ahom_jax.driver.running import solvers
from ahom_jax.driver.running.job import Job
from ahom_jax.driver.running.program import Inputs, Memory, Spec
from ahom_jax.driver.sparse import choice
from ahom_jax.driver.tracing import arithmetic
from ahom_jax.driver.tracing.operands import trace_with_operands
from ahom_jax.jax_compat.modes import (
    quiet,
)
from ahom_jax.method import rules
from ahom_jax.method.problem import Limits
from ahom_jax.options import Options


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
    l1: Any = None,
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
    users_tree, parts, fixed = Tree.split(x)
    tree, users_layout = users_tree, Layout.of(parts)
    weights = {} if l1 is None else weights_of(l1, tree, users_layout)
    if weights:
        tree = HalvedTree(tree.structure, tree.kinds, halved=tuple(weights))
        parts, fixed = halves_of(parts, weights), [*fixed, *weights.values()]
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
    users_layout = replace(users_layout, dtype=layout.dtype)
    box = expand_bounds(bounds, users_tree, users_layout)
    if weights:
        box = bounds_of_halves(box, weights, users_layout)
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
        halved=tuple(weights),
        stored=stored,
        history=settings.history_rows(history, max_steps, max_gradients),
        by_moves=history == "moves",
        progress=progress,
        is_update=is_update,
        widens_any_size=widens_any_size and not arithmetic.is_cheap(traced.function),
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
    if pattern := options.sparsity:
        choice.check_the_shape(pattern, variables=users_layout.size, rows=traced.function.row_count)
        pattern = pattern_of_halves(pattern, weights, users_layout) if weights else pattern
    solver, inputs, is_on_trial = solvers.chosen(traced.function, spec, inputs, pattern)
    return Job(
        function=traced.function,
        solver=solver,
        inputs=inputs,
        tree=tree,
        fixed=fixed,
        aux=traced.aux,
        data=data,
        rows=rows,
        is_on_trial=is_on_trial,
    )


def _mapped_axes(tree: Any) -> frozenset[Any]:
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return varying_axes(tracers)
