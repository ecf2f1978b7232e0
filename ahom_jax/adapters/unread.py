"""Notice when a transform before `ahom` alters the gradients, which `ahom` does not read."""

import inspect
from typing import Any

import jax
import numpy as np
import optax

from ahom_jax.driver.running.update import Update

WARNING = (
    "ahom takes every derivative from value_fn, and the gradients that it was given are not those "
    "of value_fn. So clipping, weight decay or MultiSteps before it have no effect. Put penalties "
    "in value_fn, or use ahom_jax.minibatch(), which reads the gradients."
)


def is_accumulated() -> bool:
    """`MultiSteps` traces its inner transform even without `jit`, so only the stack shows it."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        ours = frame.f_globals.get("__name__", "").startswith("optax.")
        if ours and isinstance(frame.f_locals.get("self"), optax.MultiSteps):
            return True
    return False


def are_altered(grads: Any, params: Any, update: Update) -> bool:
    """Whether nonzero `grads` can be seen to differ from the function's own.

    Near a solution both are rounding error, so only an update that moved x and f counts.
    """
    if update.start is None or any(isinstance(g, jax.core.Tracer) for g in jax.tree.leaves(grads)):
        return False
    if jax.tree.structure(grads) != jax.tree.structure(params):  # type: ignore[operator]
        return False
    value, own = update.start
    trees = map(jax.tree.leaves, (grads, own, params, update.x))
    rows = [
        row for row in zip(*trees, strict=True) if jax.numpy.issubdtype(row[1].dtype, np.inexact)
    ]
    if any(np.shape(row[0]) != np.shape(row[1]) for row in rows):
        return False
    slack = max(float(jax.numpy.finfo(row[1].dtype).eps) for row in rows) ** (1 / 3)
    given, own, x, new = (
        np.concatenate([np.ravel(a).astype(complex) for a in c]) for c in zip(*rows, strict=True)
    )
    norm = np.linalg.norm
    moved = norm(new - x) > slack * norm(x) and value - update.value > slack * abs(value)
    return bool(moved and given.any() and norm(given - own) > slack * norm(own))
