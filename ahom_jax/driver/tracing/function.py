"""Trace the user's function, check it, and turn all the data that it uses into operands."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.driver.inputs.layout import Layout, Tree, widest
from ahom_jax.jax_compat import (
    callbacks,
    constants,
    identity,
    jaxprs,
    powers,
    primitives,
    products,
    unfused,
    widening,
)

_UNTRACEABLE = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError
_STEP_WORK = 100
"""What a secant step adds to the work of f, for each variable."""
_X = object()
"""Stands for a part of x among the inputs."""


class Untraceable(TypeError):
    """The function needs the value of something that was traced."""


@dataclass(frozen=True)
class Function:
    """A computation on parts and operands. Equal ones share their compiled solvers.

    Attributes:
        layout: The parts' layout.
        eps: The relative rounding error of its arithmetic.
        jaxpr: Takes what was computed from the data, the closed-over arrays, the lifted numbers,
            the parts and the other operands.
        numbers: For each lifted number, its operand and its index there.
        own: How many operands came from the function itself, not from its arguments.
        key: The fingerprint of all that.
        rows: How many outputs after the first are the values of constraints. The rest are aux.
        consts: The jaxpr's constants. Only a widened one has any.
        is_unfused: Whether its special functions are evaluated one operation at a time.
    """

    layout: Layout
    eps: float
    jaxpr: Any = field(compare=False)
    numbers: tuple[tuple[int, int], ...]
    own: int
    key: identity.Keyed
    rows: int = 0
    consts: tuple[Any, ...] = field(default=(), compare=False)
    is_unfused: bool = False

    def guarded(self, precision: str | None) -> "Function":
        """With the changes to its jaxpr that keep its values and derivatives the user's own."""
        jaxpr = callbacks.in_their_own_mode(products.at_precision(self.jaxpr, precision))
        jaxpr = powers.with_pinned_zeros(jaxpr, self.is_part)
        return replace(self, jaxpr=constants.isolated(jaxpr, self.is_part))

    def for_platform(self, platform: str) -> "Function":
        return replace(self, is_unfused=platform == "cpu" and unfused.would_gain(self.jaxpr))

    @cached_property
    def work(self) -> int:
        """About the arithmetic operations in one evaluation."""
        return jaxprs.work(self.jaxpr)

    @cached_property
    def has_narrow_floats(self) -> bool:
        return widening.has_narrow_floats(self.jaxpr)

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
        first, count = self.closed_over + len(self.numbers), len(jaxprs.input_types(self.jaxpr))
        return [0 <= i - first < len(self.layout.shapes) for i in range(count)]

    @property
    def row_shapes(self) -> list[tuple[int, ...]]:
        return [aval.shape for aval in jaxprs.output_types(self.jaxpr)[1 : 1 + self.rows]]

    @property
    def row_count(self) -> int:
        return sum(map(math.prod, self.row_shapes))

    @property
    def aux_avals(self) -> list[Any]:
        return jaxprs.output_types(self.jaxpr)[1 + self.rows :]

    def index_operands(self, operands: Sequence[Any]) -> list[Any]:
        """Those that may choose which variables meet."""
        flags, rest = primitives.may_be_indices(self.jaxpr), len(operands) - self.own
        pairs = [*zip(operands, flags[: self.closed_over], strict=False)]
        pairs += zip(operands[self.own :], flags[len(flags) - rest :], strict=True)
        return [operand for operand, is_an_index in pairs if is_an_index]

    def evaluate(self, parts: Sequence[Array], operands: Sequence[Any]) -> tuple[Array, list[Any]]:
        """The value, and the leaves of the auxiliary output."""
        value, *others = self._outputs(parts, operands)
        return jnp.asarray(value, self.layout.dtype), others[self.rows :]

    def value_at_wide(self, parts: Sequence[Array], operands: Sequence[Any]) -> Array:
        """The value in its own arithmetic, from inputs that were widened and as wide as they."""
        inputs = self._inputs(parts, operands)
        dtypes = (aval.dtype for aval in jaxprs.input_types(self.jaxpr))
        value = jaxprs.evaluate(self.jaxpr, self.consts, *map(widening.cast, inputs, dtypes))[0]
        return jnp.asarray(value, parts[0].dtype)

    def with_rows(self, parts: Sequence[Array], operands: Sequence[Any]) -> tuple[Array, Array]:
        """The value, and those of the constraints in one vector."""
        outputs = self._outputs(parts, operands)[: 1 + self.rows]
        value, *rows = (jnp.asarray(output, self.layout.dtype) for output in outputs)
        return value, jnp.concatenate([leaf.ravel() for leaf in rows])

    def split_rows(self, rows: Array) -> list[Array]:
        leaves = jax.lax.split(rows, list(map(math.prod, self.row_shapes)))
        return [leaf.reshape(shape) for leaf, shape in zip(leaves, self.row_shapes, strict=True)]

    def _outputs(self, parts: Sequence[Array], operands: Sequence[Any]) -> list[Any]:
        evaluate: Any = unfused.evaluate if self.is_unfused else jaxprs.evaluate
        return evaluate(self.jaxpr, self.consts, *self._inputs(parts, operands))

    def _inputs(self, parts: Sequence[Array], operands: Sequence[Any]) -> list[Any]:
        numbers = [operands[row][index] for row, index in self.numbers]
        return [*operands[: self.closed_over], *numbers, *parts, *operands[self.own :]]


