"""The solvers that are kept, by their computation and their settings."""

from functools import lru_cache

from ahom_jax.driver.running.constrained import ConstrainedSolver
from ahom_jax.driver.running.program import Solver, Spec
from ahom_jax.driver.tracing.function import Function
from ahom_jax.jax_compat.modes import default_platform, settings

_KEPT = 16
"""Each can hold 2,000 memory maps, and Linux allows a process 65,530."""


def solver_for(function: Function, spec: Spec) -> Solver:
    return _cached(function, spec, settings())


@lru_cache(_KEPT)
def _cached(function: Function, spec: Spec, _: str) -> Solver:
    kind = ConstrainedSolver if function.row_count else Solver
    return kind(function.guarded(spec.options.precision), spec, default_platform(), family={})
