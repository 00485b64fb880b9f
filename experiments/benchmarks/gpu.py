"""Time the benchmark's systems on one GPU, and list the kernels that take longest.

Each case compiles in a process of its own, all at once. Then they are timed in turn, so the GPU
should be idle otherwise. Copper needs LAMMPS's `Cu_u3.eam`: install LAMMPS, or name the file's
folder in `LAMMPS_POTENTIALS`.
"""

import multiprocessing
import os
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from threading import Barrier, Lock
from typing import Any, NamedTuple

import jax

from experiments.shared import common
from experiments.shared.workloads import Workload
from jaxmop.device import Device
from jaxmop.engines.native.run import engine
from jaxmop.engines.native.run.program import Program

PROFILED_STEPS = 100


class Case(NamedTuple):
    system: str
    precision: str = "mixed"
    replicas: int = 1
    every: int | None = 20  # steps between samples; None measures nothing
    flags: str = ""  # for XLA


CASES = {
    "couette": Case("couette"),
    "couette, dynamics alone": Case("couette", every=None),
    "couette, 16 replicas": Case("couette", replicas=16),
    "couette, single": Case("couette", "single"),
    "couette, double": Case("couette", "double"),
    "couette, deterministic": Case("couette", flags="--xla_gpu_deterministic_ops=true"),
    "couette x10": Case("couette x10"),
    "contact-line": Case("contact-line"),
    "water": Case("water"),
    "mW": Case("mW"),
    "copper": Case("copper"),
    "rough": Case("rough"),
}


def seconds_a_step(load: Workload, program: Program, replicas: int, steps: int) -> float:
    """Return the time of each step of the pooled sample, with the transfers to and from the host.

    A chunk ends early if a list fails, so this counts the steps that were taken.
    """
    began = time.perf_counter()
    outcomes = engine.run(program, [load.task(program)] * replicas, steps, 0)
    elapsed = time.perf_counter() - began
    return elapsed / sum(float(outcome.signals["steps"]) for outcome in outcomes)


def profile(load: Workload, program: Program, replicas: int) -> dict[str, Any]:
    """Return the kernels of a step, and the time of the longest. Kernels overlap in time."""
    nanoseconds: Counter[str] = Counter()
    launches = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            seconds_a_step(load, program, replicas, PROFILED_STEPS)
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    for plane in trace.planes:
        for stream in plane.lines:
            if "GPU" in plane.name and stream.name.startswith("Stream"):
                for event in stream.events:
                    nanoseconds[event.name[:60]] += event.duration_ns
                    launches += 1
    longest = {name: round(ns / 1e3 / PROFILED_STEPS, 1) for name, ns in nanoseconds.most_common(6)}
    return {"kernels_a_step": launches / PROFILED_STEPS, "longest_kernels_us_a_step": longest}


def measure(case: Case, steps: int, rounds: int, compiled: Barrier, turn: Lock) -> dict[str, Any]:
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {case.flags}".strip()
    try:
        load = Workload(case.system, case.precision, Device(accelerator=True))
        program, _ = load.settled(load.program(case.every), steps, case.replicas)
    finally:  # a case that fails must not keep the others waiting
        compiled.wait()
    with turn:
        times = [seconds_a_step(load, program, case.replicas, steps) for _ in range(rounds)]
        kernels = profile(load, program, case.replicas)
    return {
        "atoms": load.system.species[-1].stop,
        "us_a_step": 1e6 * median(times),
        "range": [1e6 * min(times), 1e6 * max(times)],
        "ns_a_day": 86.4 * float(load.system.timestep) / median(times),
        "most_steps_between_builds": program.layout.cadence,
        **kernels,
    }


def main() -> None:
    parser = common.options(__doc__, "gpu")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the processes share the GPU's memory
    context = multiprocessing.get_context("spawn")
    count = len(args.only)
    table = {}
    with context.Manager() as manager, ProcessPoolExecutor(count, context) as pool:
        shared = args.steps, args.rounds, manager.Barrier(count), manager.Lock()
        futures = {name: pool.submit(measure, CASES[name], *shared) for name in args.only}
        for name, future in futures.items():
            if error := future.exception():
                print(f"{name}: failed with {error!r}")
                continue
            row = table[name] = future.result()
            print(f"{name}: {row['us_a_step']:.1f} µs a step, {row['ns_a_day']:,.0f} ns a day")
    common.store(args.results, {"cases": table})
    if len(table) < count:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
