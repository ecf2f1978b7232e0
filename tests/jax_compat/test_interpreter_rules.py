"""Each of the interpreter's rules against XLA, on random inputs with every kind of edge."""

import itertools
import math
import zlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import primitives

from ahom_jax.jax_compat import jaxprs
from ahom_jax.jax_compat.interpreter import calls, control, rules
from ahom_jax.jax_compat.interpreter.costs import Account
from ahom_jax.jax_compat.interpreter.planner import Planner
from ahom_jax.jax_compat.interpreter.values import as_input, without_traps

FLOATS, SIGNED, UNSIGNED = ["f4", "f8"], ["i1", "i4", "i8"], ["u1", "u4", "u8"]
INTEGERS = SIGNED + UNSIGNED
NUMBERS, BITS = FLOATS + INTEGERS, ["?", *INTEGERS]
ANY = ["?", "f4", "f8", "i4", "u1"]
MODES = "clip", "fill"


def edges(dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind == "f":
        info = np.finfo(dtype)
        sizes = [0, info.tiny / 3, info.tiny * 1.7, 0.5, 1, 2, 2.5, 2.0**31, info.max, np.inf]
        return np.array([np.nan, *sizes, *np.negative(sizes)], dtype)
    info = np.iinfo(dtype)
    values = [info.min, info.min + 1, -2, -1, 0, 1, 2, 7, info.bits, info.max - 1, info.max]
    return np.array([value for value in values if value >= info.min], dtype)


def draw(rng, dtype, shape, share_of_edges=0.15):
    dtype = np.dtype(dtype)
    plain = 3 * rng.normal(size=shape) if dtype.kind == "f" else rng.integers(-40, 40, shape)
    plain = np.asarray(plain > 0 if dtype.kind == "b" else plain).astype(dtype)
    return np.where(rng.random(shape) < share_of_edges, rng.choice(edges(dtype), shape), plain)


def interpreted(function, inputs):
    """In NumPy alone. It is an error if any equation has no rule."""

    def refuse(eqn):
        raise AssertionError(f"no rule took {eqn}")

    closed = jax.make_jaxpr(function)(*inputs)
    account = Account(math.inf, None, can_be_repeated=True)
    with without_traps():
        plan = Planner(account, compiled=refuse, apart=lambda _: None).plan(closed)
        return plan(*map(as_input, inputs, closed.in_avals))


def assert_alike(ours, theirs, ulps, scale, label):
    """`scale` is the size of the terms, where rounding errors are relative to that."""
    assert isinstance(ours, np.ndarray | np.generic), label
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), label
    if theirs.dtype.kind != "f":
        return np.testing.assert_array_equal(ours, theirs, err_msg=label)
    if not scale:  # the zero of a sum may have either sign
        both = (ours == 0) & (theirs == 0)
        np.testing.assert_array_equal(np.signbit(ours) & both, np.signbit(theirs) & both, label)
    info = np.finfo(theirs.dtype)
    slack = ulps * info.eps
    # An exact result may stay subnormal in NumPy, which raises no flag for it.
    np.testing.assert_allclose(ours, theirs, slack, slack * scale + 2 * info.tiny, err_msg=label)


class Case:
    """A function, and the shapes of its inputs. An input may also be a function of a generator."""

    def __init__(self, function, *shapes, dtypes=ANY, ulps=0, scale=0, share_of_edges=0.15):
        self.function, self.shapes, self.dtypes = function, shapes, dtypes
        self.ulps, self.scale, self.share = ulps, scale, share_of_edges

    def inputs(self, rng, dtype):
        return [
            np.asarray(shape(rng, dtype))
            if callable(shape)
            else draw(rng, dtype, shape, self.share)
            for shape in self.shapes
        ]

    def check(self, rng):
        everything = jax.jit(lambda inputs: [self.function(*given) for given in inputs])
        for _ in range(4):
            inputs = [self.inputs(rng, dtype) for dtype in self.dtypes]
            for given, expected in zip(inputs, everything(inputs), strict=True):
                found = interpreted(self.function, given)
                for ours, theirs in zip(found, jax.tree.leaves(expected), strict=True):
                    assert_alike(ours, np.asarray(theirs), self.ulps, self.scale, repr(given))


