"""The stress across a film of water, measured while OpenMM moves it."""

import argparse

import openmm
from openmm import app, unit

import jaxmop

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", required=True)
out = parser.parse_args().out

field = app.ForceField("tip4pew.xml")
water = app.Modeller(app.Topology(), [])
water.addSolvent(field, model="tip4pew", boxSize=openmm.Vec3(2.2, 2.2, 3.0) * unit.nanometer)
water.topology.setUnitCellDimensions([2.2, 2.2, 7.0])
system = field.createSystem(water.topology, app.PME, nonbondedCutoff=1.0, constraints=app.HBonds)
integrator = openmm.LangevinMiddleIntegrator(300, 2, 0.002)
simulation = app.Simulation(water.topology, system, integrator)
simulation.context.setPositions(water.positions)
simulation.minimizeEnergy(maxIterations=100)
simulation.step(5_000)

with jaxmop.attach(simulation, out=out, set={"grid.interaction_every": 50}) as measured:
    simulation.step(25_000)

print("Surface tension:", measured.result.summary["surface_tension"])
