"""Each order's test on given evidence, and the measure of noise."""

import jax.numpy as jnp
import numpy as np
import pytest
from pieces import SEED, at_the_start

from ahom_jax.method import precision
from ahom_jax.method.escape.cone import lowest_curvature
from ahom_jax.method.escape.examine import Findings
from ahom_jax.method.escape.incumbent import Incumbent
from ahom_jax.method.escape.probe import probe
from ahom_jax.method.escape.table import Ray
from ahom_jax.method.verdict.certificate import certify
from ahom_jax.method.verdict.noise import sunk_in_noise
from ahom_jax.method.verdict.orders import Evidence

YES = jnp.bool_(True)


def incumbent_of(stage):
    problem, _, point, model = stage
    probed = probe(problem, point, model, SEED)[0], lowest_curvature(problem, point, model, SEED)
    return Incumbent(point, model, *probed, error=precision.rounding(problem, point.value))


def certified(fun, x0, *, fell=(), judged=True):
    """The certificate if f was seen to fall along these rays, and along no other."""

    def body(stage):
        incumbent, model = incumbent_of(stage), stage.model
        changes = -jnp.array([float(ray in fell) for ray in Ray])
        findings = Findings.none(jnp.int32(len(Ray)), incumbent.error)._replace(changes=changes)
        in_user_units = model.hessian.in_user_units(model.free, YES)
        evidence = Evidence(incumbent, findings, in_user_units, ~YES, run_off=model.free.zeros())
        return certify(stage.problem, stage.start, evidence, judged=YES & judged, seed=SEED)[0]

    return at_the_start(body, fun, x0)


def bowl(x):
    return 1 + x[0] ** 2 + 4 * x[1] ** 2


def test_a_minimum_has_its_measures():
    found = certified(bowl, [0, 0])
    assert (found.order, found.grad_norm, found.third_order, found.subspace_size) == (3, 0, 0, 0)
    assert found.exact and found.min_eigenvalue == pytest.approx(2)


def test_a_point_that_was_not_judged_claims_nothing():
    found = certified(bowl, [0, 0], judged=False)
    assert found.order == 0 and not found.exact and found.min_eigenvalue == -np.inf


def test_a_gain_or_a_fall_along_newtons_step_fails_the_first_order():
    assert certified(bowl, [1e-6, 0]).order == 0
    assert certified(bowl, [1e-9, 0]).order == 3
    found = certified(bowl, [1e-9, 0], fell=[Ray.NEWTON])
    assert found.order == 0 and found.direction.blocks[0].tolist() == [-1, 0]


def test_strong_concavity_fails_the_second_order_although_no_fall_shows():
    found = certified(lambda x: 1e30 + x[0] ** 2 - x[1] ** 2, [0, 0])
    assert found.order == 1 and found.min_eigenvalue == pytest.approx(-2)
    np.testing.assert_allclose(abs(found.direction.blocks[0]), [0, 1], atol=1e-12)


def test_a_fall_along_a_flat_cubic_fails_the_third_order():
    found = certified(lambda x: x[0] ** 2 + x[1] ** 3, [0, 0], fell=[Ray.CUBIC])
    assert found.order == 2 and found.third_order == pytest.approx(6) and found.subspace_size == 1
    np.testing.assert_allclose(found.direction.blocks[0], [0, -1], atol=1e-9)


@pytest.mark.parametrize(
    ("fun", "is_named"),
    [
        (lambda x: 1 + jnp.exp(-x[0]) + 1e-3 * jnp.floor(x[0] * 1e9 % 7), True),
        (lambda x: 1 + 1e6 * abs(x[0] - 40), False),
        (lambda x: 1 + 1e6 * (x[0] - 40) ** 2, False),
    ],
    ids=["noise on a tail", "a kink", "a stiff minimum"],
)
def test_only_noise_names_a_variable_that_has_grown(fun, is_named):
    def body(stage):
        start = stage.start._replace(x=stage.start.x * 0.01)
        return sunk_in_noise(stage.problem, start, incumbent_of(stage), wanted=YES)[0]

    assert at_the_start(body, fun, [40.0]).way.blocks[0].tolist() == [is_named]
