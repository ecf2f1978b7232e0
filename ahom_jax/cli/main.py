"""Argument parsing, and the command's two jobs."""

import argparse
import importlib.util
import json
import math
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ahom_jax.cli import data, devices
from ahom_jax.cli.libsvm import DataError, read_libsvm
from ahom_jax.cli.report import first_call_table, json_row, plot, table, target
from ahom_jax.cli.runs import METHODS, Task, first_call, run
from ahom_jax.problems import linear_network, logistic_loss

_DEFAULT_METHODS = ["arc", "ahom"]
_WITHIN = 1e-4


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    if not all(map(importlib.util.find_spec, ("sklearn", "matplotlib"))):
        return _fail("the command needs the cli extra: pip install '.[cli]' in a checkout")
    if "bfgs" in args.methods and not importlib.util.find_spec("optimistix"):
        return _fail("bfgs needs the optimistix extra: pip install '.[optimistix]' in a checkout")
    if args.distributed is not None:
        jax.distributed.initialize(**args.distributed)
    if args.precision == "float64" and devices.emulates_float64():
        warning = "a TPU emulates float64, which is very slow: pass logistic --precision float32"
        print(f"ahom-jax: warning: {warning}", file=sys.stderr)
    try:
        with jax.enable_x64(args.precision == "float64"):
            return _logistic(args) if args.command else _demo()
    except KeyboardInterrupt:
        return 130


def _demo() -> int:
    from sklearn.datasets import load_breast_cancer

    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    rows, width = features.shape
    print(
        f"Nonconvex logistic regression: breast cancer, {rows} x {width}, standardised", flush=True
    )
    task = Task(
        logistic_loss, jnp.zeros(width), (jnp.asarray(features), jnp.asarray(labels, float))
    )
    print(first_call_table([first_call(method, task) for method in _DEFAULT_METHODS]), flush=True)

    print("\nA degenerate saddle: a three-layer linear network, from all-zero weights", flush=True)
    task = Task(*linear_network()[:3])
    print(first_call_table([first_call(method, task) for method in _DEFAULT_METHODS]), flush=True)
    return 0


def _logistic(args: argparse.Namespace) -> int:
    try:
        if args.synthetic:
            matrix, labels = data.synthetic(*args.synthetic, args.seed, args.precision)  # type: ignore[call-arg]
        else:
            matrix, labels = read_libsvm(args.file)
    except (DataError, MemoryError) as error:
        return _fail(f"{args.file or 'synthetic data'}: {error}")
    if args.plot and not Path(args.plot).parent.is_dir():
        return _fail(f"cannot write {args.plot}: no such directory")
    (rows, width), features = matrix.shape, data.laid_out(matrix)
    wide = not isinstance(features, np.ndarray)
    spread = {"zero": 0, "normal": 1, "saturated": 10}[args.start]
    x0 = jnp.asarray(spread * np.random.default_rng(args.seed).normal(size=width))
    task = Task(
        logistic_loss,
        x0,
        args=(*devices.sharded(features, labels), args.alpha),
        seed=args.seed,
        max_steps=args.max_steps,
        curves=bool(args.plot),
        batch_size=args.batch_size,
        rate=args.rate,
        host=(features, labels),
    )
    outcomes = [run(method, task) for method in args.methods]
    if jax.process_index() > 0:
        return 0

    name = Path(args.file).name if args.file else "synthetic"
    if args.json:
        about = {
            key: getattr(args, key) for key in ("alpha", "start", "seed", "precision", "within")
        }
        results = [json_row(outcome, target(outcomes, args.within)) for outcome in outcomes]
        report = dict(file=name, rows=rows, features=width, sparse=wide, **about, results=results)
        print(json.dumps(report, indent=2))
    else:
        storage = "sparse" if wide else "dense"
        print(f"Nonconvex logistic regression: {name}, {rows} x {width}, {storage}")
        print(table(outcomes, args.within))
    if args.plot:
        try:
            plot(outcomes, name, args.plot)
        except (OSError, ValueError) as error:
            return _fail(f"cannot write {args.plot}: {error}")
    return 0


def _fail(message: str) -> int:
    print(f"ahom-jax: {message}", file=sys.stderr)
    return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ahom-jax",
        description="Compare AHOM with ARC. With no command: on the breast-cancer data, and on "
        "a degenerate saddle.",
    )
    parser.set_defaults(precision="float64", methods=_DEFAULT_METHODS, distributed=None)
    logistic = parser.add_subparsers(dest="command").add_parser(
        "logistic",
        help="nonconvex logistic regression on a LIBSVM file or on random data",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = logistic.add_argument
    source = logistic.add_mutually_exclusive_group(required=True).add_argument
    source("file", nargs="?", help="a LIBSVM file with two label values; may be gzip, bzip2 or xz")
    source("--synthetic", type=_shape, metavar="ROWSxFEATURES", help="random data, in its place")
    add("--alpha", type=_ranged(float, math.inf), default=1e-5, help="weight of the L2 penalty")
    add(
        "--start",
        choices=["zero", "normal", "saturated"],
        default="zero",
        help="0, a draw from N(0, I), or 10 times that draw",
    )
    add("--seed", type=_ranged(int, 2**31), default=0, help="for every random draw")
    add("--precision", choices=["float32", "float64"], default="float64", help="arithmetic")
    add(
        "--methods",
        type=_methods,
        default=",".join(_DEFAULT_METHODS),
        help=f"a comma-separated list from {', '.join(METHODS)}",
    )
    add("--max-steps", type=_ranged(int, 10**7), default=10_000, help="step budget")
    add("--batch-size", type=_ranged(int, 2**31, 1), default=256, help="for adam and minibatch")
    add(
        "--rate", type=_ranged(float, math.inf), default=0.1, help="adam's, before its cosine decay"
    )
    add(
        "--within",
        type=_ranged(float, math.inf),
        default=_WITHIN,
        help="the target is this share above the lowest loss",
    )
    add(
        "--distributed",
        nargs="?",
        const={},
        type=_cluster,
        metavar="HOST:PORT,PROCESSES,INDEX",
        help="join other processes that run the same command; with no value, JAX finds them",
    )
    add("--plot", metavar="FILE", help="draw loss against accepted moves and against seconds")
    add("--json", action="store_true", help="print JSON in place of the table")
    return parser


def _methods(text: str) -> list[str]:
    names = [name.strip() for name in text.lower().split(",")]
    for name in names:
        if name not in METHODS:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(METHODS)}")
    return names


def _cluster(text: str) -> dict[str, Any]:
    """The first process listens on that address alone, not on every interface."""
    match = re.fullmatch(r"(.+:\d+),(\d+),(\d+)", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not HOST:PORT,PROCESSES,INDEX")
    addresses = dict.fromkeys(("coordinator_address", "coordinator_bind_address"), match[1])
    return addresses | {"num_processes": int(match[2]), "process_id": int(match[3])}


def _shape(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"0*([1-9]\d{0,8})x0*([1-9]\d{0,8})", re.sub("[_, ]", "", text.lower()))
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not ROWSxFEATURES, as in 200000x100")
    return int(match[1]), int(match[2])


def _ranged(kind: type, limit: float, least: int = 0) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not least <= kind(text) < limit:
            raise argparse.ArgumentTypeError(f"{text} is not in [{least}, {limit})")
        return kind(text)

    return number
