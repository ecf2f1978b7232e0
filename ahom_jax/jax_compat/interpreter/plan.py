"""A jaxpr as a list of steps on numbered slots, and the loop that runs them."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from ahom_jax.jax_compat.interpreter.costs import Account
from ahom_jax.jax_compat.interpreter.values import flushing

_FREED = 2**12
"""An array of more numbers is let go after its last use, so that its memory is used again."""


class Kernel(NamedTuple):
    """How to evaluate one equation.

    Attributes:
        run: From its inputs to its output, or to a sequence if the primitive has several.
        cost: What the plan pays for it.
        inner_cost: About what it pays for itself, as a loop does for each trip.
    """

    run: Callable[..., Any]
    cost: float
    inner_cost: float = 0


class Step(NamedTuple):
    eqn: Any
    kernel: Kernel
    inputs: list[int]
    outputs: range


class Plan:
    """A function of flat inputs, which fill the first slots. `slots` holds the constants.

    `estimate` is the cost of one run in which each loop of unknown length makes one trip.
    """

    def __init__(
        self, slots: list[Any], steps: list[Step], outputs: list[int], account: Account
    ) -> None:
        self._slots, self._outputs, self._account = slots, _getter(outputs), account
        self._steps: list[tuple[Callable[..., Any], Any, int | slice]] = []
        self._cost = self.estimate = 0.0
        large = {
            slot
            for step in steps
            for slot, variable in zip(step.outputs, step.eqn.outvars, strict=True)
            if variable.aval.size > _FREED
        }
        live = set(outputs)
        for eqn, kernel, inputs, made in reversed(steps):
            if live.isdisjoint(made) and not eqn.effects:
                continue
            last_used = large.intersection(inputs) - live
            self._steps += [(_nothing, _getter([]), slot) for slot in last_used]
            target = slice(made.start, made.stop) if eqn.primitive.multiple_results else made.start
            self._steps.append((kernel.run, _getter(inputs), target))
            live.update(inputs)
            self._cost += kernel.cost
            self.estimate += kernel.cost + kernel.inner_cost
        self._steps.reverse()

    def __call__(self, *inputs: Any) -> Sequence[Any]:
        self._account.pay(self._cost)
        slots = self._slots.copy()
        slots[: len(inputs)] = inputs
        for run, read, target in self._steps:
            try:
                slots[target] = run(*read(slots))
            except FloatingPointError:
                slots[target] = flushing(run, read(slots))
        return self._outputs(slots)


def _getter(slots: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """`itemgetter`, but one that returns a sequence for any number of slots."""
    if len(slots) > 1:
        return itemgetter(*slots)
    return itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


def _nothing() -> None:
    return None
