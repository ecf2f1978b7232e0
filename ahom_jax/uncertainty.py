"""`covariance`: the errors of fitted parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from ahom_jax.constraint import Constraint
from ahom_jax.driver.derivatives.inverse import inverse_hessian
from ahom_jax.driver.inputs.layout import Tree
from ahom_jax.driver.running.meshes import on_auto_axes
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.messages import entry_name
from ahom_jax.options import Options

_MOST = 5000
"""Parameters. The matrix then takes 190 MiB, and several are held."""
_ROWS = 50
"""Of a printed table."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Covariance:
    """The outcome of `covariance`, a pytree. Print it for a table.

    A parameter that the data do not identify has an infinite error, and one on a bound has NaN.
    Their covariances are NaN. If the Hessian is indefinite or not finite, everything is NaN.

    Attributes:
        matrix: The inverse Hessian, in the order of `ravel_pytree(x)`.
        stderr: The roots of its diagonal, shaped like x.
        x: The point.
        in_float32: Whether the arithmetic was float32. An infinite error may then be only a lack
            of digits.
    """

    matrix: Array
    stderr: Any
    x: Any
    in_float32: Any = False

    def __repr__(self) -> str:
        if isinstance(self.matrix, jax.core.Tracer) or np.ndim(self.matrix) != 2:
            return f"Covariance(matrix={self.matrix!r}, stderr={self.stderr!r})"
        pairs = zip(jax.tree.leaves_with_path(self.x), jax.tree.leaves(self.stderr), strict=True)
        rows = [
            (entry_name(path, np.shape(leaf), i), value, error)
            for (path, leaf), errors in pairs
            if jax.numpy.issubdtype(errors.dtype, np.inexact)
            for i, (value, error) in enumerate(zip(np.ravel(leaf), np.ravel(errors), strict=True))
        ]
        width = max(len("parameter"), *(len(name) for name, _, _ in rows))
        lines = [f"{'parameter':{width}}  {'value':>14}  {'std. error':>12}"]
        lines += [f"{n:{width}}  {v.item():14.7g}  {e.item():12.4g}" for n, v, e in rows[:_ROWS]]
        lines += [f"... and {len(rows) - _ROWS} more"] * (len(rows) > _ROWS)
        if all(np.isnan(error) for _, _, error in rows):
            note = (
                "No errors: the Hessian is indefinite or not finite here, no parameter is free, or "
                "a constraint is violated."
            )
            return "\n".join([*lines, note])
        infinite = "Beyond float32's precision" if self.in_float32 else "Not identified"
        for title, test in (infinite, np.isinf), ("On a bound", np.isnan):
            names = [name for name, _, error in rows if test(error)]
            lines += [f"{title}: {', '.join(names[:_ROWS])}"] * bool(names)
        if self.in_float32 and any(np.isinf(error) for _, _, error in rows):
            lines += ['With arithmetic="float64" it can tell whether the data identify them.']
        return "\n".join(lines)


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: tuple[Any, Any] | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    arithmetic: Literal["auto", "given", "float64"] = "auto",
) -> Covariance:
    """The inverse Hessian of a negative log-likelihood at its minimiser `x`, and standard errors.

    For a sum of m squares with n parameters, multiply the matrix by 2 f / (m - n).

    Args:
        fun, args, bounds, constraints: As for `minimize`. Errors are within the active ones.
        x: The fitted parameters, at most 5,000.
        arithmetic: As in `Options`, but "auto" widens a function of any cost.

    Example:
        >>> import jax.numpy as jnp, ahom_jax
        >>> def fun(mean, data):
        ...     return jnp.sum((data - mean) ** 2) / 2
        >>> float(ahom_jax.covariance(fun, 2.5, jnp.array([1.0, 2.0, 3.0, 4.0])).stderr)
        0.5
    """
    size = sum(part.size for part in Tree.split(x)[1])
    if size > _MOST:
        raise ValueError(
            f"covariance forms a dense matrix, so it takes at most {_MOST} parameters, not {size}. "
            "Pass the ones of interest as x and the rest in args, which treats the rest as known."
        )

    def invert(x: Any, rest: tuple[Any, Any, Any]) -> Covariance:
        options = Options(curvature="dense", arithmetic=arithmetic)
        job = prepare(
            fun,
            x,
            rest[0],
            options=options,
            bounds=rest[1],
            constraints=rest[2],
            widens_any_size=True,
        )
        rounded, parts = job.solver.given.layout.round, job.inputs.parts
        matrix, errors, in_float32 = inverse_hessian(job, parts)
        stderr = job.tree.join_tangent(rounded(errors), job.fixed)
        return Covariance(matrix, stderr, job.tree.join(rounded(parts), job.fixed), in_float32)

    return on_auto_axes(invert, x, (args, bounds, constraints))
