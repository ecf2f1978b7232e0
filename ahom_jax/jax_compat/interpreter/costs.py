"""What interpreting and compiling cost, and the account that weighs one against the other.

This is the ski-rental problem: to pay rent until it adds up to the price, and then to buy, never
costs more than twice the better choice. Costs are counted from shapes, never read from a clock, so
a script takes the same course on every run. They are in nominal nanoseconds, and only their
ratios matter. The benchmark `renting` shows how near to twice they keep.
"""

import math
from collections.abc import Iterable
from typing import Any

from jax.extend import core

STEP = 1500
"""One call of NumPy."""
NUMBER = 1.0
"""Each number in plain arithmetic. A rule scales this by its weight."""
_XLA_CALL, _XLA_ARRAY = 40_000, 3_000
"""One call of a compiled program, and each array that goes in or out."""
_COMPILATION, _EQUATION = 25e6, 0.8e6
"""One compilation, and each equation in it."""
OF_A_SOLVER = 1.5
"""A solver's scalars fuse less than a user's arrays, so each of its equations costs more."""
_LARGE = 2**23
"""NumPy makes no array of more numbers than this, since XLA may get by without storing it."""


def of_a_step(eqn: Any, weight: float) -> float:
    """A `weight` of 0 is that of a view, which touches no number."""
    if not weight:
        return STEP
    made = max(variable.aval.size for variable in eqn.outvars)
    read = max((atom.aval.size for atom in eqn.invars), default=0)
    return math.inf if made > _LARGE else STEP + NUMBER * weight * max(made, read)


def of_calling_xla(inputs: Iterable[Any], outputs: Iterable[Any]) -> float:
    """What a call costs beyond the arithmetic, which a compiled solver would do as well."""
    sizes = [variable.aval.size for variable in outputs]
    return _XLA_CALL + _XLA_ARRAY * (len(list(inputs)) + len(sizes)) + NUMBER * sum(sizes)


def of_compiling(eqns: Iterable[Any]) -> float:
    counts: dict[Any, int] = {}

    def count(eqn: Any) -> int:
        called = list(core.jaxprs_in_params(eqn.params))
        for jaxpr in called:
            if jaxpr not in counts:
                counts[jaxpr] = sum(map(count, jaxpr.eqns))
        return 1 + sum(counts[jaxpr] for jaxpr in called)

    return _COMPILATION + _EQUATION * sum(map(count, eqns))


class Overdrawn(Exception):
    """Stops an interpreted run whose `account` has passed its price."""

    def __init__(self, account: "Account") -> None:
        self.account = account


class Account:
    """The rent paid for one computation. It also counts towards that of the computation `around`.

    A run that `can_be_repeated` is stopped as soon as the rent passes the price. Any other would
    then print or call back twice, so it goes on to its end.
    """

    def __init__(self, price: float, around: "Account | None", *, can_be_repeated: bool) -> None:
        self.price, self.around, self.can_be_repeated = price, around, can_be_repeated
        self.rent = 0.0

    def can_afford(self, cost: float) -> bool:
        return self.rent + cost <= self.price

    def pay(self, cost: float) -> None:
        self.rent += cost
        if self.around:
            self.around.pay(cost)
        if self.rent > self.price and self.can_be_repeated:
            raise Overdrawn(self)
