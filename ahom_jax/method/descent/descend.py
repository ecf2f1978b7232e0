"""Descent: one step after another, until nothing is left to gain."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import either, loop, select
from ahom_jax.core.objective import Point
from ahom_jax.method import precision, run_off
from ahom_jax.method.descent.hessian import Formed
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.method.descent.model import Model, moved_to, with_lowest_eigenvalues
from ahom_jax.method.descent.opening import MEASURED, HessianSource, hessian_source
from ahom_jax.method.descent.quasi_newton import Run, Stage
from ahom_jax.method.descent.step import Position, take_step, with_new_model
from ahom_jax.method.descent.stopping import is_settled, may_be_stationary
from ahom_jax.method.problem import Problem, Start
from ahom_jax.method.record import Record
from ahom_jax.method.rules import Rule

_SHORT = 0.1
"""A unit of this share of its own scales a mode's eigenvalue by as little as a hundredth."""


class Descent(NamedTuple):
    """How far a descent has got. One that does not lead is a *rival* of the incumbent.

    Attributes:
        iterate, model, record: As in a `Position`.
        ended: Whether that model is of the point, and no further step is to follow from it.
        leads: Whether this is the lowest point so far. Only then do its steps count.
        tries: The steps that it may still take, as a rival.
    """

    iterate: Iterate
    model: Model
    record: Record
    ended: Array
    leads: Array
    tries: Array

    @property
    def position(self) -> Position:
        return Position(self.iterate, self.model, self.record)


class Contest(Protocol):
    """How a rival's points compare with the incumbent."""

    @property
    def reusable(self) -> tuple[Model, Array]:
        """The incumbent's model, and whether the rival starts near enough to begin with it."""

    def is_lower(self, point: Point, error: Array) -> Array:
        """Whether it is measurably below, given the `error` in f there."""

    def tries_left(self, tries: Array, point: Point) -> Array:
        """After a step to this point. None are, if it has found the incumbent or a copy of it."""


def descend(problem: Problem, start: Start, first: Descent, contest: Contest) -> Descent:
    """Step until the point is stationary or stalled, a budget runs out, or it is time to pause."""

    def advance(last: Descent) -> Descent:
        is_opening = ~last.leads & (last.tries == first.tries)
        here, formed, source = _with_a_model(problem, start, last, contest, may_reuse=is_opening)
        here, settled, ended = _test_for_the_end(problem, start, last, here, formed, source)
        there, run = take_step(
            problem,
            start,
            here,
            leads=last.leads,
            stays=ended | settled,
            source=source,
            preconditioner=formed.preconditioner,
        )
        there = _undo_a_wrong_guess(last, there, run, source)
        return _after_the_step(problem, last, there, contest, error=run.error, ended=ended)

    return loop(lambda now: is_going(problem, start, now, before=first.record), advance, first)


def _with_a_model(
    problem: Problem, start: Start, last: Descent, contest: Contest, *, may_reuse: Array
) -> tuple[Position, Formed, HessianSource]:
    """A new one or, where that is costly, the incumbent's for a rival's opening step."""
    (incumbents, is_near), is_costly = contest.reusable, problem.curvature.tuning.is_costly
    is_reused = problem.under(Rule.REUSED_MODEL, may_reuse & is_near & is_costly)
    source = hessian_source(problem, start, last.iterate.point, last.record, is_reused=is_reused)
    here, formed = with_new_model(problem, start, last.position, source)
    if source is MEASURED or not is_costly:
        return here, formed, source
    model = either(is_reused, moved_to(problem, incumbents, here.iterate.point), here.model)
    return here._replace(model=model), formed, source


def _test_for_the_end(
    problem: Problem,
    start: Start,
    last: Descent,
    here: Position,
    formed: Formed,
    source: HessianSource,
) -> tuple[Position, Array, Array]:
    """Whether the point is settled, and whether descent ends, with the model that shows it."""
    iterate, model, record = here
    must_end = iterate.is_stalled(problem) | (~record.has_steps_left(problem) & last.leads)
    is_trusted = _is_trusted(problem, last.iterate, model)
    may_end = is_settled(problem, iterate, model) & is_trusted
    may_end |= must_end & may_be_stationary(problem, iterate, model)
    model, searching = with_lowest_eigenvalues(
        problem, formed, model, record, wanted=source.and_measured(may_end & last.leads)
    )
    settled = source.and_measured(is_settled(problem, iterate, model))
    is_interrupted = last.leads & run_off.is_due_a_check(problem, start, iterate, record)
    ended = (settled & is_trusted) | must_end | is_interrupted
    return Position(iterate, model, record.plus(searching)), settled, ended


def _is_trusted(problem: Problem, iterate: Iterate, model: Model) -> Array:
    """A unit that is shorter than its variable's own curvature would give can make a mode look
    flat, which would hide its gain. An old metric has such units, and so may one that limits a
    step. A variable that is left out hides its gain too. A point that settles on such a model takes
    an idle step, after which the metric has neither a memory nor a limit."""
    is_shortened = (model.stiffness * model.unit).map(lambda share: (share > 0) & (share < _SHORT))
    is_its_own = iterate.is_fresh(problem) & ((iterate.idle > 0) | ~is_shortened.any())
    hides_nothing = is_its_own | (model.spectrum.definite & model.spectrum.whole)
    return problem.under(Rule.FRESH_METRIC, hides_nothing, otherwise=True) & ~iterate.held.any()


def _undo_a_wrong_guess(
    last: Descent, there: Position, run: Run, source: HessianSource
) -> Position:
    """Moves that were made on a wrong guess would often choose a worse valley."""
    if source is MEASURED:
        return there
    undone = Position(last.iterate, there.model, last.record._replace(counts=there.record.counts))
    return select(run.is_at(Stage.REFUTED), undone, there)


def _after_the_step(
    problem: Problem,
    last: Descent,
    there: Position,
    contest: Contest,
    *,
    error: Array,
    ended: Array,
) -> Descent:
    """Take the lead if the point has earned it, and write the history."""
    iterate = there.iterate._replace(idle=jnp.where(ended, last.iterate.idle, there.iterate.idle))
    overtook = ~last.leads & contest.is_lower(iterate.point, error)
    leads = last.leads | overtook
    record = there.record.plus(stepped=overtook).with_row(
        problem, iterate.point, sigma=iterate.sigma, wanted=leads, moved=overtook
    )
    if problem.report:
        problem.report(iterate.point, record, leads)
    tries = contest.tries_left(last.tries, iterate.point)
    return Descent(iterate, there.model, record, ended=ended, leads=leads, tries=tries)


def is_going(problem: Problem, start: Start, now: Descent, *, before: Record) -> Array:
    point = now.iterate.point
    is_sound = point.finite & ~precision.is_unbounded(problem, start, point)
    is_wanted = jnp.where(now.leads, ~_is_paused(problem, now, before), now.tries > 0)
    return ~now.ended & is_sound & is_wanted & (now.record.gradients_left(problem) > 0)


def _is_paused(problem: Problem, now: Descent, before: Record) -> Array:
    """A solve pauses only after a step of its own that made progress, which changes no iterate."""
    steps, gradients, limits = now.record.steps, now.record.counts.gradients, problem.limits
    is_due = (steps >= limits.pause_steps) | (gradients >= limits.pause_gradients)
    return is_due & (steps > before.steps) & (now.iterate.idle == 0)
