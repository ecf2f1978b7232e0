"""A function of a flat state and inputs that compiles in the background."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


class Program:
    """`function(state, inputs)` gives the next state and an output. It is traced at once.

    Each array that leaves compiled code costs Python a few microseconds, and a small solve has
    little else to pay. So one that repeats an input or another output is not returned.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        state: Any,
        inputs: Any,
        donates: bool,
        options: dict[str, Any],
    ) -> None:
        shapes, structure = jax.tree.flatten(state)
        self._sources: list[int] = []

        def ahom(leaves: list[Any], inputs: Any) -> list[Any]:
            known = [] if donates else list(leaves)
            places, first = {id(leaf): i for i, leaf in enumerate(known)}, len(known)
            after, output = function(jax.tree.unflatten(structure, leaves), inputs)
            outputs, self._output = jax.tree.flatten(output)
            for leaf in jax.tree.leaves(after) + outputs:
                if places.setdefault(id(leaf), len(known)) == len(known):
                    known.append(leaf)
                self._sources.append(places[id(leaf)])
            return known[first:]

        lowered = jax.jit(ahom, donate_argnums=(0,) if donates else ()).lower(shapes, inputs)
        wide, pool = jax.enable_x64.value, ThreadPoolExecutor(1)

        def compiled() -> Any:
            with jax.enable_x64(wide):  # JAX's contexts belong to a thread
                return lowered.compile(options or None)

        self._donates, self._compiled = donates, pool.submit(compiled)
        pool.shutdown(wait=False)

    def __call__(self, state: list[Any], inputs: Any) -> tuple[list[Any], Any]:
        """Waits for the compiler."""
        known = ([] if self._donates else state) + self._compiled.result()(state, inputs)
        leaves = [known[i] for i in self._sources]
        return leaves[: len(state)], jax.tree.unflatten(self._output, leaves[len(state) :])
