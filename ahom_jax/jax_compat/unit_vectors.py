"""Map a linear function over unit vectors, without multiplying any matrix by them.

A Hessian is formed from its products with the axes. For a regression the first of its two matrix
products is the design times the identity, which only picks columns and would take half the time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.jax_compat import jaxprs

_SHORTEST = 16
"""A shorter sum is as quick as picking."""

Offsets = Sequence[int | None]
"""For each array that is a range of columns of the unit vectors, where that range begins."""


def mapped(linear: Callable[[Array], Array], units: Array, axes: Array) -> Array:
    """`vmap(linear)(units)`, where row i of `units` is 1 in column `axes[i]` and else 0."""
    jaxpr, consts = jaxprs.opened(jax.make_jaxpr(jax.vmap(linear))(units))
    return _evaluate(jaxpr, [0], consts, axes, units)[0]


def _followed(jaxpr: Any, given: Offsets) -> dict[int, Any]:
    """The offsets of the inputs of each equation, by its id."""
    known = dict(zip(jaxpr.invars, given, strict=True))
    found: dict[int, Any] = {}
    for eqn in jaxpr.eqns:
        offsets = [known.get(atom) if jaxprs.is_variable(atom) else None for atom in eqn.invars]
        found[id(eqn)], name = offsets, eqn.primitive.name
        if name == "optimization_barrier":
            known.update(zip(eqn.outvars, offsets, strict=True))
        elif offsets[:1] in ([], [None]):
            continue
        elif name == "split" and eqn.params["axis"] == 1:
            starts = accumulate(map(int, eqn.params["sizes"]), initial=offsets[0])
            known.update(zip(eqn.outvars, starts, strict=False))
        elif name == "slice" and _keeps_rows_and_order(eqn):
            known[eqn.outvars[0]] = offsets[0] + eqn.params["start_indices"][1]
    return found


def _keeps_rows_and_order(eqn: Any) -> bool:
    has_every_row = eqn.outvars[0].aval.shape[0] == eqn.invars[0].aval.shape[0]
    return has_every_row and set(eqn.params["strides"] or [1]) == {1}


def _picking_side(eqn: Any, offsets: Offsets) -> int | None:
    """Which factor of a matrix product only picks from the other, if one does."""
    if eqn.primitive.name != "dot_general":
        return None
    summed, (batch, _) = eqn.params["dimension_numbers"]
    for side in 0, 1:
        is_picking = offsets[side] is not None and tuple(summed[side]) == (1,) and not batch
        if is_picking and eqn.invars[side].aval.shape[1] >= _SHORTEST:
            return side
    return None


def _calls_one_that_picks(eqn: Any, offsets: Offsets) -> bool:
    if eqn.primitive.name != "jit" or set(offsets) <= {None}:
        return False
    (inner,) = jaxprs.called(eqn)
    within = _followed(inner, offsets)
    return any(
        _picking_side(e, within[id(e)]) is not None or _calls_one_that_picks(e, within[id(e)])
        for e in inner.eqns
    )


def _evaluate(jaxpr: Any, given: Offsets, consts: Any, axes: Array, *inputs: Any) -> list[Any]:
    followed = _followed(jaxpr, given)

    def apply(eqn: Any, *args: Any) -> list[Any]:
        offsets = followed[id(eqn)]
        if _calls_one_that_picks(eqn, offsets):
            inner, its_consts = jaxprs.opened(eqn.params["jaxpr"])
            return jax.jit(partial(_evaluate, inner, offsets, its_consts))(axes, *args)
        side = _picking_side(eqn, offsets)
        if side is None:
            return jaxprs.bind(eqn, *args)
        (summed,) = eqn.params["dimension_numbers"][0][1 - side]
        picked = _picked(args[1 - side], axes - offsets[side], axis=summed)
        return [jnp.moveaxis(picked, 0, -side).astype(eqn.outvars[0].aval.dtype)]

    return jaxprs.interpret(jaxpr, consts, inputs, apply)


def _picked(array: Array, index: Array, *, axis: int) -> Array:
    """Along the first axis of the result. An index that is out of range picks zeros."""
    is_inside = (index >= 0) & (index < array.shape[axis])
    picked = jnp.moveaxis(jnp.take(array, index, axis=axis, mode="clip"), axis, 0)
    return jnp.where(jnp.expand_dims(is_inside, range(1, array.ndim)), picked, 0)
