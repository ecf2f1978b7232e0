"""Why a solve stopped."""

import enum


class Status(enum.IntEnum):
    """Why the solver stopped. Only `CONVERGED` is a success."""

    CONVERGED = 0
    MAX_STEPS = 1
    UNBOUNDED = 2
    NONFINITE = 3
    PRECISION_LIMIT = 4
    UNCERTIFIED = 5
    RUNNING = 6
    INVALID = 7
    INFEASIBLE = 8
