"""Compile for an A100 or for four v5e chips, with no device. Nothing is run."""

import os
import socket
import sys
import time
from pathlib import Path
from typing import Any

import common
import hlo
import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc
from jax.sharding import Mesh

_TPU_SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}


def refuse_a_network() -> None:
    """By default libtpu queries the cloud's metadata address, so it starts only with none."""
    is_offline = {name for _, name in socket.if_nameindex()} <= {"lo"}
    if not is_offline or any(os.environ.get(k) != v for k, v in _TPU_SETTINGS.items()):
        settings = " ".join(f"{name}={value}" for name, value in _TPU_SETTINGS.items())
        sys.exit(
            f"Run it with no network:\n{settings} unshare -n python benchmarks accelerators v5e"
        )


def devices(target: str, folder: Path) -> list[Any]:
    if target == "v5e":
        refuse_a_network()
        return get_topology_desc("v5e:2x2", "tpu").devices
    config = (folder / "a100.txtpb").read_text()
    return get_topology_desc("a100", "cuda", target_config=config, topology="1x1x1").devices


def measure(program: Any, text_file: Path) -> dict[str, Any]:
    function, inputs = program
    began = time.process_time()
    compiled = jax.jit(function).lower(*inputs).compile()
    seconds, text = time.process_time() - began, compiled.as_text()
    text_file.write_text(text)
    module = hlo.Module(text)
    trip = [step for step in module.loop("trials") if "objective" not in step.scope]
    kernels, copies = (sum(getattr(s, kind) for s in trip) for kind in ("is_kernel", "is_copy"))
    tests = sum(step.opcode in ("while", "conditional") for step in trip)
    return {
        "CPU seconds": seconds,
        "kernels": sum(step.is_kernel for step in module.launched()),
        "scratch MiB": compiled.memory_analysis().temp_size_in_bytes / 2**20,
        "for each gradient: kernels, copies, tests": f"{kernels}, {copies}, {tests}"
        if trip
        else "",
        "collectives": len(module.collectives()),
        "outside branches": len(module.collectives(branches=False)),
        "gathers": sum(kind == "all-gather" for kind, _ in module.collectives()),
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("target", choices=["a100", "v5e"])
    parser.add_argument("--programs", nargs="+", help="names of rows")
    settings = parser.parse_args()
    found = np.array(devices(settings.target, settings.data))
    jax.config.update("jax_enable_x64", False)
    from problems import programs  # it may start JAX's backends, so it comes after the check

    folder, rows = settings.out / settings.target, []
    folder.mkdir(parents=True, exist_ok=True)
    for name, build in (programs.ON_ONE_DEVICE | programs.ON_ALL_DEVICES).items():
        if name in (settings.programs or [name]):
            mesh = Mesh(found if name in programs.ON_ALL_DEVICES else found[:1], ("devices",))
            rows.append({"program": name} | measure(build(programs.Shapes(mesh)), folder / name))
            print(*rows[-1].values(), sep=" | ", flush=True)
    common.print_table(f"Compiled for {settings.target}, and not run", rows)
    common.save(settings.out, f"accelerators_{settings.target}", rows)


if __name__ == "__main__":
    main()
