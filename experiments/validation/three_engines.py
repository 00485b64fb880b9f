"""One film of TIP4P water, moved by GROMACS, by OpenMM and by our engine. Needs both programs.

All three get the topology and the start of GROMACS, and have a Langevin thermostat at 300 K.
"""

import itertools
import sys
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app

import jaxmop
from experiments.shared import common

sys.path.append(str(common.ROOT / "tests"))
import gromacs_systems

ENGINES = ("GROMACS", "OpenMM", "jaxmop")
GRID = {"grid.x": "all", "grid.y": "all", "grid.z": 25, "grid.follow": "z"}
UNMEASURED = 5000  # steps, in which the two others forget the start that GROMACS gave them
OPTIONS = gromacs_systems.ATOMISTIC | {"integrator": "sd", "comm-mode": "linear", "rlist": 1.0}


def prepare(folder: Path) -> None:
    folder.mkdir(parents=True)
    gromacs_systems.film(folder)
    gromacs_systems.run(folder, OPTIONS | {"nsteps": 15_000}, "relax")


def simulation_of(folder: Path) -> app.Simulation:
    start = app.GromacsGroFile(str(folder / "relax.gro"))
    box = start.getPeriodicBoxVectors()
    files = app.GromacsTopFile(str(folder / "topol.top"), periodicBoxVectors=box)
    system = files.createSystem(app.PME, 0.85, app.HBonds, ewaldErrorTolerance=5e-5)
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    platform = openmm.Platform.getPlatformByName("CPU")
    simulation = app.Simulation(files.topology, system, integrator, platform, {"Threads": "1"})
    simulation.context.setPositions(start.positions)
    simulation.context.applyConstraints(1e-6)
    simulation.context.setVelocitiesToTemperature(300, 1)
    return simulation


def measure(engine: str, folder: Path, steps: int) -> None:
    out = folder / engine
    if engine == "GROMACS":
        options = OPTIONS | {"nsteps": steps, "gen-vel": "no", "continuation": "yes"}
        trajectory, topology = gromacs_systems.run(folder, options, start="relax.gro")
        jaxmop.analyze(trajectory, topology=topology, out=out, set=GRID)
    elif engine == "OpenMM":
        simulation = simulation_of(folder)
        simulation.step(UNMEASURED)
        with jaxmop.attach(simulation, out=out, set=GRID | {"grid.interaction_every": 50}):
            simulation.step(steps)
    else:
        bath = {"temperature": "300 K"}
        stages = [
            {"name": "relax", "duration": f"{2 * UNMEASURED} fs", **bath},
            {"name": "sample", "duration": f"{2 * steps} fs", "measure": True, **bath},
        ]
        jaxmop.simulate({"stage": stages}, out, atoms=simulation_of(folder), set=GRID)


def profile_of(result: jaxmop.Result) -> Any:
    """Return the lateral less the normal pressure, in which the box's fluctuations cancel."""

    def difference(part: jaxmop.Result) -> dict[str, Any]:
        stress = {k: part.fields[f"{k}_faces"]["stress"].sel(component=k) for k in "xyz"}
        normal = (stress["z"].values + np.roll(stress["z"].values, -1)) / 2
        return {"pressure": normal - (stress["x"] + stress["y"]) / 2}

    return result.estimate(difference)


def compare(folder: Path, results: Path) -> None:
    runs = {engine: jaxmop.load(folder / engine) for engine in ENGINES}
    profiles = {engine: profile_of(run) for engine, run in runs.items()}
    figure, (left, right) = common.panels(1, 2, 3.3)
    for engine, run in runs.items():
        common.band(left, run.fields["cells"], "density", label=engine)
        common.band(right, profiles[engine], "pressure")
    left.set_ylabel("density (kg/m³)")
    right.set_ylabel("lateral less normal pressure (MPa)")
    common.legend(left, 3)
    has_liquid = runs["GROMACS"].fields["cells"]["density"].values > 20
    scores = {}
    for first, second in itertools.combinations(ENGINES, 2):
        a, b = profiles[first], profiles[second]
        error = np.hypot(a["pressure_error"].values, b["pressure_error"].values)[has_liquid]
        difference = (a["pressure"].values - b["pressure"].values)[has_liquid]
        scores[f"{first} and {second}"] = float(np.sqrt(np.mean((difference / error) ** 2)))
    a = profiles["GROMACS"]
    scores["GROMACS and zero"] = float(
        np.sqrt(np.mean((a["pressure"] / a["pressure_error"]).values[has_liquid] ** 2))
    )
    names = ("density", "temperature", "surface_tension")
    answers = {engine: {n: str(run.summary[n]) for n in names} for engine, run in runs.items()}
    found = {"layers": int(has_liquid.sum()), "rms difference over error": scores, **answers}
    print(found)
    common.store(results, found, profiles=figure)


def main() -> None:
    parser = common.options(__doc__, "three-engines")
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--only", choices=ENGINES, help="run one, beside the others")
    args = parser.parse_args()
    if not args.work.exists():
        prepare(args.work)
    for engine in [args.only] if args.only else ENGINES:
        if not (args.work / engine / "report.html").exists():
            measure(engine, args.work, args.steps)
    if not args.only:
        compare(args.work, args.results)


if __name__ == "__main__":
    main()
