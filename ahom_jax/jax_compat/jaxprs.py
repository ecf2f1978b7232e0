"""Read, evaluate and rebuild a jaxpr, alike in every version of JAX."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

_CLOSED: Any = getattr(core, "ClosedJaxpr", core.Jaxpr)
"""JAX 0.10 has a class for a jaxpr with its constants. Later it is only a legacy name."""


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | _CLOSED)


def is_variable(atom: Any) -> bool:
    return not isinstance(atom, core.Literal)


def _has_a_wrapper(jaxpr: Any) -> bool:
    return _CLOSED is not core.Jaxpr and isinstance(jaxpr, _CLOSED)


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants apart, as `evaluate` takes them."""
    return jaxpr.jaxpr if _has_a_wrapper(jaxpr) else jaxpr, list(getattr(jaxpr, "consts", ()))


def of_the_kind(closed: Any, like: Any) -> Any:
    """A jaxpr from `make_jaxpr`, with its wrapper only if `like` has one."""
    return closed if _has_a_wrapper(like) else opened(closed)[0]


def with_equations(jaxpr: Any, eqns: list[Any]) -> Any:
    if _has_a_wrapper(jaxpr):
        return jaxpr.replace(jaxpr=jaxpr.jaxpr.replace(eqns=eqns))
    return jaxpr.replace(eqns=eqns)


def assembled(like: Any, inputs: list[Any], outputs: list[Any], eqns: list[Any]) -> Any:
    """A jaxpr with no constants, from variables and equations of the jaxpr `like`."""
    effects = like.effects if any(eqn.effects for eqn in eqns) else core.no_effects
    return core.Jaxpr([], inputs, outputs, eqns, effects, like.debug_info.with_unknown_names())


def without_constants(closed: Any) -> tuple[Any, list[Any]]:
    """A jaxpr whose first inputs are the constants, and their values."""
    jaxpr, consts = opened(closed)
    return assembled(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns), consts


def without_floats(
    jaxpr: Any, position: int, but_in: Sequence[str] = ("pow",)
) -> tuple[Any, list[np.ndarray]]:
    """A jaxpr that takes its float literals as inputs, from this position on, and their values.

    A model whose attribute changes is then the same computation. They stay in the primitives
    `but_in`. Exponents do by default, because XLA turns x**2.0 into a product.
    """
    inputs, values = [], []

    def lift(atom: Any) -> Any:
        if is_variable(atom) or getattr(atom.aval, "dtype", bool) not in (np.float32, np.float64):
            return atom
        inputs.append(core.Var(atom.aval))
        values.append(np.asarray(atom.val, atom.aval.dtype))
        return inputs[-1]

    eqns = [
        eqn if eqn.primitive.name in but_in else eqn.replace(invars=list(map(lift, eqn.invars)))
        for eqn in jaxpr.eqns
    ]
    invars = [*jaxpr.invars[:position], *inputs, *jaxpr.invars[position:]]
    return assembled(jaxpr, invars, jaxpr.outvars, eqns), values


def input_types(jaxpr: Any) -> list[Any]:
    return [variable.aval for variable in opened(jaxpr)[0].invars]


def output_types(jaxpr: Any) -> list[Any]:
    return [atom.aval for atom in opened(jaxpr)[0].outvars]


def has_effects(jaxpr: Any) -> bool:
    return bool(jaxpr.effects)


def called(eqn: Any) -> Iterator[Any]:
    """The jaxprs among its parameters, opened."""
    return (opened(inner)[0] for value in eqn.params.values() for inner in _within(value))


