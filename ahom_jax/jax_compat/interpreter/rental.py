"""A computation that is interpreted until its rent reaches the price of compiling it."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ahom_jax.jax_compat import jaxprs, primitives
from ahom_jax.jax_compat.interpreter import costs, xla
from ahom_jax.jax_compat.interpreter.plan import Kernel, Plan
from ahom_jax.jax_compat.interpreter.planner import Opaque, Planner
from ahom_jax.jax_compat.tracing import uncollected

_SLIGHT_EQUATIONS, _SLIGHT_NUMBERS = 8, 2**14
"""A call as slight as this, such as one of `jnp.where`, is quicker in NumPy than a call of XLA."""


class Rental:
    """Runs a jaxpr in NumPy for as long as that is the cheaper way."""

    def __init__(self, jaxpr: Any, planner: Planner) -> None:
        self._jaxpr, self._planner, self._account = jaxpr, planner, planner.account
        self.has_ended = False

    @cached_property
    def _plan(self) -> Plan | None:
        try:
            with uncollected():
                return self._planner.plan(self._jaxpr)
        except Opaque:
            return None

    def _next_cost(self) -> float:
        if self._plan is None:
            return math.inf
        unbought = (needed for needed in self._planner.needs if not needed.is_bought)
        return self._plan.estimate + sum(needed.price for needed in unbought)

    def attempt(self, inputs: Sequence[Any]) -> Sequence[Any] | None:
        """The outputs, or None if from now on the jaxpr should be compiled."""
        if not self.has_ended and self._account.can_afford(self._next_cost()):
            assert self._plan
            try:
                return self._plan(*inputs)
            except costs.Overdrawn as overdrawn:
                if overdrawn.account is not self._account:
                    raise
        self.has_ended = True
        return None


class Part:
    """A `jit` inside a program, such as the gradient, which is compiled when it alone is busy.

    XLA turns a product with a boolean mask into a selection, so that 0 * NaN is 0, and models with
    missing data rely on that. So where a part with a mask gives NaN, XLA has the last word.
    """

    def __init__(self, eqn: Any, whole: "Whole") -> None:
        self._jaxpr, self._around = eqn.params["jaxpr"], whole.account
        self._compiled = xla.Compiled(eqn, whole.account, whole.compiler_options)
        account = costs.Account(self._compiled.price, self._around, can_be_repeated=not eqn.effects)
        planner = Planner(account, compiled=whole.compiled, apart=lambda _: None)
        self._rental = Rental(self._jaxpr, planner)
        self._rental.has_ended = not account.can_be_repeated and self._has_a_mask

    @cached_property
    def _has_a_mask(self) -> bool:
        return any(map(primitives.makes_a_mask, jaxprs.equations(self._jaxpr)))

    def __call__(self, *inputs: Any) -> Sequence[Any]:
        outputs = self._rental.attempt(inputs)
        if outputs is not None and not (self._has_a_mask and any(map(_has_nan, outputs))):
            return outputs
        self._rental.has_ended = True
        self._around.pay(self._compiled.cost)
        return self._compiled(*inputs)


class Whole(Rental):
    """A whole program. All that its parts spend, on rent or on compiling, counts as its rent."""

    def __init__(self, jaxpr: Any, compiler_options: dict[str, Any] | None) -> None:
        price = costs.OF_A_SOLVER * costs.of_compiling(jaxpr.eqns)
        self.account = costs.Account(price, around=None, can_be_repeated=not jaxpr.effects)
        self.compiler_options = compiler_options
        self._equations: dict[Hashable, xla.Compiled] = {}
        self._parts: dict[Any, Callable[..., Any] | None] = {}
        super().__init__(jaxpr, Planner(self.account, compiled=self.compiled, apart=self._apart))

    def compiled(self, eqn: Any) -> xla.Compiled:
        key = xla.key(eqn)
        if key not in self._equations:
            self._equations[key] = xla.Compiled(eqn, self.account, self.compiler_options)
        return self._equations[key]

    def _apart(self, eqn: Any) -> Kernel | None:
        jaxpr = eqn.params["jaxpr"]
        if jaxpr not in self._parts:
            self._parts[jaxpr] = None if _is_slight(jaxpr) else Part(eqn, self)
        part = self._parts[jaxpr]
        return Kernel(part, costs.STEP) if part else None


def _is_slight(jaxpr: Any) -> bool:
    for count, eqn in enumerate(jaxprs.equations(jaxpr)):
        is_large = jaxprs.numbers_in(eqn.outvars) > _SLIGHT_NUMBERS
        if count >= _SLIGHT_EQUATIONS or is_large or primitives.makes_a_mask(eqn):
            return False
    return True


def _has_nan(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic) and bool(np.any(value != value))
