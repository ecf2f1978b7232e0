"""From what the user passes to what the solver takes: checks, pytrees and bounds."""
