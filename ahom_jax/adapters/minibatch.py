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
from ahom_jax.core.control import rarely, varying_like
from ahom_jax.driver.running.meshes import on_auto_axes
from ahom_jax.jax_compat.modes import quiet
from ahom_jax.stochastic import formats
from ahom_jax.stochastic.average import Average
from ahom_jax.stochastic.direction import Metric, blank, direction, is_sampled
from ahom_jax.stochastic.length import Pace, adapted, is_trained

FORMAT = 3
_MOST_SKIPS = 20
"""Gradients in a row that are not finite. Loss scaling, from 2^16 down, makes fewer."""


class MinibatchState(NamedTuple):
    """The state of `minibatch`. Users store it in checkpoints, so a change needs a migration.

    Attributes:
        version: The number of this format.
        count: Updates so far, at which a schedule is read.
        pace: The length of a step. `pace.length` compares with Adam's rate.
        metric: What the gradients have shown.
        skips: The latest gradients in a row that were not finite.
        average: That of the weights, if it is kept.
    """

    version: Array
    count: Array  # type: ignore[assignment]
    pace: Pace
    metric: Metric
    skips: Any = None  # the defaults let a pickle of an earlier format load
    average: Average | None = None


def minibatch(
    *,
    scale: optax.ScalarOrSchedule = 1.0,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Any = None,
    average: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Training on minibatches with no learning rate, in the place of `optax.adam(rate)`.

    The direction is Adam's, with the correlations among a matrix's rows and among its columns
    removed, as in Shampoo and SOAP. The length is a share of the weights' own size, which falls as
    the run goes on, and is cut while the steps overshoot. Both come from the incoming gradients
    alone, so transforms before it in a chain work as usual.

    `update(grads, state, params)` skips a gradient that is not finite. After 20 such in a row, the
    updates are NaN. Without `params` it keeps to the size that the weights had at `init`. Keywords
    such as `value_fn` are accepted and not used.

    The state holds two numbers for each parameter, float32 at least, as Adam's does, and one more
    for the average. Whitening adds about a fifth of a number on large matrices, and at most two.

    Args:
        scale: A number or a schedule that multiplies the length, which already falls with time.
        weight_decay: A number or a schedule. As in AdamW, each step removes this share of a
            parameter, times its length.
        mask: As in `optax.adamw`, the leaves that decay: a pytree prefix of booleans, or a function
            of the parameters that gives one.
        average: Whether to keep an average of the weights, for `averaged`. It takes the place of a
            decaying schedule, and changes no step.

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
        if number is None:
            raise TypeError(f"{name} must be a number or a schedule, not None.")
        if isinstance(number, Real) and not 0 <= float(number) < math.inf:
            raise ValueError(f"{name} must be finite and not negative, not {number!r}.")
    if not isinstance(average, bool):
        raise TypeError(f"average is True or False, not {average!r}. It has no rate to set.")
    has_decay = not (isinstance(weight_decay, Real) and weight_decay == 0)

    def init_fn(params: optax.Params) -> MinibatchState:
        version, count, skips = map(jnp.int32, (FORMAT, 0, 0))
        pace, mean = Pace.first(jax.tree.leaves(params)), Average.first(params) if average else None
        return MinibatchState(version, count, pace, blank(params), skips=skips, average=mean)

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **_: Any
    ) -> tuple[optax.Updates, MinibatchState]:
        if state.skips is None:  # a pickle loads into today's classes, and needs no `migrate`
            state = upgraded(state, params)
        protocol.check_format(state, FORMAT)
        if params is None and (average or _is_known_not_to_be_zero(weight_decay)):
            name = "average" if average else "weight_decay"
            raise ValueError(f"{name} needs the parameters: update(grads, state, params).")
        grads = _aligned(updates, state.metric.mean)
        params = None if params is None else _aligned(params, state.metric.mean)
        if average and state.average is None:
            state = state._replace(average=Average.first(params))
        factor, decay = (
            jnp.asarray(given(state.count) if callable(given) else given, jnp.float32)
            for given in (scale, weight_decay)
        )
        decays = _decays(decay, mask, grads if params is None else params) if has_decay else None
        with quiet():
            return on_auto_axes(
                lambda grads, rest: _step(grads, *rest), grads, (state, params, factor, decays)
            )

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def upgraded(old: MinibatchState, params: Any = None) -> MinibatchState:
    """From format 1, which has no peak, or from format 2. It may have leading axes of lanes."""
    if jnp.ndim(old.version):
        return jax.vmap(upgraded)(old, params)
    pace, metric = jax.tree.map(jnp.asarray, (old.pace, old.metric))
    if pace.peak is None:
        pace, metric = formats.from_format_1(pace, metric)
    pace, metric = formats.from_format_2(pace, metric)
    if params is not None:
        fresh = Pace.first(jax.tree.leaves(_aligned(params, metric.mean)))
        pace = pace._replace(weights=fresh.weights, squares=fresh.squares)
    return MinibatchState(jnp.int32(FORMAT), old.count, pace, metric, skips=jnp.int32(0))


