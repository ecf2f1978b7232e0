"""A fit, as both ways of finding its errors see it, and what they return."""

import enum
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.constraints import rounds, tangent, tolerance
from ahom_jax.constraints.jacobian import Products, linearized
from ahom_jax.constraints.merit import Constrained
from ahom_jax.constraints.newton import Guess, polish
from ahom_jax.constraints.verdict import exact_terms
from ahom_jax.core.objective import Objective, Point
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Curvature
from ahom_jax.driver.inputs.settings import NEVER
from ahom_jax.driver.running.constrained import ConstrainedSolver
from ahom_jax.driver.running.program import Inputs, Solver
from ahom_jax.driver.tracing import autodiff

_FITTED_SHARE = 1e-6
"""Within this share of its scale a row is on its limit. Other solvers leave about that much."""
_STIFFNESS_POWER = -0.375
"""Of eps. Without a dense Jacobian a penalty holds the rows, about 1e6 times as stiffly as f in
float64. A stiffer one would hide soft modes of H."""
_SLIGHT_GAIN, _SLIGHT_SHARE = 0.005, 1e-4
"""A point counts as the minimum if a Newton step gains less than both: that of a tenth of a
standard error, and in case f is a mean, this share of f."""


class Fault(enum.IntEnum):
    """Why there are no errors."""

    NONE = 0
    NO_MINIMUM = enum.auto()
    UNCONVERGED = enum.auto()
    NO_FACTOR = enum.auto()
    BAD_TERMS = enum.auto()
    SLACK_ROWS = enum.auto()


class Errors(NamedTuple):
    """Before the choice of parameters and the fault are applied.

    Attributes:
        matrix: The covariances of the chosen parameters, if they were asked for.
        stderr: Of all parameters, in one array. Only the chosen ones need be right.
        fault: A `Fault`.
        gain: What a Newton step would lower f by, if x is too far from the minimum, or else 0.
    """

    matrix: Array | None
    stderr: Array
    fault: Array
    gain: Array


class Fit(NamedTuple):
    """A smooth function whose Hessian has the errors.

    Attributes:
        objective, curvature, x: f, or under constraints their exact merit function, and the point.
        projector: On the moves that the active rows allow, if the Jacobian is dense.
        rows: If it is not, the active ones, scaled so that the penalty's Hessian is A^T A.
        meat: With `terms`, a function whose Hessian at x is the sum of their squared gradients.
        terms_over_f: Their sum over f, or 1 if there are none.
        eps, given_eps: The rounding errors of the arithmetic, and of the user's own.
    """

    objective: Objective
    curvature: Curvature
    x: Vector
    projector: Array | None
    rows: Products | None
    meat: Objective | None
    terms_over_f: Array
    eps: float
    given_eps: float

    @classmethod
    def of(cls, solver: Solver, inputs: Inputs) -> "Fit":
        """The terms, if there are any, are the function's auxiliary output."""
        x, projector, rows = solver.pack(inputs.parts), None, None
        if isinstance(solver, ConstrainedSolver):
            merit = _along_the_constraints(solver.constrained(inputs))
            objective, curvature, projector, rows = merit
        else:
            objective = solver.objective(x, inputs.operands, inputs.bounds)
            curvature = solver.curvature(objective, inputs.structure)
        x = objective.region.clip(x)
        meat, terms_over_f = None, jnp.ones((), x.dtype)
        if solver.given.aux_avals:
            meat, terms_over_f = _meat(solver, x, inputs.operands)
        return cls(
            objective=objective,
            curvature=curvature,
            x=x,
            projector=projector,
            rows=rows,
            meat=meat,
            terms_over_f=terms_over_f,
            eps=solver.function.eps,
            given_eps=solver.given.eps,
        )

    def unless_slight(self, gain: Array, point: Point, unit: Vector) -> Array:
        """The `gain` of a Newton step, or 0 if it is slight or only undoes the rounding of x."""
        slight = jnp.minimum(_SLIGHT_GAIN, _SLIGHT_SHARE * abs(point.value))
        slight += (self.given_eps * (point.x / unit).where(unit).norm()) ** 2
        return jnp.where(gain > slight, gain, 0)


