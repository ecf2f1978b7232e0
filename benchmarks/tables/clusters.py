"""Lennard-Jones clusters from random starts, beside `optax.lbfgs`."""

from functools import partial

import common
import jax
import numpy as np
from peers import solvers
from problems.clusters import energy, has_lost_an_atom, start

import ahom_jax


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--atoms", type=int, nargs="+", default=[5, 13, 38])
    parser.add_argument("--seeds", type=int, default=30)
    settings = parser.parse_args()
    lbfgs = solvers.optax_lbfgs(energy, common.TOL)
    methods = {
        "AHOM": jax.jit(partial(ahom_jax.minimize, energy)),
        "optax.lbfgs": lambda x0: lbfgs(x0, (), solvers.BUDGET),
    }
    rows = []
    for atoms in settings.atoms:
        for name, solve in methods.items():
            starts = [start(atoms, seed) for seed in range(settings.seeds)]
            solve(starts[0])
            ends, times = zip(*(common.timed(partial(solve, x0)) for x0 in starts), strict=True)
            rows.append(
                {
                    "atoms": atoms,
                    "method": name,
                    "starts that lose an atom": sum(has_lost_an_atom(end.x) for end in ends),
                    "median f": f"{np.median([energy(end.x) for end in ends]):.2f}",
                    "median ms": 1e3 * float(np.median(times)),
                }
            )
    common.print_table(f"{settings.seeds} starts", rows)
    common.save(settings.out, "clusters", rows)


if __name__ == "__main__":
    main()
