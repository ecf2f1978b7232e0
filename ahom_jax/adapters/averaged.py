"""Read the average of the weights out of the state of `minibatch`, however it is wrapped."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ahom_jax.adapters.paths import Path, by_path, under
from ahom_jax.stochastic.average import BLANK, Average


def averaged(state: Any, params: Any = None) -> Any:
    """The averaged weights of `minibatch(average=True)`, to evaluate or keep in place of the last.

    They are a copy, with the structure and dtypes of the parameters.

    Args:
        state: The optimiser's state, or any tree around it, such as a chain's or a `TrainState`.
        params: The parameters, or the NNX or Equinox model that holds them. The result is then of
            its kind, and whatever has no average is taken from it. It is needed if another
            optimiser trains some parts, for a checkpoint that was restored with no target, and
            between `migrate` and the next step.

    Example:
        >>> import jax.numpy as jnp, ahom_jax
        >>> state = ahom_jax.minibatch(average=True).init({"w": jnp.ones(2)})
        >>> ahom_jax.averaged(state)["w"].tolist()
        [1.0, 1.0]
    """
    stored = by_path(state)
    roots = [path[:-1] for path in stored if path[-2:] == ("average", "steps")]
    if not roots:
        raise ValueError("This state holds no average. Make it with minibatch(average=True).")
    like = _shape_of_the_parameters(state) if params is None else params
    leaves, owned = by_path(like), set[Path]()
    for root in roots:
        steps, dtypes = stored[*root, "steps"], under((*root, "dtypes"), stored)
        for path, mean in under((*root, "weights"), stored).items():
            if path in owned:
                raise ValueError("This tree holds several averages of a leaf. Pass only one state.")
            if path not in leaves:
                raise ValueError(f"`params` has no {'/'.join(path)}, which has an average.")
            last = None if params is None else leaves[path]
            leaves[path] = _filled(mean, steps, last).astype(dtypes[path].dtype)
            owned.add(path)
    return jax.tree.unflatten(jax.tree.structure(like), leaves.values())


def _shape_of_the_parameters(state: Any) -> Any:
    """Under `optax.partition`, each average has a mask in the place of the others' leaves."""

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    def any_of(*leaves: Any) -> Any:
        if all(map(is_masked, leaves)):
            raise ValueError("Some parts have no average. Call averaged(state, params).")
        return next(leaf for leaf in leaves if not is_masked(leaf))

    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Average))
    trees = [node.weights for node in nodes if isinstance(node, Average)]
    if not trees:
        raise ValueError("This is a plain tree of arrays. Call averaged(state, params).")
    return jax.tree.map(any_of, *trees, is_leaf=is_masked)


def _filled(mean: Array, steps: Array, last: Array | None) -> Array:
    """`mean`, or the `last` weights where it has seen no step. Both may have axes of lanes."""
    steps = jnp.reshape(steps, jnp.shape(steps) + (1,) * (jnp.ndim(mean) - jnp.ndim(steps)))
    if last is not None:
        return jnp.where(steps > 0, mean, last)
    is_blank = steps == BLANK
    if not isinstance(is_blank, jax.core.Tracer) and is_blank.any():
        raise ValueError("This average starts with the next step. Call averaged(state, params).")
    is_a_float = jnp.issubdtype(mean.dtype, jnp.inexact)
    return jnp.where(is_blank, jnp.nan, mean) if is_a_float else jnp.array(mean)
