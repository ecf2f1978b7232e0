"""Trace the user's function, check it, and turn all the data that it uses into operands."""

import contextlib
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.objective import REFUSALS
from ahom_jax.driver.inputs.layout import Layout, Tree, widest
from ahom_jax.driver.tracing import unfused
from ahom_jax.jax_compat import jaxprs

_UNTRACEABLE = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError
_STEP_WORK = 100
"""What a secant step adds to the work of f, for each variable."""


class Untraceable(TypeError):
    """The function needs the value of something that was traced."""


@dataclass(frozen=True)
class Function:
    """A computation on parts and operands. Equal ones share their compiled solvers.

    Attributes:
        layout: The parts' layout.
        eps: The relative rounding error of its arithmetic.
        jaxpr: Takes the closed-over arrays, the lifted numbers, the parts and the other operands.
        numbers: For each lifted number, its operand and its index there.
        own: How many operands came from the function itself, not from its arguments.
        identity: The fingerprint of all that.
        rows: How many outputs after the first are the values of constraints. The rest are aux.
        consts: The jaxpr's constants. Only a widened one has any.
        is_unfused: Whether its special functions are evaluated one operation at a time.
    """

    layout: Layout
    eps: float
    jaxpr: Any = field(compare=False)
    numbers: tuple[tuple[int, int], ...]
    own: int
    identity: "_Hashed"
    rows: int = 0
    consts: tuple[Any, ...] = field(default=(), compare=False)
    is_unfused: bool = False

    def for_platform(self, platform: str) -> "Function":
        return replace(self, is_unfused=platform == "cpu" and unfused.would_gain(self.jaxpr))

    @cached_property
    def work(self) -> int:
        """About the arithmetic operations in one evaluation."""
        return jaxprs.work(self.jaxpr)

    @property
    def step_work(self) -> int:
        return self.work + _STEP_WORK * self.layout.size

    @property
    def closed_over(self) -> int:
        """How many of its own operands are arrays. The others hold the lifted numbers."""
        return self.own - len({row for row, _ in self.numbers})

    @property
    def is_part(self) -> list[bool]:
        """Which inputs of the jaxpr are parts."""
        first = self.closed_over + len(self.numbers)
        return [0 <= i - first < len(self.layout.shapes) for i in range(len(self.jaxpr.invars))]

    @property
    def row_shapes(self) -> list[tuple[int, ...]]:
        return [variable.aval.shape for variable in self.jaxpr.outvars[1 : 1 + self.rows]]

    @property
    def row_count(self) -> int:
        return sum(map(math.prod, self.row_shapes))

    @property
    def aux_avals(self) -> list[Any]:
        return [variable.aval for variable in self.jaxpr.outvars[1 + self.rows :]]

    def evaluate(self, parts: Sequence[Array], operands: Sequence[Any]) -> tuple[Array, list[Any]]:
        """The value, and the leaves of the auxiliary output."""
        value, *others = self._outputs(parts, operands)
        return jnp.asarray(value, self.layout.dtype), others[self.rows :]

    def with_rows(self, parts: Sequence[Array], operands: Sequence[Any]) -> tuple[Array, Array]:
        """The value, and those of the constraints in one vector."""
        outputs = self._outputs(parts, operands)[: 1 + self.rows]
        value, *rows = (jnp.asarray(output, self.layout.dtype) for output in outputs)
        return value, jnp.concatenate([leaf.ravel() for leaf in rows])

    def split_rows(self, rows: Array) -> list[Array]:
        leaves = jax.lax.split(rows, list(map(math.prod, self.row_shapes)))
        return [leaf.reshape(shape) for leaf, shape in zip(leaves, self.row_shapes, strict=True)]

    def _outputs(self, parts: Sequence[Array], operands: Sequence[Any]) -> list[Any]:
        numbers = [operands[row][index] for row, index in self.numbers]
        inputs = *operands[: self.closed_over], *numbers, *parts, *operands[self.own :]
        evaluate: Any = unfused.evaluate if self.is_unfused else jax.core.eval_jaxpr
        return evaluate(self.jaxpr, self.consts, *inputs)


class _Hashed:
    """A large key whose hash is taken once."""

    def __init__(self, key: Hashable) -> None:
        self._key, self._hash = key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        if self._key is not other._key and self._key == other._key:
            other._key = self._key  # so the next comparison is immediate
        return self._key is other._key


class Traced(NamedTuple):
    """A `function`, the operands that it brings along, the structure of its aux, and the shapes
    of each constraint's values."""

    function: Function
    consts: list[Any]
    aux: Any
    rows: list[Any]


