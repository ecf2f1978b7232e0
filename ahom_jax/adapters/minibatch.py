"""An Optax transformation for minibatches, with no learning rate."""

import math
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ahom_jax.adapters import protocol
from ahom_jax.core.control import varying_like
from ahom_jax.driver.running.meshes import on_auto_axes
from ahom_jax.jax_compat.modes import quiet
from ahom_jax.stochastic.direction import Metric, blank, direction, total
from ahom_jax.stochastic.length import Pace, adapted

FORMAT = 2


class MinibatchState(NamedTuple):
    """The state of `minibatch`. Users store it in checkpoints, so a change needs a migration.

    Attributes:
        version: The number of this format.
        count: Updates so far, at which a schedule is read.
        pace: The length of a step. `pace.length` compares with Adam's rate.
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
    removed, as in Shampoo and SOAP. The length is a share of the weights' own size, which falls as
    the run goes on, and is cut while the steps overshoot. Both come from the incoming gradients
    alone, so transforms before it in a chain work as usual.

    `update(grads, state, params)` skips a gradient that is not finite. Without `params` it keeps to
    the size that the weights had at `init`. Keywords such as `value_fn` are accepted and not used.

    The state holds two numbers for each parameter, float32 at least, as Adam's does. Each side of a
    matrix adds about 128 for each of its entries. A side above 4,096 adds none, and stays diagonal.

    Args:
        scale: A number or a schedule that multiplies the length. The length already falls with
            time, so start a decay higher: `optax.cosine_decay_schedule(2.0, steps)`.
        weight_decay: As in AdamW: each step removes this share of a parameter, times its length.

    Example:
        >>> import jax, jax.numpy as jnp, optax, ahom_jax
        >>> optimizer, w = ahom_jax.minibatch(), jnp.zeros(3)
        >>> state = optimizer.init(w)
        >>> @jax.jit
        ... def step(w, state, x):
        ...     grads = jax.grad(lambda w: jnp.mean((x @ w - x.sum(axis=1)) ** 2))(w)
        ...     updates, state = optimizer.update(grads, state, w)
        ...     return optax.apply_updates(w, updates), state
        >>> for x in jax.random.normal(jax.random.key(0), (300, 32, 3)):
        ...     w, state = step(w, state, x)
        >>> [round(float(entry), 2) for entry in w]
        [1.0, 1.0, 1.0]
    """
    for name, number in ("scale", scale), ("weight_decay", weight_decay):
        if isinstance(number, Real) and not 0 <= float(number) < math.inf:
            raise ValueError(f"{name} must be finite and not negative, not {number!r}.")
    decay = None if isinstance(weight_decay, Real) and weight_decay == 0 else weight_decay

    def init_fn(params: optax.Params) -> MinibatchState:
        pace = Pace.first(weights=_norm(params))
        return MinibatchState(jnp.int32(FORMAT), jnp.int32(0), pace, blank(params))

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **_: Any
    ) -> tuple[optax.Updates, MinibatchState]:
        if state.pace.peak is None:
            state = _unpickled(state)
        protocol.check_format(state, FORMAT)
        if params is None and decay is not None:
            raise ValueError("weight_decay needs the parameters: update(grads, state, params).")
        grads = _aligned(updates, state.metric.mean)
        params = None if params is None else _aligned(params, state.metric.mean)
        factor = jnp.asarray(scale(state.count) if callable(scale) else scale, jnp.float32)
        with quiet():
            return on_auto_axes(
                lambda grads, rest: _step(grads, *rest), grads, (state, params, factor, decay)
            )

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def pace_from_format_1(length: Array, weights: Array) -> Pace:
    """Format 1's direction had a fixed norm. Whitening may now stretch it, so the length halves."""
    scatter, peak = (jnp.zeros_like(length) for _ in range(2))  # apart, so both can be donated
    return Pace(jnp.asarray(length) / 2, scatter, peak, weights)


def square_from_format_1(square: Array, seen: Array) -> Array:
    """Format 1's mean squares began at zero, and kept 0.97 of themselves at each step."""
    filled = 1 - 0.97 ** jnp.maximum(seen, 1).astype(square.dtype)
    return square / jnp.expand_dims(filled, tuple(range(filled.ndim, square.ndim)))  # for lanes


def _unpickled(old: MinibatchState) -> MinibatchState:
    """A pickle of format 1 loads into today's classes, so it needs no call of `migrate`."""
    square = jax.tree.map(partial(square_from_format_1, seen=old.metric.seen), old.metric.square)
    pace = pace_from_format_1(old.pace.length, weights=jnp.float32(0))
    return MinibatchState(jnp.int32(FORMAT), old.count, pace, old.metric._replace(square=square))


@jax.jit
def _step(
    grads: Any, last: MinibatchState, params: Any, scale: Array, decay: Any
) -> tuple[optax.Updates, MinibatchState]:
    with varying_like((grads, last)):
        way, reading, metric = direction(
            jax.tree.map(_widened, grads, last.metric.mean), last.metric
        )
    pace = last.pace if params is None else last.pace._replace(weights=_norm(params))
    pace = adapted(pace, reading, steps=last.metric.seen, scale=scale, size=optax.tree.size(way))
    # Under `jit` an unknown format cannot raise, so it must not pass for training.
    rate = jnp.where(last.version == FORMAT, pace.length * scale, 0)
    moves = jax.tree.map(partial(_move, rate, decay), grads if params is None else params, way)
    return moves, MinibatchState(last.version, optax.safe_increment(last.count), pace, metric)


def _aligned(tree: Any, like: Any) -> Any:
    """`tree` with the leaves of `like`. Equinox passes a whole model where the state has None, and
    None for the gradient of an integer, for which JAX has a dtype that nothing can compute with."""

    def leaf(known: Any, given: Any) -> Any:
        if known is None:
            return None
        is_missing = given is None or jnp.result_type(given) == jax.dtypes.float0
        return jnp.zeros(known.shape, bool) if is_missing else given

    return jax.tree.map(leaf, like, tree, is_leaf=lambda node: node is None)


def _is_trained(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _widened(grad: Any, mean: Array) -> Array:
    return jnp.asarray(grad, mean.dtype)


def _norm(params: Any) -> Array:
    trained = filter(_is_trained, jax.tree.leaves(params))
    return jnp.sqrt(total(jnp.sum(jnp.abs(leaf).astype(jnp.float32) ** 2) for leaf in trained))


def _move(rate: Array, decay: Any, leaf: Any, way: Array) -> Array:
    if not _is_trained(leaf):
        return jnp.zeros_like(leaf)
    if decay is not None:
        way -= jnp.asarray(decay, way.dtype) * jnp.asarray(leaf, way.dtype)
    return (rate.astype(way.dtype) * way).astype(jnp.result_type(leaf))
