"""The benchmarks' one command."""

import re
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parents[2] / "benchmarks"


def run(*words):
    return subprocess.run([sys.executable, FOLDER, *words], capture_output=True, text=True)


def test_it_lists_every_table_that_the_manual_names():
    listed = {line.split()[0] for line in run().stdout.splitlines()[1:]}
    manual = (FOLDER.parent / "docs" / "benchmarks.md").read_text()
    named = set(re.findall(r"`python benchmarks (\w+)", manual))
    assert "nist" in named and named <= listed


def test_it_passes_flags_to_a_table_and_refuses_an_unknown_one():
    assert "--atoms" in run("clusters", "--help").stdout
    unknown = run("nsit")
    assert unknown.returncode == 1 and "no table named 'nsit'" in unknown.stderr
