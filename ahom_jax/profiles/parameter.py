"""The profile of one parameter: its refits, and where each starts."""

import math
from functools import partial

import numpy as np

from ahom_jax.profiles.intervals import Curve
from ahom_jax.profiles.refits import Refit, Refitter
from ahom_jax.profiles.search import Side, searched
from ahom_jax.result import Status

NEGLIGIBLE = 1e-2
"""Of the rise that is sought. A smaller fall is no lower minimum, since it hardly moves an end."""
_ULPS = 2
_HUGE = 1e100


class LowerPoint(Exception):
    """A `refit` has gone below the minimum, which makes every interval void."""

    def __init__(self, refit: Refit, position: int) -> None:
        self.refit, self.position = refit, position


class Profile:
    """Of the parameter at this `position`, around the `best` fit, up to a rise of `aim`.

    `trend` is how the others move with it there, by the Hessian. `failure` is the last refit that
    failed, if one did.
    """

    def __init__(
        self, refitter: Refitter, best: Refit, position: int, *, aim: float, trend: np.ndarray
    ) -> None:
        self._refitter, self._best, self._position = refitter, best, position
        self._aim, self._trend, self._centre = aim, trend, float(best.x[position])
        self._refits = [best]
        self.failure: Refit | None = None

    def traced(self, error: float, *, eps: float) -> tuple[float, float, Curve]:
        """The two ends. `error` is the standard error, and `eps` that of the parameter's dtype."""
        position, centre, refitter = self._position, self._centre, self._refitter
        is_guide = 0 < error < math.inf
        size = max(abs(centre), error) if is_guide else abs(centre) or 1.0
        resolution = eps * (_ULPS * abs(centre) or size)
        first = max(error * math.sqrt(2 * self._aim) if is_guide else size / 10, 2 * resolution)
        ends, reasons = [], []
        for sign, bound in (-1, refitter.lower[position]), (1, refitter.upper[position]):
            room = abs(float(bound) - centre)
            side = Side(first, room, size, resolution, is_flat=error == math.inf)
            distance, reason = searched(partial(self._rise_at, sign), side)
            ends.append(bound if distance == room else centre + sign * distance)
            reasons.append(reason)
        values, kept = np.unique([r.x[position] for r in self._refits], return_index=True)
        rises = np.maximum([self._refits[k].value - self._best.value for k in kept], 0)
        return ends[0], ends[1], Curve(position, values, rises, tuple(reasons))

    def _rise_at(self, sign: int, distance: float) -> float:
        for start in self._starts(self._centre + sign * distance):
            refit = self._refitter.fitted(start, frozen=self._position)
            rise = (refit.value - self._best.value) / self._aim
            is_feasible = refit.status == Status.CONVERGED or not self._refitter.has_rows
            if rise < -NEGLIGIBLE and (is_feasible or refit.status == Status.UNBOUNDED):
                raise LowerPoint(refit, self._position)
            if refit.status == Status.CONVERGED:
                self._refits.append(refit)
                return rise
        if refit.status == Status.INFEASIBLE:
            return math.inf
        if refit.value == math.inf and self._is_on_a_bound(refit):  # as -log x is at 0
            return _HUGE
        self.failure = refit
        return math.nan

    def _is_on_a_bound(self, refit: Refit) -> bool:
        at, refitter = self._position, self._refitter
        return refit.x[at] in (refitter.lower[at], refitter.upper[at])

    def _starts(self, value: float) -> list[np.ndarray]:
        """The nearest refit moved along the trend, and as it is. Far beyond the refits that gave it
        the trend may mislead, so there the lower is tried first."""
        position, best = self._position, self._best
        nearest = min(self._refits, key=lambda refit: abs(refit.x[position] - value))
        offset = nearest.x[position] - self._centre
        trend = (nearest.x - best.x) / offset if offset else self._trend
        starts = [nearest.x + trend * (value - nearest.x[position]), nearest.x.copy()]
        for start in starts:
            start[position] = value
        if not 0 < abs(offset) < abs(value - nearest.x[position]):
            return starts
        moved, kept = (self._refitter.value(self._refitter.stored(start)) for start in starts)
        return starts[::-1] if kept < moved or math.isnan(moved) else starts
