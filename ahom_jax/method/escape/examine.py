"""The examination of the incumbent: scan the rays that are due until one gives a candidate."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import first, loop, select
from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.method import precision
from ahom_jax.method.escape import restart
from ahom_jax.method.escape.aim import aim
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.escape.rays import Context
from ahom_jax.method.escape.scan import Line, Scan, scan
from ahom_jax.method.escape.situation import Situation
from ahom_jax.method.escape.table import Kind, Ray, is_of, is_of_degree
from ahom_jax.method.problem import Problem, Stream
from ahom_jax.method.record import Record
from ahom_jax.method.rules import Rule


class Findings(NamedTuple):
    """What the scans have shown of a point.

    Attributes:
        next_ray: The number of the first that has not been passed yet.
        changes, lengths: For each ray, the real fall in f as a negative number and how far out it
            was, or else the first clear rise. Both are 0 where nothing was tried.
        error: The error in f.
    """

    next_ray: Array
    changes: Array
    lengths: Array
    error: Array

    @classmethod
    def none(cls, next_ray: Array, error: Array) -> "Findings":
        blank = jnp.zeros(len(Ray), error.dtype)
        return cls(next_ray, changes=blank, lengths=blank, error=error)

    def change(self, ray: Ray) -> Array:
        return self.changes[ray.number]

    def length(self, ray: Ray) -> Array:
        return self.lengths[ray.number]

    def fell(self, ray: Ray) -> Array:
        return self.change(ray) < 0


class Origin(enum.IntEnum):
    """Where a candidate came from."""

    NOWHERE = enum.auto()
    """There is none, so the solve is over."""
    CALLER = enum.auto()
    """It is x0, or the point at which the solve paused."""
    INTERRUPTED = enum.auto()
    """It is the incumbent, whose descent goes on after a check on a run-off."""
    ROUNDING = enum.auto()
    """It is the incumbent, rounded to the user's dtypes."""
    FALL = enum.auto()
    """A ray found f measurably lower there."""
    RIVAL = enum.auto()
    """A ray ended there, and a descent from it must earn the lead."""


class Candidate(NamedTuple):
    """A point to descend from. A rival that ends within `tie` of the incumbent has come level."""

    x: Vector
    origin: Array
    tie: Array

    @classmethod
    def at(cls, x: Vector, origin: Origin, *, only_if: Any = True) -> "Candidate":
        return cls(x, first((only_if, origin), otherwise=Origin.NOWHERE), jnp.zeros((), x.dtype))

    def is_from(self, origin: Origin) -> Array:
        return self.origin == origin.value

    @property
    def exists(self) -> Array:
        return self.origin != Origin.NOWHERE.value

    @property
    def is_from_a_ray(self) -> Array:
        return self.is_from(Origin.FALL) | self.is_from(Origin.RIVAL)


class Examination(NamedTuple):
    findings: Findings
    candidate: Candidate
    record: Record


