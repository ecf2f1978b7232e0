"""The keywords of an Optax update that are meant for `value_fn`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any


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