class Elementwise(Case):
    """Every combination of edges, then random numbers. As an array, as scalars, and empty."""

    def __init__(self, function, arity, dtypes, keep=None, **bounds):
        super().__init__(function, *[(3,)] * arity, dtypes=dtypes, **bounds)
        self.keep = keep

    def columns(self, rng, dtype):
        corners = np.array(list(itertools.product(edges(dtype), repeat=len(self.shapes))), dtype)
        rows = np.r_[corners, draw(rng, dtype, (300, len(self.shapes)), 0)]
        return list((rows[self.keep(*rows.T)] if self.keep else rows).T)

    def check(self, rng):
        inputs = [self.columns(rng, dtype) for dtype in self.dtypes]
        expected = jax.jit(lambda inputs: [self.function(*given) for given in inputs])(inputs)
        for given, theirs in zip(inputs, map(np.asarray, expected), strict=True):
            picked = rng.choice(len(theirs), 40)
            (by_scalars,) = interpreted(
                lambda *columns: lax.map(lambda row: self.function(*row), columns),
                [column[picked] for column in given],
            )
            (as_array,), (empty,) = (
                interpreted(self.function, [column[part] for column in given])
                for part in (slice(None), slice(0))
            )
            for ours, part in (as_array, slice(None)), (by_scalars, picked), (empty, slice(0)):
                with np.errstate(all="ignore"):
                    is_off = ~np.isclose(ours, theirs[part], 1e-3, 1e-30, equal_nan=True)
                label = f"at {[column[part][is_off][:9] for column in given]}"
                assert_alike(ours, theirs[part], self.ulps, self.scale, label)


def indices(*shape, low=-3, high=9, dtype="i4"):
    """Some are out of bounds, and some at the limits of their type."""

    def make(rng, _):
        plain, wild = rng.integers(low, high, shape), rng.choice(edges(dtype), shape)
        return np.where(rng.random(shape) < 0.1, wild, plain.astype(dtype))

    return make


def distinct(count):
    return lambda rng, _: rng.permutation(np.arange(-2, 8, dtype="i4"))[:count, None]


def definite(*batch, size=5):
    def make(rng, dtype):
        root = rng.normal(size=(*batch, size, size))
        return (root @ root.mT + size * np.eye(size)).astype(dtype)

    return make


def spoilt(value):
    def make(rng, dtype):
        matrices = definite(2)(rng, dtype)
        matrices[0, 0, 0] = value
        return matrices

    return make


def unary(names, dtypes, **bounds):
    present = (name for name in names.split() if hasattr(lax, name))
    return {name: Elementwise(getattr(lax, name), 1, dtypes, **bounds) for name in present}


def binary(names, dtypes, **bounds):
    return {name: Elementwise(getattr(lax, name), 2, dtypes, **bounds) for name in names.split()}


def moderate(*columns):
    """XLA's own formulas overflow or lose every digit near the limits of the type."""
    return np.all(
        [~np.isfinite(x) | (x == 0) | (abs(x) < 50) & (abs(x) > 1e-9) for x in columns], 0
    )


def clear_of_poles(x):
    """On a pole itself both must agree. Near one, the error of x is magnified without bound."""
    with np.errstate(invalid="ignore"):
        return moderate(x) & ~((x < 0) & (abs(x - np.rint(x)) < 0.05) & (x != np.rint(x)))


def not_subnormal(*columns):
    """A few of XLA's functions read the bits of a subnormal number, and misread them."""
    return ~np.any([(x != 0) & (abs(x) < np.finfo(x.dtype).tiny) for x in columns], 0)


def finite_or_nan(y):
    """Versions of JAX differ on whether a pole gives an infinity, and which, or NaN."""
    return jnp.where(jnp.isfinite(y), y, jnp.nan)


def polygamma(order, x):
    """In float32, since XLA's own series has no more than seven digits in any dtype."""
    return finite_or_nan(lax.polygamma(jnp.full_like(x, order), x)).astype("f4")


def closed_call(x):
    params = {"call_jaxpr": jax.make_jaxpr(lax.neg)(x)}
    return primitives.closed_call_p.bind(x, **primitives.closed_call_p.get_bind_params(params))[0]


def eigen(matrix, lower):
    """The signs of eigenvectors are arbitrary."""
    vectors, values = lax.linalg.eigh(matrix, lower=lower, symmetrize_input=False)
    return values, (vectors * values[..., None, :]) @ vectors.mT


def one_triangle(lower):
    return lambda rng, dtype: (np.tril if lower else np.triu)(definite(2)(rng, dtype))


def accumulated(run, x):
    return run(x, 1), run(x, 0, reverse=True), run(x[:0], 0)


