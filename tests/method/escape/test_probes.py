"""The directions of the cubic term and of the lowest feasible curvature."""

import jax.numpy as jnp
import numpy as np
import pytest
from pieces import SEED, at_the_start

from ahom_jax.method.escape.cone import lowest_curvature
from ahom_jax.method.escape.probe import probe


def probed(fun, x0, **settings):
    return at_the_start(lambda s: probe(s.problem, s.point, s.model, SEED)[0], fun, x0, **settings)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_barrier_is_where_f_is_level_again(unit):
    def fun(x):
        return x[0] ** 2 + (x[1] / unit) ** 2 / 2 + 5 * (x[1] / unit) ** 3

    cubic = probed(fun, [0, 0])
    assert not cubic.weak
    end = cubic.barrier * cubic.direction.blocks[0]
    assert end[1] / unit == pytest.approx(-0.1, rel=0.05) and abs(fun(end)) < 1e-12


def test_a_flat_direction_is_preferred_to_a_larger_cubic_term():
    cubic = probed(lambda x: x[0] ** 2 + 1e3 * x[0] ** 3 + x[1] ** 3, [0, 0])
    assert cubic.weak and cubic.strength == pytest.approx(6)
    np.testing.assert_allclose(cubic.direction.blocks[0], [0, -1], atol=1e-9)


def test_the_way_into_a_degenerate_point_is_weak_although_the_hessian_is_definite():
    assert probed(lambda x: x[0] ** 3, [1e-4]).unsettled
    assert not probed(lambda x: x[0] ** 3 + x[0] ** 2, [1e-4]).unsettled


def test_a_bound_leaves_only_the_feasible_side():
    assert probed(lambda x: x[0] ** 3, [0], bounds=(0, 1)).term == 0
    assert probed(lambda x: -(x[0] ** 3), [0], bounds=(0, 1)).strength == pytest.approx(6)


def test_in_a_corner_the_lowest_curvature_is_that_of_the_cone():
    """The lowest eigenvector has mixed signs. On the cone the least is -1, along (1, 0, 0)."""
    hessian = np.array([[-1.0, 2, 2], [2, 1, 9], [2, 9, 1]])

    def body(stage):
        return lowest_curvature(stage.problem, stage.point, stage.model, SEED)

    lowest = at_the_start(
        body, lambda x: x @ jnp.asarray(hessian) @ x / 2, [0, 0, 0], bounds=(0, 1)
    )
    assert lowest.in_user_units == pytest.approx(-1)
    np.testing.assert_allclose(lowest.direction.unit().blocks[0], [1, 0, 0], atol=1e-9)
