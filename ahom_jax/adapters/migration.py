"""Open optimiser states that an earlier release stored."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.adapters.minibatch import FORMAT, pace_from_format_1, square_from_format_1

Path = tuple[str, ...]


def migrate(stored: Any, *, like: Any) -> Any:
    """`stored`, with the structure and the formats of `like`. A current state comes back as it is.

    Args:
        stored: An old state, or the plain tree that Orbax or Flax restores when given no target.
        like: A fresh state, from `optimizer.init(params)`. It may be that of a chain or a wrapper,
            or any tree around one, such as a `TrainState`. Its dtypes and shardings are kept.

    Raises:
        ValueError: If `stored` is not a state of this optimiser for these parameters.

    Example:
        >>> import jax.numpy as jnp, ahom_jax
        >>> optimizer, params = ahom_jax.minibatch(), {"w": jnp.ones(3)}
        >>> stored = optimizer.init(params)  # or checkpointer.restore(path)
        >>> int(ahom_jax.migrate(stored, like=optimizer.init(params)).version)
        2
    """
    old, fresh = _by_path(stored), _by_path(like)
    for path in fresh:
        if path[-2:] == ("pace", "peak"):  # only a MinibatchState has one
            old = _upgraded(old, fresh, root=path[:-2])
    if differing := sorted(old.keys() ^ fresh.keys()):
        side = "stored" if differing[0] in old else "like"
        raise ValueError(
            f"Only `{side}` has {'/'.join(differing[0])}. Pass as `like` the state of the "
            "optimiser that was stored, with the same wrappers and parameters."
        )
    leaves = [_placed(old[path], leaf, path) for path, leaf in fresh.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _by_path(tree: Any) -> dict[Path, Any]:
    """The leaves, by the words of their paths. Checkpoints turn attributes and indices into keys,
    and may or may not keep the `value` in which NNX boxes an array."""
    found = {}
    for keys, leaf in jax.tree.leaves_with_path(tree):
        names = jax.tree_util.keystr(keys, simple=True, separator="/")
        path = tuple(re.findall(r"[^\[\]./']+", names))
        while path[-1:] in (("value",), ("raw_value",)):
            path = path[:-1]
        found[path] = leaf
    return found


def _upgraded(old: dict[Path, Any], fresh: dict[Path, Any], root: Path) -> dict[Path, Any]:
    """`old`, with the `MinibatchState` at `root` in the current format."""
    version = np.unique(old.get((*root, "version"), FORMAT))
    if np.all(version == FORMAT):
        return old
    if np.any(version != 1):
        raise ValueError(f"This state has format {version.max()}. Upgrade ahom-jax to open it.")

    pace, metric = (*root, "pace"), (*root, "metric")
    new = {path: leaf for path, leaf in old.items() if not _is_under(path, pace)}
    if (*metric, "count") in new:
        new[*metric, "seen"] = new.pop((*metric, "count"))
    for path in [path for path in new if _is_under(path, (*metric, "square"))]:
        new[path] = square_from_format_1(new[path], seen=new[*metric, "seen"])
    fields = pace_from_format_1(old[*pace, "length"], weights=fresh[*pace, "weights"])._asdict()
    new[*root, "version"] = fresh[*root, "version"]
    return new | {(*pace, name): value for name, value in fields.items()}


def _is_under(path: Path, root: Path) -> bool:
    return path[: len(root)] == root


def _placed(stored: Any, like: Any, path: Path) -> Any:
    if np.shape(stored) != np.shape(like):
        raise ValueError(
            f"{'/'.join(path)} was stored with shape {np.shape(stored)}, and `like` has "
            f"{np.shape(like)}. Initialise it from the parameters that were trained."
        )
    if not isinstance(like, jax.Array):
        return stored
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        is_typed = jnp.issubdtype(stored.dtype, jax.dtypes.prng_key)
        return (
            stored if is_typed else jax.random.wrap_key_data(stored, impl=jax.random.key_impl(like))
        )
    array = jnp.asarray(stored, like.dtype)
    return jax.device_put(array, like.sharding) if like.committed else array
