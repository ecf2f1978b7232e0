"""Newton's equations for the barrier problem, condensed to one definite matrix.

With the slacks, duals and multipliers eliminated, the move in x solves a system in
H + Sigma + J^T W J, as in Shin, Anitescu and Pacaud (arXiv:2307.16830). It has one row for each
variable, however many constraints there are. Sigma is the barrier's curvature, and W holds the
rows. An equation would have an infinite weight, so each row gets a slight *compliance*: it may miss
its linearisation by that times the change in its multiplier. Dependent rows then do no harm, and
the matrix is definite just if H is so along the rows. Cholesky's method thus tests the inertia.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.interior.local import Local
from ahom_jax.core import draws
from ahom_jax.core.control import loop
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Factorised
from ahom_jax.method import precision
from ahom_jax.method.rules import Rule

REACH = 10
"""No step changes a variable by more than this many times its size."""
_FIRST_SHIFT = 1e-4
_FIRST_GROWTH, _GROWTH, _DECAY = 100, 8, 3
"""These four are IPOPT's: a shift starts from a third of the last, and grows until it serves."""
_ENOUGH, _MOST_SHIFT = 1e3, 1e30
"""A shift beyond the first no longer shortens a step, and one beyond the second has failed."""
_EQUATION_POWER, _INEQUALITY_POWER = 0.5, 0.875
"""Powers of eps: a row's compliance over that of its variables. Half the digits of H survive an
equation's weight. An inequality's must follow the barrier's, which fades as the row goes slack."""
_SOFTEST = 1e-2
"""For that, a variable with no curvature counts as having this share of the metric."""
_STABILISED = 1e-6
"""Far from the rows, this share of the violation adds to each compliance, as in stabilised SQP. A
multiplier would otherwise explode where the linearised rows disagree, and the Hessian with it."""
_MARQUARDT = 1e-4
"""Restoration takes Levenberg-Marquardt steps, damped by this times the squared violation."""


class Direction(NamedTuple):
    """A move in x and the slacks, and the change in the multipliers."""

    move: Array
    change: Array


class Slopes(NamedTuple):
    """A right-hand side: a gradient by x and the slacks, and the rows' residuals."""

    grad: Array
    residuals: Array


class System(NamedTuple):
    """The factor for one shift, and the directions that every step is made of.

    Attributes:
        factor, unit: Of the matrix, scaled to a diagonal of 1.
        compliance, shift: What it was made with.
        affine: Newton's direction with no barrier.
        centring: What a barrier of weight 1 adds to that.
        tilt: What a random slope adds, which is as steep as the Hessian's entries are large.
    """

    factor: Factorised
    unit: Array
    compliance: Array
    shift: Array
    affine: Direction
    centring: Direction
    tilt: Direction

    def toward(self, weight: Array) -> Direction:
        return jax.tree.map(lambda a, b: a + weight * b, self.affine, self.centring)


class _Attempt(NamedTuple):
    """The last system, the reach of its step, and the next shift, unless it `is_over`."""

    system: System
    reach: Array
    shift: Array
    is_over: Array
    tries: Array


def factorised(local: Local) -> tuple[System, Array]:
    """With the least shift that makes the matrix definite and keeps the step within reach. Also
    the factorisations that were tried."""
    slopes, last_shift = _right_hand_sides(local), local.iterate.shift

    def attempt(last: _Attempt) -> _Attempt:
        system, shift = _system(local, last.shift, slopes), last.shift
        is_definite = system.factor.is_definite
        reach = local.reach(system.toward(local.iterate.weight).move)
        # The part of a step that meets the rows is as long whatever the shift.
        is_shortening = (reach < last.reach / 2) & (shift < _ENOUGH)
        is_over = (is_definite & ~((reach > REACH) & is_shortening)) | ~(shift < _MOST_SHIFT)
        growth = jnp.where((last_shift == 0) & ~is_definite, _FIRST_GROWTH, _GROWTH)
        least = jnp.where(last_shift == 0, _FIRST_SHIFT, last_shift / _DECAY)
        return _Attempt(
            system,
            reach=jnp.where(is_definite & (shift > 0), reach, jnp.inf),
            shift=jnp.where(shift == 0, least, shift * growth.astype(shift.dtype)),
            is_over=is_over,
            tries=last.tries + 1,
        )

    zero, no = jnp.zeros_like(last_shift), jnp.bool_(False)
    unbegun = _Attempt(_blank(local), zero + jnp.inf, zero, no, tries=jnp.int32(0))
    end = loop(lambda now: ~now.is_over, attempt, unbegun)
    return end.system, end.tries


