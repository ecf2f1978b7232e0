"""Physics-informed networks: AHOM's time to the loss that self-scaled Broyden reaches."""

from functools import partial

import common
import figures
import jax
from peers import solvers
from peers.ssbroyden import ssbroyden
from problems import networks

EQUATIONS = {"Poisson": networks.poisson, "Burgers": networks.burgers}


def point(solve: solvers.Solve, net: networks.Network, budget: int) -> dict[str, float]:
    outcome, seconds = common.timed(partial(solve, net.params, net.args, budget))
    value = solvers.measures(net.loss, outcome.x, net.args)[0]
    return {"seconds": seconds, "f": value, "relative error": float(net.error(outcome.x))}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--sizes", nargs="+", choices=list(networks.WIDTHS), default=list(networks.WIDTHS)
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--evaluations", type=int, nargs="+", default=[3000], help="for each size")
    settings = parser.parse_args()
    rows, curves = [], {}
    for equation, make in EQUATIONS.items():
        for i, size in enumerate(settings.sizes):
            budget = settings.evaluations[i % len(settings.evaluations)]
            nets = [make(networks.WIDTHS[size], seed) for seed in range(settings.seeds)]
            first, loss = nets[0], nets[0].loss
            methods = {
                "AHOM": solvers.ahom_by_gradients(loss),
                "SSBroyden": ssbroyden(loss),
                "optax.lbfgs": solvers.optax_lbfgs(loss, 0),
                "Adam": solvers.adam(3e-3, loss, 0),
            }
            title = f"{equation}, {sum(leaf.size for leaf in jax.tree.leaves(first.params))}"
            for solve in methods.values():
                jax.block_until_ready(solve(first.params, first.args, 20))
            curves[title] = {
                name: [point(solve, first, budget // share) for share in (16, 4, 1)]
                for name, solve in methods.items()
            }
            for seed, net in enumerate(nets):
                rival = (
                    point(methods["SSBroyden"], net, budget)
                    if seed
                    else curves[title]["SSBroyden"][-1]
                )
                # The first of these budgets at which AHOM is as low. Its time is an upper bound.
                for share in 0.25, 0.5, 1, 2:
                    ours = point(methods["AHOM"], net, int(share * budget))
                    if ours["f"] <= rival["f"]:
                        break
                row = {
                    "network": title,
                    "seed": seed,
                    "SSBroyden's loss": rival["f"],
                    "its s": rival["seconds"],
                }
                ratio = (
                    ours["seconds"] / rival["seconds"] if ours["f"] <= rival["f"] else "not reached"
                )
                rows.append(row | {"AHOM's loss": ours["f"], "time ratio": ratio})
                print(rows[-1], flush=True)
    common.print_table("AHOM's time over SSBroyden's, to the latter's loss or below", rows)
    errors = [
        {"network": t} | {m: p[-1]["relative error"] for m, p in c.items()}
        for t, c in curves.items()
    ]
    common.print_table("Relative error after the same budget, seed 0", errors)
    common.save(settings.out, "pinn", {"races": rows, "curves": curves})
    figures.loss_curves(curves, "seconds", settings.out / "pinn.png", "relative error")


if __name__ == "__main__":
    main()
