"""The constrained problem, and the merit functions that stand for it in each round."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.opening import Opening
from ahom_jax.core.box import Box
from ahom_jax.core.objective import Objective, Point, apart
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Condenser
from ahom_jax.curvature.sparse.curvature import Sparse
from ahom_jax.method import precision
from ahom_jax.method.problem import Problem, Start

_FAR = 1e6
"""In multiples of a variable's size at the start."""
_APPROACH = 1e-3
"""Of a row's terms. A run along the row changes it by less."""

Evaluate = Callable[[Vector, Any], tuple[Array, Array]]
"""From a point and the operands, to f and the values of the constraints, which are the *rows*."""


class Terms(NamedTuple):
    """The augmented Lagrangian of Powell, Hestenes and Rockafellar, which needs no slacks.

    Attributes:
        weight: That of f. It is 0 where only the violation is minimised.
        multipliers, penalties, lower, upper: One for each row.
        centre, pull: A proximal term, |pull * (x - centre)|^2 / 2.
        slopes: The multipliers change by slopes @ (x - centre), as in Fletcher's exact penalty.
            There are none where no Jacobian is stored.
    """

    weight: Array
    multipliers: Array
    penalties: Array
    lower: Array
    upper: Array
    centre: Vector
    pull: Vector
    slopes: Array | None

    def multipliers_at(self, x: Vector) -> Array:
        if self.slopes is None:
            return self.multipliers
        return self.multipliers + self.slopes @ (x - self.centre).blocks[0]

    def acts(self, rows: Array, multipliers: Array) -> Array:
        """Whether a limit acts on each row."""
        shifted = rows + self._shift(multipliers)
        return (shifted < self.lower) | (shifted > self.upper) | (self.lower == self.upper)

    def _shift(self, multipliers: Array) -> Array:
        return multipliers / jnp.where(self.penalties > 0, self.penalties, 1)

    def gaps(self, rows: Array, multipliers: Array) -> Array:
        """A row's distance from the limit that acts on it, or else what undoes its multiplier."""
        shift, acts = self._shift(multipliers), self.acts(rows, multipliers)
        limit = jnp.where(acts, jnp.where(rows + shift <= self.lower, self.lower, self.upper), 0)
        return jnp.where(acts, rows - limit, 0 * rows - shift)  # a NaN row must reject the trial

    def next_multipliers(self, x: Vector, rows: Array) -> Array:
        """Those with which the Lagrangian has the merit function's gradient."""
        multipliers = self.multipliers_at(x)
        shifted = rows + multipliers / self.penalties
        is_slack = (shifted > self.lower) & (shifted < self.upper)
        return jnp.where(is_slack, 0, multipliers + self.penalties * self.gaps(rows, multipliers))


def merit(evaluate: Evaluate, x: Vector, operands: tuple[Any, Terms]) -> Array:
    (value, rows), terms = evaluate(x, operands[0]), operands[1]
    multipliers = terms.multipliers_at(x)
    gaps = terms.gaps(rows, multipliers)
    away = (x - terms.centre) * terms.pull
    penalty = jnp.sum(gaps * (multipliers + terms.penalties * gaps / 2)) + away.dot(away) / 2
    return terms.weight * value + penalty


def lagrangian_terms(multipliers: Array, x: Vector, *, is_dense: bool) -> Terms:
    """Terms that give f + multipliers . rows, so that it shares the merit function's kernels."""
    zeros = jnp.zeros_like(multipliers)
    return Terms(
        weight=jnp.ones((), x.dtype),
        multipliers=multipliers,
        penalties=zeros,
        lower=zeros,
        upper=zeros,
        centre=x,
        pull=x.zeros(),
        slopes=jnp.zeros((len(zeros), x.size), x.dtype) if is_dense else None,
    )