def solved(local: Local, system: System, slopes: Slopes) -> Direction:
    """The direction that cancels these slopes and residuals."""
    barrier, unit = local.barrier, system.unit
    (by_x, by_slacks), (weights, passed) = barrier.split(slopes.grad), _weights(local, system)
    at_rest = weights * slopes.residuals + passed * by_slacks
    scaled = system.factor.solve(Vector((unit * (by_x + at_rest @ local.jacobian),)))
    move = -unit * scaled.blocks[0]
    linear = local.jacobian @ move
    change = at_rest + weights * linear
    slacks = linear + slopes.residuals - system.compliance * change
    return Direction(jnp.where(barrier.is_free, jnp.concatenate([move, slacks]), 0), change)


def _weights(local: Local, system: System) -> tuple[Array, Array]:
    """Each row's weight, and the share of a force on its slack that it passes on to x."""
    is_free, stiffness = (
        local.barrier.split(a)[1] for a in (local.barrier.is_free, local.stiffness)
    )
    passed = jnp.where(is_free, 1 / (1 + system.compliance * stiffness), 0)
    return jnp.where(is_free, stiffness * passed, 1 / system.compliance), passed


def _blank(local: Local) -> System:
    condenser, x, rows = local.constrained.condenser, local.x, local.rows
    assert condenser
    factor = condenser.blank_factor(Vector((x,)))
    none = Direction(jnp.zeros_like(local.iterate.point), jnp.zeros_like(rows))
    return System(factor, x, rows, local.iterate.shift, affine=none, centring=none, tilt=none)


def _system(local: Local, shift: Array, slopes: Slopes) -> System:
    constrained, barrier = local.constrained, local.barrier
    assert constrained.condenser
    system = _blank(local)._replace(compliance=_compliance(local, shift), shift=shift)
    added = jnp.where(
        local.is_restoring,
        _damping(local),
        constrained.problem.eps**precision.BARELY * local.metric,
    )
    diagonal = barrier.split(local.stiffness)[0] + shift * local.metric + added
    factor, unit = constrained.condenser.condensed(
        local.hessian, diagonal=diagonal, rows=local.jacobian, weights=_weights(local, system)[0]
    )
    system = system._replace(
        factor=factor, unit=jnp.where(barrier.split(barrier.is_free)[0], unit, 0)
    )
    found = jax.vmap(lambda each: solved(local, system, each))(slopes)
    affine, centring, tilt = (Direction(found.move[k], found.change[k]) for k in range(3))
    return system._replace(affine=affine, centring=centring, tilt=tilt)


def _damping(local: Local) -> Array:
    """That of a restoration. Failed trials also cast doubt on a size that its variable has lost."""
    caution = local.iterate.caution
    sizes = jnp.clip(abs(local.x), local.sizes / caution, local.sizes)
    return (
        _MARQUARDT * caution * jnp.minimum(local.violation, 1) ** 2 * local.iterate.gain / sizes**2
    )


def _compliance(local: Local, shift: Array) -> Array:
    problem, iterate = local.constrained.problem, local.iterate
    (_, is_free), (by_bounds, _) = map(
        local.barrier.split, (local.barrier.is_free, local.stiffness)
    )
    curvatures = abs(local.hessian.diagonal()) + by_bounds + (shift + _SOFTEST) * local.metric
    of_its_variables = (local.jacobian * local.jacobian) @ (1 / curvatures)
    share = jnp.where(is_free, problem.eps**_INEQUALITY_POWER, problem.eps**_EQUATION_POWER)
    natural = jnp.minimum(iterate.scales, local.row_slopes) ** 2 / iterate.gain
    far = problem.under(Rule.STABILISED_STEPS, _STABILISED * jnp.minimum(local.violation, 1), 0.0)
    compliance = share.astype(far.dtype) * of_its_variables + (far + problem.eps**2) * natural
    # With this one, Newton's equations are those of least squares on the scaled residuals.
    return jnp.where(local.is_restoring, iterate.scales**2 / iterate.gain, compliance)


def _right_hand_sides(local: Local) -> Slopes:
    """Stacked: those of the affine, the centring and the tilting direction."""
    problem, none = local.constrained.problem, jnp.zeros_like(local.rows)
    multipliers = local.iterate.multipliers
    grad = jnp.concatenate([local.grad + multipliers @ local.jacobian, -multipliers])
    draw = draws.uniform(problem.limits.seed, local.x.shape, local.x.dtype)
    tilt = draw * jnp.sqrt(abs(local.hessian) @ local.sizes / local.sizes / len(draw))
    return Slopes(
        grad=jnp.stack([grad, local.barrier_slope, jnp.concatenate([tilt, none])]),
        residuals=jnp.stack([local.residuals, none, none]),
    )
