"""From the user's `bounds` to a lower and an upper array for each part of x."""

import warnings
from numbers import Real
from typing import Any

import jax
import numpy as np

from ahom_jax.core.box import is_ordered
from ahom_jax.driver.inputs.layout import Layout, Tree
from ahom_jax.driver.inputs.prefixes import for_each_part

Bounds = tuple[list[Any], list[Any]]


def expand_bounds(bounds: Any, tree: Tree, layout: Layout) -> Bounds | None:
    """Bounds are rounded to the dtypes of x, so that a parameter can lie exactly on one."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "bounds must be a pair (lower, upper), each None, a number or a pytree like x. "
            "For SciPy's list of (low, high) pairs, pass tuple(np.transpose(pairs))."
        )
    if bounds[0] is None and bounds[1] is None:
        return None
    if layout.size == 2 and _may_be_pairs(bounds, tree):
        (a, b), (c, d) = bounds
        warnings.warn(
            f"bounds is (lower, upper), so this means x[0] in [{a}, {c}] and x[1] in [{b}, {d}]. "
            f"SciPy's pairs would mean x[0] in [{a}, {b}] and x[1] in [{c}, {d}]: for that, pass "
            f"([{a}, {c}], [{b}, {d}]). A tuple of lists or arrays gives no warning.",
            stacklevel=6,
        )
    lower, upper = (
        for_each_part(bound, tree, layout, name=f"{name} bound", none=none)
        for bound, name, none in zip(bounds, ("lower", "upper"), (-np.inf, np.inf), strict=True)
    )
    for path, low, high in zip(tree.paths, lower, upper, strict=True):
        is_traced = any(isinstance(bound, jax.core.Tracer) for bound in (low, high))
        if not is_traced and not is_ordered(low, high).all():
            raise ValueError(
                f"The bounds of x{path} leave no room: each lower bound must be a number or -inf, "
                "and at most its upper bound."
            )
    return layout.widen(lower), layout.widen(upper)


def _may_be_pairs(bounds: Any, tree: Tree) -> bool:
    """Whether the bounds of two variables are written as SciPy's are, and make sense as such."""
    kind = (tree.structure.node_data() or [None])[0]
    spelt = isinstance(bounds, list) or (
        kind is not tuple and all(isinstance(b, tuple) for b in bounds)
    )
    return spelt and all(
        isinstance(pair, tuple | list)
        and len(pair) == 2
        and all(end is None or isinstance(end, Real) for end in pair)
        and (None in pair or pair[0] < pair[1])
        for pair in bounds
    )
