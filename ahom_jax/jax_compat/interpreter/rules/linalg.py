"""Products and factorisations. XLA spends as long on their arithmetic, so that is not counted.

NumPy and SciPy each bring a BLAS whose threads spin while they wait, so work that alternates
between the two is many times slower. XLA factorises with SciPy's. So do the rules, wherever threads
would start. Smaller work stays with NumPy, since importing SciPy takes longer than a small solve.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from ahom_jax.jax_compat.interpreter.rules.registry import Run, given, made, rule
from ahom_jax.jax_compat.interpreter.values import FLOATS, flushed

_THREADED = 2**16
"""Multiplications from which OpenBLAS may start threads."""


@rule("dot_general", weight=0.5)
def _dot(
    eqn: Any, *, dimension_numbers: Any, precision: Any, preferred_element_type: Any
) -> Run | None:
    """A CPU ignores a `lax.Precision`, but not an algorithm that is given in its place."""
    left, right, out = given(eqn), given(eqn, 1), made(eqn)
    levels = precision if isinstance(precision, tuple) else [precision]
    if not all(level is None or isinstance(level, lax.Precision) for level in levels):
        return None
    if not left.dtype == right.dtype == out.dtype != np.bool_:
        return None
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    if (*left_summed, *right_summed, *left_batch) == (left.ndim - 1, 0) and right.ndim == 1:
        return np.dot
    left_free = [axis for axis in range(left.ndim) if axis not in (*left_summed, *left_batch)]
    right_free = [axis for axis in range(right.ndim) if axis not in (*right_summed, *right_batch)]
    as_left = _as_matrices(left.shape, left_batch, left_free, left_summed)
    as_right = _as_matrices(right.shape, right_batch, right_summed, right_free)
    product: Any = np.multiply if not left_summed else np.matmul if left_batch else np.dot
    multiplications = out.size * math.prod(left.shape[axis] for axis in left_summed)
    is_of_matrices = multiplications > max(left.size, right.size, _THREADED)
    if product is np.dot and is_of_matrices and out.dtype in FLOATS:
        product = _gemm
    return lambda a, b: product(as_left(a), as_right(b)).reshape(out.shape)[()]


def _gemm(a: Any, b: Any) -> Any:
    """BLAS reads by columns, so it is given each matrix in the way that needs no copy."""
    from scipy.linalg import get_blas_funcs

    (a, flip_a), (b, flip_b) = ((m, True) if m.flags.f_contiguous else (m.T, False) for m in (a, b))
    gemm = get_blas_funcs("gemm", dtype=a.dtype)
    return flushed(gemm(1, b, a, trans_a=flip_b, trans_b=flip_a).T)


def _as_matrices(shape: tuple[int, ...], batch: Any, rows: Any, columns: Any) -> Run:
    order = *batch, *rows, *columns
    groups = [batch, rows, columns] if batch else [rows, columns]
    sizes = [math.prod(shape[axis] for axis in group) for group in groups]
    return lambda x: x.transpose(order).reshape(sizes)


def _for_each_matrix(eqn: Any, solve: Callable[..., Any]) -> Run:
    """Apply `solve`, which returns a sequence, over the batch axes. Where it fails, all is NaN."""
    avals = [variable.aval for variable in eqn.outvars]

    def run(*inputs: Any) -> Any:
        outputs = [np.full(aval.shape, np.nan, aval.dtype) for aval in avals]
        for index in np.ndindex(inputs[0].shape[:-2]):
            try:
                found = solve(*(matrices[index] for matrices in inputs))
            except np.linalg.LinAlgError:
                continue
            for output, part in zip(outputs, found, strict=True):
                output[index] = part
        return outputs if eqn.primitive.multiple_results else outputs[0]

    return run


def _is_one_call(eqn: Any) -> bool:
    """Whether a loop in Python over the matrices costs little. XLA takes any longer batch."""
    return math.prod(given(eqn).shape[:-2]) <= 32 and made(eqn).size > 0


@rule("eigh", weight=10)
def _eigh(
    eqn: Any, *, lower: bool, sort_eigenvalues: bool, subset_by_index: Any, algorithm: Any
) -> Run | None:
    def solve(matrix: Any) -> Any:
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError
        if len(matrix) ** 3 <= _THREADED:
            return np.linalg.eigh(matrix, "L" if lower else "U")[::-1]
        from scipy.linalg import eigh

        return eigh(matrix, lower=lower, driver="evd", check_finite=False)[::-1]

    is_plain = subset_by_index is None and algorithm is None
    return _for_each_matrix(eqn, solve) if is_plain and _is_one_call(eqn) else None


@rule("cholesky", weight=4)
def _cholesky(eqn: Any) -> Run | None:
    def solve(matrix: Any) -> Any:
        if len(matrix) ** 3 <= _THREADED:
            return [np.linalg.cholesky(matrix)]
        from scipy.linalg import cholesky

        return [cholesky(matrix, lower=True, check_finite=False)]

    return _for_each_matrix(eqn, solve) if _is_one_call(eqn) else None


@rule("triangular_solve", weight=4)
def _triangular_solve(
    eqn: Any,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Run | None:
    def solve(a: Any, b: Any) -> Any:
        if len(a) ** 3 <= _THREADED and not unit_diagonal and _is_regular_or_void(a):
            is_transposed = transpose_a == left_side
            system = a.T if is_transposed else a, b if left_side else b.T
            found = _substitute(*system, lower=lower != is_transposed)
            return [found if left_side else found.T]
        from scipy.linalg import get_blas_funcs

        trsm, side = get_blas_funcs("trsm", dtype=a.dtype), not left_side
        return [trsm(1, a, b, side=side, lower=lower, trans_a=transpose_a, diag=unit_diagonal)]

    return _for_each_matrix(eqn, solve) if _is_one_call(eqn) else None


def _is_regular_or_void(triangle: Any) -> bool:
    """On any other, elimination would spread a NaN or infinity farther than substitution does."""
    diagonal = triangle.diagonal()
    return bool((np.isfinite(triangle).all() and diagonal.all()) or np.isnan(diagonal).all())


def _substitute(triangle: Any, b: Any, *, lower: bool) -> Any:
    """Elimination finds nothing to do in an upper triangle, so this is back substitution."""
    order = slice(None, None, -1 if lower else 1)
    return np.linalg.solve(np.triu(triangle[order, order]), b[order])[order]
