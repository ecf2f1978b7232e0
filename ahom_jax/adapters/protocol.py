"""What the Optax transformations ask of a call to `update`."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import optax


def missing_arguments() -> TypeError:
    return TypeError(
        "ahom needs the parameters and the loss function. Call "
        "optimizer.update(grads, state, params, value_fn=loss), where loss(params) is a scalar. "
        "Further keyword arguments are passed on to loss. Flax's TrainState.apply_gradients "
        "forwards none, so call state.tx.update yourself."
    )


def check_format(state: Any, known: int) -> None:
    if not isinstance(state.version, jax.core.Tracer) and int(state.version) != known:
        raise ValueError(
            f"This {type(state).__name__} has format {state.version}, and this release reads "
            f"format {known}. Upgrade ahom-jax, or start again from optimizer.init(params)."
        )


@contextlib.contextmanager
def masks_explained(params: Any, remedy: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
        if not any(isinstance(node, optax.MaskedNode) for node in nodes):
            raise
        raise TypeError(
            "optax.masked and optax.partition hide some parameters from the optimiser, so it "
            f"cannot evaluate value_fn. {remedy}"
        ) from error


def accepted(fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The extra arguments that `fn` takes. In a chain, the rest are for other transforms.

    But if `fn` is also left with a default, a keyword may have been misspelt.
    """
    if not extra:
        return extra
    parameters = inspect.signature(fn).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return extra
    unused = [repr(name) for name in extra if name not in parameters]
    bound = extra.keys() | getattr(fn, "keywords", {}).keys()
    unset = [repr(n) for n, p in parameters.items() if p.default is not p.empty and n not in bound]
    if unused and unset:
        warnings.warn(
            f"value_fn does not take {', '.join(unused)}, and is left with its default for "
            f"{', '.join(unset)}. Check the spelling. If the keyword is for another transform, "
            "pass those defaults too.",
            stacklevel=3,
        )
    return {name: value for name, value in extra.items() if name in parameters}
