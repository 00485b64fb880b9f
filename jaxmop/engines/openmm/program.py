"""The system of OpenMM, alone or within a live `Simulation`."""

import copy
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from jaxtyping import Float

from jaxmop.diagnostics import Code, Diagnostic
from jaxmop.engines.openmm import terms
from jaxmop.engines.openmm.labels import labels_of
from jaxmop.engines.openmm.nonbonded import NONBONDED, nonbonded
from jaxmop.engines.openmm.terms import plain
from jaxmop.errors import InputError
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.measure.frames.velocities import Velocities
from jaxmop.settings.checks import require
from jaxmop.sources.program import Program
from jaxmop.sources.proof import ProgramMesh
from jaxmop.space.cell import Cell
from jaxmop.topology.conditions import NO_THERMOSTAT, Thermostat
from jaxmop.topology.molecules import Molecules

Vectors = Float[np.ndarray, "3 atoms"]
BAROSTATS = tuple(
    f"MonteCarlo{kind}Barostat" for kind in ("", "Anisotropic", "Membrane", "Flexible")
)
_BATHS = (*BAROSTATS, "AndersenThermostat")
_KNOWN = (*terms.BONDED, *NONBONDED, *_BATHS, "CustomExternalForce", "CMMotionRemover")
_LEAPFROGS = tuple(
    f"{kind}Integrator" for kind in ("Verlet", "Langevin", "LangevinMiddle", "NoseHoover")
)
_PME_ORDER = 5


def _vectors(quantity: Any) -> Vectors:
    return np.array(plain(quantity).T, float, order="C")


def frame_of(state: Any) -> StoredFrame:
    """Return the frame of a `State` with positions and velocities."""
    cell = Cell(np.zeros(3), _vectors(state.getPeriodicBoxVectors(asNumpy=True)), np.ones(3, bool))
    position = _vectors(state.getPositions(asNumpy=True))
    velocity = _vectors(state.getVelocities(asNumpy=True))
    return StoredFrame(state.getStepCount(), position, velocity, cell=cell)


def _forces_in(context: Any, frame: StoredFrame) -> Vectors:
    """Put a frame into a context of our own, and return its forces."""
    assert frame.cell is not None
    context.setPeriodicBoxVectors(*frame.cell.least_tilted(0.5).edges.T)
    context.setPositions(np.ascontiguousarray(frame.position.T))
    return _vectors(context.getState(getForces=True).getForces(asNumpy=True))


def _context(system: Any, platform: str) -> Any:
    integrator = openmm.VerletIntegrator(0.001)
    return openmm.Context(system, integrator, openmm.Platform.getPlatformByName(platform))


def _is_restraint(force: Any) -> bool:
    """Return True if an external force has a place for each of its atoms."""
    names = map(force.getPerParticleParameterName, range(force.getNumPerParticleParameters()))
    return bool({"x0", "y0", "z0"} & set(names))


