"""What one round of a constrained solve leaves for the next, and the answer in it."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints.interior.iterate import COLD, Iterate
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.opening import Lowest, Opening
from ahom_jax.constraints.penalty import Penalty
from ahom_jax.constraints.report import Report
from ahom_jax.constraints.verdict import Answer
from ahom_jax.core.control import either, first, select
from ahom_jax.core.vector import Vector
from ahom_jax.method import solve as method
from ahom_jax.method.rules import Rule
from ahom_jax.result import Status

MOST_SETBACKS = 2
"""After so many, interior steps give way to the augmented Lagrangian."""
SLIGHT = 1e-3
"""The share of its scale by which rounding may move a row, at a point that was not judged."""


class Round(enum.IntEnum):
    """What a round does. Each but the last is one call of the method, on a merit function."""

    OPEN = 0
    """Evaluates the start, for the problem's scales."""
    DESCEND = enum.auto()
    """Minimises the augmented Lagrangian."""
    JUDGE = enum.auto()
    """Examines a solution of the optimality conditions, and takes no step."""
    ESCAPE = enum.auto()
    """Tries to leave one that is flat."""
    RESTORE = enum.auto()
    """Minimises the violation alone, past its saddles too."""
    INTERIOR = enum.auto()
    """Takes interior steps until they end."""


class Onward(NamedTuple):
    """A point to go on from, if one `exists`.

    Attributes:
        x, exists: As named.
        push: The share of its size by which interior steps first move each variable off a bound.
        is_restored: Whether the rows have just been met there. Interior steps that failed on their
            way to the rows then get one more turn.
    """

    x: Vector
    exists: Array
    push: Array
    is_restored: Array

    @classmethod
    def cold(cls, x: Vector, *, only_if: Any, is_restored: bool = False) -> "Onward":
        return cls(x, jnp.bool_(only_if), jnp.full((), COLD, x.dtype), jnp.bool_(is_restored))

    @classmethod
    def none(cls, x: Vector) -> "Onward":
        return cls.cold(x, only_if=False)


