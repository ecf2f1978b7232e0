"""The direction: momentum, in a metric that is learnt from the gradients.

Each entry is divided by its root mean square, as in Adam (Kingma and Ba, 2015). What correlation
remains between the rows of a matrix, and between its columns, is then removed in blocks, as in
Shampoo (Gupta, Koren and Singer, 2018) and SOAP (Vyas et al., 2024).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.control import vary, varying_axes

BLOCK, LONGEST = 64, 4096
"""The rows in a block, and the longest side that has any. Stored states depend on both."""
_MEAN, _SQUARE, _NORM, _FACTOR = 0.9, 0.97, 0.97, 0.96
"""The share of each running average that an update of it keeps."""
_SAMPLE, _REFRESH = 4, 48
"""The steps between updates of the correlations, and between their decompositions."""
_DAMPING = 0.1
"""Added to the eigenvalues of a correlation, so no direction is stretched more than threefold."""
_OUTLIERS = 1e-3, 5
"""The least and the most that one gradient counts for, beside the usual one."""
_NEGLIGIBLE = 1e-5
"""An entry below this share of a typical one is taken for rounding error, like Adam's epsilon."""
_RMS = 0.23
"""Of a direction. It is that of Adam's on noise, so a length here compares with Adam's rate."""


class Metric(NamedTuple):
    """What the gradients have shown.

    Attributes:
        count: The gradients that were finite and not zero.
        norm: Their usual norm, by which each is divided. So the scale of the loss is of no account.
        mean, square: Running averages of each entry and of its square, shaped like the parameters.
        factors: The correlations of all blocks in one stack, so that one call decomposes them.
        roots: Their damped inverse roots.
    """

    count: Array  # type: ignore[assignment]
    norm: Array
    mean: Any
    square: Any
    factors: Array
    roots: Array


class _Side(NamedTuple):
    """An axis of a leaf that is seen as a matrix, and the place of its blocks in the stack."""

    axis: int
    first: int
    blocks: int
    size: int

    def split(self, matrix: Array) -> Array:
        """The matrix with this axis padded, and divided into (blocks, size)."""
        pads, shape = [(0, 0), (0, 0)], list(matrix.shape)
        pads[self.axis] = 0, self.blocks * self.size - shape[self.axis]
        shape[self.axis : self.axis + 1] = self.blocks, self.size
        return jnp.pad(matrix, pads).reshape(shape)

    def correlation(self, matrix: Array) -> Array:
        parts, pad = self.split(matrix), (0, BLOCK - self.size)
        product = jnp.einsum(("kim,kjm->kij", "mki,mkj->kij")[self.axis], parts, parts)
        return jnp.pad(product, [(0, 0), pad, pad])

    def whitened(self, matrix: Array, roots: Array) -> Array:
        own = roots[self.first : self.first + self.blocks, : self.size, : self.size]
        (rows, columns), parts = matrix.shape, self.split(matrix)
        if self.axis == 0:
            return jnp.einsum("kij,kjm->kim", own, parts).reshape(-1, columns)[:rows]
        return jnp.einsum("mkj,kji->mki", parts, own).reshape(rows, -1)[:, :columns]


