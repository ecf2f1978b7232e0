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
_POLISH = 1e-2
"""The relative residual of a solve that only improves an estimate."""


class _Search(NamedTuple):
    space: Subspace
    chain: Vector  # the latest power iterate of T in the low eigenspace
    broken: Array  # whether Lanczos has no vector to go on from
    converged: Array
    bracketed: Array  # whether the lowest Ritz value is known to be within a factor of two
    indefinite: Array  # whether the last solve met an eigenvalue below its shift
    budget: Array  # products allowed in the next solve
    attempts: Array  # to add a vector, at one product each
    products: Array  # in the restarts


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
    3. the lowest Ritz vector, to refine it. These solves are tight until one shows that
       no much lower eigenvalue is hiding.
    """
    n = point.x.size
    solves = _SOLVES if rank < n else 0
    stationary = point.grad_norm <= tol[0]

    def noise(search: _Search) -> Vector:
        return draws.normal_like(draws.fold(seed, search.attempts), point.x)

    def restart(search: _Search) -> _Search:
        stage = search.space.size - (rank - solves)
        values, rows = search.space.ritz()
        low = values[0]
        slack = jnp.maximum(tol[1], jnp.maximum(8 * eps * values[-1], eps**2))
        flat = jnp.abs(low) <= 10 * slack
        powering = (stage >= 2) & (stage < solves - 2) & flat
        refining = (stage >= 2) & ~powering
        polishing = refining & (search.bracketed | flat | (low < 0))

        b = when(refining, lambda _: search.space.basis.combine(rows[0]), point.grad)
        b = when(powering, lambda _: third(search.chain, search.chain), b).unit()
        b = when((stage == 0) | ~(b.norm() > 0), lambda _: noise(search).unit(), b)
        below = jnp.where(search.indefinite, -8 * low, -1.1 * low)
        inside = jnp.where(refining, jnp.where(polishing, -0.9 * low, -0.5 * low), 0)
        shift = slack + jnp.maximum(below, inside)
        rtol = jnp.where(polishing, _POLISH, _MISS / n**0.5).astype(low.dtype)
        solved = conjugate_gradients(hessian, shift, b, rtol, search.budget)

        vector, first = solved.vector.unit(), stage == 0
        # If the first solve ran out, nothing will be certified: the rest only look for a way down.
        ran_out = ~solved.converged & ~solved.indefinite
        budget = jnp.where(ran_out, max_products // solves + 1, 2 * solved.products + rank)
        return search._replace(
            space=search.space.redirect(vector),
            chain=select(first | powering, vector, search.chain),
            converged=search.converged | (first & solved.converged),
            bracketed=search.bracketed | (refining & ~polishing & solved.converged),
            indefinite=solved.indefinite,
            budget=jnp.where(first, jnp.minimum(max_products, budget), search.budget),
            products=search.products + solved.products + powering.astype(jnp.int32),
        )

    def extend(search: _Search) -> _Search:
        """One attempt to add a vector. After a breakdown it goes on from a random one."""
        if solves:
            due = stationary & ~search.broken & (search.space.size >= rank - solves)
            search = when(due, restart, search)
        space = when(search.broken, lambda space: space.redirect(noise(search)), search.space)
        grown = space.extend(hessian)
        broken = grown.size == space.size
        return search._replace(space=grown, broken=broken, attempts=search.attempts + 1)

    no, none, zero = jnp.bool_(False), jnp.int32(0), point.x.zeros()
    search = jax.lax.while_loop(
        lambda search: (search.space.size < rank) & (search.attempts < 2 * rank),
        extend,
        _Search(
            Subspace.empty(rank, zero), zero, ~no, no, no, no, jnp.int32(max_products), none, none
        ),
    )
    converged = search.converged | (search.space.size == n)
    return search.space.spectrum(), converged, search.attempts + search.products
