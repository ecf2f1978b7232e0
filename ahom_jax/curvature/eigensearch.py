"""The matrix-free search for the low end of the spectrum.

Lanczos from a random vector fills most of the basis. Each of the last slots restarts from
(H + shift)^-1 b, which damps all but the low eigenspace. In turn, b is:

0. random. This solve is what rules out negative eigenvalues.
1. the gradient, so that the Newton direction is in the subspace.
2. T(u, u, .), several times, if the lowest eigenvalue is near zero. This is power iteration in the
   whole null space, so it finds a cubic term that no random block of a large one would contain.
3. the lowest Ritz vector, to refine it. These solves are tight until one shows that no much lower
   eigenvalue is hiding. The last two weigh it by the user's units, in which the certificate
   reports that eigenvalue, unless it may yet prove to be zero.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import loop, select, when
from ahom_jax.core.objective import Operator
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.cg import conjugate_gradients
from ahom_jax.curvature.interface import Search
from ahom_jax.curvature.spectrum import SUM_ULPS, Spectrum
from ahom_jax.curvature.subspace import Subspace

_SOLVES = 8
_RANDOM, _GRADIENT = 0, 1
"""The numbers of the first two solves."""
_MISS = 1e-4
"""About the chance that a converged search overlooks an eigenvalue below its slack."""
_POLISH = 1e-2
"""The relative residual of a solve that only improves an estimate."""
_CLEAR = 1e-3
"""Negative curvature of this share of the Hessian's norm is no rounding error."""
_COARSEST, _FINEST = 1e-6, 1e-8
"""The shares of the Hessian's norm that a lenient search may leave unresolved, and always does."""
_NEAR_ZERO = 10
"""A Ritz value within this factor of the slack may be zero."""
_JUST_BELOW, _FAR_BELOW = 1.1, 8
"""The shift over a negative Ritz value: at first, and once a solve has met a lower eigenvalue."""
_HALF_WAY, _NEARLY = 0.5, 0.9
"""How much of a positive Ritz value the shift takes off: to bracket it, and to polish it."""


class _Progress(NamedTuple):
    """The state of the search.

    Attributes:
        space: The basis so far.
        chain: The latest power iterate of T in the low eigenspace.
        broken: Whether Lanczos has no vector to go on from.
        converged: Whether lower eigenvalues are ruled out.
        bracketed: Whether the lowest Ritz value is known to be within a factor of two.
        indefinite: Whether the last solve met an eigenvalue below its shift.
        budget: The products allowed in each later solve.
        attempts: To add a vector, at one product each.
        products: Those in the restarts.
    """

    space: Subspace
    chain: Vector
    broken: Array
    converged: Array
    bracketed: Array
    indefinite: Array
    budget: Array
    attempts: Array
    products: Array


class _Stage(NamedTuple):
    """What a restart is for, given the Ritz pairs so far.

    Attributes:
        number, is_late: Which solve it is, and whether one of the last two.
        lowest, coordinates: The lowest Ritz value, and its vector in the basis.
        slack: The negative curvature that need not be ruled out, for each variable.
        is_flat, is_positive: Whether that value is near zero, and whether surely above it.
        is_hasty: Whether it is so negative that it is worth following before measuring.
        is_powering, is_refining: Whether b is of kind 2, or of kind 3.
        is_polishing: Whether a refinement can be loose.
    """

    number: Array
    is_late: Array
    lowest: Array
    coordinates: Array
    slack: Vector
    is_flat: Array
    is_positive: Array
    is_hasty: Array
    is_powering: Array
    is_refining: Array
    is_polishing: Array


