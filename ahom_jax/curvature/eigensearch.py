"""The matrix-free search for the low end of the spectrum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import select, when
from ahom_jax.core.objective import Bilinear, Operator, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cg import conjugate_gradients
from ahom_jax.curvature.interface import Spectrum
from ahom_jax.curvature.subspace import Subspace

_SOLVES = 8
_MISS = 1e-4
"""About the chance that a converged search overlooks an eigenvalue below the tolerance."""


class _Search(NamedTuple):
    space: Subspace
    chain: Vector  # the latest power iterate of T in the low eigenspace
    converged: Array
    indefinite: Array  # whether the last solve met an eigenvalue below its shift
    budget: Array  # products allowed in the next solve
    products: Array


def search_lowest(
    hessian: Operator,
    third: Bilinear,
    point: Point,
    tol: Array,
    seed: Array,
    *,
    rank: int,
    max_products: int,
    eps: float,
) -> tuple[Spectrum, Array, Array]:
    """Ritz pairs for the lowest eigenvalues, whether the search converged, and its products.

    Lanczos from a random vector fills most of the basis. At a stationary point the last
    slots restart from (H + shift I)^-1 b, which damps all but the low eigenspace, for b:

    0. random. Convergence of this solve is what rules out negative eigenvalues.
    1. the gradient, so that the Newton direction is in the subspace.
    2. T(u, u, .), several times, if the lowest eigenvalue is near zero. This is power
       iteration in the whole null space, so it finds a cubic term that no random block
       of a much larger null space would contain.
    3. the lowest Ritz vector, to refine it.
    """
    n = point.x.size
    solves = _SOLVES if rank < n else 0
    stationary = point.grad_norm <= tol[0]

    def restart(search: _Search, stage: Array, noise: Vector) -> _Search:
        values, rows = search.space.ritz()
        low = values[0]
        slack = jnp.maximum(tol[1], jnp.maximum(8 * eps * values[-1], eps**2))
        powering = (stage >= 2) & (stage < solves - 2) & (jnp.abs(low) <= 10 * slack)
        b = select(stage == 1, point.grad, search.space.basis.combine(rows[0]))
        b = select(stage == 0, noise, b)
        b = when(powering, lambda _: third(search.chain, search.chain), b).unit()
        b = select(b.norm() > 0, b, noise.unit())
        refining = (stage >= 2) & ~powering
        below = jnp.where(search.indefinite, -8 * low, -1.1 * low)
        shift = slack + jnp.maximum(below, jnp.where(refining, -0.9 * low, 0))
        solved = conjugate_gradients(hessian, shift, b, _MISS / n**0.5, search.budget)
        vector = solved.vector.unit()
        first = stage == 0
        return _Search(
            search.space._replace(residual=search.space.outside(vector)),
            select(first | powering, vector, search.chain),
            search.converged | (first & solved.converged),
            solved.indefinite,
            jnp.where(first, jnp.minimum(max_products, 2 * solved.products + rank), search.budget),
            search.products + solved.products + powering.astype(jnp.int32),
        )

    def extend(slot: Array, search: _Search) -> _Search:
        noise = draws.normal_like(draws.fold(seed, slot), point.x)
        if solves:
            stage = slot - (rank - solves)
            search = when(stationary & (stage >= 0), lambda s: restart(s, stage, noise), search)

        def attempt(carry: tuple[Subspace, Array]) -> tuple[Subspace, Array]:
            """After a breakdown, the second attempt goes on from a random vector."""
            space, tries = carry
            vector = when(tries > 0, space.outside, select(tries > 0, noise, space.residual))
            return space.extend(hessian, vector), tries + 1

        space, tries = jax.lax.while_loop(
            lambda carry: (carry[0].size == search.space.size) & (carry[1] < 2),
            attempt,
            (search.space, jnp.int32(0)),
        )
        return search._replace(space=space, products=search.products + tries)

    start = Subspace.empty(rank, draws.normal_like(seed, point.x))
    no = jnp.bool_(False)
    search = _Search(start, point.x.zeros(), no, no, jnp.int32(max_products), jnp.int32(0))
    search = jax.lax.fori_loop(jnp.int32(0), jnp.int32(rank), extend, search)
    return search.space.spectrum(), search.converged | (search.space.size == n), search.products
