"""The certificate: the order that the examination verified, in the user's units."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import first, select
from ahom_jax.curvature.interface import Work
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.problem import Problem, Start
from ahom_jax.method.verdict import orders
from ahom_jax.method.verdict.direction import way_on
from ahom_jax.method.verdict.orders import Evidence
from ahom_jax.result import Certificate

_MARGIN = 1e6
"""On the square of ATN's estimate of T, which may lie far below the largest cubic term."""


def certify(
    problem: Problem, start: Start, evidence: Evidence, *, judged: Array, seed: Array
) -> tuple[Certificate, Work]:
    """A point that is not `judged` has order 0, and each measure but the gradient at its worst."""
    point, model, *_ = evidence.incumbent
    spectrum, cubic_fell = model.spectrum, evidence.cubic_fell

    chi1 = problem.projected_grad(point).safe_norm()
    lowest = orders.lowest_eigenvalue(evidence)
    chi2 = jnp.maximum(0, -lowest)
    third, work = orders.measure_third(problem, evidence, wanted=judged, seed=seed)

    passes_first = orders.passes_first(problem, evidence, chi1=chi1, chi3=third.chi3)
    passes_second = orders.passes_second(problem, evidence, chi2=chi2)
    passes_third = orders.passes_third(problem, third)
    order = first(
        (~(judged & passes_first), 0),
        (~(passes_second & spectrum.whole & spectrum.finite), 1),
        (~passes_third, 2),
        otherwise=3,
    )

    # An order can fail for want of evidence, and then no way down is known.
    lacks_slope = (order == 0) & (chi1 == 0)
    lacks_curvature = (order == 1) & (passes_second | jnp.isnan(lowest))
    has_direction = point.finite & ~lacks_slope & ~lacks_curvature
    direction = way_on(problem, start, evidence, order=order, chi3=third.chi3)

    rests_on_a_probe = evidence.is_probed & ~spectrum.definite
    rests_on_one_direction = cubic_fell & (third.subspace_size == 0)
    # Where T is NaN, H may have been so too, and have come from differences.
    is_exact = third.exact & ~jnp.isnan(third.chi3) & ~rests_on_a_probe & ~rests_on_one_direction
    tolerance = _tolerances(
        problem,
        evidence.incumbent,
        measures=jnp.stack([chi1, chi2, third.chi3]),
        passes=jnp.stack([passes_first, passes_second, passes_third]),
    )
    certificate = Certificate(
        order=order,
        grad_norm=chi1,
        min_eigenvalue=jnp.where(judged, lowest, -jnp.inf),
        third_order=jnp.where(judged, third.chi3, jnp.inf),
        kappa=jnp.where(judged, _kappa(problem, evidence, third.subspace_size), 0),
        subspace_size=jnp.maximum(third.subspace_size, (cubic_fell & judged).astype(jnp.int32)),
        exact=judged & is_exact & (problem.exact and model.hessian.is_exact),
        tolerance=jnp.where(judged, tolerance, 0),
        direction=select(has_direction, direction, direction.zeros()),
    )
    return certificate, work


def is_success(problem: Problem, certificate: Certificate) -> Array:
    """Order 2 will do where T is unknown, or where the user asked for no third-order steps."""
    is_waived = jnp.isnan(certificate.third_order) | (not problem.options.escape)
    return (certificate.order == 3) | ((certificate.order == 2) & is_waived)


def unexamined(dtype: Any) -> Certificate:
    """The certificate of a point at which nothing was measured: each measure is at its worst."""
    worst = jnp.full((), jnp.inf, dtype)
    return Certificate(
        order=jnp.int32(0),
        grad_norm=worst,
        min_eigenvalue=-worst,
        third_order=worst,
        kappa=jnp.zeros((), dtype),
        subspace_size=jnp.int32(0),
        exact=jnp.bool_(False),
        tolerance=jnp.zeros(3, dtype),
        direction=None,
    )


def _tolerances(problem: Problem, incumbent: Incumbent, *, measures: Array, passes: Array) -> Array:
    """The absolute tolerances, or by default what the precision rule amounts to at this point."""
    if not problem.default_tol:
        return problem.tol
    model = incumbent.model
    slope = measures[0] * jnp.sqrt(incumbent.error / model.gain)  # whose gain is the error
    curvature = model.spectrum.noise / model.free.largest() ** 2
    estimates = jnp.stack([slope, curvature, 0 * slope])
    estimates = jnp.where(jnp.isfinite(estimates), estimates, 0)
    # The tests are not of these figures, so each is moved to the side that its test found.
    agreed = jnp.where(passes, jnp.fmax(estimates, measures), jnp.fmin(estimates, measures / 2))
    return jnp.maximum(agreed, problem.tol) if problem.has_absolute_tol else agreed


def _kappa(problem: Problem, evidence: Evidence, subspace_size: Array) -> Array:
    """A kappa for which ACCS gives the subspace that chi3 was measured on.

    An eigenvalue is competitive if it is at most chi3^2 / (12 kappa beta^2). So kappa is large
    enough to rule out every curved one, given ATN's bound on T. But if f fell along the cubic
    term, it is small enough to keep that direction.
    """
    cubic, values = evidence.incumbent.cubic, evidence.user_spectrum.values
    divisor = 12 * problem.options.beta**2
    # |T| is at most n times its largest term where H is the identity, times |H|^(3/2).
    whitened_term = cubic.term / cubic.curvature / jnp.sqrt(cubic.curvature)
    trace = evidence.incumbent.model.unit.map(lambda unit: unit**-2).sum()
    least_curved = values[jnp.minimum(subspace_size, len(values) - 1)]
    needed = (whitened_term * len(values)) ** 2 * trace * trace * (trace / least_curved)
    needed *= _MARGIN / divisor
    most = float(jnp.finfo(trace.dtype).max) / (2 * divisor)
    is_known = (least_curved > 0) & (needed > 0)
    rules_out = jnp.clip(jnp.where(is_known, needed, 0), problem.options.kappa0, most)

    square = jnp.maximum(cubic.direction.dot(cubic.direction), 1)
    keeps = cubic.strength**2 / (2 * divisor * cubic.curvature / square)
    return jnp.where(evidence.cubic_fell, jnp.fmin(rules_out, keeps), rules_out)
