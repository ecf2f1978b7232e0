"""The algorithm, as pure functions of a `Problem`. Read `solve.py` first."""
