"""From a run of the loop to the result that a user sees."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ahom_jax.driver.job import Job
from ahom_jax.driver.solver import Run, Solver, Spec
from ahom_jax.method.state import code
from ahom_jax.result import Counts, Result, Status


def as_stored(job: Job, run: Run) -> Run:
    """Round x to the user's dtypes and examine it again, so that the result belongs to it."""
    traced, spec, before = job.solver.traced, job.solver.spec, run.result
    layout = traced.layout
    if not layout.narrow:
        return run
    options = replace(spec.options, probe=True)
    judge = Solver.of(traced, Spec(options, spec.default_tol, stored=True))
    rounded = layout.widen(layout.round(before.x))
    final = Job(judge, rounded, job.operands, job.limits._replace(max_steps=np.int32(0))).complete()
    lost = before.success & (final.result.certificate.order < before.certificate.order)
    result = final.result._replace(
        success=before.success & ~lost,
        status=jnp.where(lost, code(Status.PRECISION_LIMIT), before.status),
        steps=before.steps,
        counts=Counts(*(run.memory.counts + final.memory.counts)),
        history=before.history,
    )
    return Run(result, run.memory, run.isolated)


def as_trees(job: Job, result: Result) -> Result:
    """The result with the user's structure and dtypes."""
    tree, certificate = job.solver.traced.layout.tree, result.certificate
    return result._replace(
        x=tree(result.x),
        grad=tree(result.grad),
        certificate=certificate._replace(direction=tree(certificate.direction)),
    )
