"""From the outcome of the loop to the result that a user sees."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.driver.inputs.missing import find_missing
from ahom_jax.driver.running.job import Job
from ahom_jax.jax_compat.modes import quiet, transformed
from ahom_jax.result import ConstrainedResult, Result, Status


def with_clues(job: Job, result: Any) -> Any:
    """`as_trees`, with all that the message can tell the user."""
    xp = jnp if transformed(result) else np
    with quiet():
        has_not_begun = xp.asarray(result.steps) == 0
        is_nonfinite = xp.asarray(result.status) == Status.NONFINITE.value
        name, row = find_missing(job.data, wanted=is_nonfinite & has_not_begun)
    run_off, hidden = (way and job.tree.join_tangent(way, job.fixed) for way in result.clues[:2])
    clues = result.clues._replace(run_off=run_off, hidden=hidden, array=name, row=row)
    if job.rows is None:
        return as_trees(job, result).with_clues(clues)
    if job.inputs.row_limits is None:  # there are constraints, but they have no entries
        empty = [
            jnp.zeros(leaf.shape, result.fun.dtype) for leaf in jax.tree.leaves(job.rows.shapes)
        ]
        result = ConstrainedResult._make([*result, empty, jnp.zeros_like(result.fun)])
    else:
        clues = clues._replace(violated=job.rows.join(result.clues.violated))
    multipliers = job.rows.join(result.multipliers)
    return as_trees(job, result)._replace(multipliers=multipliers).with_clues(clues)


def as_trees(job: Job, result: Result) -> Result:
    """The result with the user's structure and dtypes."""
    tree, rounded, certificate = job.tree, job.solver.given.layout.round, result.certificate
    direction = tree.join_tangent(rounded(certificate.direction), job.fixed)
    return _debuggable(job, result)._replace(
        x=tree.join(rounded(result.x), job.fixed),
        grad=tree.join_gradient(rounded(result.grad), job.fixed, at=result.x),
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
        jax.grad(lambda x: job.solver.given.evaluate(x, job.inputs.operands)[0])(result.x)
    return result