def search_lowest(
    hessian: Operator, search: Search, *, rank: int, max_products: int, eps: float
) -> tuple[Spectrum, Array]:
    """Ritz pairs for the lowest eigenvalues, and the products that they took."""
    unit = search.unit
    user_weights = unit.over(unit.largest()).map(jnp.square)
    rtol = _MISS / unit.size**0.5
    # By Chebyshev's bound, a solve that runs out would still have met an eigenvalue this low.
    resolved = (math.log(2 / rtol) / (2 * max_products)) ** 2
    running_out_suffices = search.lenient and resolved <= _COARSEST and not search.preconditioner

    def restart(now: _Progress) -> _Progress:
        stage = _stage(now, search, number=now.space.size - (rank - _SOLVES), eps=eps)
        is_weighted = stage.is_late & stage.is_positive
        weights = user_weights.map(lambda weight: jnp.where(is_weighted, weight, 1))
        shift = stage.slack + weights * _shift(now, stage)
        allowed = _allowed_products(now, search, stage, max_products)
        solved = conjugate_gradients(
            lambda v: hessian(v) + v * shift,
            _right_hand_side(now, search, stage, weights),
            rtol=jnp.where(stage.is_polishing, _POLISH, rtol).astype(stage.lowest.dtype),
            max_products=jnp.where(stage.is_hasty, jnp.minimum(allowed, rank), allowed),
            preconditioner=search.preconditioner,
        )

        vector = solved.vector.over(solved.vector.largest()).unit()
        is_first = stage.number == _RANDOM
        ran_out = ~solved.converged & ~solved.indefinite
        ran_its_course = ran_out & ~stage.is_hasty & (allowed == max_products)
        rules_out = solved.converged | (ran_its_course & running_out_suffices)
        # The first solve shows what the others will need. If it ran out, they share as much again.
        needed = jnp.minimum(2 * solved.products + rank, max_products)
        needed = jnp.where(ran_out, max_products // _SOLVES + 1, needed)
        return now._replace(
            space=now.space.redirect(vector),
            chain=select(is_first | stage.is_powering | stage.is_late, vector, now.chain),
            converged=now.converged | (is_first & rules_out),
            bracketed=now.bracketed | (stage.is_refining & ~stage.is_polishing & solved.converged),
            indefinite=solved.indefinite,
            budget=jnp.where(is_first, needed, now.budget),
            products=now.products + solved.products + stage.is_powering.astype(jnp.int32),
        )

    def extend(now: _Progress) -> _Progress:
        """One attempt to add a vector. After a breakdown it goes on from a random one."""
        now = when(~now.broken & (now.space.size >= rank - _SOLVES), restart, now)
        space = when(now.broken, lambda space: space.redirect(_random(now, search)), now.space)
        grown = space.extend(hessian)
        return now._replace(space=grown, broken=grown.size == space.size, attempts=now.attempts + 1)

    no, none, zero = jnp.bool_(False), jnp.int32(0), unit.zeros()
    unbegun = _Progress(
        space=Subspace.empty(rank, zero),
        chain=zero,
        broken=jnp.bool_(True),
        converged=no,
        bracketed=no,
        indefinite=no,
        budget=none,
        attempts=none,
        products=none,
    )
    end = loop(lambda now: (now.space.size < rank) & (now.attempts < 2 * rank), extend, unbegun)
    free_variables = unit.map(lambda u: u > 0).sum().astype(jnp.int32)
    is_whole = end.converged | (end.space.size >= free_variables)
    return end.space.spectrum(eps, whole=is_whole), end.attempts + end.products


def _stage(now: _Progress, search: Search, *, number: Array, eps: float) -> _Stage:
    values, rows = now.space.ritz()
    lowest, norm = values[0], jnp.maximum(values[-1], -values[0])
    relative = SUM_ULPS * eps
    if search.lenient:  # along a symmetry the curvature goes as the gradient, which is not quite 0
        relative = max(relative, eps ** (2 / 3), _FINEST)
    floor = jnp.where(norm > 0, (relative + SUM_ULPS * search.x_eps) * norm, eps**2)
    slack = search.unit.map(lambda u: jnp.maximum(floor, search.slack * u * u))
    is_flat = jnp.abs(lowest) <= _NEAR_ZERO * slack.largest()
    is_late, is_free = number >= _SOLVES - 2, number > _GRADIENT
    is_powering = is_free & ~is_late & is_flat
    is_refining = is_free & ~is_powering
    return _Stage(
        number=number,
        is_late=is_late,
        lowest=lowest,
        coordinates=rows[0],
        slack=slack,
        is_flat=is_flat,
        is_positive=lowest > floor,
        is_hasty=(lowest < -_CLEAR * norm) & ~is_flat,
        is_powering=is_powering,
        is_refining=is_refining,
        is_polishing=is_refining & (now.bracketed | is_flat | (lowest < 0)),
    )


def _right_hand_side(now: _Progress, search: Search, stage: _Stage, weights: Vector) -> Vector:
    """Each kind is computed only when it is wanted. One that vanishes gives way to a random one."""
    b = when(stage.is_refining, lambda _: now.space.basis.combine(stage.coordinates), search.grad)
    b = select(stage.number == _SOLVES - 1, now.chain, b) * weights
    b = when(stage.is_powering, lambda _: search.cubic(now.chain), b)
    b = b.over(b.largest()).unit()
    is_random = (stage.number == _RANDOM) | ~(b.norm() > 0)
    return when(is_random, lambda _: _random(now, search).unit(), b)


def _shift(now: _Progress, stage: _Stage) -> Array:
    """Enough to make H definite. Inverse iteration is faster the less definite it leaves it."""
    lowest = stage.lowest
    if_negative = jnp.where(now.indefinite, -_FAR_BELOW * lowest, -_JUST_BELOW * lowest)
    if_refining = jnp.where(stage.is_polishing, -_NEARLY * lowest, -_HALF_WAY * lowest)
    return jnp.maximum(if_negative, jnp.where(stage.is_refining, if_refining, 0))


def _allowed_products(now: _Progress, search: Search, stage: _Stage, max_products: int) -> Array:
    most = jnp.where(stage.number <= _GRADIENT, max_products, now.budget)
    only_sharpens = stage.is_refining & now.bracketed & ~stage.is_flat
    most = jnp.where(only_sharpens, jnp.minimum(most, search.polish), most)
    return jnp.clip(search.budget - now.products, 0, most)


def _random(now: _Progress, search: Search) -> Vector:
    return draws.like(draws.fold(search.seed, now.attempts), search.unit).where(search.unit)
