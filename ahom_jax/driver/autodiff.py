"""Find out how a function can be differentiated, by trying."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.extend.core

from ahom_jax.core.objective import Autodiff, Objective
from ahom_jax.core.vector import Vector

_CANDIDATES = (
    Autodiff("mixed"),
    Autodiff("reverse"),
    Autodiff("forward"),
    Autodiff("mixed", third=False),
    Autodiff("reverse", third=False),
    Autodiff("forward", third=False),
)


def choose_autodiff(
    jaxpr: Any, build: Callable[[Autodiff, Any], tuple[Objective, Vector]], inputs: Any
) -> Autodiff:
    """The first candidate under which the objective and point from `build` can be traced."""
    if not _may_refuse(jaxpr):
        return _CANDIDATES[0]

    def products(autodiff: Autodiff, inputs: Any) -> Vector:
        objective, x = build(autodiff, inputs)
        _, hessian = objective.linearize(x)
        # Some rules fail only when they are batched or run, and batching shows that here.
        return jax.vmap(lambda v: hessian(v) + objective.third(x, v, v))(x.zeros(1))

    errors = []
    for candidate in _CANDIDATES:
        try:
            jax.eval_shape(partial(products, candidate), inputs)
        except (TypeError, ValueError, NotImplementedError) as error:
            errors.append(error)
        else:
            return candidate
    raise TypeError(
        "JAX cannot differentiate the function twice in any one mode. Give its callbacks and "
        "custom rules a differentiable jax.custom_jvp."
    ) from errors[0]


def _may_refuse(jaxpr: Any) -> bool:
    """Whether the jaxpr has an operation that one autodiff mode or both may refuse."""
    suspects = ("while", "custom_vjp", "callback", "ffi", "pallas")
    return any(name in eqn.primitive.name for eqn in jaxpr.eqns for name in suspects) or any(
        map(_may_refuse, jax.extend.core.subjaxprs(jaxpr))
    )
