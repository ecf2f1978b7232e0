"""Open optimiser states that an earlier release stored."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.adapters.minibatch import FORMAT, MinibatchState, upgraded
from ahom_jax.adapters.paths import Path, by_path, under
from ahom_jax.stochastic.average import BLANK
from ahom_jax.stochastic.direction import Metric
from ahom_jax.stochastic.length import Pace


def migrate(stored: Any, *, like: Any) -> Any:
    """`stored`, with the structure and the formats of `like`. A current state comes back as it is.

    Args:
        stored: An old state, or the plain tree that Orbax or Flax restores when given no target.
        like: A fresh state, from `optimizer.init(params)`. It may be that of a chain or a wrapper,
            or any tree around one, such as a `TrainState`. Its dtypes and shardings are kept.
            It may be only shapes, and may have an average that `stored` lacks.

    Raises:
        ValueError: If `stored` is not a state of this optimiser for these parameters.

    Example:
        >>> import jax.numpy as jnp, ahom_jax
        >>> optimizer, params = ahom_jax.minibatch(), {"w": jnp.ones(3)}
        >>> stored = optimizer.init(params)  # or checkpointer.restore(path)
        >>> int(ahom_jax.migrate(stored, like=optimizer.init(params)).version)
        3
    """
    if isinstance(stored, bytes):
        raise TypeError("Restore the bytes first, as with flax.serialization.msgpack_restore.")
    old, fresh = by_path(stored), by_path(like)
    for path in fresh:
        if path[-2:] == ("pace", "peak"):  # only a MinibatchState has one
            old = _upgraded(old, fresh, root=path[:-2])
            old = _blank_average(fresh, root=(*path[:-2], "average")) | old
    _check_the_paths(old.keys(), fresh.keys())
    leaves = [_placed(old[path], leaf, path) for path, leaf in fresh.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _upgraded(old: dict[Path, Any], fresh: dict[Path, Any], root: Path) -> dict[Path, Any]:
    """`old`, with the `MinibatchState` at `root` in the current format."""
    version = np.unique(old.get((*root, "version"), FORMAT))
    if np.all(version == FORMAT):
        return old
    if version.tolist() not in ([1], [2]):
        raise ValueError(f"This state has format {version.max()}. Upgrade ahom-jax to open it.")

    stored, wanted = under(root, old), under(root, fresh)
    shaped = {
        name: [path for path in wanted if path[:2] == ("metric", name)]
        for name in ("mean", "square")
    }
    paths = [*shaped["mean"], *shaped["square"]]
    _check_the_paths(
        {(*root, *p) for p in stored if p[1:2] in (("mean",), ("square",))},
        {(*root, *p) for p in paths},
    )
    for path in paths:
        _check_the_shape(stored[path], wanted[path], (*root, *path))

    is_first = version[0] == 1
    names = ["length"] if is_first else Pace._fields[:4]
    metric = Metric(
        seen=stored["metric", "count" if ("metric", "count") in stored else "seen"],
        norm=stored["metric", "norm"],
        mean=[stored[path] for path in shaped["mean"]],
        square=[stored[path] for path in shaped["square"]],
        factors=stored["metric", "factors"],
        roots={},
    )
    length, *others = (stored["pace", name] for name in names)
    pace = Pace(length, *others) if others else Pace(length, scatter=0 * length)
    state = upgraded(MinibatchState(stored["version",], stored["count",], pace, metric))
    new = by_path(state._replace(metric=state.metric._replace(mean=None, square=None)))
    new |= dict(zip(paths, [*state.metric.mean, *state.metric.square], strict=True))
    if is_first:  # it did not store the weights' norm
        new |= {path: _array(wanted[path]) for path in (("pace", "weights"), ("pace", "squares"))}
    outside = {path: leaf for path, leaf in old.items() if path[: len(root)] != root}
    return outside | {(*root, *path): leaf for path, leaf in new.items()}


def _blank_average(fresh: dict[Path, Any], root: Path) -> dict[Path, Any]:
    """The leaves of that at `root`, if there is one. The next parameters will replace it."""
    return {
        (*root, *path): jnp.full_like(leaf, BLANK if path == ("steps",) else 0)
        for path, leaf in under(root, fresh).items()
    }


def _array(leaf: Any) -> Any:
    return jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


def _check_the_paths(stored: Any, like: Any) -> None:
    if differing := sorted(stored ^ like):
        side = "stored" if differing[0] in stored else "like"
        raise ValueError(
            f"Only `{side}` has {'/'.join(differing[0])}. Pass as `like` the state of the "
            "optimiser that was stored, with the same wrappers and parameters."
        )


def _check_the_shape(stored: Any, like: Any, path: Path) -> None:
    if np.shape(stored) != np.shape(like):
        raise ValueError(
            f"{'/'.join(path)} was stored with shape {np.shape(stored)}, and `like` has "
            f"{np.shape(like)}. Initialise it from the parameters that were trained."
        )


def _placed(stored: Any, like: Any, path: Path) -> Any:
    _check_the_shape(stored, like, path)
    if not isinstance(like, jax.Array | jax.ShapeDtypeStruct):
        return stored
    dtype: Any = like.dtype
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        is_typed = jnp.issubdtype(stored.dtype, jax.dtypes.prng_key)
        return stored if is_typed else jax.random.wrap_key_data(stored, dtype=dtype)
    array = jnp.asarray(stored, dtype)
    is_placed = like.committed if isinstance(like, jax.Array) else like.sharding is not None
    return jax.device_put(array, like.sharding) if is_placed else array
