"""OpenMM: attached, from its files, and in our own engine."""

import copy
import re

import jax
import numpy as np
import pytest

import jaxmop
from jaxmop.constants import MPA

openmm = pytest.importorskip("openmm", reason="needs the extra openmm")
systems = pytest.importorskip("openmm_systems")
pytestmark = pytest.mark.filterwarnings("ignore::jaxmop.JaxmopWarning")
app = openmm.app
EVERY = {"grid.interaction_every": 20}


def misfit(result):
    return float(re.search(r"to (\S+) on the worst atom", result._record.checks["Forces"])[1])


def positions(simulation):
    return np.array(simulation.context.getState(getPositions=True).getPositions(True)._value)


def argon(extra=None, integrator=None):
    """Return 216 atoms on the Reference platform, whose first eight are a chain with any force."""
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * 2.16)
    pairs = openmm.CustomNonbondedForce(
        "4*eps(type1, type2)*(s^12 - s^6); s = sigma/r; sigma = lambda*(size1 + size2)/2"
    )
    pairs.addGlobalParameter("lambda", 1.0)
    pairs.addPerParticleParameter("type")
    pairs.addPerParticleParameter("size")
    pairs.addTabulatedFunction("eps", openmm.Discrete2DFunction(2, 2, [1.0, 0.7, 0.7, 1.2]))
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.85)
    pairs.setUseSwitchingFunction(True)
    pairs.setSwitchingDistance(0.7)
    for number in range(216):
        system.addParticle(39.948)
        pairs.addParticle([number % 2, 0.34 + 0.005 * (number % 3)])
    for force in (pairs, *([extra] if extra else [])):
        system.addForce(force)
    lattice = 0.36 * np.array(list(np.ndindex(6, 6, 6)))
    start = lattice + np.random.default_rng(1).normal(0, 0.01, lattice.shape)
    integrator = integrator or openmm.VerletIntegrator(0.005)
    return systems.simulation_of(app.Topology(), system, start, integrator, "Reference", 0)


class Pressures:
    """A reporter of the pressure by its definition, from OpenMM's energy in a scaled box."""

    def __init__(self, system):
        self.context = openmm.Context(
            copy.deepcopy(system),
            openmm.VerletIntegrator(0.001),
            openmm.Platform.getPlatformByName("Reference"),
        )
        self.values = []

    def describeNextReport(self, simulation):
        steps = 20 - simulation.currentStep % 20
        return {"steps": steps, "periodic": False, "include": ["positions", "velocities", "forces"]}

    def report(self, simulation, state):
        energies = []
        for factor in (1 - 1e-6, 1 + 1e-6):
            self.context.setPeriodicBoxVectors(*np.eye(3) * 2.16 * factor)
            self.context.setPositions(state.getPositions(True) * factor)
            energies.append(self.context.getState(getEnergy=True).getPotentialEnergy()._value)
        arriving = state.getVelocities(True)._value
        leaving = arriving + 0.005 * state.getForces(True)._value / 39.948
        kinetic = 39.948 * (arriving.var(0) + leaving.var(0)).sum() * 216 / 2
        self.values.append((kinetic - np.diff(energies)[0] / 2e-6) / 3 / 2.16**3 * MPA)


def test_attached_the_trajectory_is_unchanged_and_the_pressure_is_that_of_the_energy(tmp_path):
    bare = argon()
    bare.step(200)
    simulation = argon()
    pressures = Pressures(simulation.system)
    simulation.reporters.append(pressures)
    with jaxmop.attach(simulation, out=tmp_path, set=EVERY) as measurement:
        simulation.step(130)
        simulation.step(70)
    np.testing.assert_array_equal(positions(simulation), positions(bare))
    assert simulation.reporters == [pressures] and misfit(measurement.result) < 1e-4
    pressure = jaxmop.load(tmp_path).summary["virial_pressure"].value
    assert pressure == pytest.approx(np.mean(pressures.values), rel=1e-4)

    with pytest.raises(jaxmop.InputError, match="nothing was measured"), jaxmop.attach(simulation):
        simulation.step(5)
    attached = jaxmop.attach(simulation, set=EVERY)
    with pytest.raises(jaxmop.InputError, match="lambda changed"), attached:  # noqa: PT012
        simulation.context.setParameter("lambda", 1.01)
        simulation.step(20)
    with pytest.raises(jaxmop.InputError, match="our forces differ"), attached:  # noqa: PT012
        simulation.step(20)
        pairs = simulation.system.getForce(0)
        pairs.setParticleParameters(5, [1, 0.36])
        pairs.updateParametersInContext(simulation.context)


def test_what_we_do_not_know_is_refused_by_name():
    compound = openmm.CustomCompoundBondForce(2, "distance(p1, p2)")
    compound.addBond([0, 1])
    for simulation, name in (
        (argon(compound), "CustomCompoundBondForce"),
        (argon(integrator=openmm.BrownianIntegrator(100, 1, 0.001)), "BrownianIntegrator"),
    ):
        with pytest.raises(jaxmop.InputError, match=name), jaxmop.attach(simulation):
            pass
        assert not simulation.reporters


