"""The scan along one line, on functions whose shape is known."""

import jax.numpy as jnp
import numpy as np
import pytest
from pieces import at_the_start, vector

from ahom_jax.method.escape.scan import Line, scan

ERROR = 1e-15


def scanned(fun, *, rise=0.0, budget=1000):
    def body(stage):
        one, no = jnp.ones(()), jnp.bool_(False)
        line = Line(
            base=stage.point.x,
            direction=vector([1.0]),
            first=1e-6 * one,
            last=jnp.inf * one,
            rise=rise * one,
            seeks_rise=jnp.bool_(rise > 0),
            least_slope=0 * one,
            is_jump=no,
        )
        return scan(stage.problem, stage.point, stage.model, line, error=ERROR * one, budget=budget)

    return at_the_start(body, lambda x: fun(x[0]), [0.0])


@pytest.mark.parametrize("bottom", [1e-2, 1.0, 1e5])
def test_a_fall_is_followed_to_its_bottom(bottom):
    found = scanned(lambda t: 1 - 4 * (t / bottom) ** 3 + 3 * (t / bottom) ** 4)
    assert found.fell and found.near == pytest.approx(bottom, rel=5e-3)


def test_it_stops_at_the_first_clear_rise():
    found = scanned(lambda t: 1 + t**2 - t**3)
    assert not found.fell and found.samples == 1 and found.change == pytest.approx(1e-12, rel=1e-3)


def test_a_kick_ends_just_short_of_its_rise():
    found = scanned(lambda t: 1 + t**4, rise=16.0)
    assert not found.fell and 2 / 1.2 <= found.near <= 2 <= found.far


def test_a_fall_that_no_slope_accounts_for_is_not_followed():
    assert not scanned(lambda t: 1 + t**4 - jnp.where(t > 1e-5, 0.5, 0)).fell


def test_it_keeps_to_its_budget_and_to_finite_values():
    assert scanned(lambda t: -t, budget=5).samples == 5
    found = scanned(lambda t: jnp.where(t < 3, -t, np.nan))
    assert found.fell and 3 / 1.005 <= found.near < 3
