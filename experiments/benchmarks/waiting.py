"""How long a user waits for a first report, beside an earlier jaxmop. Needs an idle machine.

Times are on the clock, from the command to the line that names its report. Each command begins with
an empty cache of programs, except those that follow the first script of water.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

from experiments.benchmarks.attach_large import LIQUID
from experiments.benchmarks.attach_speed import MOLECULE
from experiments.shared import common

HEATED_WATER = """
units real
atom_style full
region cell block 0 12.6 0 12.6 0 {height}
create_box 2 cell bond/types 1 angle/types 1 extra/bond/per/atom 2 extra/angle/per/atom 1 &
    extra/special/per/atom 2
mass 1 15.999
mass 2 1.008
molecule water spce.mol
lattice sc 3.15 origin 0.5 0.5 0.5
create_atoms 0 box mol water 31
pair_style lj/cut/coul/long 6.0 6.3
pair_coeff * * 0 1
pair_coeff 1 1 0.1553 3.166
bond_style harmonic
bond_coeff 1 500 1.0
angle_style harmonic
angle_coeff 1 50 109.47
kspace_style ewald 1e-5
neighbor 4.5 bin
timestep 2
velocity all create 300 8
fix step all nve
fix settle all langevin 300 300 50 5
fix stiff all rattle 1e-8 200 0 b 1 a 1
run 300
unfix settle
unfix stiff
region warm block INF INF INF INF 4 8.5 units box
region cool block INF INF INF INF 16.6 21.1 units box
fix in all ehex 1 0.02 region warm com constrain
fix out all ehex 1 -0.02 region cool com constrain
fix stiff all rattle 1e-8 200 0 b 1 a 1
run 400
"""
FILES = {
    "spce.mol": MOLECULE,
    "liquid.lmp": LIQUID.format(cells=4, steps=100),
    "water.lmp": HEATED_WATER.format(height=25.2),
    "taller.lmp": HEATED_WATER.format(height=28.35),
}
STAGES = {"equilibrate": 0.1, "relax": 0.1, "sample": 0.2}  # ps
COMMANDS = {
    "attach to 256 Lennard-Jones atoms": ["attach", "liquid.lmp"],
    "run water-couette for 0.4 ps": [
        "run",
        "water-couette",
        *(f"--set=stage.{name}.duration={ps} ps" for name, ps in STAGES.items()),
    ],
    "attach to 384 atoms of heated water": ["attach", "water.lmp"],
}
FOLLOWERS = {"the same script again": "water.lmp", "a script with an eighth more": "taller.lmp"}
TARGETS = dict(zip([*COMMANDS, *FOLLOWERS], [0.5, 0.6, 0.3, None, 0.4], strict=True))


def until_report(python: str, words: list[str], folder: Path, cache: str) -> float:
    command = [python, "-m", "jaxmop", *words, "--out", tempfile.mkdtemp(dir=folder)]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "PYTHONUNBUFFERED": "1"}
    environment.pop("PYTHONPATH", None)
    began = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment, cwd=folder
    ) as process:
        assert process.stdout is not None
        next(line for line in process.stdout if line.startswith(b"Report:"))
        return time.perf_counter() - began


def one_round(baseline: str, folder: Path) -> dict[str, tuple[float, float]]:
    """Return the seconds of each row, and of what it is compared with."""
    times = {}
    for name, words in COMMANDS.items():
        before = until_report(baseline, words, folder, tempfile.mkdtemp(dir=folder))
        cache = tempfile.mkdtemp(dir=folder)
        first = until_report(sys.executable, words, folder, cache)
        times[name] = first, before
    for name, script in FOLLOWERS.items():
        times[name] = until_report(sys.executable, ["attach", script], folder, cache), first
    return times


def main() -> None:
    parser = common.options(__doc__, f"waiting-{sys.version_info[0]}.{sys.version_info[1]}")
    parser.add_argument("--baseline", required=True, help="a Python with the earlier jaxmop")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name, text in FILES.items():
            Path(folder, name).write_text(text)
        rounds = [one_round(args.baseline, Path(folder)) for _ in range(args.rounds)]
    table: dict[str, Any] = {}
    for name, target in TARGETS.items():
        ours, theirs = zip(*(times[name] for times in rounds), strict=True)
        ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
        table[name] = {
            "seconds": median(ours),
            "against_seconds": median(theirs),
            "ratio": median(ratios),
            "range": [min(ratios), max(ratios)],
            "target": target,
        }
        print(f"{name}: {median(ours):.1f} s against {median(theirs):.1f} s, {median(ratios):.2f}")
    common.store(args.results, {"table": table})


if __name__ == "__main__":
    main()
