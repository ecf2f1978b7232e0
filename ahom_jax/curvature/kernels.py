"""The two factorisations of a dense symmetric matrix, in the form that suits each platform."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax.linalg import EighImplementation

from ahom_jax.core.control import loop, repeat, select
from ahom_jax.curvature.spectrum import SUM_ULPS

SMALL = 10
"""Up to this size, starting a library's kernel costs a CPU more than its arithmetic."""
_UNTHREADED_SIZE, _UNTHREADED_ENTRIES = 63, 1023
"""OpenBLAS starts no threads to factorise this size of matrix, or to solve for so many entries."""
_SQUARINGS = 14
"""They part eigenvalues that differ by a five-hundredth. Closer ones are left to `eigh`."""


class Kernels(NamedTuple):
    """Functions of a symmetric matrix.

    Attributes:
        inverse_root: The inverse of its Cholesky factor, which is finite only if it is definite.
        eigh: The eigenvalues in rising order, and their vectors as columns.
    """

    inverse_root: Callable[[Array], Array]
    eigh: Callable[[Array], tuple[Array, Array]]


def _inverse_root(matrix: Array) -> Array:
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


@jax.jit
def _inverse_root_on_a_cpu(matrix: Array) -> Array:
    """LAPACK gets only blocks that are too small for its threads. Those go on spinning for a tenth
    of a second, and would halve the speed of the gradients that follow."""
    n = len(matrix)
    if n <= SMALL:
        return _by_elimination(matrix, width=1, of_a_block=jax.lax.rsqrt)
    blocks = math.ceil(n / _UNTHREADED_SIZE)
    if blocks == 1:
        return _in_strips(matrix)
    width = math.ceil(n / blocks)
    identity = _identity((blocks * width,) * 2, matrix.dtype)
    padded = jax.lax.dynamic_update_slice(identity, matrix, (0, 0))
    return _by_elimination(padded, width=width, of_a_block=_in_strips)[:n, :n]


