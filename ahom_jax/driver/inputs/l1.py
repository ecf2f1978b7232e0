"""From the user's `l1` to a smooth problem with bounds, in the halves of x, and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.driver.inputs.bounds import Bounds
from ahom_jax.driver.inputs.layout import Layout, Tree
from ahom_jax.driver.inputs.prefixes import for_each_part, numpy_for
from ahom_jax.pattern import Sparsity


@dataclass(frozen=True)
class HalvedTree(Tree):
    """A tree whose `halved` parts are each a positive half less a negative one.

    The negative halves follow all the parts, and their weights follow the fixed leaves. An entry
    whose weight is 0 is not split: its positive half takes either sign.
    """

    halved: tuple[int, ...]

    def join(self, parts: Sequence[Any], fixed: Sequence[Any]) -> Any:
        whole = list(parts[: -len(self.halved)])
        for index, positive, negative in self._pairs(parts):
            whole[index] = positive - negative
        return super().join(whole, fixed)

    def join_gradient(self, parts: Sequence[Any], fixed: Sequence[Any], *, at: Any) -> Any:
        """The least subgradient. At zero, only a half whose slope is negative could move."""
        least, weights = list(parts), fixed[-len(self.halved) :]
        triples = zip(self._pairs(parts), self._pairs(at), weights, strict=True)
        for (index, up, down), (_, positive, negative), weight in triples:
            at_zero = jnp.where(weight == jnp.inf, 0, jnp.minimum(up, 0) - jnp.minimum(down, 0))
            at_others = jnp.where(positive > negative, up, -down)
            least[index] = jnp.where(positive == negative, at_zero, at_others)
        return Tree(self.structure, self.kinds).join_gradient(least, fixed, at=at)

    def with_penalty(self, value: Any, parts: Sequence[Any], fixed: Sequence[Any]) -> Any:
        """An infinite weight freezes its entry at zero, and adds nothing. The sign of an entry that
        is not split matters only to the derivative by its weight."""
        weights = fixed[-len(self.halved) :]
        for (_, positive, negative), weight in zip(self._pairs(parts), weights, strict=True):
            size = jnp.where(positive < 0, -positive, positive) + negative
            value += jnp.sum(jnp.where(weight == jnp.inf, 0, weight) * size)
        return value

    def _pairs(self, parts: Sequence[Any]) -> list[tuple[int, Any, Any]]:
        negatives = zip(self.halved, parts[-len(self.halved) :], strict=True)
        return [(index, parts[index], negative) for index, negative in negatives]


def weights_of(l1: Any, tree: Tree, layout: Layout) -> dict[int, Any]:
    """By the index of their part. A part whose weights are known to be zero has none."""
    found = {}
    spread = for_each_part(l1, tree, layout, name="l1 weight", none=0, dtype=layout.dtype)
    for index, (path, kind, weight) in enumerate(
        zip(tree.paths, tree.part_kinds, spread, strict=True)
    ):
        if not isinstance(weight, jax.core.Tracer):
            if not np.all(weight >= 0):
                raise ValueError(f"The l1 weights of x{path} must not be negative or NaN.")
            if not weight.any():
                continue
        if kind == "c":
            raise ValueError(
                f"l1 cannot penalise x{path}, which is complex. Give it the weight None, or pass "
                "its real and imaginary parts as leaves of their own."
            )
        found[index] = weight
    return found


def halves_of(parts: list[Any], weights: dict[int, Any]) -> list[Any]:
    positives, negatives = list(parts), []
    for index, weight in weights.items():
        part, xp = parts[index], numpy_for((parts[index], weight))
        is_negative, zero = (weight > 0) & (xp.asarray(part) < 0), np.zeros((), part.dtype)
        positives[index] = xp.where(is_negative, zero, part)
        negatives.append(xp.where(is_negative, -xp.asarray(part), zero))
    return positives + negatives


def bounds_of_halves(bounds: Bounds | None, weights: dict[int, Any], layout: Layout) -> Bounds:
    """A traced weight that is negative or NaN crosses them, so that the status is `INVALID`."""
    none = ([np.full(s, end, layout.dtype) for s in layout.shapes] for end in (-np.inf, np.inf))
    lower, upper = map(list, bounds or none)
    for index, weight in weights.items():
        low, high, xp = lower[index], upper[index], numpy_for((weight, lower[index], upper[index]))
        low = xp.where((weight == np.inf) & (low < 0), 0, low)
        high = xp.where((weight == np.inf) & (high > 0), 0, high)
        is_split, is_sound = weight > 0, (weight >= 0) & (low <= high)
        lower[index] = xp.where(is_split & (low <= 0), 0, low)
        upper[index] = xp.where(is_split & (high < 0), 0, high)
        lower.append(xp.where(is_sound, xp.where(is_split & (high < 0), -high, 0), np.nan))
        upper.append(xp.where(is_split & (low <= 0), -low, 0))
    return lower, upper


def pattern_of_halves(pattern: Sparsity, weights: dict[int, Any], layout: Layout) -> Sparsity:
    """Each negative half has the entries of its positive one."""
    places = layout.split(np.arange(layout.size))
    order = np.concatenate([np.ravel(each) for each in (*places, *(places[i] for i in weights))])
    hessian, jacobian = pattern.hessian[order][:, order], pattern.jacobian[:, order]
    return Sparsity(hessian.sorted_indices(), jacobian.sorted_indices())
