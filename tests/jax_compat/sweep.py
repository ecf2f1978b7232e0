"""A call of each public function that a loss might use, or the reason why there is none."""

import importlib
import inspect
import re
import warnings
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MODULES = [
    *("jax.numpy", "jax.numpy.linalg", "jax.numpy.fft", "jax.nn", "jax.lax", "jax.lax.linalg"),
    *(f"jax.scipy.{name}" for name in ("special", "linalg", "signal", "fft", "ndimage")),
    *("jax.scipy.integrate", "jax.scipy.sparse.linalg", "jax.scipy.stats"),
    *(
        f"jax.scipy.stats.{name}"
        for name, module in vars(importlib.import_module("jax.scipy.stats")).items()
        if inspect.ismodule(module)
    ),
]
VALUES = np.float32([0.3, 0.1, 0.7, 0.7, 0.5, 0.9, 0.2, 0.6, 0.4])
"""Tenths, with a tie. They are also the edges of the bins below."""
TENTH = np.float32(0.1)
EDGES, INDICES = np.float32(np.arange(11) / 10), np.array([2, 0, 2, 5])


def matrix(v):
    square = v.reshape(3, 3)
    return square + square.T + 3 * np.eye(3, dtype="f4")


def counts(v):
    return 10 * v


SIGNATURES = [
    lambda v: (v,),
    lambda v: (matrix(v),),
    lambda v: (v, v[::-1]),
    lambda v: (matrix(v), matrix(v[::-1])),
    lambda v: (v, 2),
    lambda v: (2, v),
    lambda v: (v, v[::-1], v / 2),
    lambda v: (v, INDICES),
    lambda v: (v, (0,)),
    lambda v: (v, 0),
    lambda v: (v[0], v[2]),
    lambda v: (v, v[::-1], v / 2, v / 3),
    lambda v: (matrix(v), 0, 1),
    lambda v: (v > 0.5, v, v[::-1]),
    lambda v: ([v, v[::-1]],),
]
"""A function is given the first of these that it takes, unless it is named below."""
ARGUMENTS = {
    r"numpy\.(acosh|arccosh)|lax\.acosh": lambda v: (1 + v,),
    r"(special|lax)\.zeta": lambda v: (1 + counts(v), v),
    r"numpy\.(round|around|rint|floor|ceil|trunc|fix|modf)|lax\.(round|floor|ceil)": lambda v: (
        5 * v,
    ),
    r"numpy\.(floor_divide|mod|fmod|remainder|divmod)|lax\.rem": lambda v: (v, np.float32(0.1)),
    r"numpy\.(nan)?quantile": lambda v: (v, 0.7),
    r"numpy\.(nan)?percentile": lambda v: (v, 70),
    r"numpy\.digitize": lambda v: (v, EDGES),
    r"numpy\.searchsorted": lambda v: (EDGES, v),
    r"numpy\.interp": lambda v: (v, EDGES[:9], v[::-1]),
    r"numpy\.histogram": lambda v: (v, 8, None, v),
    r"numpy\.clip": lambda v: (v, 0.2, 0.7),
    r"numpy\.where|lax\.select(_n)?": lambda v: (v * 0.1 <= 0.05, v, v[::-1]),
    r"numpy\.select": lambda v: ([v > 0.5], [v]),
    r"numpy\.piecewise": lambda v: (v, [v < 0.5], [jnp.sin, jnp.cos]),
    r"numpy\.(astype|array|asarray)|lax\.convert_element_type": lambda v: (v / TENTH, "i4"),
    r"numpy\.(reshape|resize)|lax\.reshape": lambda v: (v, (3, 3)),
    r"numpy\.broadcast_to": lambda v: (v, (2, 9)),
    r"numpy\.([hv]?split|array_split)": lambda v: (matrix(v), 3),
    r"numpy\.dsplit": lambda v: (v[None, None], 3),
    r"numpy\.einsum": lambda v: ("ij,j->i", matrix(v), v[:3]),
    r"numpy\.(linalg\.)?cross": lambda v: (v[:3], v[3:6]),
    r"numpy\.(lin|log|geom)space": lambda v: (v[0], v[2], 5),
    r"(numpy|lax)\.full": lambda v: ((3,), v[0]),
    r"numpy\.polyfit": lambda v: (v, v[::-1], 1),
    r"numpy\.roots": lambda v: (v[:3] * np.float32([1, 9, 1]),),
    r"numpy\.(take|take_along_axis)": lambda v: (v, INDICES, 0),
    r"numpy\.delete": lambda v: (v, 2),
    r"numpy\.insert": lambda v: (v, 2, v[0]),
    r"numpy\.bincount": lambda v: (INDICES, v[:4]),
    r"numpy\.choose": lambda v: (INDICES % 2, [v[:4], v[4:8]]),
    r"numpy\.(compress|extract)": lambda v: (VALUES > 0.5, v),
    r"lax\.(real|imag)": lambda v: (lax.complex(v, v[::-1]),),
    r"lax\.conv_general_dilated_patches": lambda v: (v[None, None], (3,), (1,), "SAME"),
    r"lax\.conv_general_dilated_local": lambda v: (
        *(v[None, None, :3], v.reshape(1, 3, 3), (1,), "SAME", (3,)),
    ),
    r"lax\.conv_with_general_padding": lambda v: (
        *(v[None, None], v[None, None, :3], (1,), [(1, 1)], None, None),
    ),
    r"linalg\.cholesky_update": lambda v: (jnp.triu(matrix(v)), v[:3]),
    r"linalg\.ormqr": lambda v: (matrix(v), v[:3], matrix(v)),
    r"linalg\.leslie": lambda v: (v, v[1:]),
    r"linalg\.solve_sylvester": lambda v: (matrix(v), matrix(v[::-1]), matrix(v)),
    r"numpy\.(put|put_along_axis)": lambda v: (v, INDICES[1:], v[:3]),
    r"numpy\.place": lambda v: (v, VALUES > 0.5, v[:3]),
    r"numpy\.fill_diagonal": lambda v: (matrix(v), v[0]),
    r"numpy\.apply_along_axis": lambda v: (jnp.cumsum, 0, matrix(v)),
    r"numpy\.apply_over_axes": lambda v: (jnp.sum, matrix(v), [0]),
    r"numpy\.(ldexp|linalg\.matrix_power)": lambda v: (matrix(v), 2),
    r"numpy\.histogramdd": lambda v: (matrix(v),),
    r"numpy\.linalg\.multi_dot": lambda v: ([matrix(v)] * 3,),
    r"numpy\.linalg\.tensorinv": lambda v: (matrix(v), 1),
    r"nn\.one_hot": lambda v: ((v / TENTH).astype(int), 10),
    r"nn\.glu": lambda v: (v[:8],),
    r"nn\.dot_product_attention": lambda v: (v.reshape(1, 3, 1, 3),) * 3,
    r"lax\.(cond)": lambda v: (v[0] > 0.2, jnp.sin, jnp.cos, v),
    r"lax\.switch": lambda v: ((v[1] / TENTH).astype(int), [jnp.sin, jnp.cos], v),
    r"lax\.scan": lambda v: (lambda c, x: (c * x + 0.1, c), v[0], v),
    r"lax\.map": lambda v: (jnp.sin, v),
    r"lax\.fori_loop": lambda v: (0, 3, lambda k, c: c * c + 0.1 * k, v),
    r"lax\.while_loop": lambda v: (lambda c: c[0] < 2, lambda c: 2 * c + 0.1, v),
    r"lax\.associative_scan": lambda v: (jnp.add, v),
    r"lax\.reduce": lambda v: (v, np.float32(0), lax.add, (0,)),
    r"lax\.reduce_window": lambda v: (v, np.float32(0), lax.add, (2,), (1,), "VALID"),
    r"lax\.reduce_precision": lambda v: (v, 5, 10),
    r"lax\.arg(max|min)": lambda v: (v, 0, "i4"),
    r"lax\.broadcast_in_dim": lambda v: (v, (2, 9), (1,)),
    r"lax\.concatenate": lambda v: ([v, v], 0),
    r"lax\.split": lambda v: (v, (4, 5)),
    r"lax\.squeeze": lambda v: (v[None], (0,)),
    r"lax\.pad": lambda v: (v, v[0], [(1, 1, 1)]),
    r"lax\.(dynamic_)?slice": lambda v: (v, (2,), (5,)),
    r"lax\.(dynamic_)?slice_in_dim": lambda v: (v, 2, 5),
    r"lax\.dynamic_update_slice": lambda v: (v, v[:2], (3,)),
    r"lax\.dynamic_update_(slice|index)_in_dim": lambda v: (v, v[:1], 3, 0),
    r"lax\.index_take": lambda v: (v, (INDICES,), (0,)),
    r"lax\.dot_general": lambda v: (v, v, (((0,), (0,)), ((), ()))),
    r"lax\.conv(_transpose|_general_dilated)?": lambda v: (
        *(v[None, :, None], v[:3, None, None], (1,), "SAME"),
    ),
    r"lax\.conv(_general_dilated)?": lambda v: (v[None, None], v[None, None, :3], (1,), "SAME"),
    r"lax\.gather": lambda v: (
        v,
        INDICES[:, None],
        lax.GatherDimensionNumbers((), (0,), (0,)),
        (1,),
    ),
    r"lax\.scatter(_add|_sub|_max|_min|_mul)?": lambda v: (
        *(v, INDICES[1:, None], v[:3], lax.ScatterDimensionNumbers((), (0,), (0,))),
    ),
    r"lax\.bitcast_convert_type": lambda v: (v, "i4"),
    r"lax\.fft": lambda v: (v, lax.FftType.RFFT, (9,)),
    r"(lax|special)\.polygamma": lambda v: (1, v),
    r"lax\.polygamma": lambda v: (np.float32(1), v),
    r"lax\.custom_linear_solve": lambda v: (
        lambda z: 2 * z,
        v,
        lambda _, b: b / 2,
        lambda _, b: b / 2,
    ),
    r"lax\.custom_root": lambda v: (
        lambda z: z * z - v,
        v,
        lambda *_: v**0.5,
        lambda g, y: y / g(v / v),
    ),
    r"lax\.linalg\.tridiagonal_solve": lambda v: (
        v.at[0].set(0),
        v + 3,
        v.at[-1].set(0),
        v[:, None],
    ),
    r"lax\.linalg\.householder_product": lambda v: (matrix(v), v[:3]),
    r"linalg\.cho_solve": lambda v: ((matrix(v), True), v[:3]),
    r"linalg\.lu_solve": lambda v: ((matrix(v), np.arange(3)), v[:3]),
    r"linalg\.funm": lambda v: (matrix(v), jnp.exp),
    r"linalg\.eigh_tridiagonal": lambda v: (v, v[1:]),
    r"sparse\.linalg\.\w+": lambda v: (matrix(v), v[:3]),
    r"special\.multigammaln": lambda v: (v + 2, 2),
    r"special\.sph_harm_y": lambda v: (INDICES % 3, INDICES % 2, v[:4], v[4:8]),
    r"ndimage\.map_coordinates": lambda v: (v, [v / TENTH - 1], 1),
    r"stats\.(poisson|geom)\.\w+": lambda v: (counts(v), v[::-1]),
    r"stats\.bernoulli\.\w+": lambda v: (jnp.round(v), v[::-1]),
    r"stats\.n?binom\.\w+": lambda v: (counts(v), 12, v[::-1]),
    r"stats\.betabinom\.\w+": lambda v: (counts(v), 12, v, v[::-1]),
    r"stats\.multinomial\.\w+": lambda v: (INDICES, 9, v[:4] / v[:4].sum()),
    r"stats\.multivariate_normal\.\w+": lambda v: (v[:3], v[3:6], matrix(v)),
    r"stats\.pareto\.(log)?(pdf|cdf|sf)": lambda v: (1 + v, v[::-1]),
    r"stats\.truncnorm\.\w+": lambda v: (v, -v, v + 1),
}
"""The last pattern that matches the end of a name holds."""
KEYWORDS = {
    r"numpy\.(nan)?(quantile|percentile)": dict(method="lower"),
    r"numpy\.(put|place|fill_diagonal)": dict(inplace=False),
    r"numpy\.put_along_axis": dict(axis=0, inplace=False),
    r"numpy\.(unique\w*|nonzero|flatnonzero|argwhere|(union|intersect|setdiff|setxor)1d)": dict(
        size=5
    ),
    r"numpy\.(compress|extract)": dict(size=4),
    r"numpy\.roots": dict(strip_zeros=False),
    r"numpy\.bincount": dict(length=6),
    r"numpy\.choose": dict(mode="clip"),
    r"lax\.scatter(_mul)?": dict(unique_indices=True),
    r"linalg\.eigh_tridiagonal": dict(eigvals_only=True),
    r"special\.bessel_jn": dict(v=2, n_iter=8),
    r"special\.sph_harm_y": dict(n_max=2),
    r"signal\.(welch|stft|csd)": dict(nperseg=4),
}
LEFT_OUT = {
    "it takes no float": r"""bitwise_\w+ | invert | (left|right)_shift | shift_\w+ | gcd | lcm
        | (un)?packbits | population_count | clz | \w*indices\w* | (un)?ravel_\w*index | ix_
        | reduce_(and|or|xor) | mulhi | lu_pivots_to_permutation""",
    "it only makes an array": r"""arange | eye | numpy\.identity | tri | zeros | ones | empty\w*
        | \w*iota | r?fftfreq | bartlett | blackman | hamming | hanning | kaiser | (inv)?hilbert
        | (inv)?pascal | hadamard | dft | helmert | special\.bernoulli""",
    "it is about types, shapes or text": r"""can_cast | (promote|result)_types? | [A-Z]\w+
        | \w*dtype\w* | broadcast_shapes | iterable | isscalar | is(complex|real)obj | ndim | shape
        | size | array_(repr|str) | \w*printoptions | einsum_path | padtype_to_pads
        | conv_\w*(dimension_numbers|permutations) | \w*shape_tuple | \w*config""",
    "it reads or writes files and buffers": r"from\w+ | load | save\w*",
    "it wraps a function": r"vectorize | composite | platform_dependent | scatter_apply",
    "it acts on devices, tokens or a mapped axis": r"""all_\w+ | ragged_all_to_all | axis_\w+
        | p(sum|mean|max|min|permute|shuffle|swapaxes|cast|broadcast|vary|send|recv)\w*
        | \w*token | after_all | dce_sink | with_\w+_constraint | shape_as_value""",
    "its shape depends on the values": "trim_zeros",
    "it needs a GPU": "scaled_(matmul|dot_general)",
    "JAX cannot batch it by its data": r"ragged_dot\w*",
    "it draws from the device's own generator": r"rng_\w+",
}


