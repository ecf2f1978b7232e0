"""Find out how a function can be differentiated, by trying."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from ahom_jax.core.objective import REFUSALS, Autodiff, Derivatives, Objective
from ahom_jax.core.vector import Vector

_CANDIDATES = (
    Autodiff("mixed"),
    Autodiff("reverse"),
    Autodiff("forward"),
    Autodiff("reverse", second=False),
    Autodiff("forward", second=False),
)


def choose(evaluate: Callable[[Vector, Any], Any], x: Any, operands: Any) -> Derivatives:
    """The derivatives of the first candidate under which a Hessian product can be traced."""

    def products(derivatives: Derivatives, x: Vector, operands: Any) -> Vector:
        point, hessian = Objective(derivatives, operands).linearize(x)
        # Some rules fail only when they are batched or run, and batching shows that here.
        return jax.vmap(hessian)(x.zeros(1).map(lambda z, b: z + b[None], x)) if derivatives.autodiff.second else point.grad

    errors = []
    for candidate in _CANDIDATES:
        derivatives = Derivatives(evaluate, candidate)
        try:
            jax.eval_shape(partial(products, derivatives), x, operands)
        except REFUSALS as error:
            errors.append(error)
        else:
            return derivatives
    raise TypeError(
        "JAX cannot differentiate the function. Give its callbacks a jax.custom_vjp or "
        "jax.custom_jvp."
    ) from errors[0]
