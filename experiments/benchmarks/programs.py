"""What measuring costs beside GROMACS and OpenMM. Needs both, and an idle machine.

A frame's time is that of a whole command with many frames, less that with few. So neither
program's start counts, and jaxmop's programs come from its cache.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import jaxmop
from experiments.shared import common

sys.path.append(str(common.ROOT / "tests"))
import gromacs_systems

FEW, MANY = 3, 23  # frames


def seconds(command: list[str], folder: Path) -> float:
    began = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - began


def gromacs(folder: Path, rounds: int) -> dict[str, Any]:
    """Time a frame of 100,000 atoms of SPC/E water, with GROMACS's default mesh."""
    gromacs_systems.water(folder, 10.05)
    options = gromacs_systems.ATOMISTIC | {"rcoulomb": 1.0, "rvdw": 1.0, "dt": 0.001}
    options |= {"verlet-buffer-tolerance": 0.005, "nstxout": 10, "nstvout": 10}
    for name, count in (("few", FEW), ("many", MANY)):
        steps = {"nsteps": 10 * (count - 1)}
        gromacs_systems.run(folder, options | steps, name, "start.gro", common.cores())
    # A rerun would otherwise write every frame again.
    quiet = options | {"nstxout": 0, "nstvout": 0, "nsteps": 0}
    gromacs_systems.run(folder, quiet, "rerun", "start.gro", common.cores())

    def ours(name: str) -> float:
        words = ["analyze", f"{name}.trr", "--topology", "many.tpr"]
        out = tempfile.mkdtemp(dir=folder)
        return seconds([sys.executable, "-m", "jaxmop", *words, "--out", out], folder)

    def theirs(name: str) -> float:
        threads = ["-ntmpi", "1", "-ntomp", str(common.cores())]
        words = ["mdrun", "-deffnm", "rerun", "-rerun", f"{name}.trr", *threads]
        return seconds(["gmx", "-nobackup", *words], folder)

    first = ours("few")
    times = [
        [(program("many") - program("few")) / (MANY - FEW) for program in (ours, theirs)]
        for _ in range(rounds)
    ]
    return {
        "atoms": int((folder / "start.gro").read_text().splitlines()[1]),
        "first_three_frames_seconds": first,
        "seconds_a_frame": times,
        "ratio": median(a / b for a, b in times),
        "peak_gb": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024e-9,
    }


def openmm_attached(rounds: int, steps: int = 2000) -> dict[str, Any]:
    """Time TIP3P water on the CPU platform, bare and attached in turns."""
    import openmm
    import openmm_systems
    from openmm import app

    topology, system, positions = openmm_systems.water("tip3p", 4.0)
    simulation = app.Simulation(topology, system, openmm.LangevinMiddleIntegrator(300, 1, 0.002))
    simulation.context.setPositions(positions)
    simulation.minimizeEnergy(maxIterations=20)
    simulation.step(200)

    def bare() -> float:
        began = time.perf_counter()
        simulation.step(steps)
        return time.perf_counter() - began

    def attached() -> float:
        began = time.perf_counter()
        with jaxmop.attach(simulation):
            simulation.step(steps)
        return time.perf_counter() - began

    first = attached()
    times = [(attached(), bare()) for _ in range(rounds)]
    return {
        "atoms": system.getNumParticles(),
        "platform": simulation.context.getPlatform().getName(),
        "steps": steps,
        "first_block_seconds": first,
        "seconds": times,
        "ratio": median(a / b for a, b in times),
    }


def main() -> None:
    parser = common.options(__doc__, "programs-speed")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        found = {"gromacs": gromacs(Path(folder), args.rounds)}
    found["openmm"] = openmm_attached(args.rounds)
    print(json.dumps(found, indent=1))
    common.store(args.results, found)


if __name__ == "__main__":
    main()
