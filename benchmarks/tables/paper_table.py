"""The six sets from zero, beside the table in the paper. Also order 3 beside order 2."""

from functools import partial

import common
from peers import solvers
from problems import libsvm

from ahom_jax import Options
from ahom_jax.problems import logistic_loss

METHODS: dict[str, solvers.Method] = {
    "default": solvers.ahom,
    "Options.paper()": partial(solvers.ahom, options=Options.paper()),
    "ARC": partial(solvers.ahom, options=Options.paper(escape=False)),
    "trust-exact": solvers.METHODS["trust-exact"],
}
ORDERS = {order: Options(order=order, secant_steps=0) for order in (2, 3)}


def main() -> None:
    settings = common.parser(__doc__).parse_args()
    losses, orders = [], []
    for name in common.available(settings.data, libsvm.PAPER):
        published = libsvm.PAPER[name]
        x0, data = libsvm.load(settings.data, name)
        titles = ("paper AHOM", "paper ARC", "paper TR")
        row = {"set": name} | {t: f"{f:.4f}" for t, f in zip(titles, published, strict=True)}
        for method, make in METHODS.items():
            outcome = make(logistic_loss, common.TOL)(x0, data, solvers.BUDGET)
            value, grad_norm = solvers.measures(logistic_loss, outcome.x, data)
            mark = "" if grad_norm <= common.TOL else "*"
            row[method] = f"{value:.4f}{mark} ({int(outcome.steps)})"
        losses.append(row)

        calls = {
            f"order {order}": partial(
                solvers.ahom(logistic_loss, common.TOL, o), x0, data, solvers.BUDGET
            )
            for order, o in ORDERS.items()
        }
        steps = {f"{order} steps": int(call().steps) for order, call in calls.items()}
        times = {f"{order} ms": 1e3 * t for order, t in common.warm_times(calls, 3).items()}
        orders.append({"set": name} | steps | times)
    common.print_table("Final loss (steps). * marks a gradient norm above 1e-6", losses)
    common.print_table("The order of the model, without secant steps", orders)
    common.save(settings.out, "paper_table", {"losses": losses, "orders": orders})


if __name__ == "__main__":
    main()
