"""Sparse curvature. On the host: detection, colouring, ordering. In the solver: the factor."""
