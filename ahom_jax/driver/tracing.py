"""Trace the user's function, check it, and turn all the arrays it uses into operands."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.objective import Autodiff, Objective
from ahom_jax.core.vector import Vector
from ahom_jax.driver.autodiff import choose_autodiff
from ahom_jax.driver.layout import Layout, widest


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


def trace_new(
    call: Callable[..., Any], leaves: list[Any], treedef: Any, arrays: list[Any], has_aux: bool
) -> Traced:
    """Trace `call(x, arrays)`, and find out how it can be differentiated."""
    traced = _trace_wide(lambda *inputs: _checked(call(*inputs), has_aux), leaves, treedef, arrays)

    def build(autodiff: Autodiff, inputs: Any) -> tuple[Objective, Vector]:
        return replace(traced, autodiff=autodiff).objective(inputs[1]), Vector(tuple(inputs[0]))

    inputs = traced.layout.widen(leaves), [*traced.consts, *arrays]
    return replace(traced, autodiff=choose_autodiff(traced.jaxpr, build, inputs))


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


def _trace_wide(call: Callable[..., Any], leaves: list[Any], treedef: Any, arrays: list) -> Traced:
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
