"""Physics-informed networks: AHOM's time to the loss that self-scaled Broyden reaches."""

from collections.abc import Callable
from functools import partial
from typing import Any

import common
import figures
import jax
import networks
import optimistix as optx
import peers
import ssbroyden_optimistix

EQUATIONS = {"Poisson": networks.poisson, "Burgers": networks.burgers}


class _Budgeted(ssbroyden_optimistix.SSBroyden):
    """Stops after a number of evaluations that can change without compiling again."""

    def init(self, *args: Any) -> Any:
        return super().init(*args), jax.numpy.int32(0)

    def step(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        y, inner, aux = super().step(fn, y, args, options, state[0], tags)
        return y, (inner, state[1] + 1), aux

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        done, result = super().terminate(fn, y, args, options, state[0], tags)
        return done | (state[1] >= options["budget"]), result

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, *rest: Any
    ) -> Any:
        return super().postprocess(fn, y, aux, args, options, state[0], *rest)


def ssbroyden(fun: Callable[..., Any]) -> peers.Solve:
    @jax.jit
    def solve(x0: Any, args: tuple, budget: int) -> peers.Outcome:
        solver, options = _Budgeted(rtol=1e-16, atol=1e-16), {"budget": budget}
        x = optx.minimise(
            lambda x, a: fun(x, *a), solver, x0, args, options, max_steps=10**6, throw=False
        ).value
        return peers.Outcome(x, budget, budget, budget)

    return solve


def point(solve: peers.Solve, net: networks.Network, budget: int) -> dict[str, float]:
    outcome, seconds = common.timed(partial(solve, net.params, net.args, budget))
    value = peers.measures(net.loss, outcome.x, net.args)[0]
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
            solvers = {
                "AHOM": peers.ahom_by_gradients(loss),
                "SSBroyden": ssbroyden(loss),
                "optax.lbfgs": peers.optax_lbfgs(loss, 0),
                "Adam": peers.adam(3e-3, loss, 0),
            }
            title = f"{equation}, {sum(leaf.size for leaf in jax.tree.leaves(first.params))}"
            for solve in solvers.values():
                jax.block_until_ready(solve(first.params, first.args, 20))
            curves[title] = {
                name: [point(solve, first, budget // share) for share in (16, 4, 1)]
                for name, solve in solvers.items()
            }
            for seed, net in enumerate(nets):
                rival = (
                    point(solvers["SSBroyden"], net, budget)
                    if seed
                    else curves[title]["SSBroyden"][-1]
                )
                # The first of these budgets at which AHOM is as low. Its time is an upper bound.
                for share in 0.25, 0.5, 1, 2:
                    ours = point(solvers["AHOM"], net, int(share * budget))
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
