"""What `profile` returns, as a table and as a figure."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from ahom_jax.profiles.search import Reason
from ahom_jax.tables import ROWS, Entries, table

_COLUMNS, _MOST_PANELS, _PANEL_INCHES = 4, 24, (2.8, 2.3)


class Curve(NamedTuple):
    """One parameter's profile: its refitted `values` and `rises`, and why each side ends."""

    position: int
    values: np.ndarray
    rises: np.ndarray
    reasons: tuple[Reason, ...]


@dataclass(frozen=True, repr=False)
class Intervals:
    """The outcome of `profile`. Print it for a table.

    Attributes:
        lower, upper: Shaped like x, where the refitted f has risen by sigmas^2 / 2. That is a bound
            if one comes first, infinite if f never rises so far, and NaN if a refit fails or the
            parameter was not chosen.
        x, sigmas: As given.
        better: A point at which f is lower than at x, if a refit found one, and else `None`. Every
            interval is then NaN.
        message: What went wrong, or "".
    """

    lower: Any
    upper: Any
    x: Any
    sigmas: float
    better: Any
    message: str
    _curves: tuple[Curve, ...]

    def __repr__(self) -> str:
        if not self._curves:
            return f"No intervals: {self.message}"
        entries = Entries(self.x)
        x, lower, upper = map(entries.of, (self.x, self.lower, self.upper))

        def row(i: int) -> list[str]:
            values = (f"{each[i]:12.7g}" for each in (x, lower, upper))
            return [
                entries.name(i),
                *values,
                *(f"{end[i] - x[i]:+10.4g}" for end in (lower, upper)),
            ]

        rows = (row(curve.position) for curve in self._curves[:ROWS])
        titles = "parameter", "value", "lower", "upper", "minus", "plus"
        lines = table(titles, rows, count=len(self._curves))
        for reason in list(Reason)[1:]:
            if positions := [c.position for c in self._curves if reason in c.reasons]:
                lines.append(f"{reason.value}: {entries.listed(positions)}")
        is_rounded = (lower == x) & (upper == x)
        if narrow := [
            c.position
            for c in self._curves
            if is_rounded[c.position] and Reason.CROSSING in c.reasons
        ]:
            lines.append(
                f"Too narrow for its dtype, so subtract an offset: {entries.listed(narrow)}"
            )
        return "\n".join([*lines, self.message] if self.message else lines)

    def plot(self, axes: Any = None) -> Any:
        """Draw the first 24 profiles, with a dot at each refit, and return the Matplotlib axes."""
        if not self._curves:
            raise ValueError(f"There is nothing to draw: {self.message}")
        entries = Entries(self.x)
        lower, upper = entries.of(self.lower), entries.of(self.upper)
        axes = _panels(min(len(self._curves), _MOST_PANELS)) if axes is None else np.ravel(axes)
        for ax, (position, values, rises, _) in zip(axes, self._curves, strict=False):
            if len(values) > 1:
                # The signed root of a profile is nearly straight, so few points give its shape.
                roots = np.sqrt(rises) * np.sign(values - values[np.argmin(rises)])
                grid = np.union1d(values, np.linspace(values[0], values[-1], 200))
                ax.plot(grid, PchipInterpolator(values, roots)(grid) ** 2, color="C0")
            ax.plot(values, rises, ".", color="C0")
            ax.axhline(self.sigmas**2 / 2, color="0.5", linestyle=":")
            for end in filter(math.isfinite, (lower[position], upper[position])):
                ax.axvline(end, color="C1")
            ax.locator_params(axis="x", nbins=3)
            ax.set(xlabel=entries.name(position), ylabel="rise in f", ylim=(0, self.sigmas**2))
        return axes


def _panels(count: int) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Intervals.plot needs Matplotlib: the `plot` extra.") from error
    columns, rows = min(count, _COLUMNS), math.ceil(count / _COLUMNS)
    size = columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1]
    figure = plt.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])
