"""Score the solver on all that the project claims, quickly enough to try a rule with it.

`cases` runs the tests of the small inputs that break optimisers.
"""

import scoring  # isort: skip

import os
import subprocess
import sys
from collections import defaultdict
from typing import Any

import common
import numpy as np
from problems import scored


def perform(task: scoring.Task) -> list[scoring.Run]:
    return [case.judged(case.solved()) for case in scoring.cases_of(task)]


def summary(runs: list[scoring.Run]) -> dict[str, Any]:
    misses: dict[str, int] = defaultdict(int)
    for r in runs:
        if not r.is_solved:
            misses[r.name + ("!" if r.success else "?" if r.right else "")] += 1
    return {
        "": runs[0].row,
        "right": f"{sum(r.is_solved for r in runs)}/{len(runs)}",
        "digits": float(np.mean([r.digits for r in runs])),
        "gradients": common.geometric_mean(max(r.gradients, 1) for r in runs),
        "Hessians": common.geometric_mean(max(r.hessians, 1) for r in runs),
        "misses": " ".join(name + f"x{n}" * (n > 1) for name, n in misses.items()),
    }


def report(part: str, runs: list[scoring.Run]) -> None:
    rows = defaultdict(list)
    for run in runs:
        rows[run.row].append(run)
    common.print_table(part, list(map(summary, rows.values())))


def main() -> None:
    parser = scoring.parser(__doc__, [*scored.PARTS, "cases"])
    parser.add_argument("--way", choices=["auto", "compiled", "interpreted"], default="auto")
    settings = parser.parse_args()
    os.environ[scoring.WAY] = settings.way
    print("A miss marked ! was called a success, and one marked ? was right but called a failure.")
    with common.processes(settings.jobs) as pool:
        for part in settings.parts:
            report(
                part, [r for runs in pool.map(perform, scored.tasks(part, settings)) for r in runs]
            )
    if "cases" in settings.parts:
        options = ["-q", "--tb=no", "-m", "", "-n", str(settings.jobs)]
        subprocess.run([sys.executable, "-m", "pytest", *options, *scoring.CASES], cwd=common.ROOT)


if __name__ == "__main__":
    main()
