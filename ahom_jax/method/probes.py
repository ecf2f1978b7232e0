"""The search for a way down from a stationary point, in nested low eigenspaces."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import select
from ahom_jax.core.objective import Point
from ahom_jax.curvature.interface import cost
from ahom_jax.method import rounding
from ahom_jax.method.atn import atn
from ahom_jax.method.ladder import climb
from ahom_jax.method.state import Problem
from ahom_jax.method.survey import Survey

_LEVEL_RATIO = 100
_MAX_LEVELS = 12
_REACH = 1e3
"""The longest probe, as a multiple of 1 + |x|."""


class Witness(NamedTuple):
    """Proof against order 3: f falls along a direction whose curvature cannot stop it.

    Attributes:
        found: Whether there is one.
        move: The move to the lower point, in the spectrum's coordinates.
        cubic: |T(u, u, u)| along it.
        top: The top eigenvalue of the eigenspace in which it was found.
        crossing: Whether the move is longer than the curvature's barrier is wide.
    """

    found: Array
    move: Array
    cubic: Array
    top: Array
    crossing: Array


class Findings(NamedTuple):
    """What the probes saw.

    Attributes:
        move: The best escape, in the spectrum's coordinates; zero if there is none.
        value: The value of f there.
        witness: The witness from the smallest eigenspace that has one.
        lowest: ATN's direction in the smallest eigenspace, pointing down the cubic term.
        quartic: The fourth derivative along it, roughly.
        unsettled: Whether the Newton step would change the curvature along it by much.
        spent: The cost.
    """

    move: Array
    value: Array
    witness: Witness
    lowest: Array
    quartic: Array
    unsettled: Array
    spent: Array


def probe(
    problem: Problem, point: Point, facts: Survey, newton_only: Array | bool = False
) -> Findings:
    """Probe along the Newton direction, then along one ATN direction for each eigenspace.

    Each eigenspace drops the top two decades of the one before, down to the flat one. Along a
    unit u, with slope gamma, curvature lambda and cubic term c, f(x - t u) is about
    f - gamma t + lambda t^2/2 - c t^3/6. Its curvature is *weak* if lambda is within tolerance
    of zero, or if c |gamma| / lambda^2 >= 1/8. That ratio tends to 0 at a nondegenerate minimum
    and stays at 1/2 or more on the way into a degenerate point.

    Weak directions get the whole ladder. For the others one probe decides: the cubic term
    overtakes the curvature at t = 3 lambda / c, and if a quartic term lets f fall anywhere
    beyond, it does so at twice that length.
    """
    spectrum, tol, seed = facts.spectrum, facts.tol, facts.seed
    values, vectors = spectrum.values, spectrum.vectors
    third = partial(problem.objective.third, point.x)
    g = vectors.project(point.grad)
    flat = jnp.maximum(spectrum.noise(problem.eps), jnp.finfo(g.dtype).tiny ** 0.5)
    size = point.x.norm()
    noise = rounding.value_noise(problem, point) + spectrum.scale * (4 * problem.eps * size) ** 2

    def explore(carry: tuple[Findings, Array, Array]) -> tuple[Findings, Array, Array]:
        found, top, level = carry
        newton = level == 0
        # Weighting by 1 / eigenvalue steers ATN to the lowest barrier, not the largest term.
        damping = jnp.maximum(top / _LEVEL_RATIO, flat)
        weights = jnp.where(values <= top, damping / jnp.maximum(values, damping), 0)
        gaussian = draws.normal(draws.fold(seed, level), g.shape, g.dtype)
        start = jnp.where(newton, g / jnp.maximum(values, flat), weights * gaussian)
        is_flat = top <= jnp.maximum(tol[1], flat)
        u, c, products = atn(
            third, vectors, start, weights, jnp.inf, jnp.where(newton, 1, jnp.where(is_flat, 8, 2))
        )

        u = jnp.where(newton & (jnp.sum(g * u) < 0), -u, u)
        curvature = jnp.sum(values * u * u)
        unsettled = 8 * c * jnp.abs(jnp.sum(g * u)) > curvature**2
        weak = unsettled | (curvature <= jnp.maximum(tol[1], flat))
        barrier = 3 * jnp.maximum(curvature, 0) / c
        shortest = jnp.fmax(jnp.where(weak, barrier / 12, 2 * barrier), jnp.cbrt(6 * noise / c))
        blind = ~(c > 0)  # T is zero or NaN, so it gives neither a length nor a side
        shortest = jnp.fmax(jnp.where(blind, 0, shortest), problem.eps * (size + 1e-3))
        wanted = jnp.where(newton, unsettled, weak | ~blind)
        longest = jnp.where(wanted, _REACH * (1 + size), 0)
        ray, span = vectors.combine(-u), (shortest, longest)
        ladder = climb(problem.objective, point, ray, span, noise, both_ways=blind, thorough=weak)

        move, length = -u * ladder.length, jnp.abs(ladder.length)
        witness = Witness(
            weak & (length > 0) & (c > problem.tol[2]), move, c, top, length > barrier
        )
        steep = point.value - ladder.value > tol[0] * length
        best = (witness.found | steep) & (ladder.value < found.value)
        found = Findings(
            jnp.where(best, move, found.move),
            jnp.where(best, ladder.value, found.value),
            select(witness.found, witness, found.witness),
            -u,
            ladder.quartic,
            found.unsettled | (newton & unsettled),
            found.spent + cost(values=ladder.probes, products=products),
        )
        below = values <= jnp.maximum(top / _LEVEL_RATIO, flat)
        lower = jnp.max(jnp.where(below & (top > flat), values, -jnp.inf))
        return found, jnp.where(newton, top, lower), level + 1

    no, zero, still = jnp.bool_(False), jnp.zeros_like(noise), jnp.zeros_like(g)
    nothing = Findings(
        still, point.value, Witness(no, still, zero, zero, no), still, zero, no, cost()
    )
    levels = jnp.where(newton_only, jnp.int32(1), _MAX_LEVELS)
    return jax.lax.while_loop(
        lambda carry: (carry[1] > -jnp.inf) & (carry[2] < levels) & point.finite,
        explore,
        (nothing, values[-1], jnp.int32(0)),
    )[0]
