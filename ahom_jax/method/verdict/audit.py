"""The certificate of the published algorithm, whose own test a large kappa can blind."""

import jax.numpy as jnp
from jax import Array

from ahom_jax.core.control import select
from ahom_jax.curvature.interface import Work
from ahom_jax.method.escape.table import Ray
from ahom_jax.method.paper.accs import accs
from ahom_jax.method.paper.published import passes_the_test, third_order_norms
from ahom_jax.method.problem import Problem
from ahom_jax.method.verdict.orders import Evidence
from ahom_jax.result import Certificate


def audit(
    problem: Problem, evidence: Evidence, ours: Certificate, *, kappa: Array, judged: Array
) -> tuple[Certificate, Array, Work]:
    """The certificate of the last point, and whether it passes the paper's test.

    If it does, the paper's measures stand, unless the scan saw f fall beyond the cubic barrier.
    """
    point, model, cubic, *_ = evidence.incumbent
    norms, work = third_order_norms(problem, point, model, wanted=judged)
    size, chi3 = accs(model.spectrum.values, norms, kappa, problem.options.beta)
    passed = judged & passes_the_test(problem, point, model, chi3)
    is_saddle = evidence.cubic_fell & (evidence.findings.length(Ray.CUBIC) > cubic.barrier)
    papers = ours._replace(
        order=jnp.where(jnp.isnan(chi3), 2, 3).astype(jnp.int32),
        third_order=chi3,
        kappa=kappa,
        subspace_size=size,
        exact=jnp.bool_(problem.exact and model.hessian.is_exact),
        tolerance=jnp.asarray(problem.tol, chi3.dtype),
        direction=ours.direction.zeros(),
    )
    return select(passed & ~is_saddle, papers, ours), passed, work