@pytest.mark.slow
def test_a_dcd_has_the_stress_of_the_attached_run_at_its_temperature(tmp_path):
    """Both see the same positions, so they differ only by the noise of the drawn velocities."""
    simulation = systems.simulation_of(*systems.water(nonbondedMethod=app.CutoffPeriodic))
    simulation.integrator.setFriction(20)
    simulation.step(500)
    simulation.reporters.append(app.DCDReporter(str(tmp_path / "run.dcd"), 20))
    with jaxmop.attach(simulation, set=EVERY) as measurement:
        simulation.step(800)
    simulation.reporters.clear()
    (tmp_path / "system.xml").write_text(openmm.XmlSerializer.serialize(simulation.system))
    files = {"trajectory": tmp_path / "run.dcd", "topology": tmp_path / "system.xml"}
    drawn = jaxmop.analyze(**files, temperature="300 K")
    assert drawn.sampled_time == pytest.approx(measurement.result.sampled_time)
    # The centres' kinetic pressure is 130 MPa, and scatters by 7 MPa in a frame of each.
    attached = measurement.result.summary["virial_pressure"].value
    assert drawn.summary["virial_pressure"].value == pytest.approx(attached, abs=3 * 10 / 40**0.5)

    files["trajectory"].write_bytes(files["trajectory"].read_bytes()[:-100])
    unknown = jaxmop.analyze(**files)
    assert "virial_pressure" not in unknown.summary
    for words in ("--temperature", "frame 40 is cut off"):
        assert any(words in text for text in unknown.warnings)


@pytest.mark.slow
def test_an_amber_peptide_with_maps_and_restraints_under_a_barostat(tmp_path):
    files = ["amber19/protein.ff19SB.xml", "tip5p.xml"]
    topology, system, start = systems.peptide(tmp_path, files, "tip5p", switchDistance=0.7)
    restraint = openmm.CustomExternalForce("500*periodicdistance(x, y, z, x0, y0, z0)^2")
    for name in ("x0", "y0", "z0"):
        restraint.addPerParticleParameter(name)
    restraint.addParticle(0, np.array(start[0]._value) + 0.1)
    system.addForce(restraint)
    system.addForce(openmm.MonteCarloBarostat(1, 300, 5))
    assert any(isinstance(force, openmm.CMAPTorsionForce) for force in system.getForces())
    simulation = systems.simulation_of(topology, system, start)
    with jaxmop.attach(simulation, "all", set=EVERY) as measurement:
        simulation.step(100)
    assert misfit(measurement.result) < 1e-3


@pytest.mark.slow
def test_our_engine_takes_the_steps_of_openmm(tmp_path, x64):
    topology, system, start = systems.water(
        "tip4pew", removeCMMotion=False, ewaldErrorTolerance=1e-5
    )
    simulation = systems.simulation_of(topology, system, start, openmm.VerletIntegrator(0.002))
    simulation.context.setVelocities(np.zeros((system.getNumParticles(), 3)))
    settings = {"stage": [{"name": "sample", "duration": "0.04 ps", "measure": True}]}
    ours = jaxmop.simulate(settings, tmp_path, atoms=simulation).model()
    before = positions(simulation)
    simulation.step(20)
    is_real = [not system.isVirtualSite(k) for k in range(system.getNumParticles())]
    theirs = positions(simulation)[is_real]
    assert abs(theirs - before[is_real]).max() > 0.01
    assert abs((np.array(ours.positions) - theirs + 0.95) % 1.9 - 0.95).max() < 1e-4

    stored = jaxmop.load(tmp_path).model()  # whose forces come from the checkpoint alone
    key = "pair.lennard_jones.c12"
    energy = jax.jit(jax.value_and_grad(lambda c12: stored.replace({key: c12}).energy()))
    c12 = stored.parameters[key]
    (value, slope), (doubled, _) = energy(c12), energy(2 * c12)
    assert float(doubled - value) == pytest.approx(float((slope * c12).sum()), rel=1e-4)
    assert doubled > value + 1e3


@pytest.mark.slow
def test_a_sweep_takes_each_member_to_its_own_temperature():
    bath = {"temperature": "100 K", "friction": "5 / ps"}
    stage = {"name": "sample", "duration": "20 ps", "measure": True, **bath}
    vary = {"stage.sample.temperature": ["100 K", "200 K"]}
    sweep = jaxmop.sweep({"stage": [stage]}, vary, atoms=argon())
    # The mean's standard error is 0.6 %, and the start from rest lowers it by about 2 %.
    found = [sweep.member(number).summary["temperature"].value for number in range(2)]
    assert found == pytest.approx([100, 200], rel=0.05)
