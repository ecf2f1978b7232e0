"""From a Python function to a computation that can be compared, cached and differentiated."""
