"""From the outcome of the loop to the result that a user sees."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.core.control import select
from ahom_jax.driver.inputs.settings import NEVER, examining
from ahom_jax.driver.jax_modes import matmul_precision, transformed
from ahom_jax.driver.running.job import Job
from ahom_jax.driver.running.program import Outcome, solver_for
from ahom_jax.result import Counts, Result, Status


def as_stored(job: Job, outcome: Outcome) -> Outcome:
    """Round x to the user's dtypes and examine it again, so that the result belongs to it."""
    solver, inputs, before = job.solver, job.inputs, outcome.result
    function, layout = solver.function, solver.layout
    if not layout.narrow:
        return outcome
    options = examining(solver.spec.options)
    spec = replace(
        solver.spec, options=options, stored=True, history=0, by_moves=False, progress=False
    )
    start = inputs.parts
    if inputs.bounds is not None:
        start = list(map(jnp.clip, start, *inputs.bounds))
    end = layout.widen(layout.round(before.x))
    with matmul_precision(options.precision):  # rounding can undo a small gain
        at_start, at_end = (function.evaluate(parts, inputs.operands)[0] for parts in (start, end))
    limits = inputs.limits._replace(max_steps=np.int32(0), max_gradients=np.int32(NEVER))
    inputs = inputs._replace(parts=select(at_start < at_end, start, end), limits=limits)
    final = job._replace(solver=solver_for(function, spec), inputs=inputs).run().result

    lost = before.success & (final.certificate.order < before.certificate.order)
    result = final._replace(
        success=before.success & ~lost,
        status=jnp.where(lost, Status.PRECISION_LIMIT.value, before.status),
        steps=before.steps,
        counts=Counts(*map(jnp.add, before.counts, final.counts)),
        history=before.history,
    )
    return outcome._replace(result=result)


def as_trees(job: Job, result: Result) -> Result:
    """The result with the user's structure and dtypes."""
    tree, rounded, certificate = job.tree, job.solver.layout.round, result.certificate
    direction = tree.join_tangent(rounded(certificate.direction), job.fixed)
    return _debuggable(job, result)._replace(
        x=tree.join(rounded(result.x), job.fixed),
        grad=tree.join_gradient(rounded(result.grad), job.fixed),
        aux=job.aux.unflatten(result.aux),
        certificate=placeholders(certificate._replace(direction=None))._replace(
            direction=direction
        ),
        history=placeholders(result.history),
    )


def placeholders(tree: Any) -> Any:
    """Under `debug_nans` or `debug_infs`, a `jit` raises at any such output. So there, and only
    there, an entry that was not filled or measured is the largest finite number."""
    if not ((jax.debug_nans.value or jax.debug_infs.value) and transformed(tree)):
        return tree
    return jax.tree.map(
        lambda a: jnp.nan_to_num(a, nan=jnp.finfo(a.dtype).max) if a.dtype.kind == "f" else a, tree
    )


def _debuggable(job: Job, result: Result) -> Result:
    """Under those flags, let the user's own NaN raise, from the operation that makes it."""
    flagged = jax.debug_nans.value or jax.debug_infs.value
    if flagged and not transformed(result) and result.status == Status.NONFINITE:
        jax.grad(lambda x: job.solver.function.evaluate(x, job.inputs.operands)[0])(result.x)
    return result
