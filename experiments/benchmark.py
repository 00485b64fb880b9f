"""Time jaxmop against LAMMPS and JAX MD, side by side. Needs an idle machine for 15 minutes.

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

import common
import jax
import numpy as np
import peers
from workloads import Workload, seconds

import jaxmop
from jaxmop.host import cores
from jaxmop.run import engine
from jaxmop.store.checkpoint import Checkpoints

Timers = dict[str, Callable[[], float]]
SECTIONS = ("couette", "parts", "contact-line", "sweep", "gradient", "start", "files")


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


def couette(args: Any, folder: Path) -> dict[str, Any]:
    load, large = Workload("couette", args.precision), Workload("couette x10", args.precision)
    cases = {
        "x and z faces, pairs every 20 steps": (load, load.program(), 400),
        "dynamics alone": (load, load.program(None), 400),
        "whole z planes, every step": (load, load.program(1, planes=True), 400),
        "x and z faces, every step": (load, load.program(1), 60),
        "ten times the atoms": (large, large.program(), 80),
    }
    timers, facts = {}, {}
    for name, (workload, program, steps) in cases.items():
        timers[name], facts[name] = workload.timer(program, steps)
    faces, dynamics, planes, every, tenfold = cases
    if peers.has_lammps():
        script = (
            peers.channel_input(load.write_data(folder / "couette.data"), 100, 100) + peers.PLAIN_LJ
        )
        timers["LAMMPS, no stress"] = lambda: peers.lammps_step(script, 400, folder)
        timers["LAMMPS, planes every step"] = lambda: peers.lammps_step(
            script + peers.PLANES_EVERY_STEP, 15, folder
        )
    if timer := peers.jax_md_timer(
        load.state.position, load.state.velocity, [*load.system.box.length[:2], 16.6]
    ):
        timers["JAX MD, fluid alone"] = timer
    rows = [
        (faces, "LAMMPS, no stress", 0.8),
        (dynamics, "LAMMPS, no stress", 0.6),
        (planes, "LAMMPS, planes every step", 0.05),
        (every, "LAMMPS, planes every step", 0.3),
        (tenfold, faces, 12),
        (dynamics, "JAX MD, fluid alone", None),
    ]
    return {
        "table": race(timers, args.rounds, rows),
        "programs": facts,
        "tenfold_memory_ratio": facts[tenfold]["working_MB"] / facts[faces]["working_MB"],
    }


def parts(args: Any, folder: Path) -> dict[str, Any]:
    return {"ms_per_step": Workload("couette", args.precision).parts()}


def contact_line(args: Any, folder: Path) -> dict[str, Any]:
    load, work = Workload("contact-line", args.precision), "contact line, faces on"
    timer, facts = load.timer(load.program(), 160)
    timers = {work: timer}
    if peers.has_lammps():
        script = (
            peers.channel_input(load.write_data(folder / "bridge.data"), 85, 10, "* 1 1")
            + peers.PLAIN_LJ
        )
        timers["LAMMPS, no stress"] = lambda: peers.lammps_step(script, 100, folder)
    return {
        "table": race(timers, args.rounds, [(work, "LAMMPS, no stress", 1.0)]),
        "programs": {work: facts},
    }


def sweep(args: Any, folder: Path) -> dict[str, Any]:
    """As the command line sets it up: on a CPU, a device for each core."""
    jax.config.update("jax_num_cpu_devices", cores())
    load, steps = Workload("couette", args.precision), 100
    program = load.program()
    tasks = [load.task(program)] * 8
    runs = {
        "eight runs in a row": lambda: [load.run(program, steps) for _ in tasks],
        "eight members": lambda: engine.run(program, tasks, steps, 0),
        "eight members, four to a vmap": lambda: engine.run(program, tasks, steps, 0, batch=4),
    }
    for run in runs.values():
        run()
    timers = {name: lambda run=run: seconds(run) / steps for name, run in runs.items()}
    alone, default, mapped = runs
    return {"table": race(timers, args.rounds, [(default, alone, 1.0), (mapped, alone, None)])}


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
    return {"table": race(timers, args.rounds, [("reverse-mode gradient", "forward rollout", 6)])}


def start(args: Any, folder: Path) -> dict[str, Any]:
    """From the command to the line that reports its first 20 steps."""
    found = {}
    for name in ("empty_cache_s", "warm_cache_s"):
        command = [
            sys.executable,
            "-m",
            "jaxmop",
            "run",
            "couette",
            "--out",
            folder / name,
            "--set",
            f"precision={args.precision}",
        ]
        began = time.perf_counter()
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
        with subprocess.Popen(
            command, stderr=subprocess.PIPE, text=True, env=environment
        ) as process:
            next(line for line in process.stderr if line.startswith("equilibrate:"))
            found[name] = time.perf_counter() - began
            process.kill()
    return found


def files(args: Any, folder: Path) -> dict[str, Any]:
    """A checkpoint with its most error blocks, against the 250 ps between two; and `analyze`."""
    changes = {f"stage.{name}.duration": "0 ps" for name in ("equilibrate", "relax")}
    changes |= {
        "stage.sample.duration": "3.9 ps",
        "stage.sample.trajectory_every": "5 fs",
        "precision": args.precision,
    }
    result = jaxmop.simulate("couette", folder / "run", set=changes)
    checkpoints = Checkpoints(folder / "timed")
    saving = median(
        seconds(lambda step=step: checkpoints.save(step, result._saved)) for step in range(5)
    )

    types = {
        "lammps_units": "metal",
        "species.argon.lammps_type": 1,
        "species.platinum.lammps_type": 2,
    }
    analysing = seconds(
        lambda: jaxmop.analyze(folder / "run" / "trajectory.lammpstrj", result.settings, set=types)
    )
    return {"checkpoint_s": saving, "analysis_s_per_frame_with_compilation": analysing / 781}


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
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--section", choices=SECTIONS, help="run one in this process and print JSON"
    )
    args = parser.parse_args()
    if args.section:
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
    for section in args.only:
        command = [sys.executable, __file__, *sys.argv[1:], "--section", section]
        results[section] = json.loads(
            subprocess.run(
                command, check=True, stdout=subprocess.PIPE, text=True
            ).stdout.splitlines()[-1]
        )
    show(results)
    common.store(args.results, {"precision": args.precision, "sections": results})


if __name__ == "__main__":
    main()
