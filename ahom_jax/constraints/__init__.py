"""General constraints: interior steps, and a verdict on their active set. Read `solve.py` first."""