class OpenMM(Program):
    """A `System`, with the values of its global `parameters` and the force `groups` that act."""

    name = "OpenMM"
    to_save_velocities = "To measure them, use jaxmop.attach while the simulation runs."

    def __init__(
        self,
        system: Any,
        timestep: float,
        topology: Any = None,
        parameters: dict[str, float] | None = None,
        groups: int = -1,
    ) -> None:
        self.version = openmm.__version__
        self.periodic = True, True, True
        self.timestep = timestep
        self.velocities = Velocities.BEHIND
        self.thermostat = NO_THERMOSTAT
        self.parameters = parameters or {}
        self._system = system
        self.kinds: dict[str, list[Any]] = defaultdict(list)
        for force in system.getForces():
            kind = type(force).__name__
            if groups >> force.getForceGroup() & 1 or kind in _BATHS:
                self.kinds[kind].append(force)
        unknown = ", ".join(kind for kind in self.kinds if kind not in _KNOWN)
        require(
            not unknown,
            f"The system has {unknown}, which jaxmop does not know. So it cannot give the stress.",
        )
        self.molecules = self._molecules(topology)
        self.is_frozen = (self.molecules.mass == 0) & ~self.molecules.is_site
        self.is_restrained = np.zeros_like(self.is_frozen)
        outside = self.kinds["CustomExternalForce"]
        for force in filter(_is_restraint, outside):
            self.is_restrained[terms.table_of(force, "Particle")[:1].astype(int)] = True
        self.is_driven = not all(map(_is_restraint, outside))
        baths = (force for kind in _BATHS for force in self.kinds[kind])
        stated = next((plain(force.getDefaultTemperature()) for force in baths), None)
        self.temperature = None if self.is_driven else stated
        self.has_barostat = any(self.kinds[kind] for kind in BAROSTATS)
        self.diagnostics = list(self._about_barostat()) if self.has_barostat else []

    def _about_barostat(self) -> Iterator[Diagnostic]:
        """Yield why the pressure may not be the barostat's, which goes by the energy."""
        standard = self.kinds["NonbondedForce"]
        custom = self.kinds["CustomNonbondedForce"]
        has_tail = any(force.getUseDispersionCorrection() for force in standard)
        if has_tail or any(force.getUseLongRangeCorrection() for force in custom):
            yield self.tail_diagnostic()
        elif not custom and not all(force.getUseSwitchingFunction() for force in standard):
            yield Diagnostic(
                Code.TAIL_CORRECTION,
                "OpenMM's barostat feels the step of the Lennard-Jones energy at the cutoff. That "
                "is no force, so the pressure here is above the barostat's.",
            )

    def _molecules(self, topology: Any) -> Molecules:
        system = self._system
        mass = np.array([plain(system.getParticleMass(k)) for k in range(system.getNumParticles())])
        require(mass.size, "The system has no particles")
        pairs = nonbonded(self.kinds, mass.size, self.parameters)
        bonded = [*terms.bonded_terms(self.kinds, self.parameters), *pairs.exceptions]
        constraints = terms.constraints(system)
        sites = terms.virtual_sites(system)
        joined = [pairs.excluded, *(term.atoms for term in bonded), *(each.atoms for each in sites)]
        if constraints is not None:
            joined.append(constraints.pairs)
        return Molecules(
            labels=labels_of(topology, mass, joined),
            mass=mass,
            charge=pairs.charge,
            dielectric=1.0,
            coulomb=pairs.coulomb,
            pairs=pairs.pairs,
            excluded=pairs.excluded,
            bonded=bonded,
            constraints=constraints,
            sites=sites,
        )

    @cached_property
    def context(self) -> Any:
        """That in which OpenMM finds its own forces."""
        platforms = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
        has_cpu = any(platform.getName() == "CPU" for platform in platforms)
        return _context(self._system, "CPU" if has_cpu else "Reference")

    @property
    def mesh(self) -> ProgramMesh | None:  # type: ignore[override]
        for force in self.kinds["NonbondedForce"]:
            if force.getNonbondedMethod() == force.PME:
                return ProgramMesh(force.getPMEParametersInContext(self.context)[1:], _PME_ORDER)
        return None

    @cached_property
    def _outside(self) -> Any:
        """A context with only the external forces, in which no site passes its force on."""
        system = openmm.System()
        for _ in self.molecules.mass:
            system.addParticle(1.0)
        system.setDefaultPeriodicBoxVectors(*self._system.getDefaultPeriodicBoxVectors())
        for force in self.kinds["CustomExternalForce"]:
            system.addForce(copy.deepcopy(force))
        context = _context(system, "Reference")
        for name in self.parameters.keys() & context.getParameters().keys():
            context.setParameter(name, self.parameters[name])
        return context

    def forces(self, frame: StoredFrame) -> Vectors:
        return _forces_in(self.context, frame)

    def external(self, frame: StoredFrame) -> Vectors | None:
        return _forces_in(self._outside, frame) if self.kinds["CustomExternalForce"] else None


class LiveOpenMM(OpenMM):
    """The system of a `Simulation`, whose forces are those of its present state."""

    def __init__(self, simulation: Any) -> None:
        integrator = simulation.integrator
        kind = type(integrator).__name__
        require(
            kind in _LEAPFROGS,
            f"jaxmop does not know to what time the velocities of a {kind} belong. It knows "
            f"{', '.join(_LEAPFROGS)}. With any other, write a trajectory and analyse that.",
        )
        self.context = simulation.context
        self._groups = integrator.getIntegrationForceGroups()
        timestep = plain(integrator.getStepSize())
        parameters = dict(self.context.getParameters())
        super().__init__(simulation.system, timestep, simulation.topology, parameters, self._groups)
        if friction := hasattr(integrator, "getFriction") and plain(integrator.getFriction()):
            self.thermostat = Thermostat("friction", 1 / friction)

    def present(self) -> StoredFrame:
        """Return the simulation's present frame. Reading it changes nothing."""
        try:
            return frame_of(self.context.getState(getPositions=True, getVelocities=True))
        except openmm.OpenMMException as error:
            raise InputError(f"OpenMM says: {error}") from None

    def forces(self, frame: StoredFrame) -> Vectors:
        state = self.context.getState(getForces=True, groups=self._groups)
        return _vectors(state.getForces(asNumpy=True))


def read(path: Path, timestep: float | None) -> OpenMM:
    """Return the system in a file of `XmlSerializer`. The frames give its time step."""
    require(path.is_file(), f"Cannot read {path}: there is no such file")
    try:
        system = openmm.XmlSerializer.deserialize(path.read_text())
    except (ValueError, openmm.OpenMMException):
        system = None
    require(
        isinstance(system, openmm.System),
        f"{path} is no System that OpenMM {openmm.__version__} can read. Write one with "
        "XmlSerializer.serialize(simulation.system).",
    )
    program = OpenMM(system, float(f"{timestep or 0.001:.5g}"))
    forces = (force for force in system.getForces() if hasattr(force, "getNumGlobalParameters"))
    defaults = [terms.global_values(force, {}) for force in forces]
    if values := [f"{name} = {value:g}" for each in defaults for name, value in each.items()]:
        text = (
            f"{path} has only the defaults of its global parameters: {', '.join(values)}. If the "
            "run set others, the stress is wrong."
        )
        program.diagnostics = [*program.diagnostics, Diagnostic(Code.INPUT, text)]
    return program
