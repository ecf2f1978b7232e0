"""One equation, compiled by XLA when it is first reached."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import jax
import numpy as np

from ahom_jax.jax_compat import identity, jaxprs
from ahom_jax.jax_compat.interpreter import costs
from ahom_jax.jax_compat.interpreter.values import on_host


class Compiled:
    """A function of the equation's inputs. It charges `account` for compiling."""

    def __init__(self, eqn: Any, account: costs.Account, options: dict[str, Any] | None) -> None:
        self.price, self.is_bought = costs.of_compiling([eqn]), False
        self.cost = costs.of_calling_xla(eqn.invars, eqn.outvars)
        self._eqn, self._account = eqn, account
        self._run = jax.jit(partial(jaxprs.bind, eqn), compiler_options=options)
        self._avals = [variable.aval for variable in eqn.outvars]

    def __call__(self, *inputs: Any) -> Any:
        if not self.is_bought:
            self._account.pay(self.price)
            self.is_bought = True
        with np.errstate(all="warn", under="ignore"):  # NumPy's defaults, for any callback
            outputs = list(map(on_host, self._run(*inputs), self._avals))
            if self._eqn.effects:
                jax.effects_barrier()
        return outputs if self._eqn.primitive.multiple_results else outputs[0]


def key(eqn: Any) -> Hashable:
    """Equal for equations that can share a compiled program."""
    types = tuple((atom.aval.shape, atom.aval.dtype) for atom in eqn.invars)
    return identity.operation(eqn), types
