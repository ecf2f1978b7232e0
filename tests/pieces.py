"""What the tests of single parts of the solver build their inputs with."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import oracles

from ahom_jax.core.objective import Autodiff, Derivatives, Objective
from ahom_jax.core.vector import Vector
from ahom_jax.curvature.interface import Work
from ahom_jax.driver.running.prepare import prepare
from ahom_jax.method.descent.iterate import Iterate
from ahom_jax.method.descent.model import Model
from ahom_jax.method.descent.step import Position, with_new_model
from ahom_jax.method.problem import Start
from ahom_jax.method.record import Record

SEED = np.uint32(7)


def vector(array):
    return Vector((jnp.asarray(array),))


def operator(matrix):
    return lambda v: vector(matrix @ v.blocks[0])


def objective_of(fun, autodiff=None):
    return Objective(Derivatives(lambda x, _: fun(x.blocks[0]), autodiff or Autodiff()))


def random_polynomial(seed, n):
    rng = np.random.default_rng(seed)
    hessian = oracles.with_spectrum(rng, rng.normal(size=n))
    return rng.normal(size=n), hessian, oracles.symmetric_tensor(rng, n), 6.0


class Stage(NamedTuple):
    """A problem, and the model at its start."""

    problem: Any
    start: Any
    point: Any
    model: Any


def stage_of(solver, inputs):
    problem, x = solver.problem(inputs), solver.pack(inputs.parts)
    point, record = problem.at(x), Record(jnp.int32(0), Work(), None, None)
    start = Start(x, point.value, point.grad.dot(x), is_x0=jnp.bool_(False))
    blank = Position(Iterate.at(problem, point), Model.blank(problem, x), record)
    return Stage(problem, start, point, with_new_model(problem, start, blank)[0].model)


def at_the_start(body, fun, x0, args=(), **settings):
    """`body(stage)`, run as a plain call would be."""
    job = prepare(fun, np.asarray(x0, float), args, **settings)
    return job.apply(lambda solver, inputs: body(stage_of(solver, inputs)))
