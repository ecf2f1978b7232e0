"""The direction: Nesterov's momentum, in a metric that is learnt from the gradients.

Each entry is divided by its root mean square, as in Adam (Kingma and Ba, 2015), and each matrix is
then whitened. Gradients are first divided by their usual norm, so the scale of the loss is of no
account.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import rarely
from ahom_jax.stochastic import whitening
from ahom_jax.stochastic.blocks import Side, as_matrices, sides_of

MOMENTUM = 0.85
_NORM_RATE = 0.015
"""The weight of each gradient in the usual norm, which is a root mean square. A plain mean would
sink until it clipped the few examples that a classifier still gets wrong."""
_RECENCY, _LEAST_RATE = 3, 1e-3
"""The mean squares look back over a third of the run, and at most as far as Adam's. A longer memory
of the first, huge gradients stalls a variational fit."""
_FOLLOWING = 1.5
"""As gradients die away, Adam's steps shrink in proportion, which is 2 here. Steps of a fixed size,
at 0, would make a classifier ever more sure of itself. But at 2 a variational fit can stall."""
_LARGEST = 5
"""The most usual gradients that one counts for."""
_DOUBTED = 32
"""For so many steps t, the usual norm is at most t^2 times the latest, so that huge first gradients
are soon forgotten. Later, a tiny gradient only means that its batch is fitted."""
_NEGLIGIBLE = 1e-5
"""An entry below this share of a typical one is taken for rounding error, like Adam's epsilon."""
_BIAS_SHARE = 0.6
"""Beside matrices, vectors take steps this much shorter. A bias shifts every output at once, and
at the full length a GAN's generator hops from one mode to the next."""
_SPARSE_POWER, _MOST_SPARSE_BOOST = 0.25, 4
"""A table whose rows are seldom seen takes longer steps, by this power of how seldom."""
_SAMPLE_EVERY, _EARLY = 8, 24
"""What changes slowly is measured at every early step, and then at one in so many."""
_LARGE_LEAF, _ROW_STRIDE = 2**14, 8
"""Above this many entries, statistics read only one row in so many. All would slow a step."""


class Metric(NamedTuple):
    """What the gradients have shown.

    Attributes:
        seen: The gradients that were finite and not zero.
        norm: Their usual norm, by which each is divided.
        mean, square: Running averages of each entry and of its square, shaped like the parameters.
        factors: The correlations of all blocks.
        roots: Their damped inverse square roots.
        densities: For each leaf, the share of its entries that a recent batch touched.
    """

    seen: Array
    norm: Array
    mean: Any
    square: Any
    factors: whitening.Stacks
    roots: whitening.Stacks
    densities: Any = None  # the default lets a pickle of an earlier format load


class Reading(NamedTuple):
    """What one gradient says about the length. Products are in Adam's metric.

    Attributes:
        is_finite: Whether it was, and its norm too.
        is_sound: Whether it was also not zero. If not, the direction is zero.
        slope: That of the new batch's loss along the steps before it. Positive is an overshoot.
        power: The gradient's product with itself.
        growth: The factor by which it changed the usual norm.
        is_burst: Whether it was so far above the usual norm that it was clipped.
    """

    is_finite: Array
    is_sound: Array
    slope: Array
    power: Array
    growth: Array
    is_burst: Array


class _Scaling(NamedTuple):
    """From a gradient to Adam's metric. It is applied at each use, since storing costs more."""

    is_sound: Array
    divisor: Array
    epsilon: float

    def scaled(self, grad: Array) -> Array:
        return jnp.where(self.is_sound, grad * (1 / self.divisor).astype(grad.dtype), 0)

    def weighted(self, leaf: Array, square: Array) -> Array:
        return leaf * jax.lax.rsqrt(square + self.epsilon).astype(leaf.dtype)


def blank(params: Any) -> Metric:
    def zeros(leaf: Any) -> Array:
        dtype = jax.dtypes.canonicalize_dtype(jnp.result_type(leaf))
        is_wide = jnp.issubdtype(dtype, jnp.inexact) and dtype.itemsize > 2
        return jnp.zeros_like(leaf, dtype if is_wide else "float32")

    mean, square = jax.tree.map(zeros, params), jax.tree.map(lambda p: zeros(p).real, params)
    leaves = jax.tree.leaves(mean)
    factors, roots = (whitening.blank(leaves) for _ in range(2))  # apart, so both can be donated
    densities = for_each_leaf(1 for _ in leaves)
    return Metric(jnp.int32(0), jnp.float32(0), mean, square, factors, roots, densities)


def for_each_leaf(numbers: Iterable[Any], dtype: str = "float32") -> Array:
    """In one array, which is never empty, since Orbax could not save it."""
    return jnp.stack([jnp.asarray(number, dtype) for number in numbers] or [jnp.zeros((), dtype)])


def is_sampled(seen: Array) -> Array:
    return (seen < _EARLY) | (seen % _SAMPLE_EVERY == 0)