def _sides(leaves: list[Array]) -> list[list[_Side]]:
    """A kernel's leading axes count as one. Vectors have no blocks: there they add only noise."""
    found, first = [], 0
    for leaf in leaves:
        shape, sides = (math.prod(leaf.shape[:-1]), *leaf.shape[-1:]), []
        for axis, length in enumerate(shape):
            if min(shape) > 1 and length <= LONGEST and not jnp.iscomplexobj(leaf):
                blocks = -(-length // BLOCK)
                sides.append(_Side(axis, first, blocks, -(-length // blocks)))
                first += blocks
        found.append(sides)
    return found


def _matrix(leaf: Array) -> Array:
    return leaf.reshape(-1, leaf.shape[-1]).astype(jnp.float32)


def _squared(leaf: Array) -> Array:
    return jnp.real(leaf * jnp.conj(leaf))


def _norm(leaves: list[Array]) -> Array:
    return jnp.sqrt(sum(jnp.sum(_squared(leaf)).astype(jnp.float32) for leaf in leaves))


def blank(params: Any) -> Metric:
    def zeros(leaf: Any) -> Array:
        dtype = jnp.asarray(leaf).dtype
        return jnp.zeros_like(
            leaf, dtype if dtype.kind in "fc" and dtype.itemsize > 2 else "float32"
        )

    mean, square = jax.tree.map(zeros, params), jax.tree.map(lambda p: zeros(p).real, params)
    count = sum(side.blocks for sides in _sides(jax.tree.leaves(mean)) for side in sides)
    factors, roots = (jnp.zeros((count, BLOCK, BLOCK), jnp.float32) for _ in range(2))
    return Metric(jnp.int32(0), jnp.float32(0), mean, square, factors, roots)


@jax.jit
def direction(grads: Any, last: Metric) -> tuple[Any, Array, Metric]:
    """The way down, the gradient's norm, and the metric that has learnt from it.

    A gradient that is not finite counts as zero. The norm and the direction are then zero too.
    """
    tree: Any
    means, tree = jax.tree.flatten(last.mean)
    raw = [
        jnp.zeros_like(m) if jnp.result_type(g) == jax.dtypes.float0 else jnp.asarray(g, m.dtype)
        for g, m in zip(tree.flatten_up_to(grads), means, strict=True)
    ]
    norm = _norm(raw)
    sound = jnp.isfinite(norm) & (norm > 0)
    usual = jnp.minimum(jnp.where(last.count > 0, last.norm, norm), norm / _OUTLIERS[0])
    divisor = jnp.maximum(usual, norm / _OUTLIERS[1])
    usual = jnp.where(sound, usual * (_NORM + (1 - _NORM) * norm / divisor), last.norm)
    count = last.count + sound.astype(jnp.int32)

    gs = [jnp.where(sound, g / divisor.astype(g.dtype), 0) for g in raw]
    means = [_MEAN * m + (1 - _MEAN) * g for m, g in zip(means, gs, strict=True)]
    squares = jax.tree.leaves(last.square)
    squares = [_SQUARE * v + (1 - _SQUARE) * _squared(g) for v, g in zip(squares, gs, strict=True)]
    size, sides = sum(g.size for g in gs), _sides(gs)
    weights = [jax.lax.rsqrt(v + _NEGLIGIBLE**2 / size) for v in squares]
    factors, roots = _correlations(gs, weights, sides, count, last)

    moves = []
    for g, mean, weight, own in zip(gs, means, weights, sides, strict=True):
        move = (_MEAN * mean + (1 - _MEAN) * g) * weight.astype(g.dtype)  # Nesterov's momentum
        if own:
            white = _matrix(move)
            for side in own:
                white = side.whitened(white, roots)
            move = _resized([white], _norm([move]))[0].reshape(g.shape).astype(g.dtype)
        moves.append(move)
    # Where the loss tends to 0, one hard batch would otherwise make a very long step.
    moves = _resized(moves, jnp.where(sound, jnp.float32(-_RMS * size**0.5), 0))
    metric = Metric(count, usual, tree.unflatten(means), tree.unflatten(squares), factors, roots)
    return tree.unflatten(moves), jnp.where(sound, norm, 0), metric


def _resized(leaves: list[Array], norm: Array) -> list[Array]:
    own = _norm(leaves)
    return [leaf * jnp.where(own > 0, norm / own, 0).astype(leaf.dtype) for leaf in leaves]


def _correlations(
    gs: list[Array], weights: list[Array], sides: list[list[_Side]], count: Array, last: Metric
) -> tuple[Array, Array]:
    """The factors and their roots. At first the roots are renewed at each power of two."""
    if not any(sides):
        return last.factors, last.roots
    factors, roots = vary((last.factors, last.roots), varying_axes((count, last.factors)))
    sizes = np.array([s.size for own in sides for s in own for _ in range(s.blocks)], "float32")

    def sampled() -> Array:
        rows = zip(gs, weights, sides, strict=True)
        new = [side.correlation(_matrix(g * w)) for g, w, own in rows for side in own]
        return _FACTOR * factors + jnp.concatenate(new)

    def decomposed() -> Array:
        mean = (jnp.trace(factors, axis1=1, axis2=2) / sizes)[:, None, None]
        # Few samples leave most directions unseen, so early factors are damped more.
        damping = (_DAMPING + 1 / jnp.maximum(count, 1).astype(jnp.float32)) * np.eye(
            BLOCK, dtype="float32"
        )
        stack, eigh = jnp.where(mean > 0, factors / mean, 0) + damping[None], jnp.linalg.eigh
        # On a CPU a batch waits for XLA's threads, which hangs if other devices hold them all.
        values, axes = jax.lax.platform_dependent(
            stack, cpu=lambda stack: jax.lax.map(eigh, stack), default=eigh
        )
        return (axes * jax.lax.rsqrt(jnp.maximum(values, _DAMPING))[:, None, :]) @ axes.mT

    early = count < _REFRESH // 2
    factors = jax.lax.cond(early | (count % _SAMPLE == 0), sampled, lambda: factors)
    due = ((count & (count - 1)) == 0) & (count < 2 * _REFRESH) | (count % _REFRESH == 0)
    return factors, jax.lax.cond(due, decomposed, lambda: roots)