def _is_known_not_to_be_zero(decay: Any) -> bool:
    """`inject_hyperparams` makes an array even of the default, whose value `jit` then hides."""
    return callable(decay) or not (isinstance(decay, jax.core.Tracer) or decay == 0)


def _decays(decay: Array, mask: Any, params: Any) -> Any:
    """One for each leaf."""
    chosen = mask(params) if callable(mask) else mask
    if any(isinstance(leaf, str) for leaf in jax.tree.leaves(chosen)):
        raise TypeError("mask must hold booleans. For labels, use optax.partition.")
    chosen = jax.tree.broadcast(True if chosen is None else chosen, params)
    return jax.tree.map(lambda is_on: decay if is_on is True else decay * is_on, chosen)


@jax.jit
def _step(
    grads: Any, last: MinibatchState, params: Any, scale: Array, decays: Any
) -> tuple[optax.Updates, MinibatchState]:
    with varying_like((grads, last)):
        widened = jax.tree.map(_widened, grads, last.metric.mean)
        way, reading, metric = direction(widened, last.metric, moving=last.pace.moving)
        leaves = None if params is None else jax.tree.leaves(params)
        pace = rarely(
            is_sampled(metric.seen) & reading.is_sound,
            lambda pace: pace.surveyed(leaves, metric),
            last.pace,
        )
    pace = adapted(pace, reading, steps=last.metric.seen, scale=scale)
    skips = jnp.where(reading.is_finite, 0, optax.safe_increment(last.skips))
    # Under `jit` an unknown format cannot raise, so it must not pass for training.
    rate = jnp.where((last.version == FORMAT) & reading.is_finite, pace.length * scale, 0)
    rate = jnp.where(skips > _MOST_SKIPS, jnp.nan, rate)
    like = grads if params is None else params
    if decays is not None:
        # Without the parameters, a traced decay other than 0 cannot raise either.
        weights = (
            jax.tree.map(lambda d: jnp.where(d == 0, 0, jnp.nan), decays)
            if params is None
            else params
        )
        way = jax.tree.map(_decayed, way, decays, weights)
    state = MinibatchState(
        version=last.version,
        count=optax.safe_increment(last.count),
        pace=pace,
        metric=metric,
        skips=skips,
        average=last.average and (last.average if params is None else last.average.after(params)),
    )
    return jax.tree.map(partial(_move, rate), like, way), state


def _aligned(tree: Any, like: Any) -> Any:
    """`tree` with the leaves of `like`. Equinox passes a whole model where the state has None, and
    None for the gradient of an integer, for which JAX has a dtype that nothing can compute with."""

    def leaf(known: Any, given: Any) -> Any:
        if known is None:
            return None
        is_missing = given is None or jnp.result_type(given) == jax.dtypes.float0
        return jnp.zeros(known.shape, bool) if is_missing else given

    return jax.tree.map(leaf, like, tree, is_leaf=lambda node: node is None)


def _widened(grad: Any, mean: Array) -> Array:
    return jnp.asarray(grad, mean.dtype)


def _decayed(way: Array, decay: Array, leaf: Any) -> Array:
    return way - decay.astype(way.dtype) * jnp.asarray(leaf, way.dtype)


def _move(rate: Array, leaf: Any, way: Array) -> Array:
    if not is_trained(leaf):
        return jnp.zeros_like(leaf)
    return (rate.astype(way.dtype) * way).astype(jnp.result_type(leaf))
