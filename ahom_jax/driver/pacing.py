"""A solve in several compiled calls, so that Python can act between them."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.driver.job import Job
from ahom_jax.driver.solver import NEVER, Run
from ahom_jax.result import Status

_SECONDS_PER_RUN = 0.25
_SECONDS_PER_VARIABLE = 4e-6
"""Large solves pause less: each run maps its workspace afresh, in about a tenth of this time."""


def runs(job: Job, stride: int | None = None) -> Iterator[Run]:
    """Solve in runs of `stride` steps. Pausing changes no iterate.

    Python handles Ctrl-C only between compiled calls, so by default the stride adapts to
    make a run last a fraction of a second. A short solve is then a single call.
    """
    solver, leaves, operands, limits = job
    if stride is None and jax.process_count() > 1:
        stride = NEVER  # processes must agree on where to pause, which their clocks would not
    memory, steps = solver.initial, 0
    seconds = max(_SECONDS_PER_RUN, _SECONDS_PER_VARIABLE * solver.traced.layout.size)
    try:
        while True:
            pause = np.int32(min(steps + (stride or solver.stride), NEVER))
            began = time.perf_counter()
            run = solver.run(leaves, operands, limits, memory, pause)
            finished = int(run.result.status) != Status.RUNNING
            taken = int(run.result.steps) - steps
            fitting = seconds * (taken + 1) / (time.perf_counter() - began)
            solver.stride = int(max(1, min(fitting, 16 * solver.stride, NEVER)))
            yield run
            if finished:
                return
            steps += taken
            leaves, memory = jax.tree.map(
                _placed_like, (run.result.x, run.memory), (leaves, memory)
            )
    finally:
        if solver.bar:
            jax.effects_barrier()
            solver.bar.close()


def _placed_like(new: Array, old: Any) -> Any:
    """`new`, placed so that it reuses the executable compiled for `old`."""
    if getattr(old, "committed", False):
        return jax.device_put(new, old.sharding)
    if isinstance(old, Array):
        return jnp.asarray(np.asarray(new)) if new.committed else new
    return np.asarray(new)
