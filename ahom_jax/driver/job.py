"""From the arguments that all entry points share to a checked job."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.draws import seed_from
from ahom_jax.driver.cache import trace
from ahom_jax.driver.solver import NEVER, Limits, Run, Solver, Spec
from ahom_jax.options import Options

DEFAULT_MAX_STEPS = 10_000
_DEFAULT_TOL = 1e-6


class Job(NamedTuple):
    """A solver and its inputs. `leaves` are the start, in the work dtype."""

    solver: Solver
    leaves: list[Any]
    operands: list[Any]
    limits: Limits

    def frozen(self) -> "Job":
        """The job with no derivative flowing into it."""
        return Job(self.solver, *jax.lax.stop_gradient((self.leaves, self.operands, self.limits)))

    def complete(self) -> Run:
        """The whole solve, in one compiled call."""
        solver = self.solver
        return solver.run(self.leaves, self.operands, self.limits, solver.initial, np.int32(NEVER))


def prepare(
    fun: Callable[..., Any],
    x: Any,
    args: Any,
    *,
    tol: Any,
    options: Options,
    key: Array | None,
    max_steps: Any = 0,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    stored: bool = False,
    recheck: bool = False,
) -> Job:
    """The arguments are those of `minimize`, with `stored` of `Spec` and `recheck` of `trace`."""
    precision = checked_options(options).precision
    traced, leaves, operands = trace(fun, x, args, has_aux, precision, recheck)
    layout = traced.layout
    limits = Limits(_tolerances(tol, layout.dtype), _budget(max_steps), seed_from(key))
    if history and isinstance(limits.max_steps, jax.core.Tracer):
        raise TypeError("With history=True, max_steps sets a shape and cannot be traced.")
    rows = int(limits.max_steps) + 1 if history else 0
    spec = Spec(options, tol is None, stored and layout.narrow, rows, progress)
    return Job(Solver.of(traced, spec), layout.widen(leaves), operands, limits)


def checked_options(options: Any) -> Options:
    if not isinstance(options, Options):
        raise TypeError(f"options must be an ahom_jax.Options, not {type(options).__name__}.")
    return options


def _tolerances(tol: Any, dtype: Any) -> Any:
    if tol is None:
        return np.full(3, _DEFAULT_TOL, dtype)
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


def _budget(max_steps: Any) -> Any:
    if isinstance(max_steps, jax.core.Tracer):
        return jnp.asarray(max_steps, jnp.int32)
    if isinstance(max_steps, jax.Array) and max_steps.ndim == 0:
        max_steps = max_steps.item()
    if isinstance(max_steps, float) and max_steps.is_integer():
        max_steps = int(max_steps)
    if not isinstance(max_steps, Integral) or int(max_steps) < 0:
        raise ValueError(f"max_steps must be an integer >= 0, not {max_steps!r}.")
    return np.int32(min(int(max_steps), NEVER))
