"""The precision of matrix products in a function that a library traced before we saw it."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from ahom_jax.jax_compat import jaxprs

_PRODUCTS = "dot_general", "conv_general_dilated"


def called_at_precision(function: Callable[[], Any], precision: str | None) -> Any:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr, consts = jaxprs.opened(closed)
    outputs = jaxprs.evaluate(at_precision(jaxpr, precision), consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def at_precision(jaxpr: Any, precision: str | None) -> Any:
    """As if it had been traced under `jax.default_matmul_precision`."""

    def edit(eqn: Any) -> Any:
        if eqn.primitive.name not in _PRODUCTS or eqn.params["precision"] is not None:
            return eqn
        return eqn.replace(params=eqn.params | {"precision": (lax.Precision(precision),) * 2})

    return jaxprs.edited(jaxpr, edit) if precision else jaxpr
