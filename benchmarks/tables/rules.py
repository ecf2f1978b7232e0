"""What each ray and rule earns and costs: the score without it, on seeds that chose none of them.

It prints the score with every rule, and then a row for each rule. One that wins few runs there is
also switched off in the tests of the hard cases. The whole takes over an hour, so each part is
saved as it ends, and `--resume` reads those that are there.
"""

import scoring  # isort: skip

import json
import os
import pickle
import subprocess
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import common
import jax
import numpy as np
from ablated import Variant, effects
from problems import scored

from ahom_jax import Result
from ahom_jax.method.rules import Rule
from tables import score


class Ablation(NamedTuple):
    """A run with every rule, and those that differ from it without some."""

    whole: scoring.Run
    changed: dict[Variant, scoring.Run]


def as_bytes(tree: Any) -> bytes:
    return b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))


def answer(result: Result) -> bytes:
    return as_bytes((result.x, result.status, result.certificate.order, result.clues))


def ablate(variants: list[Variant], case: scoring.Case) -> Ablation:
    """Judging can take longer than solving, and many rules change only the work."""
    runs: dict[bytes, scoring.Run] = {}

    def judged(result: Result) -> scoring.Run:
        if answer(result) not in runs:
            runs[answer(result)] = case.judged(result)
        work = {name: int(getattr(result.counts, name)) for name in ("gradients", "hessians")}
        return runs[answer(result)]._replace(**work)

    case.solved()  # the first plain call of a sparse problem also counts a matrix-free trial
    whole, changed = effects(case.solved, variants, lambda r: answer(r) + as_bytes(r.counts))
    return Ablation(judged(whole), {variant: judged(result) for variant, result in changed.items()})


def perform(variants: list[Variant], task: scoring.Task) -> list[Ablation]:
    return [ablate(variants, case) for case in scoring.cases_of(task)]


def failed_cases(variants: list[Variant], jobs: int) -> dict[Variant, str]:
    """For each variant that fails a test of a hard case, the first such test."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "variants").write_text(json.dumps(variants))
        options = ["-q", "--tb=no", "-m", "", "-n", str(jobs), "-p", "ablated", "--ablate", folder]
        subprocess.run([sys.executable, "-m", "pytest", *options, *scoring.CASES], cwd=common.ROOT)
        found = (json.loads(path.read_text()) for path in Path(folder).glob("*.json"))
        return {tuple(variant): test for test, failed in found for variant in failed}


def pairs_for(variant: Variant, ablations: list[Ablation]) -> list[tuple[scoring.Run, ...]]:
    return [(a.whole, a.changed[variant]) for a in ablations if variant in a.changed]


def net_wins(variant: Variant, ablations: list[Ablation]) -> int:
    return sum(on.is_solved - off.is_solved for on, off in pairs_for(variant, ablations))


def row(variant: Variant, ablations: list[Ablation], tests: dict) -> dict[str, Any]:
    """The work is that with the rule over that without, on the runs that it changes."""
    pairs = pairs_for(variant, ablations)
    won = [(on, off) for on, off in pairs if on.is_solved and not off.is_solved]
    both = [(on, off) for on, off in pairs if on.is_solved and off.is_solved]

    def ratio(field: str) -> str:
        ratios = [max(getattr(on, field), 1) / max(getattr(off, field), 1) for on, off in both]
        return f"{common.geometric_mean(ratios):.2f}" if ratios else ""

    return {
        "rule": " + ".join(name.lower().replace("_", " ") for name in variant),
        "changes": len(pairs),
        "wins": len(won),
        "else false": sum(off.is_false for _, off in won),
        "loses": sum(off.is_solved and not on.is_solved for on, off in pairs),
        "gradients": ratio("gradients"),
        "Hessians": ratio("hessians"),
        "needed for": tests.get(variant)
        or "; ".join(name for name, _ in Counter(r.row for r, _ in won).most_common(2)),
    }


def main() -> None:
    parser, names = scoring.parser(__doc__, [*scored.PARTS, "cases"]), [r.name for r in Rule]
    add = parser.add_argument
    add("--rules", nargs="*", choices=names, default=names, help="to switch off one at a time")
    add("--together", nargs="+", choices=names, action="append", default=[], help="and at once")
    add("--margin", type=int, default=3, help="the net wins that spare a rule the tests")
    add("--resume", action="store_true", help="with the parts that were saved in --out")
    parser.set_defaults(first_seed=2000, draws=2)
    settings = parser.parse_args()
    os.environ[scoring.WAY] = "compiled"
    variants = [(name,) for name in settings.rules] + list(map(tuple, settings.together))

    ablations: list[Ablation] = []
    settings.out.mkdir(parents=True, exist_ok=True)
    with common.processes(settings.jobs) as pool:
        for part in settings.parts:
            path = settings.out / f"rules-{part}.pickle"
            if not (settings.resume and path.exists()):
                found = pool.map(partial(perform, variants), scored.tasks(part, settings))
                path.write_bytes(pickle.dumps([each for of_task in found for each in of_task]))
            of_part = pickle.loads(path.read_bytes())
            score.report(part, [ablation.whole for ablation in of_part])
            ablations += of_part

    doubtful = [v for v in variants if net_wins(v, ablations) < settings.margin]
    tests = failed_cases(doubtful, settings.jobs) if "cases" in settings.parts else {}
    rows = [row(v, ablations, tests) for v in variants]
    common.print_table(f"Each rule, in {len(ablations)} runs", rows)
    common.save(settings.out, "rules", rows)


if __name__ == "__main__":
    main()
