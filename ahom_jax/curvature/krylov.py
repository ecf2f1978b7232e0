"""Curvature from Hessian-vector products alone, in O(n k) memory."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ahom_jax.core.control import loop, select
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cg import conjugate_gradients
from ahom_jax.curvature.cubic import minimise_cubic
from ahom_jax.curvature.eigensearch import search_lowest
from ahom_jax.curvature.equilibrate import equilibrate
from ahom_jax.curvature.interface import Hints, Search, Spectrum, Work
from ahom_jax.curvature.subspace import Subspace

_BRIEF = 4
"""Enough to show the Hessian's scale. Each product costs two of the gradients that follow."""
_INEXACT = 1e-4
"""A Newton step with this relative residual gains four digits. More are cheaper by secant steps."""


@dataclass(frozen=True)
class Krylov:
    """`Curvature` on subspaces of `rank` dimensions.

    `eps` is the relative error of a product. The other fields are as in `Options`.
    """

    rank: int
    eps: float
    theta: float
    max_products: int
    unit_free: bool
    complete: ClassVar[bool] = False
    patience: ClassVar[int] = 12
    """Steps on part of the space converge only linearly, so they get more time."""

    def secant_steps(self, spectrum: Spectrum, steps: Array) -> Array:
        return jnp.int32(100)

    def is_due(self, steps: Array) -> Array:
        """A subspace adds little to a healthy secant memory, but the metric must keep up with x.
        After steps 1, 4, 16, ... its cost is a vanishing share of the solve."""
        return ((steps & (steps - 1)) == 0) & ((steps & 0x55555555) != 0)

    def form(self, product: Operator, x: Vector) -> tuple[Operator, Work]:
        return product, Work()

    def stiffness(self, hessian: Operator, hints: Hints) -> tuple[Vector, Work]:
        """Equal units are the first try, since sampling cannot improve on good ones.

        Where most rows all but vanish, as in a deep network at zero, they are rounding error.
        """
        top = hints.last.largest()
        start = hints.last.map(lambda d: jnp.where(d > 0, d, jnp.where(top > 0, top, 1)))
        stiffness, products = equilibrate(hessian, start, hints.seed)
        faint = stiffness.map(lambda d, least: d <= least * self.eps**0.5, hints.least)
        dormant = faint.sum() > stiffness.size // 2
        floored = stiffness.map(jnp.maximum, hints.least).where(stiffness)
        return select(dormant, floored, stiffness), Work(products=products)

    def spectrum(
        self,
        hessian: Operator,
        unit: Vector,
        grad: Vector,
        sigma: Array,
        negligible: ArrayLike = 0,
        brief: Any = False,
    ) -> tuple[Spectrum, Work]:
        """Lanczos from the gradient, until the cubic model's minimiser meets SARp's condition.

        Directions that the gradient does not reach, as in the hard case, are left to `lowest`.
        """
        grad_norm = grad.norm()
        floor = jnp.maximum((_INEXACT if self.unit_free else self.eps) * grad_norm, negligible)

        def grow(carry: tuple[Subspace, Array]) -> tuple[Subspace, Array]:
            space = carry[0].extend(_scaled(hessian, unit))
            values, rows = space.ritz()
            s = minimise_cubic(values, grad_norm * rows[:, 0], sigma) @ rows
            model_grad = space.residual.norm() * jnp.abs(s[space.size - 1])
            theta = self.theta * sigma if self.unit_free else self.theta  # it has sigma's units
            wanted = jnp.clip(theta * jnp.sum(s * s), floor, grad_norm / 2)
            return space, (model_grad > wanted) & (space.size > carry[0].size)

        space, _ = loop(
            lambda carry: carry[1] & (carry[0].size < jnp.where(brief, _BRIEF, self.rank)),
            grow,
            (Subspace.empty(self.rank, grad), (grad_norm > 0) & jnp.isfinite(grad_norm)),
        )
        return space.spectrum(self.eps), Work(products=space.size)

    def without(self, spectrum: Spectrum, kept: Vector) -> Spectrum:
        return spectrum

    def lowest(self, product: Operator, search: Search) -> tuple[Spectrum, Array, Work]:
        spectrum, converged, products = search_lowest(
            _scaled(product, search.unit), search, self.rank, self.max_products, self.eps
        )
        return spectrum, converged, Work(products=products)

    def in_user_units(self, spectrum: Spectrum, unit: Vector) -> Spectrum:
        """Rayleigh-Ritz again, with lengths measured in the user's units."""
        size = unit.largest()
        basis = spectrum.vectors.map(lambda b, u: b * u[None], unit.over(size))
        gram = sum(jnp.tensordot(b, b, (tuple(range(1, b.ndim)),) * 2) for b in basis.blocks)
        lengths, axes = jnp.linalg.eigh(gram)
        kept = lengths > self.eps**0.5 * lengths[-1]
        whiten = axes * jnp.where(kept, lengths**-0.5, 0)[None, :]
        matrix = whiten.T @ (spectrum.values[:, None] * whiten)
        padding = jnp.where(kept, 0, 2 * jnp.sum(jnp.abs(matrix)) + spectrum.noise)
        values, columns = jnp.linalg.eigh(matrix + jnp.diag(padding))
        vectors = basis.combine((whiten @ columns).T)
        return Spectrum.of(values / size / size, vectors, spectrum.finite, self.eps)

    def solve(self, product: Operator, b: Vector, unit: Vector) -> Vector:
        solved = conjugate_gradients(
            _scaled(product, unit), b * unit, 10 * self.eps, self.max_products
        )
        return solved.vector * unit * jnp.where(solved.converged, 1, jnp.nan).astype(b.dtype)


def _scaled(product: Operator, unit: Vector) -> Operator:
    return lambda z: (product(z * unit) * unit).where(unit)
