"""Time jaxmop against LAMMPS, side by side. Needs an idle machine for 15 minutes.

Programs take turns, and each ratio is the median over the rounds. It runs on JAX's default device.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import jax
import numpy as np

import jaxmop
from experiments.shared import common, peers
from experiments.shared.workloads import Workload, seconds
from jaxmop.engines.native.run import engine
from jaxmop.host import cores

Timers = dict[str, Callable[[], float]]
SECTIONS = (
    "couette",
    "planes",
    "tenfold",
    "contact-line",
    "serial",
    "water",
    "mw",
    "copper",
    "rough",
    "sweep",
    "gradient",
    "start",
)


def race(
    timers: Timers, rounds: int, rows: list[tuple[str, str, float | None]]
) -> list[dict[str, Any]]:
    times = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    table = []
    for work, against, target in rows:
        if work in timers:
            row = {
                "work": work,
                "ms": 1e3 * median(t[work] for t in times),
                "against": against,
                "target": target,
            }
            if against in timers:
                ratios = [t[work] / t[against] for t in times]
                row |= {
                    "against_ms": 1e3 * median(t[against] for t in times),
                    "ratio": median(ratios),
                    "range": [min(ratios), max(ratios)],
                }
            table.append(row)
    return table


def lammps_timer(
    load: Workload, folder: Path, steps: int, conditions: tuple[Any, ...], more: str = ""
) -> Callable[[], float]:
    script = peers.channel_input(load.write_data(folder / "start.data"), *conditions)
    return lambda: peers.lammps_step(script + peers.PLAIN_LJ + more, steps, folder)


def couette(args: Any, folder: Path) -> dict[str, Any]:
    load, lammps = Workload("couette", args.precision), "LAMMPS, no stress"
    cases = {
        "Couette, x and z faces": (load.program(), 0.5),
        "Couette, x and z faces, one device": (load.program(shards=1), None),
        "Couette, dynamics alone": (load.program(None), None),
    }
    timers = {name: load.timer(program, 800)[0] for name, (program, _) in cases.items()}
    rows = [(name, lammps, target) for name, (_, target) in cases.items()]
    timers[forked := "Couette, x and z faces, two replicas"] = load.replicas_timer(2, 800)
    rows.append((forked, lammps, 0.25 if common.has_avx512() else 0.30))
    if peers.has_lammps():
        timers[lammps] = lammps_timer(load, folder, 800, (100, 100))
    return {"table": race(timers, args.rounds, rows)}


def planes(args: Any, folder: Path) -> dict[str, Any]:
    load, lammps = Workload("couette", args.precision), "LAMMPS, planes every step"
    timers = {
        "Couette, whole z planes every step": load.timer(load.program(1, planes=True), 400)[0],
        "Couette, x and z faces every step": load.timer(load.program(1), 100)[0],
    }
    rows = [(name, lammps, None) for name in timers]
    if peers.has_lammps():
        timers[lammps] = lammps_timer(load, folder, 15, (100, 100), peers.PLANES_EVERY_STEP)
    return {"table": race(timers, args.rounds, rows)}


def tenfold(args: Any, folder: Path) -> dict[str, Any]:
    timers, facts = {}, {}
    for name, steps in (("couette", 1000), ("couette x10", 200)):
        load = Workload(name, args.precision)
        timers[name], facts[name] = load.timer(load.program(), steps)
    return {"table": race(timers, args.rounds, [("couette x10", "couette", 10.5)]), "facts": facts}


def contact_line(args: Any, folder: Path) -> dict[str, Any]:
    load, work = Workload("contact-line", args.precision), "contact line, faces on"
    forked, lammps = f"{work}, two replicas", "LAMMPS, no stress"
    timers = {work: load.timer(load.program(), 300)[0], forked: load.replicas_timer(2, 160)}
    if peers.has_lammps():
        timers[lammps] = lammps_timer(load, folder, 200, (85, 10, "* 1 1"))
    return {"table": race(timers, args.rounds, [(work, lammps, 0.55), (forked, lammps, 0.33)])}


def serial(args: Any, folder: Path) -> dict[str, Any]:
    """What is not divided is done again by each device, so it is the growth of processor time.

    That includes the exchanges.
    """
    load, count = Workload("contact-line", args.precision), 4
    one, many = (load.timer(load.program(shards=n), 100, time.process_time)[0] for n in (1, count))
    pairs = [(one(), many()) for _ in range(args.rounds)]
    shares = [(b / a - 1) / (count - 1) for a, b in pairs]
    row = {
        "work": "contact line, not divided",
        "ms": 1e3 * median(a * share for (a, _), share in zip(pairs, shares, strict=True)),
        "against": "the step on one device",
        "against_ms": 1e3 * median(a for a, _ in pairs),
    }
    return {
        "table": [
            row | {"ratio": median(shares), "range": [min(shares), max(shares)], "target": 0.1}
        ]
    }


def water(args: Any, folder: Path) -> dict[str, Any]:
    load, work, lammps = Workload("water", args.precision), "water, x and z faces", "LAMMPS, PPPM"
    timers = {work: load.timer(load.program(), 200)[0]}
    if peers.has_lammps():
        script = peers.WATER.format(data=load.write_data(folder / "water.data"))
        timers[lammps] = lambda: peers.lammps_step(script, 200, folder)
    return {"table": race(timers, args.rounds, [(work, lammps, 0.7)])}


def _beside_lammps(
    args: Any, folder: Path, name: str, target: float, script: str, **more: Any
) -> dict[str, Any]:
    load, work = Workload(name, args.precision), f"{name}, x and z faces"
    timer, facts = load.timer(load.program(), 300)
    script = script.format(
        data=load.write_data(folder / "start.data"), timestep=load.settings.timestep, **more
    )
    timers = {work: timer, "LAMMPS, no stress": lambda: peers.lammps_step(script, 300, folder)}
    return {
        "table": race(timers, args.rounds, [(work, "LAMMPS, no stress", target)]),
        "facts": facts,
    }


def mw(args: Any, folder: Path) -> dict[str, Any]:
    (folder / "mW.sw").write_text(peers.MW)
    return _beside_lammps(
        args, folder, "mW", 0.7, peers.MANY_BODY, style="sw", words="mW.sw mW", skin=1.2
    )


def copper(args: Any, folder: Path) -> dict[str, Any]:
    file = peers.potential_file("Cu_u3.eam")
    return _beside_lammps(
        args, folder, "copper", 0.8, peers.MANY_BODY, style="eam", words=file, skin=0.8
    )


def rough(args: Any, folder: Path) -> dict[str, Any]:
    return _beside_lammps(args, folder, "rough", 0.6, peers.TETHERED)


def sweep(args: Any, folder: Path) -> dict[str, Any]:
    load, steps = Workload("couette", args.precision), 100
    divided, whole = load.program(), load.program(shards=1)
    tasks = [load.task(whole)] * 8
    runs = {
        "eight runs in a row": lambda: [load.run(divided, steps) for _ in tasks],
        "eight members": lambda: engine.run(whole, tasks, steps, 0),
        "eight members, four to a vmap": lambda: engine.run(whole, tasks, steps, 0, batch=4),
    }
    for run in runs.values():
        run()
    timers = {name: lambda run=run: seconds(run) / steps for name, run in runs.items()}
    alone, default, mapped = runs
    return {"table": race(timers, args.rounds, [(default, alone, None), (mapped, alone, None)])}


def gradient(args: Any, folder: Path) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    model, key = (
        jaxmop.model("couette-small", set={"precision": "double", "grid.x": None}),
        "pair.wall.epsilon",
    )

    def loss(epsilon: jax.Array) -> jax.Array:
        fields = jaxmop.rollout(model.replace({key: epsilon}), 200, face_width=0.3).fields
        return (fields["z_faces"]["stress"] ** 2).mean()

    runs = {"forward rollout": jax.jit(loss), "reverse-mode gradient": jax.jit(jax.grad(loss))}
    assert all(np.isfinite(run(model.parameters[key])) for run in runs.values())
    timers = {
        name: lambda run=run: seconds(lambda: run(model.parameters[key])) / 200
        for name, run in runs.items()
    }
    return {"table": race(timers, args.rounds, [("reverse-mode gradient", "forward rollout", 5)])}


def _first_steps(python: str, system: str, folder: Path, cache: str) -> float:
    """From the command to the line that reports its first 20 steps."""
    command = [python, "-m", "jaxmop", "run", system, "--out", tempfile.mkdtemp(dir=folder)]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / cache)}
    if python != sys.executable:
        environment.pop("PYTHONPATH", None)
    stage, began = jaxmop.load_settings(system).stage[0].name, time.perf_counter()
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, env=environment, cwd=folder
    ) as process:
        next(line for line in process.stderr if line.startswith(f"{stage}:"))
        process.kill()
        return time.perf_counter() - began


def start(args: Any, folder: Path) -> dict[str, Any]:
    work = "command to first step"
    timers = {work: lambda: _first_steps(sys.executable, "couette", folder, "own")}
    if args.baseline:
        timers["the baseline"] = lambda: _first_steps(args.baseline, "couette", folder, "baseline")
    cold = {name: run() for name, run in timers.items()}
    rows = [(work, "the baseline", 0.6)]
    return {"table": race(timers, args.rounds, rows), "empty_cache_s": cold}


def show(results: dict[str, Any]) -> None:
    print(
        "| Work | ms a step | Against | ms a step | Ratio (range) | Target "
        "|\n|---|---|---|---|---|---|"
    )
    for row in (row for section in results.values() for row in section.get("table", ())):
        compared = "not installed | "
        if "ratio" in row:
            compared = (
                f"{row['against_ms']:.3g} | {row['ratio']:.3g} ({row['range'][0]:.3g} to "
                f"{row['range'][1]:.3g})"
            )
        print(
            f"| {row['work']} | {row['ms']:.3g} | {row['against']} | {compared} | "
            f"{row['target'] or ''} |"
        )
    for name, section in results.items():
        rest = {key: value for key, value in section.items() if key != "table"}
        print(
            name,
            json.dumps(
                json.loads(json.dumps(rest), parse_float=lambda x: float(f"{float(x):.3g}")),
                indent=1,
            ),
        )


def main() -> None:
    parser = common.options(__doc__, "benchmark")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--precision", choices=("mixed", "double", "single"), default="mixed")
    parser.add_argument("--baseline", help="a Python with an earlier jaxmop, to compare start-up")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--section", choices=SECTIONS, help="run one in this process and print JSON"
    )
    args = parser.parse_args()
    if args.section:
        jax.config.update(
            "jax_num_cpu_devices", {"serial": 4, "gradient": 1}.get(args.section, cores())
        )
        with tempfile.TemporaryDirectory() as folder:
            found = globals()[args.section.replace("-", "_")](args, Path(folder))
        unit = 1 if sys.platform == "darwin" else 1024
        print(
            json.dumps(
                found
                | {
                    "peak_process_MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
                    * unit
                    / 1e6
                }
            )
        )
        return
    # A process for each section, so that peak memory is its own.
    stored = args.results / "summary.json"
    results = json.loads(stored.read_text())["sections"] if stored.exists() else {}
    results = {name: found for name, found in results.items() if name in SECTIONS}
    for section in args.only:
        command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--section", section]
        results[section] = json.loads(
            subprocess.run(
                command, check=True, stdout=subprocess.PIPE, text=True
            ).stdout.splitlines()[-1]
        )
    show(results)
    common.store(args.results, {"precision": args.precision, "sections": results})


if __name__ == "__main__":
    main()
