"""Trace the user's function once, check it, and turn all the arrays it uses into operands."""

import contextlib
import functools
import inspect
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.objective import Autodiff, Objective
from ahom_jax.core.vector import Vector
from ahom_jax.driver.autodiff import choose_autodiff
from ahom_jax.driver.layout import Layout, parameter_leaves, widest

_TRACES: weakref.WeakKeyDictionary[Any, dict[Hashable, "Traced"]] = weakref.WeakKeyDictionary()
_TRACES_PER_FUNCTION = 64

with jax.ensure_compile_time_eval():
    _UNTRANSFORMED = jax.extend.core.get_opaque_trace_state()


@dataclass(frozen=True, eq=False)
class Traced:
    """A function of parameter leaves and operands: its closed-over arrays, then those in args.

    Attributes:
        layout: The parameters' layout.
        jaxpr: The traced function.
        consts: The arrays that it closed over.
        outputs: The structure of its (value, aux).
        eps: The relative rounding error of its arithmetic.
        autodiff: How it can be differentiated.
        solvers: A cache for compiled solvers, which lives as long as the user's function.
    """

    layout: Layout
    jaxpr: Any
    consts: list[Any]
    outputs: Any
    eps: float
    autodiff: Autodiff = Autodiff()
    solvers: dict[Hashable, Any] = field(default_factory=dict)

    def evaluate(self, leaves: Sequence[Array], operands: Sequence[Any]) -> tuple[Array, Any]:
        split = len(self.consts)
        flat = jax.core.eval_jaxpr(self.jaxpr, operands[:split], *leaves, *operands[split:])
        value, aux = self.outputs.unflatten(flat)
        return jnp.asarray(value, self.layout.dtype), aux

    def objective(self, operands: Sequence[Any]) -> Objective:
        return Objective(lambda x: self.evaluate(self.layout.unpack(x), operands), self.autodiff)


def transformed() -> bool:
    """Whether the caller is under a JAX transformation such as `jit`, `vmap` or `grad`."""
    return jax.extend.core.get_opaque_trace_state() != _UNTRANSFORMED


def matmul_precision(precision: str | None) -> contextlib.AbstractContextManager[Any]:
    return jax.default_matmul_precision(precision) if precision else contextlib.nullcontext()


