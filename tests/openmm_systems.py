"""Small OpenMM simulations, made with OpenMM's own force fields."""

import openmm
from gromacs_systems import peptide_pdb
from openmm import app, unit

CUTOFF = 0.85


def simulation_of(topology, system, positions, integrator=None, platform="CPU", minimise=20):
    integrator = integrator or openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    if hasattr(integrator, "setRandomNumberSeed"):
        integrator.setRandomNumberSeed(1)
    properties = {"Threads": "1", "DeterministicForces": "true"} if platform == "CPU" else {}
    chosen = openmm.Platform.getPlatformByName(platform)
    simulation = app.Simulation(topology, system, integrator, chosen, properties)
    simulation.context.setPositions(positions)
    simulation.context.computeVirtualSites()
    if minimise:
        simulation.minimizeEnergy(maxIterations=minimise)
    simulation.context.setVelocitiesToTemperature(300, 1)
    return simulation


def _solvated(modeller, files, model, side, **options):
    field = app.ForceField(*files)
    modeller.addSolvent(field, model=model, boxSize=openmm.Vec3(side, side, side) * unit.nanometer)
    options = {"nonbondedMethod": app.PME, "constraints": app.HBonds} | options
    system = field.createSystem(modeller.topology, nonbondedCutoff=CUTOFF, **options)
    return modeller.topology, system, modeller.positions


def water(model="spce", side=1.9, **options):
    """Return the topology, the system and the positions of a cube of water."""
    return _solvated(app.Modeller(app.Topology(), []), [f"{model}.xml"], model, side, **options)


def peptide(folder, files, model="tip3p", **options):
    """Return the same of four alanines in water."""
    peptide_pdb(folder / "helix.pdb")
    helix = app.PDBFile(str(folder / "helix.pdb"))
    modeller = app.Modeller(helix.topology, helix.positions)
    modeller.addHydrogens()
    return _solvated(modeller, files, model, 2.2, **options)