class Traced(NamedTuple):
    """A `function`, the operands that it brings along, those of them that it `held` as arrays,
    the structure of its aux, and the shapes of each constraint's values."""

    function: Function
    consts: list[Any]
    held: list[Any]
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
            if any(each is None for each in rows):
                raise TypeError("A constraint returned None. Is its `return` missing?")
            value = tree.with_penalty(value, parts, inputs[0])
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
        value = jaxprs.output_types(closed)[0]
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
            inputs=jax.tree.leaves(inputs),
        )
        held = jaxprs.opened(closed)[1]
        return Traced(function, consts, held, jax.tree.structure(shapes[2]), rows=shapes[1])

    layout = Layout.of(parts)
    try:
        return attempt(layout, rounded=False)
    except (TypeError, AttributeError) as error:
        if all(dtype == jax.dtypes.canonicalize_dtype(float) for dtype in layout.dtypes):
            _hint_at_lists(error, tree.join(parts, inputs[0]))
            raise
    return attempt(layout, rounded=True)  # the function may insist on the leaves' own dtypes


def _function(
    closed: Any, layout: Layout, *, eps: float, rows: int, inputs: list[Any]
) -> tuple[Function, list[Any]]:
    """The computation with no data left in it, and that data."""
    jaxpr, held = jaxprs.without_constants(closed)
    _refuse_collectives(jaxpr)
    given = [*held, *[_X] * len(layout.shapes), *inputs]
    jaxpr, computed = constants.hoisted(jaxpr, [value is _X for value in given], given)
    consts = [*computed, *held]
    jaxpr, values = jaxprs.without_floats(jaxpr, position=len(consts))
    given = [*consts, *values, *given[len(held) :]]
    # The numbers travel in one array for each dtype, since a call pays for each operand.
    numbers = [(0, 0)] * len(values)
    for dtype in dict.fromkeys(value.dtype for value in values):
        indices = [i for i, value in enumerate(values) if value.dtype == dtype]
        for position, index in enumerate(indices):
            numbers[index] = len(consts), position
        consts.append(np.array([values[i] for i in indices]))
    key = identity.fingerprint(jaxpr), identity.rules(jaxpr, list(map(_may_move, given)))
    function = Function(
        layout,
        eps,
        jaxpr,
        numbers=tuple(numbers),
        own=len(consts),
        key=identity.Keyed(key),
        rows=rows,
    )
    return function, consts


def _may_move(value: Any) -> bool:
    """Whether a derivative may be taken by this input."""
    is_traced = isinstance(value, jax.core.Tracer)
    return value is _X or (is_traced and jnp.issubdtype(value.dtype, jnp.inexact))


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
    if found := primitives.collective(jaxpr):
        raise TypeError(
            f"The function uses {found[0]} over the axis {found[1]!r} of a map around the solver. "
            "For one joint problem, call the solver outside pmap, vmap or shard_map: pass sharded "
            "arrays in args, or put the map inside the function."
        )


def _hint_at_lists(error: Exception, x: Any) -> None:
    if isinstance(x, list | tuple) and not any(map(np.ndim, jax.tree.leaves(x))):
        raise TypeError(
            f"The function failed on a {type(x).__name__} of scalars ({error}). If x0 is meant "
            "as a vector, pass jnp.array(x0, dtype=float)."
        ) from error
