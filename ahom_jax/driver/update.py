"""One update at a time, for libraries that own the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.driver.job import prepare
from ahom_jax.driver.layout import parameter_leaves, widest
from ahom_jax.method.certificate import unexamined
from ahom_jax.method.state import Memory, code, patience
from ahom_jax.options import Options
from ahom_jax.result import Certificate, Status

_STEPS_PER_UPDATE = 1000
"""A cap on the published algorithm's iterations that stand still."""


class Carry(NamedTuple):
    """What passes from one update to the next."""

    status: Array
    certificate: Certificate
    memory: Memory


class Update(NamedTuple):
    """The new point, with the value, gradient and auxiliary output there."""

    x: Any
    value: Array
    grad: Any
    aux: Any
    carry: Carry


def first_carry(x: Any, options: Options) -> Carry:
    dtype = widest([leaf.dtype for leaf in parameter_leaves(x)[0]])
    memory = jax.tree.map(jnp.asarray, Memory.initial(options, dtype))
    return Carry(jnp.asarray(code(Status.RUNNING)), unexamined(dtype), memory)


def update(
    fun: Callable[..., Any],
    x: Any,
    args: tuple[Any, ...],
    memory: Memory,
    *,
    has_aux: bool,
    tol: Any,
    options: Options,
    key: Array | None,
) -> Update:
    """Run the loop from x until it has moved, or has found that it should stay.

    Every derivative is computed afresh, so the function and x may change between updates. The
    caller may also alter the move, so a point is certified only by an update that stays on it.
    """
    solver, leaves, operands, limits = prepare(
        fun, x, args, tol=tol, options=options, key=key, has_aux=has_aux, stored=True
    )
    layout, stalled = solver.traced.layout, patience(solver.curvature)
    limits = limits._replace(max_steps=memory.steps + _STEPS_PER_UPDATE)

    # A stall may belong to an earlier function: try once more, from the first sigma.
    resumed = _cast_like(memory, solver.initial)
    resumed = resumed._replace(
        sigma=jnp.where(memory.idle >= stalled, solver.initial.sigma, resumed.sigma),
        idle=jnp.minimum(memory.idle, stalled - 1),
    )
    result, after, _ = solver.run(leaves, operands, limits, resumed, memory.steps + 1)

    changes = map(jnp.not_equal, layout.round(result.x), layout.round(leaves))
    moved = jnp.stack([jnp.any(change) for change in changes]).any() & jnp.isfinite(result.fun)
    paused = (result.status == code(Status.RUNNING)) | (result.status == code(Status.MAX_STEPS))
    # A step that vanishes when it is rounded to the user's dtypes is a stall too.
    lost = paused & ~moved & layout.narrow
    after = after._replace(idle=jnp.where(lost, jnp.maximum(memory.idle + 1, 1), after.idle))
    status = jnp.where(moved | paused, code(Status.RUNNING), result.status)
    status = jnp.where(lost & (after.idle > stalled), code(Status.PRECISION_LIMIT), status)

    dtype = memory.sigma.dtype
    grad_norm = layout.pack(result.grad, flat=False).norm()
    blank = unexamined(dtype)._replace(grad_norm=grad_norm.astype(dtype))
    issued = _cast_like(result.certificate._replace(direction=None), blank)
    carry = Carry(status, select(moved | paused, blank, issued), _cast_like(after, memory))
    value = result.fun.astype(dtype)
    return Update(layout.tree(result.x), value, layout.tree(result.grad), result.aux, carry)


def _cast_like(tree: Any, like: Any) -> Any:
    return jax.tree.map(lambda leaf, other: jnp.asarray(leaf, other.dtype), tree, like)
