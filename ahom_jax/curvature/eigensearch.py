"""The matrix-free search for the low end of the spectrum."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import loop, select, when
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cg import conjugate_gradients
from ahom_jax.curvature.interface import Search, Spectrum
from ahom_jax.curvature.subspace import Subspace

_SOLVES = 8
_MISS = 1e-4
"""About the chance that a converged search overlooks an eigenvalue below its slack."""
_POLISH = 1e-2
"""The relative residual of a solve that only improves an estimate."""
_CLEAR = 1e-3
"""Negative curvature of this share of the Hessian's norm is no rounding error."""
_COARSEST = 1e-6
"""The largest share of the Hessian's norm that a lenient search may leave unresolved."""


class _Progress(NamedTuple):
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
    hessian: Operator, search: Search, rank: int, max_products: int, eps: float
) -> tuple[Spectrum, Array]:
    """Ritz pairs for the lowest eigenvalues, and the products that they took.

    Lanczos from a random vector fills most of the basis. The last
    slots restart from (H + shift)^-1 b, which damps all but the low eigenspace, for b:

    0. random. This solve is what rules out negative eigenvalues.
    1. the gradient, so that the Newton direction is in the subspace.
    2. T(u, u, .), several times, if the lowest eigenvalue is near zero. This is power
       iteration in the whole null space, so it finds a cubic term that no random block
       of a much larger null space would contain.
    3. the lowest Ritz vector, to refine it. These solves are tight until one shows that
       no much lower eigenvalue is hiding. The last two weigh it by the user's units, in which
       the certificate reports that eigenvalue, unless it may yet prove to be zero.
    """
    unit, n = search.unit, search.unit.size
    weights = unit.over(unit.largest()).map(jnp.square)
    rtol = _MISS / n**0.5
    # By Chebyshev's bound, a solve that runs out would still have met an eigenvalue this low.
    enough = search.lenient and (math.log(2 / rtol) / (2 * max_products)) ** 2 <= _COARSEST
    # Along a symmetry the curvature goes as the gradient, which is left at about sqrt(eps).
    relative = max(8 * eps, eps ** (2 / 3), _COARSEST / 100) if search.lenient else 8 * eps

    def noise(now: _Progress) -> Vector:
        return draws.like(draws.fold(search.seed, now.attempts), unit).where(unit)

    def restart(now: _Progress) -> _Progress:
        stage = now.space.size - (rank - _SOLVES)
        values, rows = now.space.ritz()
        low, top = values[0], jnp.maximum(values[-1], -values[0])
        floor = jnp.where(top > 0, relative * top, eps**2)
        slack = unit.map(lambda u: jnp.maximum(floor, search.slack * u * u))
        flat = jnp.abs(low) <= 10 * slack.largest()
        last = stage >= _SOLVES - 2
        powering = (stage >= 2) & ~last & flat
        refining = (stage >= 2) & ~powering
        polishing = refining & (now.bracketed | flat | (low < 0))

        metric = weights.map(lambda w: jnp.where(last & (low > floor), w, 1))
        b = when(refining, lambda _: now.space.basis.combine(rows[0]), search.grad)
        b = select(stage == _SOLVES - 1, now.chain, b) * metric
        b = when(powering, lambda _: search.third(now.chain, now.chain), b)
        b = b.over(b.largest()).unit()
        b = when((stage == 0) | ~(b.norm() > 0), lambda _: noise(now).unit(), b)
        below = jnp.where(now.indefinite, -8 * low, -1.1 * low)
        inside = jnp.where(refining, jnp.where(polishing, -0.9 * low, -0.5 * low), 0)
        shift = slack + metric * jnp.maximum(below, inside)
        # Clear negative curvature is worth following before it is worth measuring.
        hasty = (low < -_CLEAR * top) & ~flat
        most = jnp.where(stage <= 1, max_products, now.budget)
        most = jnp.where(refining & now.bracketed & ~flat, jnp.minimum(most, search.polish), most)
        most = jnp.clip(search.budget - now.products, 0, most)
        solved = conjugate_gradients(
            lambda v: hessian(v) + v * shift,
            b,
            jnp.where(polishing, _POLISH, rtol).astype(low.dtype),
            jnp.where(hasty, jnp.minimum(most, rank), most),
        )

        vector, first = solved.vector.over(solved.vector.largest()).unit(), stage == 0
        ran_out = ~solved.converged & ~solved.indefinite
        budget = jnp.minimum(2 * solved.products + rank, max_products)
        budget = jnp.where(ran_out, max_products // _SOLVES + 1, budget)
        ruled_out = first & (
            solved.converged | (ran_out & enough & ~hasty & (most == max_products))
        )
        return now._replace(
            space=now.space.redirect(vector),
            chain=select(first | powering | last, vector, now.chain),
            converged=now.converged | ruled_out,
            bracketed=now.bracketed | (refining & ~polishing & solved.converged),
            indefinite=solved.indefinite,
            budget=jnp.where(first, budget, now.budget),
            products=now.products + solved.products + powering.astype(jnp.int32),
        )

    def extend(now: _Progress) -> _Progress:
        """One attempt to add a vector. After a breakdown it goes on from a random one."""
        now = when(~now.broken & (now.space.size >= rank - _SOLVES), restart, now)
        space = when(now.broken, lambda s: s.redirect(noise(now)), now.space)
        grown = space.extend(hessian)
        return now._replace(space=grown, broken=grown.size == space.size, attempts=now.attempts + 1)

    no, none, zero = jnp.bool_(False), jnp.int32(0), unit.zeros()
    end = loop(
        lambda now: (now.space.size < rank) & (now.attempts < 2 * rank),
        extend,
        _Progress(Subspace.empty(rank, zero), zero, ~no, no, no, no, none, none, none),
    )
    free = unit.map(lambda u: u > 0).sum().astype(jnp.int32)
    converged = end.converged | (end.space.size >= free)
    return end.space.spectrum(eps, converged), end.attempts + end.products
