"""Control flow that compiles to few kernels and stays cheap under `vmap`."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

_VARYING: ContextVar[frozenset[Any]] = ContextVar("varying", default=frozenset())


def loop(going: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, with a carry that keeps its type under `shard_map`."""
    axes = _VARYING.get()
    return jax.lax.while_loop(going, lambda carry: vary(step(carry), axes), vary(start, axes))


def packed_loop(going: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """`loop`, with one array for all the scalars of a dtype. A GPU launches a kernel for each."""
    structure: Any
    leaves, structure = jax.tree.flatten(start)
    groups: dict[Any, list[int]] = {}
    for index, leaf in enumerate(leaves):
        if jnp.ndim(leaf) == 0:
            groups.setdefault(jnp.result_type(leaf), []).append(index)

    def pack(carry: T) -> Any:
        arrays = dict(enumerate(jax.tree.leaves(carry)))
        scalars = [jnp.stack([arrays.pop(index) for index in group]) for group in groups.values()]
        return going(carry), scalars, arrays

    def unpack(packed: Any) -> T:
        _, scalars, arrays = packed
        for group, stack in zip(groups.values(), scalars, strict=True):
            arrays = arrays | dict(zip(group, stack, strict=True))
        return structure.unflatten(arrays[index] for index in range(len(leaves)))

    return unpack(loop(lambda now: now[0], lambda now: pack(step(unpack(now))), pack(start)))


def scan(step: Callable[[T, Any], tuple[T, Any]], start: T, xs: Any, reverse: bool = False) -> Any:
    """`lax.scan`, with a carry that keeps its type as that of `loop` does."""
    axes = _VARYING.get()
    return jax.lax.scan(step, vary(start, axes), vary(xs, axes), reverse=reverse)


def repeat(times: Any, step: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop` from 0, with an int32 index."""
    return loop(
        lambda carry: carry[0] < times,
        lambda carry: (carry[0] + 1, step(*carry)),
        (jnp.int32(0), start),
    )[1]


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. This loop of zero or one trips
    runs `update` only if some lane asks for it.
    """
    return loop(
        lambda carry: carry[0],
        lambda carry: (jnp.bool_(False), update(carry[1])),
        (condition, value),
    )[1]


def rarely(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`when`, for an `update` whose costly part does not depend on `value`.

    Under `vmap`, XLA would hoist that part out of the loop and run it every time. So this is a
    `lax.cond` on whether any lane asks for it.
    """
    axes = _VARYING.get()
    value = vary(value, axes)
    return jax.lax.cond(
        _in_any_lane(condition),
        lambda: vary(select(condition, update(value), value), axes),
        lambda: value,
    )


@jax.custom_batching.custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return condition


@_in_any_lane.def_vmap
def _across_lanes(lanes: int, is_batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(condition)), False


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def switch(index: Array, *branches: Callable[[], T]) -> T:
    """`lax.switch`. Unlike a `select`, it compiles no kernel for a leaf that is only passed on."""
    axes = _VARYING.get()
    return jax.lax.switch(index, [lambda b=branch: vary(b(), axes) for branch in branches])


def either(condition: Array, if_true: T, if_false: T) -> T:
    """`select` for large pytrees. It only copies, so it compiles no kernel."""
    if_true, if_false = vary((if_true, if_false), _VARYING.get())
    return jax.lax.cond(condition, lambda: if_true, lambda: if_false)


def first(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The int32 value of the first case whose condition holds."""
    chosen = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        if condition is not False:
            chosen = jnp.where(condition, jnp.asarray(value, jnp.int32), chosen)
    return chosen


def is_among(number: Array, numbers: Iterable[int]) -> Array:
    """For numbers from 0 to 30. It tests one bit, where `jnp.isin` would compare with each."""
    return _has_bit(jnp.int32(sum(1 << n for n in numbers)), number)


@jax.jit
def _has_bit(bits: Array, number: Array) -> Array:
    return (bits >> number) & 1 == 1


def quotient(count: Array, divisor: int) -> Array:
    """`//` for a count. Python's operator also compiles the rounding of negative numbers."""
    return jax.lax.div(count, jnp.asarray(divisor, count.dtype))


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which some leaf differs between devices."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(t.manual_axis_type.varying for t in types))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """The same values, typed as differing along `axes`."""
    if not axes:
        return tree
    return jax.tree.map(
        lambda leaf: jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), tree
    )


@contextlib.contextmanager
def varying_like(inputs: Any) -> Iterator[None]:
    """Under `shard_map` a carry must keep its type, so let every carry vary as `inputs` do."""
    token = _VARYING.set(varying_axes(inputs))
    try:
        yield
    finally:
        _VARYING.reset(token)
