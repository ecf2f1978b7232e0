"""Loops and branches. Each rule is given `plan_of`, which plans a jaxpr that it holds."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ahom_jax.jax_compat import primitives
from ahom_jax.jax_compat.interpreter import costs
from ahom_jax.jax_compat.interpreter.parameters import applied
from ahom_jax.jax_compat.interpreter.plan import Kernel, Plan

PlanOf = Callable[[Any], Plan]


def kernel_for(eqn: Any, plan_of: PlanOf) -> Kernel | None:
    rule = _RULES.get(eqn.primitive.name)
    return applied(rule, eqn, plan_of) if rule else None


def _cond(eqn: Any, plan_of: PlanOf, *, branches: Any, branches_platforms: Any = None) -> Kernel:
    plans = list(map(plan_of, branches))

    def run(index: Any, *inputs: Any) -> Sequence[Any]:
        return plans[index if 0 <= index < len(plans) else -1](*inputs)

    return Kernel(run, costs.STEP, max(plan.estimate for plan in plans))


def _while(
    eqn: Any,
    plan_of: PlanOf,
    *,
    cond_nconsts: int,
    cond_jaxpr: Any,
    body_nconsts: int,
    body_jaxpr: Any,
) -> Kernel | None:
    if cond_jaxpr.out_avals[0].shape:  # `vmap` has given each lane a condition of its own
        return None
    going, step = plan_of(cond_jaxpr), plan_of(body_jaxpr)

    def run(*inputs: Any) -> Sequence[Any]:
        carry: Sequence[Any]
        for_going, for_step, carry = _split(inputs, cond_nconsts, body_nconsts)
        while going(*for_going, *carry)[0]:
            carry = step(*for_step, *carry)
        return carry

    return Kernel(run, costs.STEP, going.estimate + step.estimate)


def _scan(
    eqn: Any,
    plan_of: PlanOf,
    *,
    jaxpr: Any,
    length: int,
    reverse: bool,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: Any = None,
    ft_out: Any = None,
) -> Kernel | None:
    if ft_in is None and not {"num_consts", "num_carry"} <= eqn.params.keys():
        return None
    num_consts, num_carry = primitives.scan_counts(eqn.params)
    stacked = [variable.aval for variable in eqn.outvars[num_carry:]]
    if not all(isinstance(aval.dtype, np.dtype) for aval in stacked):
        return None
    step, trips = plan_of(jaxpr), range(length)[:: -1 if reverse else 1]

    def run(*inputs: Any) -> Sequence[Any]:
        carry: Sequence[Any]
        consts, carry, xs = _split(inputs, num_consts, num_carry)
        ys = [np.empty(aval.shape, aval.dtype) for aval in stacked]
        for trip in trips:
            outputs = step(*consts, *carry, *(x[trip] for x in xs))
            carry = outputs[:num_carry]
            for y, row in zip(ys, outputs[num_carry:], strict=True):
                y[trip] = row
        return [*carry, *ys]

    slicing = costs.STEP * (1 + length * (len(eqn.invars) + len(stacked) - num_consts) / 4)
    return Kernel(run, slicing, length and length * step.estimate)


def _split(inputs: Sequence[Any], first: int, second: int) -> tuple[Any, Any, Any]:
    return inputs[:first], inputs[first : first + second], inputs[first + second :]


_RULES: dict[str, Callable[..., Kernel | None]] = {"cond": _cond, "while": _while, "scan": _scan}
