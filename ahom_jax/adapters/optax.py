"""AHOM as an Optax gradient transformation."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ahom_jax.adapters import protocol, unread
from ahom_jax.core.control import select
from ahom_jax.curvature.interface import Work
from ahom_jax.driver.inputs.settings import checked_options
from ahom_jax.driver.running.meshes import on_auto_axes
from ahom_jax.driver.running.program import Memory
from ahom_jax.driver.running.update import Carry, Update, first_carry, update
from ahom_jax.jax_compat.modes import quiet
from ahom_jax.options import Options
from ahom_jax.result import Certificate, Counts, Status

_FORMAT = 1
_MASKED = "To freeze parameters, give them equal bounds: ahom(bounds=(lower, upper))."


class AhomState(NamedTuple):
    """The state of `ahom`. Users store it in checkpoints, so a change needs a migration.

    Attributes:
        version: The number of this format.
        count: Updates so far.
        value, grad: The value and gradient at the parameters that the last update led to,
            for `optax.value_and_grad_from_state`. The next update does not rely on them.
        status: A `Status`. It is `RUNNING` until an update leaves the parameters where they are.
        certificate: What kind of point that is. It has order 0 while the status is `RUNNING`.
        steps: The solver's steps. An update takes two if it escapes.
        sigma, kappa: The method's adaptive parameters.
        idle: Recent steps without progress.
        counts: The evaluations so far.
    """

    version: Array
    count: Array  # type: ignore[assignment]
    value: Array
    grad: chex.ArrayTree
    status: Array
    certificate: Certificate
    steps: Array
    sigma: Array
    kappa: Array
    idle: Array
    counts: Counts


def ahom(
    *,
    tol: Any = None,
    options: Options = Options(),
    key: Array | None = None,
    bounds: tuple[Any, Any] | None = None,
    l1: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """AHOM, in the place of `optax.lbfgs()`.

    An update takes one SARp step, s = argmin g.s + s.H.s/2 + sigma |s|^3/3. At a stationary
    point it first escapes along the third derivative, or certifies the point and returns zeros.

    All derivatives come from `value_fn(params, **extra)`. The incoming `grads`, `value` and
    `grad` are accepted and not used, so put penalties in `value_fn`, and transforms that alter
    the step after `ahom` in a chain. It is for full batches: see `minibatch` for the other kind.
    `Options.secant_steps` defaults to 0 here, so that an update is one step.

    Args:
        tol, options, key, bounds, l1: As for `minimize`. Equal bounds are the way to freeze a
            parameter: `optax.freeze`, `masked`, `partition` and `MultiSteps` act on gradients.

    Example:
        >>> import jax, jax.numpy as jnp, optax, ahom_jax
        >>> def f(x):
        ...     return jnp.sum(x**3 / 3 + x**4 / 4)
        >>> optimizer, params = ahom_jax.ahom(), jnp.zeros(2)
        >>> state = optimizer.init(params)
        >>> while state.status == ahom_jax.Status.RUNNING:
        ...     updates, state = optimizer.update(jax.grad(f)(params), state, params, value_fn=f)
        ...     params = optax.apply_updates(params, updates)
        >>> [round(float(p), 4) for p in params]
        [-1.0, -1.0]
    """
    if checked_options(options).secant_steps is None:
        options = replace(options, secant_steps=0)
    warned = False

    def init_fn(params: optax.Params) -> AhomState:
        carry = first_carry(params, options)
        # Optax takes either NaN or infinity to mean that no value is stored.
        unknown = jnp.asarray(
            np.array(np.nan if jax.debug_infs.value else np.inf, carry.memory.sigma.dtype)
        )
        grad = jax.tree.map(
            lambda p: jnp.zeros_like(p, jnp.result_type(p if hasattr(p, "dtype") else float)),
            params,
        )
        return _state(jnp.int32(0), unknown, grad, carry)

    def update_fn(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[optax.Updates, AhomState]:
        nonlocal warned
        if value_fn is None or params is None:
            raise protocol.missing_arguments()
        protocol.check_format(state, _FORMAT)
        memory = Memory(state.steps, state.sigma, state.kappa, state.idle, Work(*state.counts))

        def step(params: Any, rest: tuple[dict[str, Any], Memory]) -> Update:
            fun = partial(value_fn, **rest[0])
            return update(
                fun,
                params,
                (),
                memory=rest[1],
                with_start=not warned and l1 is None,  # the caller's gradient may have no penalty
                tol=tol,
                options=options,
                key=key,
                bounds=bounds,
                l1=l1,
            )

        with protocol.masks_explained(params, _MASKED):
            new = on_auto_axes(step, params, (protocol.accepted(value_fn, extra), memory))
        if not warned and (unread.is_accumulated() or unread.are_altered(updates, params, new)):
            warned = True
            warnings.warn(unread.WARNING, stacklevel=2)
        with quiet():
            moves = jax.tree.map(_move if bounds is None else _exact_move, params, new.x)
        stepped = moves, _state(optax.safe_increment(state.count), new.value, new.grad, new.carry)
        if not isinstance(state.version, jax.core.Tracer):
            return stepped
        refused = (
            jax.tree.map(jnp.zeros_like, moves),
            state._replace(status=jnp.int32(Status.INVALID)),
        )
        return select(state.version == _FORMAT, stepped, refused)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _move(old: Array, new: Array) -> Array:
    if not jnp.issubdtype(new.dtype, jnp.inexact):
        return jnp.zeros_like(new)
    return jnp.where(jnp.isfinite(old), new - old, 0)


def _exact_move(old: Array, new: Array) -> Array:
    """`apply_updates` rounds its sum, which must not carry a parameter past a bound."""
    move = _move(old, new)
    if not jnp.issubdtype(new.dtype, jnp.floating):
        return move
    end = jax.lax.optimization_barrier(old + move)
    return jnp.where(jnp.where(move > 0, end > new, end < new), jnp.nextafter(move, 0), move)


def _state(count: Any, value: Array, grad: Any, carry: Carry) -> AhomState:
    memory = carry.memory
    return AhomState(
        version=jnp.int32(_FORMAT),
        count=count,
        value=value,
        grad=grad,
        status=carry.status,
        certificate=carry.certificate,
        steps=memory.steps,
        sigma=memory.sigma,
        kappa=memory.kappa,
        idle=memory.idle,
        counts=Counts(*memory.counts),
    )
