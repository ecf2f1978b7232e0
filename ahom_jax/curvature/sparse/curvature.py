"""Curvature from products, with a sparse factor to choose their directions.

Every number in a model still comes from the true Hessian, by Rayleigh-Ritz. The factor only says
where to look. So a pattern that lacks entries makes a poor preconditioner, and never a wrong model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import loop, repeat, select, when
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cg import conjugate_gradients
from ahom_jax.curvature.interface import Hessian, Purpose, Search, Tuning, Work
from ahom_jax.curvature.kernels import Kernels
from ahom_jax.curvature.krylov import Krylov, in_units
from ahom_jax.curvature.ritz import RitzHessian
from ahom_jax.curvature.sparse.entries import Entries, by_colour
from ahom_jax.curvature.sparse.frontal import Frontal
from ahom_jax.curvature.sparse.matrix import Panels, Parts, blank_factor
from ahom_jax.curvature.sparse.structure import Structure
from ahom_jax.curvature.spectrum import SUM_ULPS, Spectrum
from ahom_jax.curvature.subspace import Subspace

RANK = 16
"""The least that the matrix-free search needs. With a factor, more would only cost passes."""
_STEP_VECTORS = 3
"""The gradient, the Newton step, and that step's derivative by the shift."""
_WEIGHTED, _FLAT = 9, 4
"""The solves that seek the lowest eigenvalue in the user's units, and a cubic term if it is 0."""
_CLEARLY = 32
"""The least shift, over the noise in an eigenvalue. A singular Hessian then has a factor too."""
_FAITHFUL = 100
"""The entries are the Hessian's if a product with them is right to this many roundings."""
_OF_THE_MISSING = 1e-2
"""Missing entries can leave false soft modes, so this share of their size is a shift too."""
_INEXACT, _MOST_PRODUCTS = 1e-4, 500
"""The residual and budget of a Newton step by conjugate gradients, where entries are missing."""


class Formed(NamedTuple):
    """The true Hessian, and its entries as the pattern has them."""

    product: Operator
    parts: Parts


class Inverse(NamedTuple):
    """A `Preconditioner`.

    Attributes:
        factor, shift: Of the scaled entries, and what they needed to be definite. A shift of 0
            means that the Hessian is easy, and has no factor.
        norm, is_faithful: About their norm, and whether a random product shows none to be missing.
        is_convex: Whether they are faithful and needed only the least shift. The factor then proves
            that no eigenvalue is below minus that.
    """

    factor: Frontal
    shift: Array
    norm: Array
    is_faithful: Array
    is_convex: Array

    def __call__(self, b: Vector) -> Vector:
        return when(self.shift > 0, self.factor.solve, b)


