"""From a jaxpr to a plan: inline its calls, fold its constants, and find a kernel for the rest."""

from collections.abc import Callable
from typing import Any

from jax.extend import core

from ahom_jax.jax_compat import jaxprs, primitives
from ahom_jax.jax_compat.interpreter import control, rules, xla
from ahom_jax.jax_compat.interpreter.calls import as_call
from ahom_jax.jax_compat.interpreter.costs import Account
from ahom_jax.jax_compat.interpreter.plan import Kernel, Plan, Step
from ahom_jax.jax_compat.interpreter.values import as_input, flushing

_FOLDED = 2**12
"""A constant of more numbers is made anew in each run, so that a plan holds little memory."""


class Opaque(Exception):
    """The jaxpr has a value that is not an array, such as a mutable reference."""


class Planner:
    """Plans a jaxpr and those inside it, all of which pay their rent into `account`.

    Attributes:
        compiled: Gives the compiled form of an equation that has no rule.
        apart: Gives the kernel of a `jit` that is to stay a call, or None to have it inlined.
        needs: The compiled equations that the plans so far may run.
    """

    def __init__(
        self,
        account: Account,
        *,
        compiled: Callable[[Any], xla.Compiled],
        apart: Callable[[Any], Kernel | None],
    ) -> None:
        self.account, self.compiled, self.apart = account, compiled, apart
        self.needs: set[xla.Compiled] = set()

    def plan(self, jaxpr: Any) -> Plan:
        inputs = jaxprs.opened(jaxpr)[0].invars
        slots: list[Any] = [None] * len(inputs)
        steps: list[Step] = []
        outputs = self._inline(jaxpr, list(range(len(inputs))), slots, steps)
        return Plan(slots, steps, outputs, self.account)

    def _inline(
        self, closed: Any, inputs: list[int], slots: list[Any], steps: list[Step]
    ) -> list[int]:
        """Add to `slots` and `steps`, and return the slots of the outputs."""
        jaxpr, consts = jaxprs.opened(closed)
        _refuse_opaque([*jaxpr.constvars, *jaxpr.invars])

        def constant(value: Any, aval: Any) -> int:
            slots.append(as_input(value, aval))
            return len(slots) - 1

        def read(atom: Any) -> int:
            return constant(atom.val, atom.aval) if type(atom) is core.Literal else places[atom]

        places = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, consts, strict=True):
            places[variable] = constant(value, variable.aval)
        for eqn in jaxpr.eqns:
            _refuse_opaque(eqn.outvars)
            call = as_call(eqn)
            kernel = self.apart(eqn) if call and eqn.primitive.name == "jit" else None
            if call and not kernel:
                made = list(map(read, call.inputs))
                if call.jaxpr is not None:
                    made = self._inline(call.jaxpr, made, slots, steps)
            else:
                made = self._add(eqn, kernel, list(map(read, eqn.invars)), slots, steps)
            places.update(zip(eqn.outvars, made, strict=True))
        return list(map(read, jaxpr.outvars))

    def _add(
        self, eqn: Any, kernel: Kernel | None, inputs: list[int], slots: list[Any], steps: Any
    ) -> list[int]:
        outputs = range(len(slots), len(slots) + len(eqn.outvars))
        in_numpy = None if kernel else rules.kernel_for(eqn)
        is_constant = all(slots[slot] is not None for slot in inputs)
        if in_numpy and is_constant and jaxprs.numbers_in(eqn.outvars) <= _FOLDED:
            found = flushing(in_numpy.run, [slots[slot] for slot in inputs])
            slots += found if eqn.primitive.multiple_results else [found]
        else:
            kernel = kernel or in_numpy or control.kernel_for(eqn, self.plan) or self._by_xla(eqn)
            steps.append(Step(eqn, kernel, inputs, outputs))
            slots += [None] * len(outputs)
        return list(outputs)

    def _by_xla(self, eqn: Any) -> Kernel:
        compiled = self.compiled(eqn)
        self.needs.add(compiled)
        return Kernel(compiled, compiled.cost)


def _refuse_opaque(variables: list[Any]) -> None:
    if not all(map(primitives.is_array, variables)):
        raise Opaque
