"""H + D + J^T W J, kept as its parts, and its factor for the least shift that makes it definite."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop
from ahom_jax.curvature.kernels import Kernels
from ahom_jax.curvature.sparse import frontal
from ahom_jax.curvature.sparse.entries import Entries, entrywise, taken
from ahom_jax.curvature.sparse.frontal import Frontal
from ahom_jax.curvature.sparse.structure import Structure

_FIRST_SHIFT, _DECAY, _GROWTH = 1e-4, 10, 8
"""As in IPOPT, a shift starts from a share of the last one, or of the norm, and grows until it
serves. A failed factorisation is cheap, since it ends at its first bad pivot."""
_MOST_SHIFT = 1e8
"""In multiples of the norm. A matrix that needs more is not finite."""


class Parts(NamedTuple):
    """H, and the diagonal D. With constraints also J, and the weights W of its rows."""

    hessian: Entries
    added: Any = 0
    rows: Entries | None = None
    weights: Any = None

    def times(self, vector: Array) -> Array:
        product = self.hessian @ vector + self.added * vector
        if self.rows is None:
            return product
        return product + (self.weights * (self.rows @ vector)) @ self.rows

    def diagonal(self) -> Array:
        own = self.hessian.diagonal() + self.added
        return own if self.rows is None else own + self.weights @ (self.rows * self.rows)

    def in_units(self, unit: Array) -> "Parts":
        """A variable whose unit is 0 is left out."""
        hessian = entrywise(lambda h, u, v: h * u * v, self.hessian, by_row=unit, by_column=unit)
        rows = self.rows and entrywise(lambda j, _, u: j * u, self.rows, by_column=unit)
        return Parts(hessian, self.added * unit * unit, rows, self.weights)


class Panels(NamedTuple):
    """A matrix that is laid out for its elimination, with any shift."""

    structure: Structure
    kernels: Kernels
    panels: Array
    diagonal: Array

    @classmethod
    def of(cls, parts: Parts, structure: Structure, kernels: Kernels) -> "Panels":
        values = parts.hessian.below()
        if parts.rows is not None:
            rows = entrywise(lambda j, w, _: j * w, parts.rows, by_row=jnp.sqrt(parts.weights))
            first, second = (taken(rows.values, side, fill=1) for side in structure.pairs)
            values = jnp.concatenate([values, first * second])
            parts = parts._replace(weights=parts.weights.at[structure.dense_rows].set(0))
        panels = frontal.assembled(structure.fronts, values)
        return cls(structure, kernels, panels, parts.diagonal())

    def factor(self, shift: Array | float) -> Frontal:
        return frontal.factorised(
            self.structure.fronts,
            self.panels,
            self.diagonal + shift,
            dense_rows=_dense_rows(self.structure),
            kernels=self.kernels,
        )

    def definite_factor(
        self, *, is_free: Array, least: Array, norm: Array, earlier: Array, is_strict: bool = False
    ) -> tuple[Frontal, Array]:
        """And its shift, which is `least` if that will do. `earlier` is the last one, or 0. If it
        `is_strict`, minus `least` is tried before that."""
        first = jnp.where(earlier > 0, earlier / _DECAY, _FIRST_SHIFT * norm)

        def attempt(last: tuple[Frontal, Array]) -> tuple[Frontal, Array]:
            opening = jnp.where(is_strict & (last[1] == 0), -least, least)
            shift = jnp.where(last[1] > 0, jnp.maximum(_GROWTH * last[1], first), opening)
            return self.factor(jnp.where(is_free, shift, norm)), shift

        return loop(
            lambda now: ~now[0].is_definite & (now[1] < _MOST_SHIFT * norm),
            attempt,
            (blank_factor(self.structure, like=norm), jnp.zeros_like(norm)),
        )


def blank_factor(structure: Structure, *, like: Array) -> Frontal:
    return Frontal.blank(structure.fronts, _dense_rows(structure), like)


def _dense_rows(structure: Structure) -> int:
    return 0 if structure.dense_rows is None else len(structure.dense_rows)
