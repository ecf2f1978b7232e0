"""The curvature, secant memory, pauses and compiler options for a problem. None reads a clock."""

from dataclasses import replace

import jax

from ahom_jax.core.vector import Vector
from ahom_jax.curvature import kernels
from ahom_jax.curvature.broyden import Broyden
from ahom_jax.curvature.dense import Dense
from ahom_jax.curvature.interface import Curvature
from ahom_jax.curvature.krylov import Krylov
from ahom_jax.curvature.lbfgs import Lbfgs
from ahom_jax.curvature.memoryless import Memoryless
from ahom_jax.curvature.secant import Secant
from ahom_jax.curvature.sparse.curvature import RANK, Sparse
from ahom_jax.curvature.sparse.structure import Structure
from ahom_jax.curvature.spectrum import SUM_ULPS
from ahom_jax.driver.inputs.layout import Layout
from ahom_jax.driver.tracing import arithmetic
from ahom_jax.driver.tracing.function import Function
from ahom_jax.jax_compat import jaxprs, unit_vectors
from ahom_jax.options import Options

DENSE_UP_TO = 500
"""Where `curvature="auto"` changes to matrix-free; see the benchmark `crossover`."""
_DENSE_UP_TO_ON_A_TPU = 256
"""Above this JAX itself gives up Jacobi's method as too slow, and we have no other there."""
_DENSE_LIMIT = 20_000
"""A Hessian of this size takes 3 GiB."""
_KERNELS = {"cpu": kernels.ON_A_CPU, "tpu": kernels.ON_A_TPU}
_BROYDEN_UP_TO = 5000
"""A dense secant memory of this size takes 190 MiB."""
_BATCH_NUMBERS = 2_000_000
"""A batch of a Hessian's rows makes about this many intermediate numbers, for the cache. Each
batch reads all the data, so on large data it makes twice as many as that holds."""
_FEWEST_ROWS, _MOST_ROWS = 4, 128
"""In such a batch. Fewer would waste the pass over the data, and more gain nothing."""
_DATA_ULPS = 2
"""The error of a column that a few operations have made from others."""
_GRADIENT_COST = 4
"""In evaluations of f."""
_FEWEST_PAIRS, _MOST_PAIRS = 8, 40
"""The memory of L-BFGS, at least and at most. Between them, reading it costs about a gradient."""
_CACHED = 200_000
"""So many numbers of it stay in the cache, and are nearly free."""
_PER_PIVOT, _PER_SOLVED_NUMBER, _FLOPS_PER_OPERATION = 2000, 15, 2
"""What a sparse model costs for each variable, whatever its front, and a solve for each number of
the factor. Products of matrices are so many times faster than other operations."""
_WIDE = 16
"""Up to this front, a factor is the quicker way even for an easy problem."""
_PIECE_ON_A_CPU, _PIECE_ELSEWHERE = 10**9, 2 * 10**11
"""Operations in about a second. An accelerator's figure is from the bandwidth of its memory."""
_MOST_GRADIENTS_ELSEWHERE = 5000
"""However small a gradient is, an accelerator takes a fraction of a millisecond to launch it."""


def is_dense(layout: Layout, options: Options, platform: str) -> bool:
    if options.curvature == "dense" and layout.size > _DENSE_LIMIT:
        gibibytes = layout.size**2 * layout.dtype.itemsize / 2**30
        raise ValueError(
            f"A dense Hessian in {layout.size} variables would take {gibibytes:.1f} GiB, and the "
            'solver holds several. Use Options(curvature="matrix_free").'
        )
    most = _DENSE_UP_TO_ON_A_TPU if platform == "tpu" else DENSE_UP_TO
    return options.curvature == "dense" or (options.curvature == "auto" and layout.size <= most)


def is_complete(layout: Layout, options: Options, platform: str) -> bool:
    """A basis that would span the whole space may as well be the axes."""
    return is_dense(layout, options, platform) or layout.size <= options.krylov_size


