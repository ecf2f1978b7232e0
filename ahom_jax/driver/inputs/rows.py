"""From the user's `constraints` to one vector of rows with its limits, and back."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ahom_jax.constraint import Constraint
from ahom_jax.core.box import is_ordered
from ahom_jax.driver.inputs.prefixes import numpy_for, spread


def listed(constraints: Any) -> list[Constraint]:
    found = constraints if isinstance(constraints, list | tuple) else [constraints]
    for constraint in found if constraints is not None else ():
        if not isinstance(constraint, Constraint) or not callable(constraint.fun):
            raise TypeError(
                "constraints must be an ahom_jax.Constraint of a function, or a list of them, not "
                f"{constraint!r}. SciPy's kinds go through ahom_jax.scipy_method."
            )
    return [] if constraints is None else list(found)


class Rows(NamedTuple):
    """The `shapes` of each constraint's values, and whether the user passed a list of them."""

    shapes: list[Any]
    is_list: bool

    def limits(self, constraints: list[Constraint], dtype: Any) -> tuple[Any, Any]:
        sides: tuple[list[Any], list[Any]] = [], []
        for k, (constraint, shapes) in enumerate(zip(constraints, self.shapes, strict=True)):
            name = f"constraints[{k}]" if self.is_list else "the constraint"
            lower = _side(constraint.lower, shapes, dtype, none=-np.inf, name=name)
            upper = _side(constraint.upper, shapes, dtype, none=np.inf, name=name)
            if numpy_for((lower, upper)) is np and not is_ordered(lower, upper).all():
                raise ValueError(
                    f"The limits of {name} leave no room: each lower limit must be a number or "
                    "-inf, and at most its upper limit."
                )
            sides[0].append(lower)
            sides[1].append(upper)
        return _joined(sides[0]), _joined(sides[1])

    def join(self, leaves: list[Any]) -> Any:
        trees = jax.tree.unflatten(jax.tree.structure(self.shapes), leaves)
        return trees if self.is_list else trees[0]


def _side(limit: Any, shapes: Any, dtype: Any, *, none: float, name: str) -> Any:
    leaves, structure = jax.tree.flatten(shapes)
    what = f"{'lower' if none < 0 else 'upper'} limits of {name}"
    parts = []
    for entry, leaf in zip(spread(limit, structure, what, of="its value"), leaves, strict=True):
        if isinstance(entry, list | tuple):
            entry = [none if e is None else e for e in entry]
        xp = numpy_for(entry)
        try:
            with np.errstate(over="ignore"):
                array = xp.asarray(none if entry is None else entry).astype(dtype)
            parts.append(xp.broadcast_to(array, leaf.shape).ravel())
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The {what} must be None, a number, or an array that broadcasts to the shape "
                f"{leaf.shape} of its value."
            ) from error
    return _joined([np.zeros(0, dtype), *parts])


def _joined(parts: list[Any]) -> Any:
    return numpy_for(parts).concatenate(parts)