def trace(
    fun: Callable[..., Any],
    x: Any,
    args: Any,
    has_aux: bool,
    precision: str | None,
    recheck: bool = False,
) -> tuple[Traced, list[Any], list[Any]]:
    """The traced function, the leaves of `x` and the operands. Traces are cached as by `jit`.

    Arrays and floats in `args` are operands. Other leaves are constants of the trace. With
    `recheck`, the function is traced again in case the variables that it reads have changed,
    and keeps its compiled solvers if only arrays did.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {type(fun).__name__}.")
    leaves, treedef = parameter_leaves(x)
    owner, fun = _as_pytree(fun)
    structure: Any
    items, structure = jax.tree.flatten((fun, args if isinstance(args, tuple) else (args,)))
    arrays = [item for item in items if _is_operand(item)]
    constants = tuple(_constant(item, owner) for item in items)
    types = tuple(map(jax.typeof, (*leaves, *arrays)))
    settings = jax.enable_x64.value, jax.default_matmul_precision.value, precision
    key = treedef, structure, constants, types, has_aux, settings
    try:
        cache = _TRACES.setdefault(owner, {})
        traced = cache.get(key)
    except TypeError:  # the function or the structure cannot be hashed or weakly referenced
        cache, key, traced = {}, (), None  # type: ignore[assignment]
    if traced is None or recheck:

        def call(x: Any, arrays: list[Any]) -> tuple[Array, Any]:
            supply = iter(arrays)
            fun, args = structure.unflatten(next(supply) if _is_operand(i) else i for i in items)
            return _checked(fun(x, *args), has_aux)

        with matmul_precision(precision):
            new = _with_autodiff(_trace_new(call, leaves, treedef, arrays), leaves, arrays)
        same = traced is not None and str(traced.jaxpr) == str(new.jaxpr)
        traced = replace(new, solvers=traced.solvers) if traced and same else new
        if not any(isinstance(const, jax.core.Tracer) for const in traced.consts):
            if len(cache) >= _TRACES_PER_FUNCTION:
                del cache[next(iter(cache))]
            cache[key] = traced
    return traced, leaves, [*traced.consts, *arrays]


def _as_pytree(fun: Any) -> tuple[Any, Any]:
    """The lasting function behind `fun`, and `fun` with the data bound to it exposed as leaves."""
    if inspect.ismethod(fun):
        return fun.__func__, jax.tree_util.Partial(_call, fun.__func__, fun.__self__)
    if isinstance(fun, functools.partial):
        owner, inner = _as_pytree(fun.func)
        return owner, jax.tree_util.Partial(_call, inner, *fun.args, **fun.keywords)
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(fun))
    return fun if is_leaf else type(fun), fun


def _call(fun: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return fun(*args, **kwargs)


def _is_operand(item: Any) -> bool:
    if isinstance(item, np.ndarray):
        return item.dtype.kind not in "OSU"
    return isinstance(item, Array | np.inexact | float)


def _constant(item: Any, owner: Any) -> Hashable:
    """What stands for a leaf in the cache key. An unhashable one might have changed: no match."""
    if item is owner or _is_operand(item):
        return None
    return (type(item), item) if isinstance(item, Hashable) else object()


def _checked(output: Any, has_aux: bool) -> tuple[Array, Any]:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError("With has_aux=True the function must return a pair (value, aux).")
    value, aux = output if has_aux else (output, None)
    if not isinstance(value, Array | np.ndarray | np.number | int | float):
        fix = "Pass has_aux=True if it returns (value, aux)." if is_pair else "Return one number."
        raise TypeError(f"The function must return a scalar, not {type(value).__name__}. {fix}")
    if np.size(value) != 1:
        raise ValueError(
            f"The function must return a scalar, not an array of shape {np.shape(value)}. "
            "Reduce it with jnp.sum or jnp.mean."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("The function must return a real scalar. Use jnp.abs or jnp.real.")
    return jnp.reshape(jnp.asarray(value), ()), aux


def _trace_new(call: Callable[..., Any], leaves: list[Any], treedef: Any, arrays: list) -> Traced:
    """Trace in the widest dtype of the parameters and of the value, float32 at least."""

    def attempt(layout: Layout, rounded: bool) -> Traced:
        def flat(leaves: list[Array], arrays: list[Any]) -> tuple[Array, Any]:
            return call(treedef.unflatten(layout.round(leaves) if rounded else leaves), arrays)

        try:
            closed, shapes = jax.make_jaxpr(flat, return_shape=True)(layout.widen(leaves), arrays)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "JAX cannot trace the function: it calls NumPy or math on its argument, or "
                "branches on a value. Use jax.numpy in place of numpy and math, and jnp.where "
                "in place of `if`."
            ) from error
        value = closed.out_avals[0]
        used = [layout.dtype, *(layout.dtypes if rounded else ())]
        if jnp.issubdtype(value.dtype, jnp.floating) and not value.weak_type:
            used.append(value.dtype)
        if widest(used) != layout.dtype:
            return attempt(replace(layout, dtype=widest(used)), rounded)
        eps = max(float(jnp.finfo(dtype).eps) for dtype in used)
        with jax.ensure_compile_time_eval():
            consts = [c if isinstance(c, Array) else jnp.asarray(c) for c in closed.consts]
        return Traced(layout, closed.jaxpr, consts, jax.tree.structure(shapes), eps)

    dtypes = tuple(leaf.dtype for leaf in leaves)
    layout = Layout(treedef, tuple(leaf.shape for leaf in leaves), dtypes, widest(dtypes))
    try:
        return attempt(layout, rounded=False)
    except (TypeError, AttributeError) as error:
        if all(dtype == jax.dtypes.canonicalize_dtype(float) for dtype in dtypes):
            _hint_at_lists(error, treedef, leaves)
            raise
    return attempt(layout, rounded=True)  # the function may insist on the leaves' own dtypes


def _hint_at_lists(error: Exception, treedef: Any, leaves: list[Any]) -> None:
    x = treedef.unflatten(leaves)
    if isinstance(x, list | tuple) and not any(leaf.ndim for leaf in leaves):
        raise TypeError(
            f"The function failed on a {type(x).__name__} of scalars ({error}). If x0 is meant "
            "as a vector, pass jnp.array(x0, dtype=float)."
        ) from error


def _with_autodiff(traced: Traced, leaves: list[Any], arrays: list[Any]) -> Traced:
    def build(autodiff: Autodiff, inputs: Any) -> tuple[Objective, Vector]:
        return replace(traced, autodiff=autodiff).objective(inputs[1]), Vector(tuple(inputs[0]))

    inputs = traced.layout.widen(leaves), [*traced.consts, *arrays]
    return replace(traced, autodiff=choose_autodiff(traced.jaxpr, build, inputs))
