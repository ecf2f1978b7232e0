"""Find out how a function can be differentiated, by trying."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax

from ahom_jax.core.objective import REFUSALS, Autodiff, Derivatives, Objective
from ahom_jax.core.vector import Vector
from ahom_jax.jax_compat import primitives

_CANDIDATES = (
    Autodiff("mixed"),
    Autodiff("reverse"),
    Autodiff("forward"),
    Autodiff("reverse", second=False),
    Autodiff("forward", second=False),
)


def choose(
    jaxpr: Any, evaluate: Callable[[Vector, Any], Any], x: Any, operands: Any
) -> Derivatives:
    """The derivatives of the first candidate under which a Hessian product can be traced."""
    wary = primitives.may_fail_late(jaxpr)

    def attempt(derivatives: Derivatives, x: Vector, operands: Any) -> None:
        objective = Objective(derivatives, operands)
        _, hessian = objective.linearize(x)
        if objective.exact:
            objective.attempt(hessian, x)

    errors = []
    for candidate in _CANDIDATES:
        derivatives = Derivatives(evaluate, replace(candidate, wary=wary))
        try:
            jax.eval_shape(partial(attempt, derivatives), x, operands)
        except REFUSALS as error:
            errors.append(error)
        else:
            return derivatives
    raise TypeError(
        "JAX cannot differentiate the function. Give its callbacks a jax.custom_vjp or "
        "jax.custom_jvp."
    ) from errors[0]