def _public():
    for module in map(importlib.import_module, MODULES):
        with warnings.catch_warnings(action="error"):
            for name, value in sorted(vars(module).items()):
                if callable(value) and not inspect.isclass(value) and not name.startswith("_"):
                    yield f"{module.__name__}.{name}", value


def _last_match(table, name):
    return next((v for p, v in reversed(table.items()) if re.search(rf"\.({p})$", name)), None)


def reason_to_leave_out(name):
    patterns = LEFT_OUT.items()
    return next((r for r, p in patterns if re.search(rf"\.({p})$", name, re.VERBOSE)), None)


def _flat_call(function, arguments, keywords, v):
    """All that it returns, as one real vector."""
    leaves = [jnp.ravel(a) for a in jax.tree.leaves(function(*arguments(v), **keywords))]
    parts = [part for a in leaves for part in ([a.real, a.imag] if jnp.iscomplexobj(a) else [a])]
    return jnp.concatenate([part.astype(v.dtype) for part in parts])


@cache
def call_of(name):
    """A function of a vector like `VALUES`, or None if no arguments fit."""
    special, keywords = _last_match(ARGUMENTS, name), _last_match(KEYWORDS, name) or {}
    for arguments in [special] if special else SIGNATURES:
        call = partial(_flat_call, FUNCTIONS[name], arguments, keywords)
        try:
            with warnings.catch_warnings(action="error"):
                jax.eval_shape(call, VALUES)
        except Exception:
            continue
        return call
    return None


FUNCTIONS = dict(_public())
SWEPT = [name for name in FUNCTIONS if not reason_to_leave_out(name)]
