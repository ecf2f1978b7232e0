"""The return to the user's dtypes, which must not leave the region where f is finite."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.report import Report
from ahom_jax.core.control import loop, select
from ahom_jax.core.vector import Vector

_LONGER = 2
"""Each retreat is this many times the last, so the first that serves gives up little."""


def rounded(
    constrained: Constrained, x: Vector, *, inside: Vector, wanted: Array
) -> tuple[Vector, Array, Array]:
    """The stored point, and f and the rows there. If f is NaN beyond a row, rounding can cross it.
    The point then retreats toward one `inside`, until the user's own f is finite."""
    problem = constrained.problem
    least = float(jnp.finfo(problem.result_dtype).eps) / 4

    def retreat(last: tuple) -> tuple:
        share = last[0]
        moved = select(share > 0, x + (inside - x) * share, x)
        stored = problem.storage.round(moved) if problem.storage else moved
        value, rows = constrained.apart(stored)
        is_finite = jnp.isfinite(value) & constrained.is_own_value_finite(stored)
        is_over = is_finite | (share >= 1) | ~x.differs(inside)
        following = jnp.clip(share * _LONGER, least, 1)
        return jnp.where(is_over, jnp.inf, following), (stored, value, rows)

    zero = jnp.zeros((), x.dtype)
    unbegun = jnp.where(wanted, zero, jnp.inf), (x, zero, jnp.zeros_like(constrained.lower))
    return loop(lambda now: now[0] <= 1, retreat, unbegun)[1]


def as_stored(constrained: Constrained, report: Report, *, inside: Vector, wanted: Array) -> Report:
    """With x as the user will store it, and the rows there. A penalty on that rounding would have
    a slope that swamps the Lagrangian's."""
    if constrained.problem.storage is None:
        return report
    x, _, rows = rounded(constrained, report.x, inside=inside, wanted=wanted)
    return report._replace(x=x, rows=rows)
