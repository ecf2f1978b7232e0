"""Arithmetic, comparisons, bits and casts. On scalars, operators are quicker than ufuncs."""

import operator
from typing import Any

import numpy as np
from jax import lax

from ahom_jax.jax_compat.interpreter.rules.registry import Run, given, made, plain, rule

plain(
    {
        "add": operator.add,
        "add_any": operator.add,
        "sub": operator.sub,
        "mul": operator.mul,
        "neg": operator.neg,
        "abs": operator.abs,
        "square": lambda x: x * x,
        "one_minus_square": lambda x: (1 + x) * (1 - x),
        "eq": operator.eq,
        "ne": operator.ne,
        "lt": operator.lt,
        "le": operator.le,
        "gt": operator.gt,
        "ge": operator.ge,
        "and": operator.and_,
        "or": operator.or_,
        "xor": operator.xor,
        "not": operator.invert,
        "shift_left": np.left_shift,
        "is_finite": np.isfinite,
        "floor": np.floor,
        "ceil": np.ceil,
    }
)


@rule("max", "min", weight=3)
def _max_or_min(eqn: Any) -> Run:
    return _extreme(eqn, is_max=eqn.primitive.name == "max")


@rule("clamp", weight=6)
def _clamp(eqn: Any) -> Run:
    larger, smaller = _extreme(eqn, is_max=True), _extreme(eqn, is_max=False)
    return lambda low, x, high: smaller(larger(x, low), high)


def _extreme(eqn: Any, *, is_max: bool) -> Run:
    """For XLA 0 is above -0, which shows as soon as one divides by it."""
    pick, beats = (np.maximum, operator.gt) if is_max else (np.minimum, operator.lt)
    of_zeros = operator.add if is_max else lambda a, b: -(-a - b)

    def of_scalars(a: Any, b: Any) -> Any:
        if a == b:
            return a if a else of_zeros(a, b)
        return a if beats(a, b) or a != a else b

    def of_arrays(a: Any, b: Any) -> Any:
        found = pick(a, b)
        return found if found.all() else np.where((a == 0) & (b == 0), of_zeros(a, b), found)

    if made(eqn).dtype.kind != "f":
        return pick
    return of_arrays if made(eqn).shape else of_scalars


@rule("sign")
def _sign(eqn: Any) -> Run:
    """XLA keeps the sign of a zero."""
    return (lambda x: np.copysign(np.sign(x), x)) if made(eqn).dtype.kind == "f" else np.sign


@rule("select_n", weight=2)
def _select(eqn: Any) -> Run | None:
    if given(eqn).dtype != np.bool_ or len(eqn.invars) != 3:
        last = len(eqn.invars) - 2
        return lambda which, *cases: np.choose(np.clip(which.astype(int), 0, last), cases)
    if given(eqn).shape:
        return lambda which, if_false, if_true: np.where(which, if_true, if_false)
    return lambda which, if_false, if_true: if_true if which else if_false


@rule("div", weight=2)
def _divide(eqn: Any) -> Run:
    """Integers round towards zero, and x / 0 has every bit set."""
    if made(eqn).dtype.kind == "f":
        return operator.truediv
    all_ones = ~made(eqn).dtype.type(0)
    return lambda a, b: np.where(b == 0, all_ones, (a - np.fmod(a, b)) // b)[()]


@rule("rem", weight=10)
def _remainder(eqn: Any) -> Run:
    if made(eqn).dtype.kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))[()]


@rule("integer_pow", weight=2)
def _integer_pow(eqn: Any, *, y: int) -> Run | None:
    """By squaring, as JAX does it. NumPy's `power` is many times slower."""
    if y < 0 and made(eqn).dtype.kind != "f":
        return None

    def power(x: Any, n: int) -> Any:
        if n == 1:
            return x
        return x * power(x, n - 1) if n % 2 else power(x * x, n // 2)

    if y == 0:
        return lambda x: np.ones_like(x)[()]
    return (lambda x: power(x, y)) if y > 0 else lambda x: 1 / power(x, -y)


@rule("polynomial", weight=10)
def _polynomial(eqn: Any) -> Run | None:
    """By Horner's rule. The constant term comes first."""

    def run(x: Any, *coefficients: Any) -> Any:
        total = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            total = total * x + coefficient
        return total

    return run if len(eqn.invars) > 2 else None


@rule("round")
def _round(eqn: Any, *, rounding_method: Any) -> Run | None:
    def away_from_zero(x: Any) -> Any:
        whole = np.trunc(x)
        return np.where(abs(x - whole) >= 0.5, whole + np.sign(x), whole)[()]

    methods = lax.RoundingMethod
    known: dict[Any, Run] = {
        methods.TO_NEAREST_EVEN: np.rint,
        methods.AWAY_FROM_ZERO: away_from_zero,
    }
    return known.get(rounding_method)


@rule("shift_right_logical", "shift_right_arithmetic")
def _shift_right(eqn: Any) -> Run:
    """NumPy takes the kind of shift from the dtype."""
    dtype = made(eqn).dtype
    kind = "u" if eqn.primitive.name.endswith("logical") else "i"
    if dtype.kind == kind:
        return np.right_shift
    twin = np.dtype(f"{kind}{dtype.itemsize}")
    return lambda x, bits: np.right_shift(x.view(twin), bits.view(twin)).view(dtype)


@rule("convert_element_type")
def _convert(eqn: Any, *, new_dtype: Any) -> Run:
    """A float that no integer can hold becomes the nearest limit, and NaN becomes 0."""
    dtype = np.dtype(new_dtype)
    if given(eqn).dtype.kind != "f" or dtype.kind not in "iu":
        return lambda x: x.astype(dtype)
    least, most = dtype.type(np.iinfo(dtype).min), dtype.type(np.iinfo(dtype).max)

    def saturated(x: Any) -> Any:
        inside = np.where((x > float(least)) & (x < float(most)), x, 0).astype(dtype)
        return np.where(x >= float(most), most, np.where(x <= float(least), least, inside))[()]

    return saturated


@rule("bitcast_convert_type", weight=0)
def _bitcast(eqn: Any, *, new_dtype: Any) -> Run | None:
    return (lambda x: x.view(new_dtype)) if given(eqn).shape == made(eqn).shape else None


@rule("reduce_precision", weight=10)
def _reduce_precision(eqn: Any, *, exponent_bits: int, mantissa_bits: int) -> Run | None:
    """Round to the nearest number of a narrower format that has no subnormals, ties to even."""
    dtype = made(eqn).dtype
    info, word = np.finfo(dtype), np.dtype(f"u{dtype.itemsize}").type
    dropped = info.nmant - mantissa_bits
    if dropped <= 0 or not 1 < exponent_bits <= info.nexp:
        is_identity = dropped <= 0 and exponent_bits >= info.nexp
        return (lambda x: x) if is_identity else None
    below_half, kept = word(2 ** (dropped - 1) - 1), ~word(2**dropped - 1)
    largest_exponent = 2 ** (exponent_bits - 1) - 1
    tiny, most = 2.0 ** (1 - largest_exponent), (2 - 2.0**-mantissa_bits) * 2.0**largest_exponent

    def run(x: Any) -> Any:
        bits = x.view(word)
        rounded = ((bits + below_half + ((bits >> dropped) & 1)) & kept).view(dtype)
        size = abs(rounded)
        size = np.where(size > most, np.inf, np.where(size < tiny, 0, size))
        return np.where(x != x, x, np.copysign(size, x))[()]

    return run