@dataclass(frozen=True, kw_only=True)
class Constrained:
    """Minimise f with lower <= rows <= upper.

    Attributes:
        problem: That of the merit function. Each round gives it other terms.
        evaluate, operands: The user's functions, and their data.
        lower, upper: The limits. Equal ones make an equation.
        x0: The start, within the bounds.
        feasible_share: That of its terms by which a row may miss its limit. Limits that agree in
            theory can differ by the user's rounding, so that counts in wider arithmetic too.
        batch: How many products with the Jacobian may be formed at once.
        is_dense: Whether the Jacobian is stored as a dense matrix.
        sparse: The curvature, if it and the Jacobian are sparse.
        condenser: What factorises the systems of interior steps, if they are to be taken.
        opening: The scales at x0, once they have been measured.
        is_own_value_finite: Whether f is so at a point in the user's own arithmetic.
    """

    problem: Problem
    evaluate: Evaluate
    operands: Any
    lower: Array
    upper: Array
    x0: Vector
    feasible_share: float
    batch: int
    is_dense: bool
    sparse: Sparse | None
    condenser: Condenser | None
    opening: Opening
    is_own_value_finite: Callable[[Vector], Any]

    @property
    def box(self) -> tuple[Vector, Vector]:
        region, far = self.problem.region, self.x0.map(lambda x: jnp.full_like(x, jnp.inf))
        return (region.lower, region.upper) if isinstance(region, Box) else (-far, far)

    @property
    def is_stored(self) -> bool:
        """Whether the entries of the Jacobian and the Hessian are at hand."""
        return self.is_dense or self.sparse is not None

    @property
    def hessian_eps(self) -> float:
        """Differences of gradients keep at best two thirds of the digits."""
        return self.problem.eps if self.problem.objective.exact else self.problem.eps ** (2 / 3)

    @property
    def is_equation(self) -> Array:
        return self.lower == self.upper

    def at(self, x: Vector) -> tuple[Array, Array]:
        return self.evaluate(x, self.operands)

    def apart(self, x: Vector) -> tuple[Array, Array]:
        """The same, in kernels that each of its callers shares."""
        return apart(self.at, x)

    def sizes(self, x: Vector) -> Vector:
        return abs(x).map(jnp.maximum, self.opening.sizes)

    def is_unbounded(self, x: Vector, value: Array) -> Array:
        at_x0 = jnp.where(jnp.isfinite(self.opening.value), self.opening.value, 0)
        start = Start(self.x0, at_x0, at_x0, is_x0=jnp.bool_(True))
        return precision.is_unbounded(self.problem, start, Point(x, value, x))

    def has_a_limit_ahead(self, *, rates: Array, terms: Array) -> Array:
        """Whether a row would stop x from going on outward. The `rates` are J x, and count beside
        the `terms` that they are the sums of."""
        is_limited = jnp.isfinite(jnp.where(rates > 0, self.upper, self.lower))
        return jnp.any(is_limited & (abs(rates) > _APPROACH * terms))

    def way_out(self, x: Vector) -> Vector:
        """The signs of the variables that have grown so far that they may be running off."""
        has_grown = (x / self.opening.sizes).map(lambda times: abs(times) > _FAR)
        return self.problem.region.unlimited(x).where(has_grown).map(jnp.sign)

    def is_surely_feasible(self, rows: Array, *, terms: Array) -> Array:
        """To within rounding, but no more than at the start: going far out excuses nothing."""
        scales = jnp.where(jnp.isfinite(self.opening.scales), self.opening.scales, 0)
        scales = jnp.minimum(scales, terms + self.opening.modest.scales)
        return jnp.all(abs(self.violations(rows)) <= precision.SPREAD * self.problem.eps * scales)

    def units(self, x: Vector, stiffness: Vector, *, gain: Array) -> Vector:
        """One over the stiffness. Without any, a variable's size is taken to be worth `gain`."""
        stand_in = self.sizes(x) * jax.lax.rsqrt(jnp.where(gain > 0, gain, 1))
        return stiffness.map(lambda own, other: jnp.where(own > 0, 1 / own, other), stand_in)

    def violations(self, rows: Array) -> Array:
        return rows - jnp.clip(rows, self.lower, self.upper)

    def with_allowed_signs(self, multipliers: Array) -> Array:
        """A positive multiplier needs an upper limit to press on, and a negative one a lower."""
        least = jnp.where(self.lower > -jnp.inf, -jnp.inf, 0)
        return jnp.clip(multipliers, least, jnp.where(self.upper < jnp.inf, jnp.inf, 0))

    def objective(self, terms: Terms) -> Objective:
        return replace(self.problem.objective, operands=(self.operands, terms))

    def lagrangian(self, multipliers: Array) -> Objective:
        return self.objective(lagrangian_terms(multipliers, self.x0, is_dense=self.is_dense))
