"""The history names the ray that moved the point, and each rule has a switch."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ahom_jax
from ahom_jax import minimize
from ahom_jax.method import rules
from ahom_jax.method.escape.table import Ray
from ahom_jax.method.rules import Rule
from ahom_jax.result import History


def well(x, degree):
    return x[0] ** 2 + x[1] ** 8 - jnp.stack([x[1] ** 2, x[1] ** 3, x[1] ** 4])[degree - 2]


@pytest.mark.parametrize("history", [True, "moves"])
@pytest.mark.parametrize(("degree", "name"), [(2, "curvature"), (3, "cubic"), (4, "kick")])
def test_the_ray_is_named_at_the_entry_where_f_first_falls(degree, name, history):
    told = minimize(well, np.zeros(2), (degree,), history=history).history
    entry = np.argmax(told.fun < 0)
    assert entry > 0 and told.rays[entry] == name and np.count_nonzero(told.rays) == 1


def test_a_restart_is_named_and_plain_descent_is_not():
    def rippled(x):
        return jnp.sum(x**2 + 50 * jnp.sin(jnp.pi * x) ** 2)

    assert "shrunk" in minimize(rippled, np.full(2, 5.0), history=True).history.rays
    assert set(minimize(rippled, np.full(2, 0.1), history=True).history.rays) == {""}


@pytest.mark.interpreted
@pytest.mark.slow
def test_the_names_survive_a_transform_and_the_tuple_keeps_its_five_entries():
    def solve(degree):
        return minimize(well, jnp.zeros(2), (degree,), history=True, max_steps=20).history

    told = jax.jit(jax.vmap(solve))(np.array([3, 4]))
    assert [set(lane) for lane in told.rays] == [{"", "cubic"}, {"", "kick"}]
    assert len(told) == 5 and np.array_equal(told._replace(sigma=None).rays, told.rays)
    with pytest.raises(ValueError, match="no rays"):
        _ = History(*told).rays


def test_the_names_are_trimmed_with_the_other_columns():
    result = minimize(well, np.zeros(2), (3,), history=True)
    trimmed = jax.tree.map(lambda column: column[~np.isnan(column)], result.history)
    assert list(trimmed.rays) == list(result.history.rays[: result.steps + 1])


def test_a_ray_that_is_switched_off_is_not_tried():
    with rules.without(rules.switches({Rule.KICK, Rule.OPPOSITE_KICK})):
        assert minimize(well, np.zeros(2), (4,)).fun == 0
    assert minimize(well, np.zeros(2), (4,)).fun == pytest.approx(-1 / 4)


def test_each_rule_is_switched_somewhere_and_has_its_row_in_the_manual():
    package = Path(ahom_jax.__file__).parent
    source = "".join(path.read_text() for path in package.rglob("*.py"))
    switched = set(re.findall(r"under\(\s*Rule\.(\w+)", source)) | {ray.name for ray in Ray}
    assert switched == {rule.name for rule in Rule}
    text = (Path(__file__).parents[3] / "docs" / "method.md").read_text()
    assert [r.name for r in Rule if f"| {r.name.lower().replace('_', ' ')} |" not in text] == []