def _within(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        yield from filter(is_jaxpr, value)
    elif is_jaxpr(value):
        yield value


def with_called(eqn: Any, change: Callable[[Any], Any]) -> Any:
    """The equation with `change` applied to each of those. It is the same one if none changes."""

    def changed(value: Any) -> Any:
        if not isinstance(value, tuple):
            return change(value) if is_jaxpr(value) else value
        items = list(map(changed, value))
        return value if are_the_same(items, value) else getattr(value, "_make", tuple)(items)

    params = {name: changed(value) for name, value in eqn.params.items()}
    return eqn if are_the_same(params.values(), eqn.params.values()) else eqn.replace(params=params)


def edited(jaxpr: Any, edit: Callable[[Any], Any]) -> Any:
    """With `edit` applied to every equation at any depth. It is the same jaxpr if none changes."""
    eqns = [edit(with_called(eqn, partial(edited, edit=edit))) for eqn in jaxpr.eqns]
    return jaxpr if are_the_same(eqns, jaxpr.eqns) else with_equations(jaxpr, eqns)


def are_the_same(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return list(map(id, first)) == list(map(id, second))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of the jaxpr and of all that it calls."""
    yield from jaxpr.eqns
    for eqn in jaxpr.eqns:
        for inner in called(eqn):
            yield from equations(inner)


def needed(eqns: Sequence[Any], outputs: Iterable[Any]) -> tuple[list[Any], set[Any]]:
    """The equations that have effects or lead to `outputs`, and every variable that is read."""
    live, kept = set(filter(is_variable, outputs)), []
    for eqn in reversed(eqns):
        if eqn.effects or not live.isdisjoint(eqn.outvars):
            live.update(filter(is_variable, eqn.invars))
            kept.append(eqn)
    return kept[::-1], live


def bind(eqn: Any, *args: Any) -> list[Any]:
    """The outputs of an equation for these inputs."""
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def evaluate(jaxpr: Any, consts: Sequence[Any], *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, consts, *inputs)


def interpret(
    jaxpr: Any, consts: Sequence[Any], inputs: Sequence[Any], apply: Callable[..., Sequence[Any]]
) -> list[Any]:
    """`evaluate`, with `apply` in the place of `bind`."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return values[atom] if is_variable(atom) else atom.val

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, *map(read, eqn.invars)), strict=True))
    return list(map(read, jaxpr.outvars))


def call_equation(function: Callable[..., Any], inputs: list[Any], outputs: list[Any]) -> Any:
    """A `jit` of `function`, between these variables."""
    (eqn,) = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in inputs)).eqns
    return eqn.replace(invars=inputs, outvars=outputs)


def lowered(closed: Any) -> Any:
    """With each of JAX's "high" primitives expanded. That loses their rules for derivatives."""
    jaxpr, consts = opened(closed)
    if not jaxpr.is_high:
        return closed
    return jax.jit(partial(evaluate, jaxpr, consts)).trace(*input_types(jaxpr)).lojax.jaxpr


def expansion(eqn: Any) -> Any:
    """The ordinary jaxpr that the equation of a high primitive stands for."""
    return lowered(jax.make_jaxpr(partial(bind, eqn))(*(atom.aval for atom in eqn.invars)))


def work(jaxpr: Any, sums: bool = True) -> int:
    """About the arithmetic operations in one evaluation, or without `sums` the numbers it makes."""

    def of(eqn: Any) -> int:
        trips = eqn.params.get("length", 1)
        inner = sum(work(inner, sums) for inner in called(eqn))
        size = numbers_in(eqn.outvars)
        if sums and eqn.primitive.name == "dot_general":
            (axes, _), _ = eqn.params["dimension_numbers"]
            size *= math.prod(eqn.invars[0].aval.shape[axis] for axis in axes)
        return trips * inner + size

    return sum(map(of, jaxpr.eqns))


def numbers_in(variables: Any) -> int:
    return sum(math.prod(getattr(variable.aval, "shape", ())) for variable in variables)


def numbers_read(jaxpr: Any) -> int:
    """Those in the inputs that it uses."""
    return numbers_in(needed(jaxpr.eqns, jaxpr.outvars)[1].intersection(jaxpr.invars))
