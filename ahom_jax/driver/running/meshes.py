"""Run on meshes with explicit axes by leaving the partitioning to the compiler.

With explicit axes, which `jax.make_mesh` gives by default, every contraction over a sharded
axis needs an annotation, and those that autodiff writes for a user's function have none.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ahom_jax.jax_compat.modes import transformed

T = TypeVar("T")


def on_auto_axes(call: Callable[[Any, Any], T], x: Any, rest: Any) -> T:
    """`call(x, rest)` with automatic axes. Outputs shaped like `x` come back sharded like it."""
    explicit = [leaf for leaf in jax.tree.leaves((x, rest)) if _is_explicit(leaf)]
    if not explicit:
        return call(x, rest)

    traced = transformed(explicit)
    mesh: Any
    enter: Any
    if traced:
        mesh, enter = jax.typeof(explicit[0]).sharding.mesh, jax.sharding.use_abstract_mesh
        auto = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))
    else:
        mesh, enter = explicit[0].sharding.mesh, jax.set_mesh
        auto = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))

    def to_auto(leaf: Any) -> Any:
        if not _is_explicit(leaf):
            return leaf
        if traced:  # this changes only the type, so the data stays where it is
            return jax.sharding.reshard(leaf, PartitionSpec())
        return jax.device_put(leaf, NamedSharding(auto, leaf.sharding.spec))

    def to_explicit(leaf: Array, like: Any = None) -> Array:
        spec = jax.typeof(like).sharding.spec if _is_explicit(like) else PartitionSpec()
        move = jax.sharding.reshard if traced else jax.device_put
        return move(leaf, NamedSharding(mesh, spec))

    with enter(auto):
        output = call(*jax.tree.map(to_auto, (x, rest)))
    like_x = partial(_same_shapes, x)
    with enter(mesh):
        return jax.tree.map(
            lambda node: jax.tree.map(to_explicit, node, x) if like_x(node) else to_explicit(node),
            output,
            is_leaf=like_x,
        )


def _is_explicit(leaf: Any) -> bool:
    return isinstance(leaf, Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def _same_shapes(x: Any, node: Any) -> bool:
    (ours, structure), (theirs, other) = jax.tree.flatten(x), jax.tree.flatten(node)
    shape = jax.numpy.shape
    return structure == other and list(map(shape, ours)) == list(map(shape, theirs))  # type: ignore[operator]
