"""What attaching costs on large systems and many ranks: time over the bare script, and memory.

Times are LAMMPS's own loop times. Memory is the peak over the whole job of each process's
proportional set size, which counts shared pages once, so it needs Linux.
"""

import json
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from experiments.benchmarks.attach_speed import timed
from experiments.shared import common, peers

LIQUID = """
lattice fcc 0.8
region box block 0 {cells} 0 {cells} 0 {cells}
create_box 1 box
create_atoms 1 box
mass 1 1
pair_style lj/cut 2.5
pair_coeff 1 1 1 1
velocity all create 2 1
fix move all nve
run {steps}
"""
COPPER = """
units metal
lattice fcc 3.75
region box block 0 20 0 20 0 20
create_box 1 box
create_atoms 1 box
pair_style eam
pair_coeff 1 1 {potentials}/Cu_u3.eam
velocity all create 4000 1
timestep 0.003
fix move all nve
run {steps}
"""
_CELLS = 43  # of the liquid's lattice along each axis, which makes 318,028 atoms
GRID = ["--set=grid.x=20", "--set=grid.z=20"]


def _commands(script: str, steps: int, ranks: int, work: Path) -> tuple[list[str], list[str]]:
    import lammps

    potentials = Path(lammps.__file__).parent / "share" / "lammps" / "potentials"
    (work / "in").write_text(script.format(cells=_CELLS, steps=steps, potentials=potentials))
    shutil.rmtree(work / "out", ignore_errors=True)
    launch = [str(peers.BIN / "mpiexec"), "-n", str(ranks)]
    attach = [sys.executable, "-m", "jaxmop", "attach", "in", "--out", "out", *GRID]
    return [*launch, str(peers.BIN / "lmp"), "-in", "in"], [*launch, *attach]


def speed(script: str, steps: int, work: Path) -> dict[str, Any]:
    bare, attach = _commands(script, steps, 2, work)
    before, attached = timed(bare, work, "log.lammps"), timed(attach, work, "out/log.lammps")
    alone = min(before["ms_per_step"], timed(bare, work, "log.lammps")["ms_per_step"])
    return {
        "steps": steps,
        "bare_ms_per_step": alone,
        **attached,
        "ratio": attached["ms_per_step"] / alone,
    }


def _sizes(parent: int) -> list[float]:
    """In GB, of all the Python processes below this one."""
    found = []
    for task in Path(f"/proc/{parent}/task").glob("*/children"):
        with suppress(OSError, StopIteration):
            for child in map(int, task.read_text().split()):
                lines = Path(f"/proc/{child}/smaps_rollup").read_text().splitlines()
                size = next(int(line.split()[1]) for line in lines if line.startswith("Pss:"))
                found += [size * 1024e-9] * (size > 20_000) + _sizes(child)
    return found


def memory(ranks: int, route: str, work: Path) -> dict[str, Any]:
    command = [*_commands(LIQUID, 40, ranks, work)[1], "--forces", route]
    job, seen = subprocess.Popen(command, cwd=work, stdout=subprocess.DEVNULL), []
    while job.poll() is None:
        seen.append(sorted(_sizes(job.pid)) or [0.0])
        time.sleep(0.25)
    assert not job.returncode
    return {
        "together_gb": max(map(sum, seen)),
        "largest_gb": max(map(max, seen)),
        "usual_gb": max(sizes[(len(sizes) - 1) // 2] for sizes in seen),
    }


def main() -> None:
    parser = common.options(__doc__, "attach-large")
    parts = [
        "liquid",
        "copper",
        *(f"{route}-{n}" for route in ("segments", "atoms") for n in (1, 2, 4, 8)),
    ]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    work, stored = options.work.resolve(), options.results / "summary.json"
    work.mkdir(parents=True, exist_ok=True)
    found = json.loads(stored.read_text()) if stored.exists() else {}
    for part in options.only:
        route, _, ranks = part.partition("-")
        timing = (LIQUID, 200) if part == "liquid" else (COPPER, 2000)
        found[part] = memory(int(ranks), route, work) if ranks else speed(*timing, work)
        print(part, found[part], flush=True)
    sys.argv[1:] = []
    common.store(options.results, {part: found[part] for part in parts if part in found})


if __name__ == "__main__":
    main()
