"""The benchmarks' pictures."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def performance_profile(seconds: Mapping[str, Sequence[float]], path: Path) -> None:
    """Dolan and More's profile. A problem that a method did not solve has infinite time."""
    times = np.array(list(seconds.values()))
    fastest = times.min(axis=0)
    ratios = times / np.where(np.isfinite(fastest), fastest, 1)
    factors = np.geomspace(1, 1.2 * ratios[np.isfinite(ratios)].max(), 400)
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for name, row in zip(seconds, ratios, strict=True):
        ax.step(factors, (row[:, None] <= factors).mean(axis=0), where="post", label=name)
    ax.set(xscale="log", ylim=(0, 1.02), xlabel="warm time / the fastest method's")
    ax.set(ylabel="share of problems solved")
    ax.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def loss_curves(
    curves: Mapping[str, Mapping[str, Sequence[Mapping[str, float]]]],
    against: str,
    path: Path,
    measure: str = "f",
) -> None:
    """A panel for each problem, and in it a line for each method."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    for ax, (dataset, methods) in zip(figure.subplots(2, 3).flat, curves.items(), strict=False):
        for name, points in methods.items():
            style = dict(linewidth=2.5, zorder=3) if name == "AHOM" else dict(marker=".")
            ax.plot([p[against] for p in points], [p[measure] for p in points], label=name, **style)
        ax.set(title=dataset, xscale="log", yscale="log", xlabel=against)
        ax.set(ylabel="loss" if measure == "f" else measure)
    figure.axes[0].legend()
    figure.savefig(path, dpi=100)


def best_loss_by_time(
    curves: Mapping[str, Mapping[str, Sequence[Sequence[float]]]], path: Path
) -> None:
    """Panels of (seconds, loss) runs, without those that a quicker run of the same method beat."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for ax, (title, methods) in zip(figure.subplots(1, len(curves)), curves.items(), strict=True):
        for name, runs in methods.items():
            kept = [(t, f) for t, f in runs if not any(u < t and g < f for u, g in runs)]
            ax.plot(*zip(*sorted(kept), strict=True), marker="o", label=name)
        ax.set(title=title, xlabel="seconds", ylabel="loss", yscale="log")
        ax.legend()
    figure.savefig(path, dpi=100)