def with_unknowns(matrix: Array, *, is_known: Array, is_free: Array) -> Array:
    """A parameter that is not identified has an infinite variance, and one on a bound has NaN."""
    own = jnp.diag(unknown_errors(is_free))
    unknown = jnp.where(jnp.eye(len(matrix), dtype=bool), own, jnp.nan)
    return jnp.where(is_known[:, None] & is_known[None, :], matrix, unknown)


def unknown_errors(is_free: Array) -> Array:
    return jnp.where(is_free, jnp.inf, jnp.nan)


def _meat(solver: Solver, x: Vector, operands: list[Any]) -> tuple[Objective, Array]:
    """Half the squared change in the terms has no residual at x, so its Hessian is S^T S, where S
    is their Jacobian. S itself, with a row for each observation, is never stored."""

    def value_and_terms(x: Vector, operands: list[Any]) -> tuple[Array, Array]:
        value, leaves = solver.function.evaluate(solver.layout.unpack(x), operands)
        return value, jnp.concatenate([jnp.ravel(leaf).astype(x.dtype) for leaf in leaves])

    def squared_change(x: Vector, data: tuple[list[Any], Array]) -> Array:
        return jnp.sum((value_and_terms(x, data[0])[1] - data[1]) ** 2) / 2

    value, terms = value_and_terms(x, operands)
    derivatives = autodiff.choose(solver.function.jaxpr, squared_change, x, (operands, terms))
    return Objective(derivatives, (operands, terms)), jnp.sum(terms) / value


def _along_the_constraints(constrained: Constrained) -> tuple[Objective, Curvature, Any, Any]:
    """The exact merit function at x0, which is NaN if x0 is infeasible.

    With a dense Jacobian its Hessian couples no move along the active rows to any other, so its
    inverse can simply be projected.
    """
    share = max(constrained.feasible_share, _FITTED_SHARE)
    constrained, x = replace(constrained, feasible_share=share), constrained.x0
    none, problem = jnp.zeros_like(constrained.lower), constrained.problem
    plain, linear = constrained.lagrangian(none), linearized(constrained, x)
    point, product = plain.linearize(x)
    constrained = replace(constrained, opening=tolerance.opening(constrained, point, linear))
    hessian = tangent.formed(constrained, plain, point, product)
    stiffness = problem.curvature.stiffness(hessian, x.zeros(), jnp.uint32(0))[0]
    unit = constrained.units(x, stiffness, gain=abs(point.grad).dot(constrained.sizes(x)))
    report, *_ = polish(
        constrained, Guess(x, none, unit), moves=jnp.bool_(False), budget=jnp.int32(NEVER)
    )
    jacobian: Any = linear[2]
    lengths, active, projector, rows = jacobian.norms(unit), report.held.active, None, None
    penalty = 1.0 if report.geometry else problem.eps**_STIFFNESS_POWER
    terms = exact_terms(constrained, report, penalty / jnp.where(lengths > 0, lengths, 1) ** 2)
    terms = terms._replace(
        weight=jnp.where(report.is_feasible, terms.weight, jnp.nan),
        lower=jnp.where(active, terms.lower, -jnp.inf),
        upper=jnp.where(active, terms.upper, jnp.inf),
    )
    if report.geometry:
        units = report.unit.blocks[0]
        normal = units[:, None] * report.geometry.normal / units[None, :]
        projector = jnp.eye(len(units), dtype=units.dtype) - normal
    else:
        whole = Products(jacobian.forward, jacobian.backward, problem.eps, 0, x.dtype)
        rows = whole.split(jnp.where(active, jnp.sqrt(terms.penalties), 0), x.map(jnp.ones_like))
    return constrained.objective(terms), rounds.curvature_of(constrained, terms), projector, rows
