"""The outcomes of several methods as a table, as JSON and as a figure."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ahom_jax.cli import devices
from ahom_jax.cli.runs import Outcome

_COLUMNS = {
    "method": ("method", "s"),
    "status": ("status", "s"),
    "f": ("f", ".7g"),
    "grad_norm": ("grad norm", ".1e"),
    "min_eigenvalue": ("min eig", ".1e"),
    "chi3": ("chi3", ".1e"),
    "order": ("order", "d"),
    "steps": ("steps", "d"),
    "compile_seconds": ("compile s", ".1f"),
    "run_seconds": ("run s", ".4f"),
    "seconds_to_target": ("to target s", ".4f"),
    "device": ("device", "s"),
}


def target(outcomes: Sequence[Outcome], within: float) -> float:
    """The loss that is `within` this share of the lowest that any method found."""
    lowest = float(np.fmin.reduce([outcome.value for outcome in outcomes]))
    return lowest + within * abs(lowest)


def _row(outcome: Outcome, target: float) -> dict[str, Any]:
    certificate = outcome.certificate
    return {
        "method": outcome.method,
        "status": outcome.status,
        "f": outcome.value,
        "grad_norm": float(certificate.grad_norm),
        "min_eigenvalue": float(certificate.min_eigenvalue),
        "chi3": float(certificate.third_order),
        "order": int(certificate.order),
        "steps": outcome.steps,
        "compile_seconds": outcome.compile_seconds,
        "run_seconds": outcome.run_seconds,
        "seconds_to_target": min(
            (s for s, f in outcome.readings.tolist() if f <= target), default=math.inf
        ),
        "device": devices.description(),
    }


def json_row(outcome: Outcome, target: float) -> dict[str, Any]:
    """JSON has no NaN or infinity, so they become null."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in _row(outcome, target).items()
    }


def table(outcomes: Sequence[Outcome], within: float) -> str:
    return _aligned([_row(outcome, target(outcomes, within)) for outcome in outcomes], _COLUMNS)


def first_call_table(outcomes: Sequence[Outcome]) -> str:
    """Such a call has one time, from its start to its answer."""
    layout = _COLUMNS | {"run_seconds": ("seconds", ".1f")}
    del layout["compile_seconds"], layout["seconds_to_target"]
    return _aligned([_row(outcome, -math.inf) for outcome in outcomes], layout)


def _aligned(rows: list[dict[str, Any]], layout: dict[str, tuple[str, str]]) -> str:
    columns = []
    for name, (title, form) in layout.items():
        cells = [title, *(format(row[name], form) for row in rows)]
        width = max(map(len, cells))
        columns.append([c.ljust(width) if form == "s" else c.rjust(width) for c in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def plot(outcomes: Sequence[Outcome], title: str, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for outcome in outcomes:
        moves, seconds, values = outcome.curve.T
        left.plot(moves, values, label=outcome.method)
        right.plot(seconds[1:], values[1:])
    left.set(xlabel="accepted move", ylabel="loss", xscale="symlog", yscale="log", xlim=(0, None))
    right.set(xlabel="seconds, without compilation", xscale="log")
    left.legend()
    figure.suptitle(title)
    figure.savefig(path, dpi=150)
