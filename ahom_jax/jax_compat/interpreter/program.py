"""A function like a jitted one, which on a CPU does not wait for the compiler."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ahom_jax.jax_compat.interpreter.rental import Whole
from ahom_jax.jax_compat.interpreter.values import as_input, without_traps


class Program:
    """`function`, for inputs with the types of `example`. It is traced once, for both of its forms.

    Args:
        may_interpret: If false, it is compiled at the first call.
        compiler_options: For XLA.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        example: tuple[Any, ...],
        *,
        may_interpret: bool,
        compiler_options: dict[str, Any] | None = None,
    ) -> None:
        types = jax.tree.map(_type_of, example)
        self._traced = jax.jit(function, compiler_options=compiler_options).trace(*types)
        self._whole = Whole(self._traced.lojax.jaxpr, compiler_options) if may_interpret else None
        self._executables: dict[Any, Any] = {}

    @property
    def is_interpreted(self) -> bool:
        return self._whole is not None

    @property
    def needs_short_calls(self) -> bool:
        """Whether it can move to its compiled form only between calls, since it has effects."""
        return self._whole is not None and not self._whole.account.can_be_repeated

    def __call__(self, *inputs: Any, device: Any) -> Any:
        """While it is interpreted, the outputs are NumPy's, and may be views of the inputs."""
        if whole := self._whole:
            with without_traps():
                leaves = map(as_input, jax.tree.leaves(inputs), self._traced.jaxpr.in_avals)
                outputs = whole.attempt(list(leaves))
            if outputs is not None:
                return self._structure.unflatten(outputs)
        return self.compiled(device)(*inputs)

    def compiled(self, device: Any) -> Any:
        """One executable serves arrays that are committed to the device and those that are not."""
        if device not in self._executables:
            with jax.default_device(device):
                self._executables[device] = self._traced.lower().compile()
            self._whole = None
        return self._executables[device]

    @cached_property
    def _structure(self) -> Any:
        return jax.tree.structure(self._traced.out_info)


def as_jax_arrays(outputs: Any, committed_to: Any) -> Any:
    """A program's outputs as `jit` would give them, with memory of their own."""
    structure: Any
    leaves, structure = jax.tree.flatten(outputs)
    if committed_to is None and isinstance(leaves[0], jax.Array):
        return outputs
    copies = [leaf if isinstance(leaf, jax.Array) else np.array(leaf) for leaf in leaves]
    return structure.unflatten(jax.device_put(copies, committed_to))


def _type_of(leaf: Any) -> Any:
    """With no sharding, which would tie the program to one way of naming its device."""
    aval = jax.typeof(leaf)
    if not isinstance(aval, jax.core.ShapedArray):
        return aval
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
