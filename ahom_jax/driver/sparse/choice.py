"""Whether a solve uses sparse curvature, and the patterns that have been found."""

import hashlib
from collections import OrderedDict, deque
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.curvature.sparse.detection import TooDense
from ahom_jax.curvature.sparse.structure import Structure, analysed
from ahom_jax.driver.running import strategy
from ahom_jax.driver.running.program import Inputs
from ahom_jax.driver.sparse.probing import pattern_of
from ahom_jax.driver.tracing.function import Function
from ahom_jax.jax_compat import jaxprs, primitives
from ahom_jax.jax_compat.modes import default_platform, is_on_one_device, transformed
from ahom_jax.options import Options
from ahom_jax.pattern import Sparsity

TRIAL = 400
"""A plain call that has taken this many gradients matrix-free, and is not done, is hard. Finding a
pattern and factorising it a few times costs about as much."""
_SHORTEST_TRIAL, _TRIALS_IN_A_PIECE = 100, 4
"""Much of that cost is tracing, which does not grow with the problem. So a costly one gets a
quarter of a second, or its first run of quasi-Newton steps."""
_PRODUCTS_IF_HARD = 4 * TRIAL
"""A solve cannot pause while it is being certified. If that took so many, the next is sparse."""
BUDGET_FOR_A_TRIAL = 10 * TRIAL
"""Of a smaller `max_gradients`, a trial could waste too much."""
_MOST_STEPS_PER_FACTOR = 5000
"""A factor that costs more gradients than this could repay only a very hard problem."""
_MOST_STAND_INS = 2**25
"""Numbers of traced data. So many for each variable usually mean a dense Hessian anyway."""
_KEPT = 16

_FOUND: OrderedDict[tuple[Function, bytes], Sparsity | str] = OrderedDict()
"""The latest patterns, or why there is none, by the function and its index arrays."""
_HARD: deque[Function] = deque(maxlen=_KEPT)
"""The latest functions that passed their trial, but were costly to certify."""


def may_be_sparse(function: Function, options: Options, inputs: Inputs) -> bool:
    """Whether "auto" should look for a pattern. That must call back no code of the user's, give no
    loop made-up data, and gather no sharded array."""
    is_tuned = options.probe and options.unit_free and options.fit_sigma and options.order == 2
    if not is_tuned or strategy.is_dense(function.layout, options, default_platform()):
        return False
    if options.curvature != "auto" or jaxprs.has_effects(function.jaxpr):
        return False
    if not transformed(inputs):
        return is_on_one_device(inputs)
    sizes = [a.size for a in inputs.operands if isinstance(a, jax.core.Tracer)]
    return (
        jax.device_count() == 1
        and not primitives.may_fail_late(function.jaxpr)
        and not any(map(jax.export.is_symbolic_dim, [function.layout.size, *sizes]))
        and sum(sizes) <= _MOST_STAND_INS
        and not _has_traced_indices(function, inputs)
    )


def trial_gradients(piece: int) -> int:
    """For a function that takes so many gradients in a `piece` of about a second."""
    return min(max(piece // _TRIALS_IN_A_PIECE, _SHORTEST_TRIAL), TRIAL)


def note_a_passed_trial(function: Function, *, products: int) -> None:
    if products > _PRODUCTS_IF_HARD:
        _HARD.append(function)


def is_known_to_be_hard(function: Function) -> bool:
    return function in _HARD or any(known == function for known, _ in _FOUND)


def structure_if_it_pays(function: Function, inputs: Inputs) -> Structure | None:
    pattern = _pattern(function, inputs)
    if isinstance(pattern, str):
        return None
    structure = _structure(pattern)
    step, model = strategy.sparse_work(function, structure)
    return structure if model <= _MOST_STEPS_PER_FACTOR * step else None


def required_pattern(function: Function, inputs: Inputs) -> Sparsity:
    if _has_traced_indices(function, inputs):
        raise ValueError(
            "The pattern depends on an index array that is traced. Outside jit or vmap, call "
            "pattern = ahom_jax.sparsity(fun, x0, args), and pass Options(sparsity=pattern)."
        )
    pattern = _pattern(function, inputs)
    if isinstance(pattern, str):
        raise ValueError(
            f'The problem has no sparse Hessian to use: {pattern}. Leave curvature="auto", which '
            "then solves it matrix-free."
        )
    return pattern


def required_structure(function: Function, inputs: Inputs, given: Sparsity | None) -> Structure:
    return _structure(given or required_pattern(function, inputs))


def check_the_shape(pattern: Sparsity, *, variables: int, rows: int) -> None:
    if pattern.jacobian.shape != (rows, variables):
        raise ValueError(
            f"The pattern is {pattern!r}, but this problem has {variables} variables and {rows} "
            "constraints. Give sparsity() the same x0 and constraints."
        )


def _structure(pattern: Sparsity) -> Structure:
    return _analysed(pattern, default_platform())


@lru_cache(_KEPT)
def _analysed(pattern: Sparsity, platform: str) -> Structure:
    return analysed(pattern.hessian, pattern.jacobian, platform)


def _pattern(function: Function, inputs: Inputs) -> Sparsity | str:
    key = function, _digest(function, inputs)
    if key not in _FOUND:
        try:
            found = pattern_of(function, inputs)
            _structure(found)
            _FOUND[key] = found
        except TooDense as reason:
            _FOUND[key] = str(reason)
        if len(_FOUND) > _KEPT:
            _FOUND.popitem(last=False)
    _FOUND.move_to_end(key)
    return _FOUND[key]


def _has_traced_indices(function: Function, inputs: Inputs) -> bool:
    indices = function.index_operands(inputs.operands)
    return any(isinstance(a, jax.core.Tracer) and a.dtype != bool for a in indices)


def _digest(function: Function, inputs: Inputs) -> bytes:
    """Of what a pattern can depend on: indices, masks, and the zeros of matrices."""

    def is_known(array: Any) -> bool:
        return not isinstance(array, jax.core.Tracer)

    floats = (a for a in inputs.operands if jnp.issubdtype(jax.typeof(a).dtype, jnp.floating))
    zeros = (np.asarray(a) == 0 for a in floats if is_known(a) and np.ndim(a) > 1)
    digest = hashlib.blake2b()
    for array in (*filter(is_known, function.index_operands(inputs.operands)), *zeros):
        digest.update(np.ascontiguousarray(array))
    return digest.digest()
