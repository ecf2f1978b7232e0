"""What `compile="auto"` costs over many calls, against the better of never and always compiling.

Each way runs in a fresh process. The worst ratio is over every number of calls from the first on.
"""

import time
from pathlib import Path

import common
import jax
import jax.numpy as jnp
import numpy as np
from peers import solvers

from tables import first_call

METHODS = {"auto": "AHOM", "interpreted": "AHOM", "compiled": "AHOM compiled"}
ROWS = ["Rosenbrock", "Gaussian process", "Kalman likelihood", "unit vectors", "histograms", "a1a"]


def elapsed(folder: Path, name: str, way: str, seconds: float) -> list[float]:
    """The time so far after each call."""
    jax.config.update("jax_enable_x64", False)
    if way == "interpreted":
        common.never_compile()
    call = first_call.call_of(first_call.load(folder, name), METHODS[way], solvers.BUDGET)
    jnp.sin(jnp.eye(3))  # starts the backend
    began, times = time.perf_counter(), []
    while len(times) < 2 or times[-1] < seconds:
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return times


def extended(times: list[float], calls: int) -> np.ndarray:
    """To so many calls, at the mean pace after the first."""
    pace = (times[-1] - times[0]) / (len(times) - 1)
    return np.r_[times, times[-1] + pace * np.arange(1, calls + 1)][:calls]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--problems", nargs="+", default=ROWS, help="rows of `first_call`")
    parser.add_argument("--seconds", type=float, default=45, help='of calls with "auto"')
    settings = parser.parse_args()
    rows = []
    for name in settings.problems:
        if name not in first_call.PROBLEMS and not common.available(settings.data, [name]):
            continue
        times = {
            way: common.in_fresh_process(
                elapsed, settings.data, name, way, settings.seconds / (1 if way == "auto" else 4)
            )
            for way in METHODS
        }
        calls = len(times["auto"])
        better = np.minimum(*(extended(times[way], calls) for way in ("interpreted", "compiled")))
        ratios = times["auto"] / better
        firsts = {f"first call {way}, s": times[way][0] for way in METHODS}
        worst = {"worst ratio": ratios.max(), "at call": int(ratios.argmax()) + 1}
        rows.append({"problem": name} | firsts | worst | {"calls": calls, "last ratio": ratios[-1]})
    common.print_table('"auto" against the better way', rows)
    common.save(settings.out, "renting", rows)
