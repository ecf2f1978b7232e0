"""The first- and second-order tests, with which every examination starts."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ahom_jax.core import draws
from ahom_jax.core.control import when
from ahom_jax.curvature.interface import Spectrum, cost
from ahom_jax.method import rounding
from ahom_jax.method.state import Problem, State


class Survey(NamedTuple):
    """The first- and second-order facts about a point.

    Attributes:
        spectrum: The low end of the Hessian's spectrum.
        converged: Whether the search for it converged.
        tol: The tolerances on the gradient and on negative eigenvalues.
        order: The order that these facts verify, 0 to 2.
        seed: The seed for third-order work at this point.
        spent: The cost.
    """

    spectrum: Spectrum
    converged: Array
    tol: tuple[Array, Array]
    order: Array
    seed: Array
    spent: Array


def survey(problem: Problem, state: State) -> Survey:
    point = state.point
    seed = draws.fold(problem.seed, state.memory.steps)
    _, hessian = problem.objective.linearize(point.x)
    third = partial(problem.objective.third, point.x)
    tol1 = rounding.gradient_tolerance(problem, point, state.model, hessian)
    tol = jnp.stack([tol1, rounding.eigenvalue_tolerance(problem, state.model)])

    def search(known: tuple[Spectrum, Array, Array]) -> tuple[Spectrum, Array, Array]:
        return problem.curvature.lowest(known[0], hessian, third, point, tol, draws.fold(seed, 0))

    known = state.model, jnp.bool_(False), cost()
    spectrum, converged, spent = (
        when(~state.hasty, search, known) if problem.curvature.partial else search(known)
    )
    tol2 = rounding.eigenvalue_tolerance(problem, spectrum)
    first = point.finite & (point.grad_norm <= tol1)
    second = first & converged & spectrum.finite & (spectrum.values[0] >= -tol2)
    order = first.astype(jnp.int32) + second.astype(jnp.int32)
    return Survey(spectrum, converged, (tol1, tol2), order, draws.fold(seed, 1), spent)