def counted(x, n):
    return lax.while_loop(lambda c: c[0] < n, lambda c: (c[0] + 1, c[1] + x), (jnp.int32(0), x))


def scanned(x, xs, **settings):
    return lax.scan(lambda c, y: (lax.max(c, y), (c, y[0], x)), x, xs, **settings)


@jax.custom_vjp
def with_a_vjp(x):
    return -x


with_a_vjp.defvjp(lambda x: (-x, None), lambda _, cotangent: (-cotangent,))
with_a_vmap = jax.custom_batching.sequential_vmap(lambda x: -x)


def linear_solve(scale, b):
    solve = lambda _, b: b / (2 * scale)  # noqa: E731
    return lax.custom_linear_solve(lambda x: (scale + scale) * x, b, solve, solve)


def gathered(mode, numbers, sizes):
    return partial(lax.gather, dimension_numbers=numbers, slice_sizes=sizes, mode=mode)


WINDOWS = lax.GatherDimensionNumbers((0, 3), (1,), (2, 1))
PAIRED = lax.GatherDimensionNumbers((1,), (1,), (1,), (0,), (1,))
INTO_WINDOWS = lax.ScatterDimensionNumbers((0, 3), (1,), (2, 1))
INTO_PAIRED = lax.ScatterDimensionNumbers((1,), (1,), (1,), (0,), (1,))
INTO_ROWS = lax.ScatterDimensionNumbers((1,), (0,), (0,))
SUMS = dict(dtypes=["f4", "f8", "i4", "u1"], ulps=16, scale=100)
SOLVES = dict(dtypes=FLOATS, ulps=200, scale=20, share_of_edges=0)


def non_finite(*shape):
    """Sums that near the largest number overflow or not by their order, so they have none."""

    def make(rng, dtype):
        values = draw(rng, dtype, shape, 0.05)
        return np.where(abs(values) > 1e3, values * np.inf, values) if dtype[0] == "f" else values

    return lambda rng, dtype: np.errstate(all="ignore")(make)(rng, dtype)


