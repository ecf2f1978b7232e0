"""Refits with one parameter frozen. They differ only in their inputs, and so share one solver."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.driver.running.constrained import ConstrainedSolver
from ahom_jax.driver.running.job import Job
from ahom_jax.driver.running.program import Inputs, Solver
from ahom_jax.driver.running.results import with_clues
from ahom_jax.jax_compat.modes import building
from ahom_jax.result import Status


class Refit(NamedTuple):
    """`x` is flat. `value` is infinite if no feasible point was found."""

    x: np.ndarray
    value: float
    result: Any

    @property
    def status(self) -> Status:
        return Status(int(self.result.status))

    @property
    def multipliers(self) -> Any:
        return getattr(self.result, "multipliers", None)


class Refitter:
    """For a plain `job` with bounds. Points are flat NumPy arrays."""

    def __init__(self, job: Job) -> None:
        assert job.inputs.bounds
        self.layout, self.has_rows = job.solver.given.layout, bool(job.inputs.row_limits)
        self.start, self.lower, self.upper = map(_flat, (job.inputs.parts, *job.inputs.bounds))
        pairs = zip(self.layout.shapes, self.layout.dtypes, strict=True)
        self.eps = _flat([np.full(shape, float(jnp.finfo(dtype).eps)) for shape, dtype in pairs])
        operands = [
            jax.device_put(a) if isinstance(a, np.ndarray) else a for a in job.inputs.operands
        ]
        self._job = job._replace(inputs=job.inputs._replace(operands=operands))

    def fitted(self, start: np.ndarray, frozen: int | None = None) -> Refit:
        """From `start`, with the entry at the position `frozen` kept as it is there."""
        start, lower, upper = self.stored(start), self.lower.copy(), self.upper.copy()
        if frozen is not None:
            lower[frozen] = upper[frozen] = start[frozen]
        bounds = self._parts(lower), self._parts(upper)
        inputs = self._job.inputs._replace(parts=self._parts(start), bounds=bounds)
        result = self._job._replace(inputs=inputs).run().result
        refit = Refit(_flat(result.x), math.inf, result)
        if refit.status == Status.INFEASIBLE:
            return refit
        return refit._replace(value=self.value(refit.x, refit.multipliers))

    def value(self, x: np.ndarray, multipliers: Any = None) -> float:
        """With all the solver's digits. In float32, an f of a million could not show the rise."""
        job = self._job._replace(inputs=self._job.inputs._replace(parts=self._parts(x)))
        rows = self._job.inputs.row_limits
        forces = rows and (np.zeros_like(rows[0]) if multipliers is None else _flat(multipliers))
        others = [] if forces is None else [forces.astype(self.layout.dtype)]
        return float(np.sum(np.asarray(job.apply(_in_two_parts, *others)), dtype=float))

    def stored(self, x: np.ndarray) -> np.ndarray:
        """Within the bounds, and rounded to the user's dtypes."""
        return _flat(self.layout.round(self._parts(np.clip(x, self.lower, self.upper))))

    def as_a_tree(self, x: np.ndarray) -> Any:
        parts = self.layout.round(self._parts(x))
        return self._job.tree.join(list(map(jnp.asarray, parts)), self._job.fixed)

    def message(self, refit: Refit) -> str:
        return with_clues(self._job, refit.result).message

    def _parts(self, x: np.ndarray) -> list[np.ndarray]:
        with np.errstate(over="ignore"):
            return self.layout.split(x.astype(self.layout.dtype))


def _flat(parts: list[Any]) -> np.ndarray:
    return np.concatenate([np.asarray(part, float).ravel() for part in parts])


def _in_two_parts(solver: Solver, inputs: Inputs, *multipliers: Array) -> Array:
    """f, as two numbers of the user's dtype. Rounding x takes it off its rows, and the multipliers
    give what that has gained or lost."""
    inputs, multipliers = solver.widen((inputs, multipliers))
    x = solver.pack(inputs.parts)
    with building(solver.spec.options.precision):
        if isinstance(solver, ConstrainedSolver) and inputs.row_limits:
            (value, rows), (forces,) = solver.value_and_rows(x, inputs.operands), multipliers
            limits = jnp.where(forces > 0, inputs.row_limits[1], inputs.row_limits[0])
            value += jnp.sum(jnp.where(forces != 0, forces * (rows - limits), 0))
        else:
            value = solver.value(x, inputs.operands)
        info = jnp.finfo(solver.given.layout.dtype)
        leading = jax.lax.reduce_precision(value, info.nexp, info.nmant)
        return jnp.stack([leading, jnp.where(jnp.isinf(leading), 0, value - leading)]).astype(
            info.dtype
        )