def curvature(
    function: Function,
    options: Options,
    platform: str,
    *,
    exact: bool,
    given_eps: float,
    structure: Structure | None,
    may_be_easy: bool,
) -> Curvature:
    """Differences of gradients keep at best two thirds of the digits, and cannot be batched.

    Rounding the data gives a redundant column a singular value of about `given_eps`, so no wider
    arithmetic can tell a curvature of its square from zero.
    """
    layout, eps = function.layout, function.eps if exact else function.eps ** (2 / 3)
    eps = max(eps, (_DATA_ULPS * given_eps) ** 2 / SUM_ULPS)
    if is_complete(layout, options, platform):
        is_on_one_cpu = platform == "cpu" and jax.device_count() == 1
        return Dense(
            layout.size,
            eps,
            batch=min(_rows_at_once(function), layout.size) if exact else 1,
            as_products=not is_dense(layout, options, platform),
            kernels=_KERNELS.get(platform, kernels.LIBRARY),
            map_units=unit_vectors.mapped if is_on_one_cpu else None,
        )
    krylov = Krylov(
        rank=options.krylov_size,
        eps=eps,
        theta=options.theta,
        max_products=options.max_products,
        unit_free=options.unit_free,
    )
    if structure is None:
        return krylov
    step, model = sparse_work(function, structure)
    solve = _PER_SOLVED_NUMBER * function.layout.size * structure.fronts.inherited.shape[1]
    return Sparse(
        replace(krylov, rank=RANK),
        structure,
        kernels=_KERNELS.get(platform, kernels.LIBRARY),
        colours_at_once=_rows_at_once(function) if exact else 1,
        steps_per_factor=model // (step + solve),
        trial_products=model // step * (may_be_easy and structure.fronts.passed.shape[1] > _WIDE),
    )


def sparse_work(function: Function, structure: Structure) -> tuple[int, int]:
    """The operations of a matrix-free secant step, and of a sparse model."""
    size, rows = function.layout.size, structure.fronts.inherited.shape[1]
    forming = 2 * _GRADIENT_COST * function.work * structure.hessian.count
    factorising = size * (_PER_PIVOT + rows * rows // _FLOPS_PER_OPERATION)
    return function.step_work + _GRADIENT_COST * function.work, forming + factorising


def _rows_at_once(function: Function) -> int:
    numbers = max(_BATCH_NUMBERS, 2 * jaxprs.numbers_read(function.jaxpr))
    rows = numbers // max(jaxprs.work(function.jaxpr, sums=False), 1)
    return min(max(rows, _FEWEST_ROWS), _MOST_ROWS)


def secant(
    function: Function, options: Options, platform: str, x: Vector, *, bounded: bool
) -> Secant:
    """A dense memory needs far fewer gradients than L-BFGS, but costs n^2 for each. It is chosen
    where a gradient costs about as much."""
    if options.secant_steps == 0:
        return Memoryless(x)
    if is_complete(function.layout, options, platform):
        return Broyden.blank(x, seeded=True)
    is_flat = len(x.blocks) == 1 and x.blocks[0].ndim == 1
    fits = options.curvature == "auto" and x.size <= _BROYDEN_UP_TO and is_flat and not bounded
    if fits and _GRADIENT_COST * function.work >= x.size**2:
        return Broyden.blank(x, seeded=False)
    pairs = 0 if options.curvature == "sparse" else (function.work + _CACHED) // x.size
    return Lbfgs.blank(x, min(max(pairs, _FEWEST_PAIRS), _MOST_PAIRS))


def piece_gradients(function: Function, platform: str, structure: Structure | None = None) -> int:
    """The gradients between the pauses of a plain call, at which Ctrl-C takes effect."""
    work = function.step_work if structure is None else sparse_work(function, structure)[1]
    if platform == "cpu":
        return _PIECE_ON_A_CPU // work
    return min(_PIECE_ELSEWHERE // work, _MOST_GRADIENTS_ELSEWHERE)


def compiler_options(function: Function, platform: str) -> dict[str, bool] | None:
    """For a plain call, since a caller's `jit` has its own. JAX 0.10 still has XLA's older way of
    emitting CPU kernels, which compiles up to three times faster."""
    has_older_emitters = platform == "cpu" and jax.__version_info__[:2] == (0, 10)
    is_worthwhile = has_older_emitters and arithmetic.is_cheap(function)
    return {"xla_cpu_use_fusion_emitters": False} if is_worthwhile else None