def direction(grads: Any, last: Metric, *, moving: Array) -> tuple[Any, Reading, Metric]:
    """The way down, and what `grads` have taught. They have the structure and dtypes of `mean`.
    Only the leaves that are `moving` can overshoot, so only they count in the slope."""
    tree: Any
    last_means, tree = jax.tree.flatten(last.mean)
    raw = jax.tree.leaves(grads)
    norm = jnp.sqrt(total(_dot(g, g) for g in raw))
    is_sound = jnp.isfinite(norm) & (norm > 0)
    seen = last.seen + is_sound.astype(jnp.int32)
    divisor, usual, growth = _usual_norm(norm, is_sound, last)
    size = max(sum(grad.size for grad in raw), 1)
    scaling = _Scaling(is_sound, divisor, epsilon=_NEGLIGIBLE**2 / size)
    scaled = list(map(scaling.scaled, raw))
    squares = _mean_squares(jax.tree.leaves(last.square), scaled, growth, is_sound, last.seen)
    means = list(map(_with_momentum, last_means, scaled))
    slope, power = _slope_and_power(scaling, raw, means=means, squares=squares, moving=moving)
    slope = jnp.where(last.seen > 0, slope, 0)  # with no momentum yet, it is only rounding error

    def sample(known: tuple[whitening.Stacks, Array]) -> tuple[whitening.Stacks, Array]:
        leaves = list(map(scaling.weighted, map(scaling.scaled, raw), squares))
        # A leaf that this batch left out, such as the head of another task, is not thereby sparse.
        shares = for_each_leaf(map(share_touched, raw))
        return whitening.with_a_sample(known[0], leaves), jnp.where(shares > 0, shares, known[1])

    factors, densities = rarely(is_sampled(seen) & is_sound, sample, (last.factors, last.densities))
    sides, roots = sides_of(raw), last.roots
    if any(sides):
        roots = whitening.refreshed(roots, factors, sides=sides, densities=densities, seen=seen)

    def move(grad: Array, mean: Array, square: Array, own: list[Side], density: Array) -> Array:
        ahead = _with_momentum(mean, scaling.scaled(grad))  # Nesterov's look ahead
        uphill = scaling.weighted(ahead, square)
        uphill = whitening.whitened(uphill, own, roots) if own else uphill
        share = jnp.minimum(density**-_SPARSE_POWER, _MOST_SPARSE_BOOST)
        share *= _BIAS_SHARE if grad.ndim < 2 and has_matrices else 1
        return jnp.where(is_sound, uphill * -share.astype(uphill.dtype), 0)

    has_matrices = any(grad.ndim > 1 and min(as_matrices(grad.shape)[1:]) > 1 for grad in raw)
    moves = tree.unflatten(map(move, raw, means, squares, sides, densities))
    mean, square = tree.unflatten(means), tree.unflatten(squares)
    reading = Reading(
        is_finite=jnp.isfinite(norm),
        is_sound=is_sound,
        slope=slope,
        power=power,
        growth=growth,
        is_burst=norm > _LARGEST * last.norm,
    )
    return moves, reading, Metric(seen, usual, mean, square, factors, roots, densities)


def _slope_and_power(
    scaling: _Scaling, grads: list[Array], means: list[Array], squares: list[Array], moving: Array
) -> tuple[Array, Array]:
    """The slope is along the momentum before this gradient. It is derived from the new `means`,
    since reading the old ones would make XLA copy them."""
    slopes, powers = [], []
    for leaves in zip(grads, means, squares, strict=True):
        stride, (grad, mean, square) = _stride(leaves[0]), map(_thinned, leaves)
        scaled = scaling.scaled(grad)
        weighted = scaling.weighted(scaled, square)
        slopes.append(stride * _dot(weighted, mean))
        powers.append(stride * _dot(weighted, scaled))
    slope, power = (jnp.sum(for_each_leaf(terms), where=moving) for terms in (slopes, powers))
    return ((1 - MOMENTUM) * power - slope) / MOMENTUM, power


def total(terms: Iterable[Array]) -> Array:
    return sum((term.astype(jnp.float32) for term in terms), jnp.float32(0))


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(jnp.real(a * jnp.conj(b)))


def _stride(leaf: Array) -> int:
    return math.gcd(len(leaf), _ROW_STRIDE) if leaf.size > _LARGE_LEAF else 1


def _thinned(leaf: Array) -> Array:
    """One row in each stride. Unlike a slice, this keeps the rows on their devices."""
    stride = _stride(leaf)
    return leaf.reshape(-1, stride, *leaf.shape[1:])[:, 0] if stride > 1 else leaf


def _with_momentum(mean: Array, grad: Array) -> Array:
    return MOMENTUM * mean + (1 - MOMENTUM) * grad


def _usual_norm(norm: Array, is_sound: Array, last: Metric) -> tuple[Array, Array, Array]:
    """What to divide this gradient by, the new usual norm, and the factor by which that grew."""
    doubted = jnp.minimum(last.norm, norm * last.seen.astype(norm.dtype) ** 2)
    usual = jnp.where(last.seen >= _DOUBTED, last.norm, jnp.where(last.seen > 0, doubted, norm))
    divisor = jnp.maximum(usual, norm / _LARGEST)
    growth = jnp.where(is_sound, jnp.sqrt(1 + _NORM_RATE * ((norm / divisor) ** 2 - 1)), 1)
    return divisor, jnp.where(is_sound, usual * growth, last.norm), growth


def _mean_squares(
    squares: list[Array], scaled: list[Array], growth: Array, is_sound: Array, seen: Array
) -> list[Array]:
    """They are of gradients over their usual norm, which has just changed by `growth`."""
    rate = jnp.maximum(_RECENCY / (_RECENCY + seen.astype(jnp.float32)), _LEAST_RATE)
    rate = jnp.where(is_sound, rate, 0)
    kept = (1 - rate) / growth**_FOLLOWING
    return [
        kept.astype(square.dtype) * square + rate.astype(square.dtype) * jnp.real(g * jnp.conj(g))
        for square, g in zip(squares, scaled, strict=True)
    ]


def share_touched(leaf: Array) -> Array:
    """The share of its entries that are not zero."""
    return jnp.sum((leaf != 0).astype(jnp.float32)) / max(leaf.size, 1)
