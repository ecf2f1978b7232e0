"""An Optax transformation for minibatches, with no learning rate."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ahom_jax.adapters import protocol
from ahom_jax.driver.jax_modes import quiet, transformed
from ahom_jax.driver.meshes import on_auto_axes
from ahom_jax.stochastic.direction import Metric, blank, direction
from ahom_jax.stochastic.length import Pace, checked

_FORMAT = 1
_MASKED = "To freeze parameters, use optax.chain(optax.freeze(mask), ahom_jax.minibatch())."


class MinibatchState(NamedTuple):
    """The state of `minibatch`. Users store it in checkpoints, so a change needs a migration.

    Attributes:
        version: The number of this format.
        count: Updates so far, at which a schedule is read.
        pace: What the losses have shown. `pace.length` compares with Adam's rate.
        metric: What the gradients have shown.
    """

    version: Array
    count: Array  # type: ignore[assignment]
    pace: Pace
    metric: Metric


def minibatch(
    *, scale: optax.ScalarOrSchedule = 1.0, weight_decay: float = 0.0
) -> optax.GradientTransformationExtraArgs:
    """Training on minibatches with no learning rate, in the place of `optax.adam(rate)`.

    The direction is Adam's, with the correlations among a matrix's rows and among its columns
    removed, as in Shampoo and SOAP. It comes from the incoming gradients, so transforms before it
    in a chain work as usual. The length is a share of the step that would minimise the batch,
    and that share falls as progress slows.

    `update(grads, state, params, value_fn=loss)` measures that with three calls of `loss(params)`,
    in each of the first 32 steps and then in every eighth. It must use the batch and the dropout
    key of the gradients, and return the loss or `(loss, aux)`. Further keywords are passed on to
    it, but for `value` and `grad`, which are not needed. A gradient that is not finite is skipped.

    The state holds two numbers for each parameter, float32 at least, as Adam's does. Each side of a
    matrix adds about 128 for each of its entries. A side above 4,096 adds none, and stays diagonal.

    Args:
        scale: A number or a schedule that multiplies the length. If you know how many steps you
            will take, use `optax.cosine_decay_schedule(1.0, steps)`.
        weight_decay: As in AdamW: each step removes this share of a parameter, times its length.

    Example:
        >>> import jax, jax.numpy as jnp, optax, ahom_jax
        >>> optimizer, w = ahom_jax.minibatch(), jnp.zeros(3)
        >>> state = optimizer.init(w)
        >>> @jax.jit
        ... def step(w, state, x):
        ...     def loss(w):
        ...         return jnp.mean((x @ w - x.sum(axis=1)) ** 2)
        ...     updates, state = optimizer.update(jax.grad(loss)(w), state, w, value_fn=loss)
        ...     return optax.apply_updates(w, updates), state
        >>> for x in jax.random.normal(jax.random.key(0), (300, 32, 3)):
        ...     w, state = step(w, state, x)
        >>> [round(float(entry), 2) for entry in w]
        [1.0, 1.0, 1.0]
    """
    for name, number in ("scale", scale), ("weight_decay", weight_decay):
        if isinstance(number, Real) and not 0 <= float(number) < math.inf:
            raise ValueError(f"{name} must be finite and not negative, not {number!r}.")

    def init_fn(params: optax.Params) -> MinibatchState:
        return MinibatchState(jnp.int32(_FORMAT), jnp.int32(0), Pace.first(), blank(params))

    def update_fn(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[optax.Updates, MinibatchState]:
        if value_fn is None or params is None:
            raise protocol.missing_arguments("minibatch")
        protocol.check_format(state, _FORMAT)
        fun = partial(value_fn, **protocol.accepted(value_fn, extra))
        with quiet():
            way, norm, metric = on_auto_axes(
                lambda _, rest: direction(*rest), params, (updates, state.metric)
            )

        def loss(distance: Array) -> Array:
            return _scalar(fun(jax.tree.map(partial(_moved, distance), params, way)))

        with protocol.masks_explained(params, _MASKED), quiet():
            eager = not transformed((params, norm, state.pace))
            pace = checked(loss, state.pace, metric.count, norm, eager)
        factor = jnp.asarray(scale(state.count) if callable(scale) else scale, jnp.float32)
        rate = pace.length * factor
        # Under `jit` an unknown format cannot raise, so it must not pass for training.
        rate = jnp.where(state.version == _FORMAT, rate, 0)
        moves = jax.tree.map(partial(_update, rate, weight_decay), params, way)
        return moves, MinibatchState(state.version, optax.safe_increment(state.count), pace, metric)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _is_trained(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _moved(distance: Array, leaf: Any, way: Array) -> Any:
    if not _is_trained(leaf):
        return leaf
    return (jnp.asarray(leaf, way.dtype) + distance.astype(way.dtype) * way).astype(
        jnp.result_type(leaf)
    )


def _update(rate: Array, decay: Any, leaf: Any, way: Array) -> Array:
    if not _is_trained(leaf):
        return jnp.zeros_like(leaf)
    if not (isinstance(decay, Real) and decay == 0):
        way -= jnp.asarray(decay, way.dtype) * jnp.asarray(leaf, way.dtype)
    return (rate.astype(way.dtype) * way).astype(jnp.result_type(leaf))


def _scalar(output: Any) -> Array:
    value = jnp.asarray(output[0] if isinstance(output, tuple) else output)
    if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"value_fn must return a real scalar loss, or (loss, aux), not {jax.typeof(value)}."
        )
    return value.reshape(())
