"""Random draws, against their laws."""

import numpy as np
import pytest
import scipy.stats
from pieces import SEED

from ahom_jax.core import draws


@pytest.mark.parametrize(
    ("draw", "law"),
    [(draws.uniform, scipy.stats.uniform(-(3**0.5), 12**0.5)), (draws.normal, scipy.stats.norm())],
    ids=["uniform", "normal"],
)
def test_draws_follow_their_law_and_are_uncorrelated(draw, law):
    a, b = (np.asarray(draw(draws.fold(SEED, i), (200, 100), float)).ravel() for i in (0, 1))
    assert scipy.stats.kstest(a, law.cdf).pvalue > 0.01
    for other in (b, np.roll(a, 1), np.roll(a, 100), np.roll(b, 1)):
        assert abs(np.corrcoef(a, other)[0, 1]) < 0.03
