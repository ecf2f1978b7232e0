"""Run several methods on one problem and show the outcomes."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from ahom_jax.options import Options
from ahom_jax.result import Result, Status
from ahom_jax.solve import minimize

METHODS = {
    "arc": Options.paper(escape=False),
    "ahom": Options(),
    "paper": Options.paper(),
    "order3": Options(order=3),
}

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
    "device": ("device", "s"),
}


class Outcome(NamedTuple):
    method: str
    result: Result
    compile_seconds: float
    run_seconds: float

    def row(self) -> dict[str, Any]:
        result, certificate = self.result, self.result.certificate
        return {
            "method": self.method,
            "status": Status(int(result.status)).name,
            "f": float(result.fun),
            "grad_norm": float(certificate.grad_norm),
            "min_eigenvalue": float(certificate.min_eigenvalue),
            "chi3": float(certificate.third_order),
            "order": int(certificate.order),
            "steps": int(result.steps),
            "compile_seconds": self.compile_seconds,
            "run_seconds": self.run_seconds,
            "device": jax.devices()[0].device_kind,
        }

    def json_row(self) -> dict[str, Any]:
        """JSON has no NaN or infinity, so they become null."""
        return {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in self.row().items()
        }


def run_method(
    method: str, fun: Callable[..., Any], x0: Any, args: tuple[Any, ...], **settings: Any
) -> Outcome:
    """Solve twice: a phase compiles when it is first reached, so only a repeat is free of that."""

    def timed() -> tuple[Result, float]:
        began = time.perf_counter()
        result = minimize(fun, x0, args, options=METHODS[method], **settings)
        return jax.block_until_ready(result), time.perf_counter() - began

    print(f"Compiling {method} for this problem ...", file=sys.stderr, flush=True)
    (_, first), (result, second) = timed(), timed()
    return Outcome(method, result, max(first - second, 0), second)


def table(outcomes: Sequence[Outcome]) -> str:
    rows = [outcome.row() for outcome in outcomes]
    columns = []
    for name, (title, form) in _COLUMNS.items():
        cells = [title, *(format(row[name], form) for row in rows)]
        width = max(map(len, cells))
        columns.append([c.ljust(width) if form == "s" else c.rjust(width) for c in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def plot(outcomes: Sequence[Outcome], title: str, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for outcome in outcomes:
        assert outcome.result.history is not None
        outcome.result.history.plot(ax, label=outcome.method)
    ax.set(title=title, xlabel="accepted move", ylabel="loss")
    ax.legend()
    figure.savefig(path, dpi=150)
