"""From a run of the loop to the result that a user sees."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ahom_jax.driver.solver import NEVER, Limits, Run, Solver, Spec
from ahom_jax.method.state import code
from ahom_jax.result import Counts, Result, Status


def as_stored(solver: Solver, run: Run, operands: list[Any], limits: Limits) -> Run:
    """Round x to the user's dtypes and examine it again, so that the result belongs to it."""
    layout, before = solver.traced.layout, run.result
    if not layout.narrow:
        return run
    final = examine(solver, layout.round(before.x), operands, limits)
    lost = before.success & (final.result.certificate.order < before.certificate.order)
    result = final.result._replace(
        success=before.success & ~lost,
        status=jnp.where(lost, code(Status.PRECISION_LIMIT), before.status),
        steps=before.steps,
        counts=Counts(*(run.memory.counts + final.memory.counts)),
        history=before.history,
    )
    return Run(result, run.memory, run.isolated)


def examine(solver: Solver, leaves: list[Any], operands: list[Any], limits: Limits) -> Run:
    """A solve of no steps from leaves in the user's dtypes."""
    layout, spec = solver.traced.layout, solver.spec
    options = replace(spec.options, probe=True)
    solver = Solver.of(solver.traced, Spec(options, spec.default_tol, stored=layout.narrow))
    limits = limits._replace(max_steps=np.int32(0))
    return solver.run(layout.widen(leaves), operands, limits, solver.initial, np.int32(NEVER))


def as_trees(solver: Solver, result: Result) -> Result:
    """The result with the user's structure and dtypes."""
    tree, certificate = solver.traced.layout.tree, result.certificate
    return result._replace(
        x=tree(result.x),
        grad=tree(result.grad),
        certificate=certificate._replace(direction=tree(certificate.direction)),
    )