class State(NamedTuple):
    """The state between rounds, or at a pause.

    Attributes:
        inner: The method's state. Until it has begun, its x is where the next round starts.
        interior: That of the interior steps, if the problem can be factorised.
        kind, rounds, steps: The next `Round`, how many have ended, and the steps that they took.
        x, multipliers, penalty: The last estimates that were accepted.
        opening, lowest: As named.
        inside: The first point that was feasible with a finite f, or else x0.
        is_feasible: Whether the rows are known to have a solution.
        report: Of the last solution of the optimality conditions.
        best: The lowest feasible point that was judged, or else the least violation.
        repeats: The times that a judged point was no lower than that.
        setbacks: Those of the interior steps.
        has_corners: Whether only inequalities held a judged point against concavity.
        rivals_budget: The count of gradients at which a rival from x0 ends, or 0 before it starts.
        run_off: As in the last descent's verdict.
        status: `RUNNING` until the end.
    """

    inner: method.State
    interior: Iterate | None
    kind: Array
    rounds: Array
    steps: Array
    x: Vector
    multipliers: Array
    penalty: Penalty
    opening: Opening
    lowest: Lowest
    inside: Vector
    is_feasible: Array
    report: Report
    best: Answer
    repeats: Array
    setbacks: Array
    has_corners: Array
    rivals_budget: Array
    run_off: Vector
    status: Array

    @classmethod
    def at(cls, constrained: Constrained, inner: method.State) -> "State":
        x, rows, none = constrained.x0, jnp.zeros_like(constrained.lower), jnp.int32(0)
        one = jnp.ones((), x.dtype)
        takes_interior_steps = constrained.problem.under(Rule.INTERIOR_STEPS, jnp.bool_(True))
        return cls(
            inner=inner,
            interior=Iterate.blank(constrained) if constrained.condenser else None,
            kind=jnp.int32(Round.OPEN),
            rounds=none,
            steps=none,
            x=x,
            multipliers=rows,
            penalty=Penalty.first(gain=one, slopes=rows, violations=rows),
            opening=constrained.opening,
            lowest=Lowest(x, one * jnp.inf),
            inside=x,
            is_feasible=jnp.bool_(False),
            report=Report.blank(constrained),
            best=Answer.unjudged(x, rows, violation=one * jnp.inf),
            repeats=none,
            setbacks=first((takes_interior_steps, 0), otherwise=MOST_SETBACKS + 1),
            has_corners=jnp.bool_(False),
            rivals_budget=none,
            run_off=x.zeros(),
            status=jnp.int32(Status.RUNNING),
        )

    def is_a(self, *kinds: Round) -> Array:
        return jnp.any(self.kind == jnp.array(kinds, jnp.int32))

    @property
    def interior_steps_serve(self) -> Array:
        """Whether there are any, and they have not yet given way."""
        return (self.setbacks < MOST_SETBACKS) & (self.interior is not None)

    def after_giving_way(self) -> "State":
        return self._replace(setbacks=jnp.maximum(self.setbacks, MOST_SETBACKS))

    def going_on(self, constrained: Constrained, onward: Onward) -> "State":
        """By interior steps while they serve, and else by the augmented Lagrangian."""
        if self.interior is None:
            return self._replace(kind=jnp.int32(Round.DESCEND), x=onward.x)
        has_a_last_chance = onward.is_restored & (self.setbacks == MOST_SETBACKS)
        is_interior = self.interior_steps_serve | has_a_last_chance
        is_interior &= self.inner.record.has_steps_left(constrained.problem)
        return self._replace(
            kind=first((is_interior, Round.INTERIOR), otherwise=Round.DESCEND),
            x=onward.x,
            interior=self.interior.launched(
                constrained, onward.x, multipliers=self.multipliers, push=onward.push
            ),
        )

    def from_x0(self, constrained: Constrained) -> "State":
        """By the augmented Lagrangian."""
        return self.after_giving_way()._replace(
            kind=jnp.int32(Round.DESCEND),
            x=constrained.x0,
            multipliers=jnp.zeros_like(self.multipliers),
            penalty=self.penalty._replace(level=self.penalty.base),
        )

    def having_seen(
        self, constrained: Constrained, x: Vector, value: Array, rows: Array, *, terms: Array
    ) -> "State":
        """A point is kept only if rounding it, by a share of these `terms`, leaves it feasible."""
        is_feasible = constrained.is_surely_feasible(rows, terms=terms)
        can_be_stored = jnp.all(constrained.feasible_share * terms <= SLIGHT * self.opening.scales)
        # Once the rows are known to agree, a point may miss them by as much as storing it would.
        by_storing = float(jnp.finfo(constrained.problem.result_dtype).eps) / 2 * terms
        is_as_good = self.is_feasible & jnp.all(abs(constrained.violations(rows)) <= by_storing)
        lowest = self.lowest.or_lower(
            x, value, is_feasible=(is_feasible | is_as_good) & can_be_stored
        )
        return self._replace(
            lowest=lowest,
            inside=select(self.lowest.exists, self.inside, lowest.x),
            is_feasible=self.is_feasible | is_feasible,
        )

    def final_status(self, *, is_over: Array) -> Array:
        return first(
            (~is_over, Status.RUNNING),
            (self.best.success, Status.CONVERGED),
            (self.best.is_feasible | self.is_feasible, Status.PRECISION_LIMIT),
            otherwise=Status.INFEASIBLE,
        )


def answer_of(constrained: Constrained, state: State) -> Answer:
    """The best point that was judged, or else the lowest feasible one, or else the last."""
    status, lowest = state.status, state.lowest
    is_running, is_unbounded = status == Status.RUNNING.value, status == Status.UNBOUNDED.value
    is_kept = (state.best.is_feasible & ~is_unbounded) | (status == Status.INFEASIBLE.value)
    # After a short budget, the last point is a better place to go on from than x0.
    is_x0_again = (status == Status.MAX_STEPS.value) & ~lowest.x.differs(constrained.x0)
    x = select(lowest.exists & ~is_unbounded & ~is_x0_again, lowest.x, state.x)
    x = select(is_running, state.inner.iterate.point.x, x)
    return either(is_kept, state.best, Answer.unjudged(x, state.multipliers, state.best.value))
