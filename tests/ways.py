"""Marks that choose how a test runs its solvers. Compiling one takes longer than most tests do.

With neither mark, a test goes the way that a user's program would. Each transform and adapter has
such a test, and `pytest --compiled` compiles every solver.
"""

import contextlib
from functools import partial
from unittest import mock

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import mlir

from ahom_jax.driver.running import cache
from ahom_jax.jax_compat import sealed
from ahom_jax.jax_compat.interpreter import rental
from ahom_jax.jax_compat.interpreter.program import Program


def compiled():
    """For a test of so many solves that a plain call would end by compiling anyway."""
    return mock.patch.object(rental.Whole, "attempt", lambda *_: None)


@contextlib.contextmanager
def interpreted():
    """For a test of what a transform or an adapter computes. All is traced, transformed and lowered
    as for a user. But XLA is left only the code around each solve, and calls back for the solve."""
    used = []

    def lower(ctx, *inputs, jaxpr, program, platform):
        used.append(jaxpr)
        x64 = program.program.x64(platform)
        params = {"jaxpr": jaxpr, "program": program, "platform": platform}
        sealed._lower("cpu", ctx.replace(), *inputs, **params)  # unused, so XLA drops it
        with jax.enable_x64(x64):
            example = tuple(np.zeros(aval.shape, aval.dtype) for aval in jaxpr.in_avals)
            solver = Program(core.jaxpr_as_fun(jaxpr), example, may_interpret=True)

        def run(*values):
            with jax.enable_x64(x64):
                return list(map(np.asarray, solver(*values, device=jax.devices()[0])))

        call = partial(jax.pure_callback, run, list(jaxpr.out_avals))
        return mlir.lower_fun(call, multiple_results=True)(ctx, *inputs)

    mlir.register_lowering(sealed._sealed, lower, platform="cpu")
    yield
    mlir.register_lowering(sealed._sealed, partial(sealed._lower, "cpu"), platform="cpu")
    if used:
        cache._cached.cache_clear()  # or a later test could find a solver that calls back


MARKS = {"compiled": compiled, "interpreted": interpreted}