def _in_strips(matrix: Array) -> Array:
    """`_inverse_root`, a few columns at a time."""
    n = len(matrix)
    strips = math.ceil(n / (_UNTHREADED_ENTRIES // n))
    width = math.ceil(n / strips)
    lower = jnp.broadcast_to(
        jax.lax.linalg.cholesky(matrix, symmetrize_input=False), (strips, n, n)
    )
    identity = _identity((strips * width, n), matrix.dtype).reshape(strips, width, n)
    columns = jax.lax.linalg.triangular_solve(lower, identity, lower=True, transpose_a=True)
    return columns.reshape(-1, n)[:n].T


def _by_elimination(matrix: Array, *, width: int, of_a_block: Callable[[Array], Array]) -> Array:
    """The row operations that make a matrix triangular turn the identity into its inverse root.

    As each block of columns is eliminated, those of the identity take its place.
    """
    index = jnp.arange(len(matrix), dtype=jnp.int32)
    rows, columns = index[:, None], index[None, :]
    block = partial(jax.lax.dynamic_slice_in_dim, slice_size=width, allow_negative_indices=False)
    identity = _identity(matrix.shape, matrix.dtype)
    product = jnp.multiply if width == 1 else jnp.matmul

    def eliminate(k: Array, now: Array) -> Array:
        first, after = k * width, (k + 1) * width
        column = block(now, first, axis=1)
        pivot = of_a_block(block(column, first))
        now = jnp.where((columns >= first) & (columns < after), identity, now)
        row = product(pivot, block(now, first))
        now -= product(jnp.where(rows >= after, product(column, pivot.T), 0), row)
        return jax.lax.dynamic_update_slice_in_dim(now, row, first, 0, allow_negative_indices=False)

    return jnp.where(rows >= columns, repeat(len(matrix) // width, eliminate, matrix), 0)


def _identity(shape: tuple[int, ...], dtype: Any) -> Array:
    """`jnp.eye` makes a mask, and a plain call compiles any function with one that returns NaN."""
    rows, columns = (jax.lax.broadcasted_iota(jnp.int32, shape, axis) for axis in (0, 1))
    return jnp.where(rows == columns, jnp.ones((), dtype), 0)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Under `vmap` LAPACK is called once for each lane, which costs far more than one rotation."""
    if len(matrix) != 2:
        values, vectors = jnp.linalg.eigh(matrix)
        return values, vectors
    a, b, d = matrix[0, 0], (matrix[0, 1] + matrix[1, 0]) / 2, matrix[1, 1]
    half_gap = (d - a) / 2
    tangent = jnp.where(b == 0, 0, b / (half_gap + jnp.copysign(jnp.hypot(half_gap, b), half_gap)))
    values = jnp.stack([a - tangent * b, d + tangent * b])
    vectors = jnp.array([[1, tangent], [-tangent, 1]], matrix.dtype) / jnp.sqrt(1 + tangent**2)
    return select(values[0] <= values[1], (values, vectors), (values[::-1], vectors[:, ::-1]))


def _eigh_on_a_tpu(matrix: Array) -> tuple[Array, Array]:
    """Jacobi's method, since QDWH can lose a null vector altogether.

    The error in its eigenvalues grows with the size, past the noise of a `Spectrum`. That of a
    Rayleigh quotient is the square of a vector's.
    """
    vectors, _ = jax.lax.linalg.eigh(matrix, implementation=EighImplementation.JACOBI)
    vectors /= jnp.linalg.norm(vectors, axis=0, keepdims=True)
    values = jnp.sum(vectors * (matrix @ vectors), axis=0)
    order = jnp.argsort(values)
    return values[order], vectors[:, order]


def inner_products(left: Array, right: Array) -> Array:
    """Of the columns of two square matrices."""
    if len(left) > SMALL:
        return left.T @ right
    return jnp.sum(left[:, :, None] * right[:, None, :], axis=0)


class _Squaring(NamedTuple):
    """A power of a matrix, its Rayleigh quotient, whether that is exact, and the squarings left."""

    power: Array
    quotient: Array
    is_exact: Array
    left: Array


def largest_eigenvalue(matrix: Array, *, wanted: Array) -> tuple[Array, Array]:
    """Of a positive semidefinite matrix, by squaring it, and whether that is exact to rounding.

    It is once the power maps a vector to an eigenvector. That vector's entries are irregular, so
    that no symmetry of the matrix makes it orthogonal to the one that is sought.
    """
    n, size = len(matrix), jnp.max(matrix)
    matrix, irregular = matrix / size, np.sin(np.arange(1, n + 1) ** 2).astype(matrix.dtype)
    tolerance = SUM_ULPS * n * float(jnp.finfo(matrix.dtype).eps)

    def square(last: _Squaring) -> _Squaring:
        power = inner_products(last.power, last.power) / jnp.sum(last.power * last.power)
        quotient, vector = jnp.sum(matrix * power), power @ irregular  # the power's trace is 1
        residual = matrix @ vector - quotient * vector
        is_exact = jnp.max(abs(residual)) < tolerance * quotient * jnp.max(abs(vector))
        return _Squaring(power, quotient, is_exact, left=jnp.where(is_exact, 0, last.left - 1))

    left = jnp.where(wanted, _SQUARINGS, 0).astype(jnp.int32)
    unbegun = _Squaring(matrix, quotient=jnp.zeros_like(size), is_exact=jnp.bool_(False), left=left)
    end = loop(lambda now: now.left > 0, square, unbegun)
    return end.quotient * size, end.is_exact


LIBRARY = Kernels(_inverse_root, eigh)
"""LAPACK, or cuSOLVER."""
ON_A_CPU = Kernels(_inverse_root_on_a_cpu, eigh)
ON_A_TPU = Kernels(_inverse_root, _eigh_on_a_tpu)
