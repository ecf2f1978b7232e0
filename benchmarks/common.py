"""Data, timing and output for the benchmarks. Importing it turns on float64."""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).resolve().parent.parent
TOL = 1e-6


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    add = result.add_argument
    add("--data", type=Path, default=ROOT.parent / "shared" / "data", help="the data sets")
    add("--out", type=Path, default=ROOT / "benchmarks" / "results", help="for JSON and figures")
    return result


def available(folder: Path, names: Iterable[str]) -> list[str]:
    """The sets that are in `folder`. It says which are not."""
    if missing := [name for name in names if not (folder / name).exists()]:
        print(
            f"Skipping {', '.join(missing)}: not in {folder}. docs/benchmarks.md has the sources."
        )
    return [name for name in names if name not in missing]


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - began


def quickest(call: Callable[[], Any]) -> tuple[Any, float]:
    """Like `timed`, but a call of under a tenth of a second is repeated, up to ten times."""
    result, seconds = timed(call)
    return result, min([seconds, *(timed(call)[1] for _ in range(min(int(0.1 / seconds), 10)))])


def warm_times(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Median seconds for each call. The calls take turns, so that drift hits them alike.

    Each turn waits for the last one's BLAS threads to stop spinning. A short call is then repeated
    for a fifth of a second, since the first few meet cold caches.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            time.sleep(0.1)
            seconds = timed(call)[1]
            times[name] += [timed(call)[1] for _ in range(int(0.2 / seconds))] or [seconds]
    return {name: float(np.median(seconds)) for name, seconds in times.items()}


def processes(count: int) -> ProcessPoolExecutor:
    """Fresh ones, since JAX cannot be forked. An error in one is raised in the caller."""
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """For first calls and peak memory."""
    with processes(1) as pool:
        return pool.submit(function, *args).result()


def never_compile() -> None:
    """Raise the price of compiling so far that plain calls in this process stay in NumPy."""
    from ahom_jax.jax_compat.interpreter import costs

    costs._EQUATION = 1e15


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def peak_rss_mib() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def hardware() -> str:
    return (
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} {platform.machine()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def print_table(title: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Print rows as a Markdown table. Floats get three digits unless they come as text."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
        return str(value)

    if not rows:
        return
    print(f"\n{title}\n")
    for cells in (rows[0], ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)):
        print("| " + " | ".join(cells) + " |", flush=True)


def save(folder: Path, name: str, results: Any) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    report = {"hardware": hardware(), "results": results}
    (folder / f"{name}.json").write_text(json.dumps(report, indent=1, default=float))
    print(f"\n{hardware()}")
