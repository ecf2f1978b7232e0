"""ACCS, the paper's Algorithm 1: the competitive subspace, and the norm of T on it."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ahom_jax.core import draws
from ahom_jax.core.control import quotient, repeat
from ahom_jax.core.objective import Bilinear, Operator
from ahom_jax.core.vector import Vector


def accs(values: Array, norms: Array, kappa: Array, beta: float) -> tuple[Array, Array]:
    """The size of the competitive subspace, and chi3.

    `norms[i]` is the norm of T on the span of the eigenvectors of `values[:i + 1]`. The
    subspace is the largest such span with norm^2 / (12 kappa beta^2) >= its top eigenvalue.
    A NaN norm cannot rule a span out, so it comes back as chi3.
    """
    competitive = ~(norms**2 / (12 * kappa * beta**2) < values)
    size = jnp.max(jnp.where(competitive, jnp.arange(1, len(values) + 1, dtype=jnp.int32), 0))
    return size, jnp.where(size > 0, norms[size - 1], 0)


def polarized(cubic: Operator) -> Bilinear:
    """T(u, v, .) from u -> T(u, u, .), for u and v of about one size."""

    def third(u: Vector, v: Vector) -> Vector:
        def add_side(k: Array, total: Vector) -> Vector:
            sign = (1 - 2 * k).astype(u.dtype)
            return total + cubic((u + v * sign) * 0.5) * sign

        return repeat(jnp.where(u.differs(v), 2, 1), add_side, u.zeros())

    return third


def nested_norms(
    third: Bilinear,
    vectors: Vector,
    *,
    size: Array,
    samples: ArrayLike,
    seed: Array,
    batch: int = 1,
) -> tuple[Array, Array]:
    """The Frobenius norms of T on the spans of the first 1, 2, ... `size` vectors, and the cost.

    With no `samples`, T(v_i, v_j, .) for each pair j <= i gives a fibre of the rotated tensor, and
    an entry first counts in the span of its largest index. The tensor is never stored.

    Otherwise that many pairs are random in the largest span. The squares are then unbiased for
    that span, and for smaller ones they estimate an upper bound.
    """
    rank = len(vectors.blocks[0])
    index = jnp.arange(rank, dtype=jnp.int32)
    inside = index < size
    exact = jnp.asarray(samples) == 0
    pairs = jnp.where(exact, _triangle(size), jnp.where(size > 0, samples, 0))

    def contribution(pair: Array) -> Array:
        # The pairs are numbered row by row through a lower triangle.
        i = jnp.sum(_triangle(index) <= pair, dtype=jnp.int32) - 1
        j = pair - _triangle(i)
        units = (index[None, :] == jnp.stack([i, j])[:, None]).astype(vectors.dtype)
        random = draws.uniform(draws.fold(seed, pair), (2, rank), vectors.dtype)
        both = vectors.combine(jnp.where(inside[None, :], jnp.where(exact, units, random), 0))
        fibre = vectors.project(third(both.row(0), both.row(1)))
        # Each entry with l <= j <= i stands for all the distinct orders of its indices.
        orders = jnp.where(i == j, jnp.where(index == j, 1, 3), jnp.where(index == j, 3, 6))
        whole = jnp.sum(jnp.where(index <= j, orders.astype(fibre.dtype) * fibre**2, 0))
        squares = jnp.where(
            exact, jnp.where(index == i, whole, 0), fibre**2 / jnp.asarray(samples, fibre.dtype)
        )
        return jnp.where(inside & (pair < pairs), squares, 0)

    def add(trip: Array, total: Array) -> Array:
        if batch == 1:
            return total + contribution(trip)
        chunk = trip * batch + jnp.arange(batch, dtype=jnp.int32)
        return total + jnp.sum(jax.vmap(contribution)(chunk), axis=0)

    trips = quotient(pairs + batch - 1, batch)
    squares = repeat(trips, add, jnp.zeros(rank, vectors.dtype))
    return jnp.sqrt(jnp.tri(rank, dtype=squares.dtype) @ squares), pairs


def _triangle(count: Array) -> Array:
    """The pairs i >= j among so many vectors."""
    return quotient(count * (count + 1), 2)
