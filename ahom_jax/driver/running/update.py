"""One update at a time, for libraries that own the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.driver.inputs.layout import Tree, widest
from ahom_jax.driver.running.job import Job
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.driver.running.program import Memory, Outcome, Solver
from ahom_jax.driver.running.results import as_trees, placeholders
from ahom_jax.jax_compat.modes import quiet, transformed
from ahom_jax.method.verdict.certificate import unexamined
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
    """The new point, with the value and the gradient there.

    `start` is the value and the gradient at the old point, if they were asked for and are concrete.
    """

    x: Any
    value: Array
    grad: Any
    carry: Carry
    start: tuple[Array, Any] | None


def first_carry(x: Any, options: Options) -> Carry:
    dtype = widest([part.dtype for part in Tree.split(x)[1]])
    with quiet():
        memory = jax.tree.map(jnp.asarray, Memory.initial(options, dtype))
        carry = Carry(jnp.int32(Status.RUNNING), unexamined(dtype), memory)
    return placeholders(carry)


def update(
    fun: Callable[..., Any],
    x: Any,
    args: tuple[Any, ...],
    *,
    memory: Memory,
    with_start: bool = False,
    **settings: Any,
) -> Update:
    """Run the loop from x until it has taken a step, or has found that it should stay.

    Every derivative is computed afresh, so the function and x may change between updates. The
    `settings` are those of `prepare`.
    """
    job = prepare(fun, x, args, stored=True, is_update=True, **settings)
    inputs = job.inputs
    with quiet():
        limits = inputs.limits._replace(
            max_steps=memory.steps + _STEPS_PER_UPDATE, pause_steps=memory.steps + 1
        )
        job = job._replace(
            inputs=inputs._replace(limits=limits, memory=_cast(memory, inputs.memory))
        )
        outcome = job.run()
        carry, value = _carried(outcome, inputs.parts, memory)
        start = _start(job) if with_start and not transformed(job.inputs) else None
        if transformed(job.inputs):
            parts = _without_a_derivative(
                outcome.result.x, (inputs.parts, inputs.operands, inputs.bounds)
            )
            outcome = outcome._replace(result=outcome.result._replace(x=parts))
    result = as_trees(job, outcome.result)
    return Update(result.x, value, result.grad, carry=placeholders(carry), start=start)


@jax.custom_jvp
def _without_a_derivative(parts: list[Array], inputs: Any) -> list[Array]:
    return parts


@_without_a_derivative.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "The steps of AHOM have no derivative. Differentiate the solution instead: call "
        "ahom_jax.minimize, or in Optimistix keep the default adjoint, ImplicitAdjoint()."
    )


def _start(job: Job) -> tuple[Array, Any]:
    value, parts = job.solver.staged(_value_and_grad)(job.inputs.parts, job.inputs.operands)
    grad = job.solver.given.layout.round(parts)
    return value, job.tree.join_gradient(grad, job.fixed, at=job.inputs.parts)


def _value_and_grad(solver: Solver, parts: list[Array], operands: list[Any]) -> Any:
    x, operands = solver.widen((solver.pack(parts), operands))
    grad, value = solver.derivatives(x, operands).gradient(x, operands)
    return solver.narrow((value, solver.layout.unpack(grad)))


@jax.jit
def _carried(outcome: Outcome, start: list[Array], before: Memory) -> tuple[Carry, Array]:
    """The caller may alter the move, so a point is certified only by an update that stays on it."""
    result, dtype = outcome.result, before.sigma.dtype
    changes = map(jnp.not_equal, result.x, start)
    moved = jnp.stack([jnp.any(change) for change in changes]).any() & jnp.isfinite(result.fun)
    is_paused = result.status == Status.RUNNING.value
    going = moved | is_paused | (result.status == Status.MAX_STEPS.value)
    blank = unexamined(dtype)._replace(grad_norm=result.certificate.grad_norm.astype(dtype))
    issued = _cast(result.certificate._replace(direction=None), blank)
    status = jnp.where(going, Status.RUNNING.value, result.status)
    # After a move that ended in success the next update is idle, or it might polish for ever.
    idle = jnp.where(
        moved & result.success, jnp.maximum(outcome.memory.idle, 1), outcome.memory.idle
    )
    memory = _cast(outcome.memory._replace(idle=idle), before)
    carry = Carry(status, select(going, blank, issued), memory)
    return carry, result.fun.astype(dtype)


def _cast(tree: Any, like: Any) -> Any:
    return jax.tree.map(lambda leaf, other: jnp.asarray(leaf, other.dtype), tree, like)
