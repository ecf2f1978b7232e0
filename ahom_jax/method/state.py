"""What changes during a solve: the phase, and the small record that each phase keeps."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ahom_jax.core.objective import Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Secant, Spectrum, Work
from ahom_jax.result import Certificate


class Phase(enum.IntEnum):
    """What runs next. docs/architecture.md draws the transitions."""

    DONE = 0
    MODEL = 1
    SARP = 2
    SECANT = 3
    PUBLISHED = 4
    SEARCH = 5
    PROBE = 6
    LADDER = 7
    ACCS = 8
    CERTIFY = 9
    SHRINK = 10
    KICK = 11
    DETOUR = 12


class Why(enum.IntEnum):
    """Why the last phase ended."""

    STARTED = 0  # x is new and not yet evaluated
    ESCAPED = 1  # x jumped to a lower point
    MOVED = 2  # descent was going well
    SPENT = 3  # descent has no more to give: it converged or stalled
    STOOD = 4  # x did not change
    PAUSED = 5  # the phase has not finished
    SETTLED = 6  # the point passed the phase's test
    UNSETTLED = 7  # it did not
    BLURRED = 8  # the model or the search must be redone before it can tell
    BROKEN = 9  # f or a derivative is not finite, or f has no lower bound


class Memory(NamedTuple):
    """What lasts from one update of an adapter to the next. It holds no derivative.

    Attributes:
        steps: Steps begun.
        sigma: SARp's weight, or 0 to derive it from the next model. Checkpoints store it so.
        kappa: The paper's running estimate of the third derivative's Lipschitz constant.
        idle: Steps without progress since the last one with.
        counts: The work done.
    """

    steps: Any
    sigma: Any
    kappa: Any
    idle: Any
    counts: Work

    @classmethod
    def initial(cls, sigma0: float | None, kappa0: float, dtype: Any) -> "Memory":
        sigma, kappa = (np.asarray(v, dtype) for v in (sigma0 or 0, kappa0))
        return cls(np.int32(0), sigma, kappa, np.int32(0), Work())


class Origin(NamedTuple):
    """Where this run began.

    Attributes:
        x, value, slope: The point, f, and the slope of f along x itself.
        is_start: Whether the solve began there, not just an adapter's update.
        untried: Whether it is a start for which a shrunken rival is still to be considered.
    """

    x: Vector
    value: Array
    slope: Array
    is_start: Array
    untried: Array


class Model(NamedTuple):
    """The metric and the curvature at the point, and what a Newton step promises.

    Attributes:
        stiffness: The largest sqrt|H_ii| seen since the metric was fresh; 0 if there was none.
        unit: The unit of each variable: 1 / stiffness, or a guess where there is none.
        pinned: Which variables a bound holds or is about to; `None` without bounds.
        spectrum: The scaled Hessian on the other variables.
        newton: The Newton step, with the eigenvalues' sizes in place of them.
        gain: The fall in f that it predicts.
        excess: The part of that gain which does not vanish when x is rounded.
        lattice: How much f can change at a minimum when every variable is rounded.
        grad_norm: The projected gradient's norm, in the user's units.
    """

    stiffness: Vector
    unit: Vector
    pinned: Vector | None
    spectrum: Spectrum
    newton: Vector
    gain: Array
    excess: Array
    lattice: Array
    grad_norm: Array

    @property
    def free(self) -> Vector:
        """The unit of each variable in the spectrum, and 0 for the others."""
        return self.unit if self.pinned is None else self.unit - self.unit.where(self.pinned)

    def live(self, point: Point) -> Vector:
        """`free`, without the variables on which neither g nor H depends."""
        return self.free.where(self.stiffness.map(lambda d, g: (d > 0) | (g != 0), point.grad))


class Step(NamedTuple):
    """A step in progress.

    Attributes:
        value, slope: f and the scaled gradient's norm where it began.
        noise: The largest rounding error seen in f since then.
        secant: The quasi-Newton memory, or `None` without secant steps.
        share: How much of its direction to try next.
        radius: The longest scaled move allowed.
        trials: Secant trials so far.
        failures: Trials since one made progress.
        mark_value, mark_slope: f and the secant's slope after that one.
    """

    value: Array
    slope: Array
    noise: Array
    secant: Secant | None
    share: Array
    radius: Array
    trials: Array
    failures: Array
    mark_value: Array
    mark_slope: Array


class Findings(NamedTuple):
    """What the examination has seen at this point.

    Attributes:
        sought, searched: Whether the lowest eigenvalue was looked for in full, and was found.
        measured: Whether the state's `norms` belong to this spectrum.
        direction: ATN's direction, along which the cubic term falls. Its largest entry is 1.
        cubic, curvature: |T(d, d, d)| and d.H.d along it. `cubic` is NaN if T is.
        weak: Whether that curvature is too weak to stand against the cubic term.
        unsettled: Whether the Newton step would change the curvature by much.
        climbed: Whether the ladder has run, and so set the fields down to `bend`.
        noise: The rounding error of f, which is assumed until then.
        falls: Whether f fell measurably along the gradient, the curvature and the cubic term.
        crossed: Whether the last of these lay beyond the curvature's barrier.
        shallow: Whether the cubic term is real, but its fall too slight for f to show.
        dwarfed: Whether what a Newton step would gain is nothing beside the deepest fall.
        bend: The lowest curvature found among feasible directions, in the user's units.
        chi3, size, exact: The norm of T on the flat subspace, its dimension, and if it is exact.
    """

    sought: Array
    searched: Array
    measured: Array
    direction: Vector
    cubic: Array
    curvature: Array
    weak: Array
    unsettled: Array
    climbed: Array
    noise: Array
    falls: tuple[Array, Array, Array]
    crossed: Array
    shallow: Array
    dwarfed: Array
    bend: Array
    chi3: Array
    size: Array
    exact: Array

    @classmethod
    def none(cls, x: Vector, complete: bool = False) -> "Findings":
        """Before an examination. A `complete` spectrum needs no search."""
        no, yes, known = jnp.bool_(False), jnp.bool_(True), jnp.bool_(complete)
        zero = jnp.zeros((), x.dtype)
        return cls(
            known, known, no, x, zero, zero, no, no, no, zero, (no, no, no), no, no, no, zero,
            zero, jnp.int32(0), yes,
        )  # fmt: skip


class Detour(NamedTuple):
    """Descents from other starts, while the best point so far is kept aside.

    Attributes:
        active: Whether the state's point is on one.
        anchor: The point kept aside.
        starts: A stack of starts, which are taken from the last to the first.
        margins: How far below the anchor each must end to replace it.
        left: Starts not yet taken.
        steps: Those finished from the current one.
        won: Whether one has replaced it.
    """

    active: Array
    anchor: Point
    starts: Vector
    margins: Array
    left: Array
    steps: Array
    won: Array


class Log(NamedTuple):
    """The fields of `History` in rows, and the count of accepted moves if each gets a row."""

    rows: Array
    moves: Array | None


class State(NamedTuple):
    """The loop's state.

    Attributes:
        phase, why: A `Phase` and a `Why`.
        status: A `Status`. Before `Phase.DONE` it is the one that a detour may yet overturn.
        point: The current point.
        judged: Whether `certificate` describes it.
        isolated: Whether it is then near a minimiser that moves smoothly with the problem's data.
        norms: The published algorithm's nested norms of T at this point.
        Others: The records of those names; `None` if the options have no use for one.
    """

    phase: Array
    why: Array
    status: Array
    point: Point
    memory: Memory
    origin: Origin
    model: Model
    step: Step
    findings: Findings
    judged: Array
    isolated: Array
    certificate: Certificate
    detour: Detour | None
    norms: Array | None
    log: Log | None

    @property
    def astray(self) -> Any:
        """Whether the point is on a detour."""
        return np.False_ if self.detour is None else self.detour.active

    def ended(self, *reasons: Why) -> Array:
        """Whether the last phase ended for one of these reasons."""
        return (self.why == reasons[0].value) | (self.ended(*reasons[1:]) if reasons[1:] else False)

    def because(self, why: Any) -> "State":
        return self._replace(why=jnp.asarray(why, jnp.int32))

    def remember(self, work: Work = Work(), **changes: Any) -> "State":
        """The state with `work` added to the counts and other fields of its memory replaced."""
        memory = self.memory._replace(counts=self.memory.counts.plus(work), **changes)
        return self._replace(memory=memory)

    def found(self, **changes: Any) -> "State":
        return self._replace(findings=self.findings._replace(**changes))

    def counted(self, stepped: Any = False, moved: Any = False) -> "State":
        """The state after a step has begun or x has moved. Neither counts on a detour."""
        stepped, moved = (jnp.asarray(flag & ~self.astray) for flag in (stepped, moved))
        state = self.remember(steps=self.memory.steps + stepped.astype(jnp.int32))
        if self.log is not None and self.log.moves is not None:
            state = state._replace(log=Log(self.log.rows, self.log.moves + moved.astype(jnp.int32)))
        return state._replace(judged=self.judged & ~moved)