@dataclass(frozen=True)
class Sparse:
    """`Curvature` and `Condenser` for one flat block.

    Attributes:
        krylov: What is done with products alone.
        structure, kernels: The pattern, and how to factorise its small blocks.
        colours_at_once: The products that may be formed together.
        steps_per_factor: The quasi-Newton steps that cost as much as a new model.
        trial_products: No factor is made while conjugate gradients converge within so many.
        parts_at: Gives the entries at a point, where products alone would not. None for a plain f.
    """

    krylov: Krylov
    structure: Structure
    kernels: Kernels
    colours_at_once: int
    steps_per_factor: int
    trial_products: int = 0
    parts_at: Callable[[Vector], Parts] | None = None
    rank: ClassVar[int] = RANK
    batch: ClassVar[int] = 1
    tuning: ClassVar[Tuning] = Tuning(
        patience=6,
        finishing_trials=10,
        stiffness_error=1,
        shares_steps=True,
        is_costly=False,
        is_always_whole=False,
        preconditions=True,
    )

    def secant_steps(self, spectrum: Spectrum, steps: Array) -> Array:
        return jnp.int32(self.steps_per_factor)

    def blank(self, x: Vector) -> RitzHessian:
        return replace(self.krylov.blank(x), is_exact=jnp.bool_(False))

    def entries(self, product: Operator, x: Vector) -> Entries:
        compression = self.structure.hessian
        products = by_colour(
            lambda seed: product(Vector((seed,))).blocks[0],
            compression.colours,
            compression.count,
            batch=self.colours_at_once,
            like=x.blocks[0],
        )
        return Entries.read(products, compression, (x.size, x.size)).mirrored()

    def form(self, product: Operator, x: Vector) -> tuple[Formed, Work]:
        parts = self.parts_at(x) if self.parts_at else Parts(self.entries(product, x))
        return Formed(product, parts), Work(hessians=np.int32(1))

    def form_unless(
        self, guessed: Array, level: Array, product: Operator, x: Vector
    ) -> tuple[Formed, Work]:
        (_, parts), work = self.form(product, x)
        parts = parts._replace(
            hessian=replace(parts.hessian, values=jnp.where(guessed, 0, parts.hessian.values)),
            added=jnp.where(guessed, level, parts.added),
            weights=parts.rows and jnp.where(guessed, 0, parts.weights),
        )
        return Formed(self.krylov.form_unless(guessed, level, product, x)[0], parts), work

    def mended(self, formed: Formed, differences: Callable[..., Vector]) -> Formed:
        return formed._replace(product=self.krylov.mended(formed.product, differences))

    def stiffness(self, formed: Formed, earlier: Vector, seed: Array) -> tuple[Vector, Work]:
        """A variable with no curvature of its own takes its size from those it is coupled to."""
        own = jnp.sqrt(abs(formed.parts.diagonal()))
        coupled = abs(formed.parts.hessian) @ jnp.where(own > 0, 1 / own, 0)
        return Vector((jnp.where(own > 0, own, coupled),)), Work()

    def preconditioner(
        self, formed: Formed, unit: Vector, earlier: Array, margin: Array | int = _CLEARLY
    ) -> tuple[Inverse, Work]:
        """The least shift is `margin` times the noise in an eigenvalue."""
        parts, eps = formed.parts.in_units(unit.blocks[0]), self.krylov.eps
        draw = draws.for_a_check(unit).where(unit).unit()
        image = in_units(formed.product, unit)(draw)
        norm = jnp.fmax(2 * image.norm(), jnp.max(abs(parts.diagonal())))
        norm = jnp.where((norm > 0) & jnp.isfinite(norm), norm, 1)
        missing = (image - Vector((parts.times(draw.blocks[0]),))).norm()
        is_faithful = missing <= _FAITHFUL * eps * norm

        least = jnp.fmax(margin * SUM_ULPS * eps * norm, _OF_THE_MISSING * missing)

        def factorise(_: Any) -> tuple[Frontal, Array]:
            return Panels.of(parts, self.structure, self.kernels).definite_factor(
                is_free=unit.blocks[0] > 0, least=least, norm=norm, earlier=earlier
            )

        if self.trial_products:
            most = jnp.where(earlier > 0, 0, self.trial_products)
            trial = conjugate_gradients(in_units(formed.product, unit), draw, _INEXACT**2, most)
            factor, shift = when(~trial.converged, factorise, (self.blank_factor(unit), 0 * norm))
            is_faithful, products = is_faithful & ~trial.converged, trial.products + 1
        else:
            (factor, shift), products = factorise(None), jnp.int32(1)
        is_convex = is_faithful & factor.is_definite & (shift <= least)
        return Inverse(factor, shift, norm, is_faithful, is_convex), Work(products=products)

    def scaled(self, formed: Formed, unit: Vector, purpose: Purpose) -> tuple[RitzHessian, Work]:
        """A Krylov space of the inverse holds Newton's step, and nearly that for any shift."""
        hessian, inverse, grad = (
            in_units(formed.product, unit),
            purpose.preconditioner,
            purpose.grad,
        )
        shift = jnp.where(inverse.is_faithful, inverse.shift, 0)
        most = jnp.array([0, jnp.where(inverse.is_faithful, 1, _MOST_PRODUCTS), 1], jnp.int32)

        def grow(k: Array, last: tuple[Subspace, Vector, Array]) -> tuple[Subspace, Vector, Array]:
            space, b, products = last
            solved = conjugate_gradients(
                lambda v: hessian(v) + v * shift,
                b,
                rtol=_INEXACT,
                max_products=most[k],
                preconditioner=inverse,
            )
            vector = _of_unit_length(select(k > 0, solved.vector, b))
            return space.redirect(vector).extend(hessian), vector, products + solved.products + 1

        unbegun = Subspace.empty(_STEP_VECTORS, grad), grad, jnp.int32(0)
        space, _, products = repeat(_STEP_VECTORS, grow, unbegun)
        spectrum = self._spectrum(space, inverse, whole=False)
        return replace(self.blank(grad), spectrum=spectrum), Work(products=products)

    def made_whole(
        self, formed: Formed, hessian: Hessian, search: Search, wanted: Array
    ) -> tuple[RitzHessian, Work]:
        """Where the factor proves nothing, the matrix-free search does, as it would without."""
        inverse = search.preconditioner
        searched, work = self.krylov.made_whole(
            formed.product, hessian, search, wanted & ~inverse.is_convex
        )
        spectrum, products = when(
            wanted & inverse.is_convex,
            lambda _: self._lowest(in_units(formed.product, search.unit), search),
            (searched.spectrum, jnp.int32(0)),
        )
        is_exact = wanted & inverse.is_convex & (spectrum.values[0] > inverse.shift)
        found = replace(searched, spectrum=spectrum, is_exact=is_exact)
        return found, work.plus(Work(products=products))

    def _lowest(self, hessian: Operator, search: Search) -> tuple[Spectrum, Array]:
        """Lanczos on the inverse in the user's units. Then one solve each for the gradient and for
        a random vector, and if that shows a null space, power iteration on T(u, u, .) in it."""
        inverse, unit = search.preconditioner, search.unit
        weights = unit.over(unit.largest()).map(jnp.square)

        def grow(last: tuple[Subspace, Vector, Array]) -> tuple[Subspace, Vector, Array]:
            space, chain, k = last
            b = select(k < _WEIGHTED, chain * weights, search.grad)
            b = _of_unit_length(when(k > _WEIGHTED + 1, lambda _: search.cubic(chain), b))
            draw = draws.like(draws.fold(search.seed, k), unit).where(unit)
            vector = _of_unit_length(
                inverse(select((k == _WEIGHTED + 1) | ~(b.norm() > 0), draw, b))
            )
            grown = space.redirect(vector).extend(hessian)
            return grown, select(k < _WEIGHTED, grown.basis.row(space.size), vector), k + 1

        def is_going(now: tuple[Subspace, Vector, Array]) -> Array:
            is_flat = now[0].ritz()[0][0] <= inverse.shift
            return now[2] < _WEIGHTED + 2 + jnp.where(is_flat, _FLAT, 0)

        zero = unit.zeros()
        space, _, products = loop(is_going, grow, (Subspace.empty(RANK, zero), zero, jnp.int32(0)))
        return self._spectrum(space, inverse, whole=True), products

    def _spectrum(self, space: Subspace, inverse: Inverse, *, whole: bool) -> Spectrum:
        """The subspace has only soft modes, so its unused slots hold the norm."""
        values, vectors, finite, *_ = space.spectrum(self.krylov.eps, whole)
        unused = RANK - len(values)
        values = jnp.pad(values, (0, unused), mode="edge")
        is_used = jnp.arange(RANK, dtype=jnp.int32) < jnp.maximum(space.size, 1)
        values = jnp.where(is_used | ~finite, values, jnp.maximum(values, inverse.norm))
        vectors = vectors.map(lambda stack: jnp.pad(stack, ((0, unused), (0, 0))))
        return Spectrum.of(values, vectors, finite=finite, eps=self.krylov.eps, whole=whole)

    def solve(self, product: Operator, b: Vector, unit: Vector) -> Vector:
        inverse = self.preconditioner(self.form(product, b)[0], unit, jnp.zeros((), b.dtype))[0]
        return self.krylov.solve(product, b, unit, preconditioner=inverse)

    def stored(self, formed: Formed) -> Entries:
        return formed.parts.hessian

    def blank_factor(self, x: Vector) -> Frontal:
        return blank_factor(self.structure, like=x.blocks[0])

    def condensed(
        self, stored: Entries, *, diagonal: Array, rows: Any, weights: Array
    ) -> tuple[Frontal, Array]:
        parts = Parts(stored, diagonal, rows, weights)
        unit = 1 / jnp.sqrt(abs(parts.diagonal()))
        return Panels.of(parts.in_units(unit), self.structure, self.kernels).factor(0.0), unit


def _of_unit_length(vector: Vector) -> Vector:
    """Zero, if it is not finite."""
    size = vector.largest()
    return select(jnp.isfinite(size), vector.over(size).unit(), vector.zeros())