def examine(now: Situation, findings: Findings, *, rivals_end: Vector) -> Examination:
    """Go on from the next ray. `rivals_end` is where the last descent ended."""
    problem, start, incumbent, point = now.problem, now.start, now.incumbent, now.incumbent.point
    inward_end = select(findings.next_ray == Ray.INWARD.number + 1, rivals_end, point.x)
    is_due = {ray: ray.value.is_due(now) for ray in Ray}
    is_due = {
        ray: problem.under(Rule[ray.name], due) for ray, due in is_due.items() if due is not False
    }
    numbers = jnp.array([ray.number for ray in is_due], jnp.int32)
    due_numbers = jnp.where(jnp.stack(list(is_due.values())), numbers, -1)
    last_due = jnp.max(due_numbers)
    to_beat = restart.value_to_beat(problem, start, point, has_run_off=now.has_run_off)
    seed = problem.seed(now.record.steps, Stream.KICKS)

    def try_next_ray(last: Examination) -> Examination:
        number = jnp.min(jnp.where(due_numbers >= last.findings.next_ray, due_numbers, last_due))
        error, is_restart = last.findings.error, is_of(number, Kind.RESTART)
        line = aim(
            Context(problem, start, incumbent._replace(error=error), inward_end, seed),
            number,
            is_due,
        )
        base = point._replace(value=jnp.where(is_restart, to_beat, point.value))
        budget = last.record.gradients_left(problem)
        scanned = scan(problem, base, incumbent.model, line, error=error, budget=budget)

        fell = scanned.fell & ~is_of(number, Kind.RESTART, Kind.GAUGE)
        if Ray.PLUNGE in is_due:  # its slope is too gentle for the scan, beside so large an f
            fell |= (number == Ray.PLUNGE.number) & (scanned.point.value < 2 * point.value)
        is_promising = jnp.where(
            is_restart,
            restart.is_promising(start, point, scanned, has_run_off=now.has_run_off),
            (fell & _is_followed(problem, incumbent, number, scanned))
            | _starts_a_rival(problem, number, line, scanned),
        )
        # A variable that f ignores stays where the user put it.
        x = scanned.matters.map(jnp.where, scanned.point.x, point.x)
        x = problem.under(Rule.IGNORED_VARIABLES, x, otherwise=scanned.point.x)
        is_candidate = is_promising & now.may_move & x.differs(point.x)
        origin = first((~is_candidate, Origin.NOWHERE), (fell, Origin.FALL), otherwise=Origin.RIVAL)
        # A tie that only noise could excuse shows nothing, so it must be sharp beside the kick.
        tie = jnp.where(line.seeks_rise, problem.eps**precision.BARELY * line.rise, 0)
        return Examination(
            _with_scan(last.findings, number, scanned, point, fell=fell),
            Candidate(x, origin, tie.astype(x.dtype)),
            last.record.plus(Work(values=scanned.samples, gradients=scanned.samples)),
        )

    def is_going(last: Examination) -> Array:
        return (last.findings.next_ray <= last_due) & ~last.candidate.exists

    none = Candidate.at(point.x, Origin.NOWHERE)
    return loop(is_going, try_next_ray, Examination(findings, none, now.record))


def _is_followed(problem: Problem, incumbent: Incumbent, number: Array, scanned: Scan) -> Array:
    """Whether this method follows the fall that a scan found. The published one follows none."""
    if problem.is_published:
        return jnp.bool_(False)
    value, gain = incumbent.point.value, incumbent.model.net_gain
    is_stagnant = precision.is_stagnant(problem, value, fall=value - scanned.point.value, gain=gain)
    is_allowed = problem.options.escape or is_of_degree(number, 1, 2)
    return ~problem.under(Rule.STAGNATION, is_stagnant) & is_allowed


def _starts_a_rival(problem: Problem, number: Array, line: Line, scanned: Scan) -> Array:
    """A kick along which f never rose by the set amount has found only a straight symmetry."""
    has_landed = (scanned.near > 0) & (scanned.is_bracketed | ~line.seeks_rise)
    return is_of(number, Kind.RIVAL, Kind.KICK) & has_landed & problem.allows_rivals


def _with_scan(
    findings: Findings, number: Array, scanned: Scan, point: Point, *, fell: Array
) -> Findings:
    """A restart's line does not pass through the point, so it says nothing of it."""
    is_this = (jnp.arange(len(Ray), dtype=jnp.int32) == number) & ~is_of(number, Kind.RESTART)
    change = jnp.where(fell, scanned.point.value - point.value, abs(scanned.change))
    return Findings(
        next_ray=number + 1,
        changes=jnp.where(is_this, change, findings.changes),
        lengths=jnp.where(is_this, jnp.where(fell, scanned.near, scanned.far), findings.lengths),
        error=jnp.where(is_of(number, Kind.TAYLOR), scanned.error, findings.error),
    )
