"""A function of a state and inputs that compiles in the background."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


class Program:
    """Traced when it is made. A call waits for the compiler.

    Each array that leaves compiled code costs Python a few microseconds, and a small solve has
    little else to pay. So an output that repeats an input or another output is not returned.
    """

    def __init__(
        self, function: Callable[..., Any], state: Any, inputs: Any, donates: bool, options: dict[str, Any]
    ) -> None:
        self._sources: list[int] = []

        def ahom(state: Any, inputs: Any) -> list[Any]:
            known = [] if donates else jax.tree.leaves(state)
            places, first = {id(leaf): i for i, leaf in enumerate(known)}, len(known)
            outputs, self._structure = jax.tree.flatten(function(state, inputs))
            for leaf in outputs:
                if places.setdefault(id(leaf), len(known)) == len(known):
                    known.append(leaf)
                self._sources.append(places[id(leaf)])
            return known[first:]

        lowered = jax.jit(ahom, donate_argnums=(0,) if donates else ()).lower(state, inputs)
        wide, pool = jax.enable_x64.value, ThreadPoolExecutor(1)

        def compiled() -> Any:
            with jax.enable_x64(wide):  # JAX's contexts belong to a thread
                return lowered.compile(options or None)

        self._donates, self._compiled = donates, pool.submit(compiled)
        pool.shutdown(wait=False)

    def __call__(self, state: Any, inputs: Any) -> Any:
        known = [] if self._donates else jax.tree.leaves(state)
        known += self._compiled.result()(state, inputs)
        return self._structure.unflatten([known[i] for i in self._sources])
