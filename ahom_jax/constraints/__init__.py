"""General constraints: rounds of the method on a merit function. Read `solve.py` first."""