def trace(
    call: Callable[..., Any], tree: Tree, parts: list[Any], *, inputs: Any, has_aux: bool
) -> Traced:
    """Trace `call(x, arrays)`, where `inputs` are the fixed leaves of x and those arrays.

    It returns the output of the objective, and a list of those of the constraints.
    """

    def attempt(layout: Layout, rounded: bool) -> Traced:
        def flat(parts: list[Array], inputs: Any) -> tuple[Array, Any, Any]:
            x = tree.join(layout.round(parts) if rounded else parts, inputs[0])
            output, rows = call(x, inputs[1])
            value, aux = _checked(output, has_aux)
            return value, jax.tree.map(_checked_row, rows), aux

        try:
            closed, shapes = jax.make_jaxpr(flat, return_shape=True)(layout.widen(parts), inputs)
        except _UNTRACEABLE as error:
            raise Untraceable(
                "JAX cannot trace the function: it calls NumPy or math on its argument, or "
                "branches on a value. Use jax.numpy in place of numpy and math, and jnp.where "
                "in place of `if`."
            ) from error
        # Work in the widest dtype of the parameters and of the value.
        value = closed.out_avals[0]
        used = [layout.dtype, *(layout.dtypes if rounded else ())]
        if jnp.issubdtype(value.dtype, jnp.floating) and not value.weak_type:
            used.append(value.dtype)
        if widest(used) != layout.dtype:
            return attempt(replace(layout, dtype=widest(used)), rounded)
        eps = max(float(jnp.finfo(dtype).eps) for dtype in used)
        function, consts = _function(
            closed,
            layout,
            eps=eps,
            rows=len(jax.tree.leaves(shapes[1])),
            parts=layout.widen(parts),
            inputs=jax.tree.leaves(inputs),
        )
        return Traced(function, consts, jax.tree.structure(shapes[2]), rows=shapes[1])

    dtypes = tuple(part.dtype for part in parts)
    layout = Layout(tuple(part.shape for part in parts), dtypes, widest(dtypes))
    try:
        return attempt(layout, rounded=False)
    except (TypeError, AttributeError) as error:
        if all(dtype == jax.dtypes.canonicalize_dtype(float) for dtype in dtypes):
            _hint_at_lists(error, tree.join(parts, inputs[0]))
            raise
    return attempt(layout, rounded=True)  # the function may insist on the leaves' own dtypes


def _function(
    closed: Any, layout: Layout, *, eps: float, rows: int, parts: list[Any], inputs: list[Any]
) -> tuple[Function, list[Any]]:
    """The computation with no data left in it, and that data."""
    jaxpr, values = jaxprs.without_data(closed)
    _refuse_collectives(jaxpr)
    # The numbers travel in one array for each dtype, since a call pays for each operand.
    consts, numbers = list(closed.consts), [(0, 0)] * len(values)
    for dtype in dict.fromkeys(value.dtype for value in values):
        indices = [i for i, value in enumerate(values) if value.dtype == dtype]
        for position, index in enumerate(indices):
            numbers[index] = len(consts), position
        consts.append(np.array([values[i] for i in indices]))
    identity = _Hashed(jaxprs.fingerprint(jaxpr))
    function = Function(
        layout, eps, jaxpr, numbers=tuple(numbers), own=len(consts), identity=identity, rows=rows
    )
    if jaxprs.has_custom_rules(jaxpr):
        function = replace(
            function, identity=_Hashed((identity, _rules(function, parts, [*consts, *inputs])))
        )
    return function, consts


def _rules(function: Function, parts: list[Any], operands: list[Any]) -> Hashable:
    """Custom derivative rules are Python functions, which are known only by what they give."""

    def value(parts: list[Any], operands: list[Any]) -> Array:
        if function.rows:
            return sum(map(jnp.sum, function.with_rows(parts, operands)), jnp.zeros(()))
        return function.evaluate(parts, operands)[0]

    def tangent(parts: list[Any], operands: list[Any]) -> Any:
        return jax.jvp(lambda parts: value(parts, operands), (parts,), (parts,))

    for derivative in jax.grad(value), tangent:
        with contextlib.suppress(*REFUSALS):
            return jaxprs.token(jax.make_jaxpr(derivative)(parts, operands))
    return object()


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


def _checked_row(leaf: Any) -> Array:
    is_number = isinstance(leaf, Array | np.ndarray | np.number | int | float)
    if not is_number or jnp.iscomplexobj(leaf) or jnp.result_type(leaf) == np.bool_:
        raise TypeError(
            "A constraint must return real numbers. In place of a comparison such as a <= b, "
            "return a - b and give it upper=0."
        )
    return jnp.asarray(leaf)


def _refuse_collectives(jaxpr: Any) -> None:
    """Each device would see only its share of the gradient, and leave the loop in its own time."""
    names = {e.name for e in jaxpr.effects if type(e).__name__ == "NamedAxisEffect"}
    for eqn in jaxprs.equations(jaxpr):
        axes = eqn.params.get("axes", eqn.params.get("axis_name", ()))
        shared = names & set(axes if isinstance(axes, tuple) else (axes,))
        if shared and eqn.primitive.name not in ("axis_index", "pvary"):
            raise TypeError(
                f"The function uses {eqn.primitive.name} over the axis {shared.pop()!r} of a map "
                "around the solver. For one joint problem, call the solver outside pmap, vmap or "
                "shard_map: pass sharded arrays in args, or put the map inside the function."
            )


def _hint_at_lists(error: Exception, x: Any) -> None:
    if isinstance(x, list | tuple) and not any(map(np.ndim, jax.tree.leaves(x))):
        raise TypeError(
            f"The function failed on a {type(x).__name__} of scalars ({error}). If x0 is meant "
            "as a vector, pass jnp.array(x0, dtype=float)."
        ) from error
