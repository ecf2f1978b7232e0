"""Curvature from Hessian-vector products alone, in O(n k) memory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import loop, rarely, select, when
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cg import conjugate_gradients
from ahom_jax.curvature.cubic import minimise_cubic
from ahom_jax.curvature.eigensearch import search_lowest
from ahom_jax.curvature.equilibrate import equilibrate
from ahom_jax.curvature.interface import Hessian, Preconditioner, Purpose, Search, Tuning, Work
from ahom_jax.curvature.ritz import RitzHessian
from ahom_jax.curvature.spectrum import Spectrum
from ahom_jax.curvature.subspace import Subspace

_BRIEF = 4
"""Enough to show the Hessian's scale. Each product costs two of the gradients that follow."""
_INEXACT = 1e-4
"""A Newton step with this relative residual gains four digits. More are cheaper by secant steps."""
_FIRST_STEPS, _GROWTH_BITS, _MOST_BITS = 100, 2, 4
"""The quasi-Newton steps after each model: 100, then 400, then 1,600."""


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
    batch: ClassVar[int] = 1
    tuning: ClassVar[Tuning] = Tuning(
        patience=12,
        finishing_trials=0,
        stiffness_error=1000,
        shares_steps=True,
        is_costly=False,
        is_always_whole=False,
    )
    """Steps on part of the space converge only linearly, so they get more patience."""

    def secant_steps(self, spectrum: Spectrum, steps: Array) -> Array:
        """A subspace adds little to a healthy secant memory, but the metric must keep up with x."""
        return jnp.int32(_FIRST_STEPS) << jnp.minimum(_GROWTH_BITS * steps, _MOST_BITS)

    def blank(self, x: Vector) -> RitzHessian:
        return RitzHessian(Spectrum.blank(self.rank, x), self.eps)

    def form(self, product: Operator, x: Vector) -> tuple[Operator, Work]:
        return product, Work()

    def form_unless(
        self, guessed: Array, level: Array, product: Operator, x: Vector
    ) -> tuple[Operator, Work]:
        return lambda v: select(guessed, v * level, product(v)), Work()

    def mended(self, formed: Operator, differences: Callable[..., Vector]) -> Operator:
        def product(v: Vector) -> Vector:
            exact = formed(v)
            return rarely(~jnp.isfinite(exact.sum()), lambda _: differences(v), exact)

        return jax.jit(product)  # so that it is traced once

    def stiffness(self, formed: Operator, earlier: Vector, seed: Array) -> tuple[Vector, Work]:
        """Equal units are the first try, since sampling cannot improve on good ones."""
        top = earlier.largest()
        start = earlier.map(lambda d: jnp.where(d > 0, d, jnp.where(top > 0, top, 1)))
        stiffness, products = equilibrate(formed, start, seed)
        return stiffness, Work(products=products)

    def preconditioner(self, formed: Operator, unit: Vector, earlier: None) -> tuple[None, Work]:
        return None, Work()

    def scaled(self, formed: Operator, unit: Vector, purpose: Purpose) -> tuple[RitzHessian, Work]:
        """Lanczos from the gradient, until the cubic model's minimiser meets SARp's condition.

        Directions that the gradient does not reach, as in the hard case, are left for later.
        """
        grad, sigma, brief, *_ = purpose
        grad_norm = grad.norm()
        floor = (_INEXACT if self.unit_free else self.eps) * grad_norm
        sigma = jnp.where(sigma > 0, sigma, self.eps / grad_norm)  # it is yet to be fitted

        def grow(carry: tuple[Subspace, Array]) -> tuple[Subspace, Array]:
            space = carry[0].extend(in_units(formed, unit))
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
        hessian = RitzHessian(space.spectrum(self.eps, whole=False), self.eps)
        return hessian, Work(products=space.size)

    def made_whole(
        self, formed: Operator, hessian: Hessian, search: Search, wanted: Array
    ) -> tuple[RitzHessian, Work]:
        def run(_: tuple[Spectrum, Array]) -> tuple[Spectrum, Array]:
            scaled = in_units(formed, search.unit)
            return search_lowest(
                scaled, search, rank=self.rank, max_products=self.max_products, eps=self.eps
            )

        spectrum, products = when(wanted, run, (hessian.spectrum, jnp.int32(0)))
        return RitzHessian(spectrum, self.eps), Work(products=products)

    def solve(
        self,
        product: Operator,
        b: Vector,
        unit: Vector,
        preconditioner: Preconditioner | None = None,
    ) -> Vector:
        solved = conjugate_gradients(
            in_units(product, unit),
            b * unit,
            rtol=10 * self.eps,
            max_products=self.max_products,
            preconditioner=preconditioner,
        )
        return solved.vector * unit * jnp.where(solved.converged, 1, jnp.nan).astype(b.dtype)


def in_units(product: Operator, unit: Vector) -> Operator:
    return lambda z: (product(z * unit) * unit).where(unit)
