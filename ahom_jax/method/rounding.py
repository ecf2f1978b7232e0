"""Where rounding error ends and information begins."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.objective import Operator, Point
from ahom_jax.curvature.interface import Spectrum
from ahom_jax.method.state import Problem


def value_noise(problem: Problem, point: Point) -> Array:
    """Changes in f up to this size may be rounding error."""
    return 8 * problem.eps * jnp.abs(point.value)


def decrease(problem: Problem, point: Point, trial: Point, scale: Array) -> Array:
    """f(point) - f(trial), or -inf if the trial is unusable. `scale` is the Hessian's norm.

    Near a solution the difference of two values is noise while gradients are still accurate,
    so the trapezoid rule on the gradients takes over. It does so when both agree that the
    change is below the rounding of f, or when the gradient has halved and the change is
    below the rounding of the terms that cancel inside f.
    """
    measured = point.value - trial.value
    integrated = (point.grad + trial.grad).dot(point.x - trial.x) / 2
    noise = value_noise(problem, point)
    cancelled = noise + problem.eps * scale * point.x.dot(point.x)
    allowed_rise = jnp.where(integrated <= cancelled, cancelled, 0)
    halved = (trial.grad_norm <= point.grad_norm / 2) & (measured >= -allowed_rise)
    tiny = (measured >= -noise) & (integrated <= 4 * noise)
    change = jnp.where((measured <= noise) & (tiny | halved), integrated, measured)
    # The gradient may overflow where f is low enough to end the solve.
    usable = trial.finite | (jnp.isfinite(trial.value) & (trial.value < _limits(point)[0]))
    return jnp.where(usable, change, -jnp.inf)


def unbounded(point: Point) -> Array:
    """Whether f is so low, or so low so far out, that it is taken to have no lower bound."""
    lowest, farthest = _limits(point)
    far = (point.x.norm() > farthest) & (point.value < -(farthest**0.5))
    return jnp.isfinite(point.value) & ((point.value < lowest) | far)


def _limits(point: Point) -> tuple[float, float]:
    return (-1e100, 1e20) if point.x.dtype == jnp.float64 else (-1e18, 1e12)


def gradient_tolerance(problem: Problem, point: Point, model: Spectrum, hessian: Operator) -> Array:
    """The floor is the effect of rounding x, plus that of rounding a sum of squares of size f."""
    if not problem.follow_floor:
        return problem.tol[0]
    stored = problem.x_eps * problem.curvature.sensitivity(model, hessian, point.x, problem.seed)
    summed = problem.eps * jnp.sqrt(jnp.abs(point.value)) * jnp.sqrt(model.scale)
    return _raised(problem.tol[0], 4 * (stored + summed))


def eigenvalue_tolerance(problem: Problem, spectrum: Spectrum) -> Array:
    if not problem.follow_floor:
        return problem.tol[1]
    return _raised(problem.tol[1], spectrum.noise(_curvature_eps(problem)))


def third_order_tolerance(
    problem: Problem, spectrum: Spectrum, norm: Array, quartic: Array
) -> Array:
    """The floor for T, given its whole `norm` and the fourth derivative along the flat directions.

    Inexact eigenvectors let part of the norm leak into the flat subspace. And next to a quartic
    minimum, T^2 = 2 quartic lambda, where lambda is known only to within its noise.
    """
    if not problem.follow_floor:
        return problem.tol[2]
    offset = jnp.sqrt(12 * quartic * spectrum.noise(_curvature_eps(problem)))
    return _raised(problem.tol[2], _curvature_eps(problem) ** 0.5 * norm + offset)


def _curvature_eps(problem: Problem) -> float:
    """Half-precision parameters excuse a larger gradient, but not negative curvature."""
    return max(problem.eps, min(problem.x_eps, float(jnp.finfo(jnp.float32).eps)))


def _raised(tol: Array, floor: Array) -> Array:
    return jnp.where(jnp.isfinite(floor), jnp.maximum(tol, floor), tol)
