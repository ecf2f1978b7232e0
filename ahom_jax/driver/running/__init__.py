"""Building the solver and running it: programs, pauses, lanes and meshes."""