CASES = {
    **unary("neg square", NUMBERS),
    **unary("abs", FLOATS + SIGNED),
    **unary("sign", NUMBERS),
    **unary("floor ceil is_finite", FLOATS),
    **unary("bitwise_not", BITS),
    **binary("add sub mul div rem", NUMBERS, ulps=1),
    **binary("max min eq ne lt le gt ge", ["?", *NUMBERS]),
    **binary("bitwise_and bitwise_or bitwise_xor", BITS),
    **binary("shift_left shift_right_logical shift_right_arithmetic", INTEGERS),
    **unary("sqrt rsqrt exp expm1 log logistic tanh", FLOATS, ulps=16),
    **unary("cbrt log2", FLOATS, ulps=128, keep=not_subnormal),
    **unary("sin cos tan atan asin acos asinh acosh one_minus_square", FLOATS, ulps=16),
    **unary("log1p atanh", FLOATS, ulps=256),
    **unary("exp2 sinh cosh erf erfc bessel_i0e bessel_i1e", FLOATS, ulps=128),
    **unary("sinpi cospi", FLOATS, ulps=16),
    **unary("lgamma", FLOATS, ulps=256, scale=1, keep=clear_of_poles),
    "digamma": Elementwise(
        lambda x: finite_or_nan(lax.digamma(x)), 1, FLOATS, ulps=256, scale=1, keep=clear_of_poles
    ),
    **binary("atan2", FLOATS, ulps=16, keep=not_subnormal),
    # Versions of JAX differ on the powers of minus infinity.
    **binary("pow", FLOATS, ulps=16, keep=lambda x, y: not_subnormal(x, y) & (x != -np.inf)),
    **{
        f"polygamma {order}": Elementwise(
            partial(polygamma, order),
            1,
            FLOATS,
            # XLA's series diverges further left, and at infinity JAX 0.10 has NaN for 0.
            keep=lambda x: clear_of_poles(x) & ~(x < -6) & (x != np.inf),
            ulps=2048,
            scale=1,
        )
        for order in (-1, 0, 1, 1.5, 2, 3)
    },
    "sign of zero": Elementwise(lambda x: 1 / lax.sign(x), 1, FLOATS),
    "pow by an integer": Elementwise(lambda x: lax.pow(x, jnp.int32(-3)), 1, FLOATS, ulps=16),
    "pow by a scalar": Case(
        lax.pow, lambda _, d: edges(d)[not_subnormal(edges(d))][:-1], (), dtypes=FLOATS, ulps=16
    ),
    "clamp": Elementwise(lax.clamp, 3, ["f4", "i4"]),
    "add_any": Elementwise(lambda x: jax.vjp(lambda y: (y, y), x)[1]((x, x))[0], 1, FLOATS),
    **{
        f"integer_pow {y}": Elementwise(
            partial(lax.integer_pow, y=y), 1, NUMBERS if y >= 0 else FLOATS, ulps=4
        )
        for y in (-3, -1, 0, 2, 5, 6)
    },
    **{
        f"round {method.name}": Elementwise(partial(lax.round, rounding_method=method), 1, FLOATS)
        for method in lax.RoundingMethod
    },
    **{
        f"convert to {to}": Elementwise(lambda x, to=to: x.astype(to), 1, ["?", *NUMBERS])
        for to in ["?", *NUMBERS]
    },
    "bitcast": Elementwise(lambda x: lax.bitcast_convert_type(x, "f4") > 1, 1, ["i4", "u4"]),
    "bitcast of a float": Elementwise(
        lambda x: lax.bitcast_convert_type(x, "i8"), 1, ["f8"], keep=moderate
    ),
    **{
        f"reduce_precision {bits}": Elementwise(
            lambda x, bits=bits: lax.reduce_precision(x, *bits), 1, FLOATS
        )
        for bits in [(8, 23), (8, 7), (5, 10), (4, 3), (11, 52)]
    },
    "select": Elementwise(lambda a, b: lax.select(a > b, a, b), 2, NUMBERS),
    "select by a scalar": Case(lambda p, a, b: lax.select(p > 0, a, b), (), (4,), (4,)),
    "select of three": Case(lax.select_n, lambda r, _: r.integers(0, 3, 9, "i4"), *[(9,)] * 3),
    "broadcasting operands": Case(lax.add, (3, 1), (1, 4), dtypes=NUMBERS),
    **{
        f"broadcast {old} to {new}": Case(
            partial(lax.broadcast_in_dim, shape=new, broadcast_dimensions=axes), old
        )
        for old, new, axes in [
            ((), (2, 3), ()),
            ((3,), (1, 3), (1,)),
            ((3, 1), (3, 2, 4), (0, 2)),
            ((3,), (3, 900), (0,)),
            ((1,), (0, 2), (0,)),
        ]
    },
    "reshape": Case(lambda x: (x.reshape(3, 2), lax.reshape(x, (6,), (1, 0))), (2, 3)),
    "reshape to a scalar": Case(lambda x: x.reshape(()).reshape(1, 1), (1,)),
    "squeeze": Case(lambda x: (lax.squeeze(x, (0, 2)), x[:, :1].squeeze()), (1, 3, 1)),
    "transpose": Case(lambda x: x.transpose(2, 0, 1), (2, 3, 4)),
    "rev": Case(lambda x: lax.rev(x, (0, 2)), (2, 3, 4)),
    "slice": Case(lambda x: (lax.slice(x, (1, 0), (5, 4), (2, 3)), x[2:2]), (5, 4)),
    "split": Case(lambda x: lax.split(x, (1, 0, 3), axis=1), (2, 4)),
    "unstack": Case(lambda x: (jnp.unstack(x, axis=1), jnp.unstack(x[0])), (2, 3)),
    "concatenate": Case(lambda *xs: jnp.concatenate(xs, 1), (2, 3), (2, 0), (2, 1)),
    "stack": Case(lambda x, y: (jnp.stack([x, y], 1), jnp.stack([x[0], y[0]])), (3,), (3,)),
    "tile": Case(lambda x: jnp.tile(x, (2, 3)), (2, 2)),
    "pad": Case(lambda x, p: lax.pad(x, p, [(1, 2, 1), (-1, 3, 2), (2, -3, 0)]), (2, 3, 4), ()),
    "pad of nothing": Case(lambda x, p: lax.pad(x, p, [(1, 2, 3)]), (0,), ()),
    "iota": Case(lambda x: lax.broadcasted_iota(x.dtype, (2, 300, 9), 1), (), dtypes=NUMBERS),
    "empty": Case(lambda x: lax.dynamic_update_slice(jnp.empty_like(x), x, (0,)), (3,)),
    "empty2": Case(
        lambda x: (
            primitives.empty2_p.bind(dtype=x.dtype, memory_space=jax.memory.Space.Device)
            .reshape(1)
            .at[0]
            .set(x)
        ),
        (),
    ),
    "dynamic_slice": Case(
        lambda x, i: lax.dynamic_slice(x, list(i), (2, 0, 3)), (5, 2, 4), indices(3)
    ),
    "dynamic_update_slice": Case(
        lambda x, y, i: lax.dynamic_update_slice(x, y, list(i)), (5, 4), (2, 3), indices(2)
    ),
    **{
        f"gather {name}, {mode}": Case(gathered(mode, numbers, sizes), (3, 7, 6), where)
        for mode in MODES
        for name, numbers, sizes, where in [
            ("windows", WINDOWS, (2, 1, 3), indices(4, 5, 2)),
            ("by small indices", WINDOWS, (2, 1, 3), indices(4, 5, 2, low=0, dtype="u1")),
            ("in pairs", PAIRED, (1, 1, 4), indices(5, 3, 1)),
        ]
    },
    "gather as it is written": Case(
        lambda x, i: (x[i], x[i, i], x[i[0], i[1]]), (6, 6), indices(5)
    ),
    **{
        f"{scatter.__name__} {name}, {mode}": Case(
            partial(scatter, dimension_numbers=numbers, mode=mode),
            non_finite(3, 7, 6),
            where,
            non_finite(*shape),
            **SUMS,
        )
        for mode in MODES
        for scatter in (
            lax.scatter_add,
            lax.scatter_sub,
            lax.scatter_mul,
            lax.scatter_min,
            lax.scatter_max,
        )
        for name, numbers, where, shape in [
            ("windows", INTO_WINDOWS, indices(4, 5, 2), (2, 4, 5, 3)),
            ("in pairs", INTO_PAIRED, indices(5, 3, 1), (5, 4, 3)),
        ]
    },
    "scatter": Case(
        partial(lax.scatter, dimension_numbers=INTO_ROWS, mode="drop"), (6, 3), distinct(5), (5, 2)
    ),
    "scatter of nothing": Case(
        partial(lax.scatter, dimension_numbers=INTO_ROWS), (6, 3), distinct(0), (0, 3)
    ),
    "scatter of a scalar": Case(lambda x, i, y: x.at[i].set(y), (6,), indices(), ()),
    **{
        f"{name} of {shape}": Case(
            lambda x, name=name: [getattr(lax, name)(x, axes) for axes in [(0,), (0, 1), ()]],
            non_finite(*shape) if "ulps" in settings else shape,
            **settings,
        )
        for name, settings, shapes in [
            ("reduce_sum", SUMS, [(9, 4), (0, 2)]),
            ("reduce_prod", SUMS, [(3, 2), (0, 2)]),
            ("reduce_max", dict(dtypes=NUMBERS), [(3, 4)]),
            ("reduce_min", dict(dtypes=NUMBERS), [(3, 4)]),
            *((f"reduce_{op}", dict(dtypes=BITS), [(3, 2), (0, 2)]) for op in ("and", "or", "xor")),
        ]
        for shape in shapes
    },
    **{
        name: Case(
            partial(accumulated, getattr(lax, name)),
            non_finite(4, 5),
            **SUMS,
        )
        for name in ("cumsum", "cumprod", "cummax", "cummin")
    },
    "argmax": Case(lambda x: (jnp.argmax(x, 1), jnp.argmin(x, 0), jnp.argmax(x)), (9, 7)),
    "sort": Case(lambda x: (jnp.sort(x, 0), jnp.argsort(x, 1), jnp.sort(x[:0], 0)), (9, 30)),
    "sort by two keys": Case(lambda x, y: lax.sort((x > 0, y, x), num_keys=2), (40,), (40,)),
    **{
        f"product of {left} and {right}": Case(
            partial(lax.dot_general, dimension_numbers=numbers, precision="highest"),
            non_finite(*left),
            non_finite(*right),
            **SUMS,
        )
        for left, right, numbers in [
            ((5,), (5,), (((0,), (0,)), ((), ()))),
            ((4, 5), (5,), (((1,), (0,)), ((), ()))),
            ((5, 4), (5,), (((0,), (0,)), ((), ()))),
            ((2, 5, 3), (3, 4, 5), (((1, 2), (2, 0)), ((), ()))),
            ((3, 2, 5), (5, 4, 2), (((2,), (0,)), ((1,), (2,)))),
            ((3, 2), (2, 4), (((), ()), ((1,), (0,)))),
            ((3,), (), (((), ()), ((), ()))),
            ((3, 1), (1, 4), (((1,), (0,)), ((), ()))),
            ((3, 0), (0, 4), (((1,), (0,)), ((), ()))),
        ]
    },
    "large products": Case(
        lambda a, b: (a @ b, jnp.einsum("ki,jk->ij", b, a), jnp.einsum("ik,jk->ij", a, a)),
        non_finite(150, 4),
        non_finite(4, 150),
        **SUMS,
    ),
    "a large eigh": Case(
        partial(eigen, lower=False),
        lambda rng, dtype: np.triu(definite(size=45)(rng, dtype)) / 9,
        **SOLVES,
    ),
    "product with zeros": Case(
        lambda x: (x @ (x[0] != x[0] + 0.0).astype(x.dtype), x @ jnp.eye(6, dtype=x.dtype)),
        non_finite(6, 6),
        dtypes=FLOATS,
        ulps=16,
    ),
    **{
        f"eigh, lower={lower}": Case(partial(eigen, lower=lower), one_triangle(lower), **SOLVES)
        for lower in (True, False)
    },
    "eigh of NaN": Case(partial(eigen, lower=True), spoilt(np.nan), **SOLVES),
    "cholesky": Case(jnp.linalg.cholesky, definite(), **SOLVES),
    **{f"cholesky of {v}": Case(jnp.linalg.cholesky, spoilt(v), **SOLVES) for v in (-1, np.nan)},
    **{
        f"triangular_solve {flags}": Case(
            partial(
                lax.linalg.triangular_solve,
                **dict(zip(("left_side", "lower", "transpose_a"), flags, strict=True)),
            ),
            definite(2),
            (2, 5, 3) if flags[0] else (2, 3, 5),
            **SOLVES,
        )
        for flags in itertools.product((True, False), repeat=3)
    },
    "triangular_solve with ones": Case(
        lambda a, b: lax.linalg.triangular_solve(a / 9, b, unit_diagonal=True),
        definite(),
        (2, 5),
        **SOLVES,
    ),
    "while": Case(counted, (3,), lambda r, _: r.integers(-1, 4, (), "i4"), dtypes=["i4"]),
    "switch": Case(
        lambda i, x: lax.switch(i, [lax.neg, lax.square, lambda x: x], x),
        indices(high=4),
        (3,),
        dtypes=NUMBERS,
    ),
    "platform": Case(
        lambda x: [
            lax.platform_dependent(x, tpu=lax.square, cpu=lax.neg, default=lax.abs),
            lax.platform_dependent(x, tpu=lax.square, default=lax.neg),
        ],
        (3,),
        dtypes=FLOATS,
    ),
    "scan": Case(scanned, (3,), (5, 3)),
    "scan in reverse": Case(partial(scanned, reverse=True, unroll=2), (3,), (5, 3)),
    "scan of nothing": Case(scanned, (3,), (0, 3)),
    "calls": Case(
        lambda x: [
            call(x)
            for call in (jax.jit(lax.neg), jax.nn.relu, with_a_vjp, with_a_vmap, jax.remat(lax.neg))
        ],
        (5,),
        dtypes=FLOATS,
    ),
    "closed call": Case(closed_call, (5,), dtypes=FLOATS),
    "identities": Case(
        lambda x: (
            [
                same(x)
                for same in (jnp.copy, jax.device_put, lax.optimization_barrier, lax.stop_gradient)
            ]
            + [checkpoint_name(x, "x")]
        ),
        (5,),
    ),
    "linear solve": Case(linear_solve, (4,), (4,), **SOLVES),
}
if hasattr(lax, "polynomial"):
    CASES["polynomial"] = Elementwise(
        lambda x: lax.polynomial(x, np.array([3, -2, 5], x.dtype)), 1, FLOATS, ulps=8
    )


@pytest.mark.parametrize("name", CASES)
def test_a_rule_agrees_with_xla(name):
    CASES[name].check(np.random.default_rng(zlib.crc32(name.encode())))


def test_every_rule_has_a_case():
    rng, seen = np.random.default_rng(0), set()
    for case in CASES.values():
        jaxpr = jax.make_jaxpr(case.function)(*case.inputs(rng, case.dtypes[0]))
        seen |= {eqn.primitive.name for eqn in jaxprs.equations(jaxpr)}
    newer = {"polynomial", "sinpi", "cospi", "log2", "one_minus_square", "empty", "eval_jaxpr"}
    newer |= {"stack", "unstack"} if jax.__version_info__ < (0, 10, 2) else set()
    missing = {*rules.RULES, *calls._RULES, *control._RULES} - seen
    assert missing <= (newer if jax.__version_info__ < (0, 12) else {"closed_call"})
