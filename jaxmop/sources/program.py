"""What a program such as GROMACS or OpenMM says of its system, and how its frames are measured."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxmop.analysis.record import Provenance, Record
from jaxmop.constants import BOLTZMANN
from jaxmop.diagnostics import Code, Diagnostic
from jaxmop.measure.frames.flights import StoredFrame, with_neighbours
from jaxmop.measure.frames.observer import FrameObserver
from jaxmop.measure.frames.velocities import Storage, Velocities
from jaxmop.measure.recorder import Recorder
from jaxmop.mop.quantities import ChargeSums
from jaxmop.mop.sums import Sums
from jaxmop.settings.checks import nearest, require
from jaxmop.settings.load import load_settings
from jaxmop.settings.schema import Settings
from jaxmop.sources.frames import Frames, FrameSource
from jaxmop.sources.proof import ProgramMesh, ProgramProof, require_leapfrog, require_same_atoms
from jaxmop.sources.selection import selected
from jaxmop.sources.source import Subject
from jaxmop.space.box import Box
from jaxmop.space.cell import Cell
from jaxmop.topology.conditions import Conditions, Thermostat
from jaxmop.topology.molecules import Molecules
from jaxmop.topology.sorting import Sorted, sort
from jaxmop.topology.topology import Ewald

Selection = str | Sequence[int] | None  # in the language of MDAnalysis, or atoms by their indices
_KEYS = ("grid", "precision")
_ACCURACIES = (1e-5, 4e-5)  # the finest and the roughest of our mesh
_ALONG_Z = {"grid.x": "all", "grid.y": "all", "grid.z": "0.1 nm"}


class Program(ABC):
    """A system in another program. Its frames have that program's order, and their real boxes."""

    name: str
    version: str
    molecules: Molecules
    periodic: tuple[bool, ...]
    timestep: float
    velocities: Velocities  # what its own mean
    thermostat: Thermostat
    temperature: float | None  # in K, if it is known to be at equilibrium
    is_driven: bool  # whether a force may keep it from equilibrium
    is_frozen: Bool[np.ndarray, " atoms"]
    is_restrained: Bool[np.ndarray, " atoms"]
    mesh: ProgramMesh | None
    diagnostics: Sequence[Diagnostic]
    to_save_velocities: str  # a sentence that says how

    @abstractmethod
    def forces(self, frame: StoredFrame) -> Float[np.ndarray, "3 atoms"]:
        """Return the program's own forces, with the external ones and without any constraint's."""

    @abstractmethod
    def external(self, frame: StoredFrame) -> Float[np.ndarray, "3 atoms"] | None:
        """Return the forces that no atom exerts, such as those of restraints, if there are any."""

    def tail_diagnostic(self) -> Diagnostic:
        return Diagnostic(
            Code.TAIL_CORRECTION,
            f"{self.name} adds a dispersion correction to its pressure. That adds no force, so it "
            "is not in the stress or in any pressure here.",
        )


def _fluid(program: Program, fluid: Selection, first: StoredFrame) -> tuple[np.ndarray, str]:
    """Return which atoms are the fluid, and a sentence that says so."""
    molecules = program.molecules
    if fluid is not None:
        is_fluid = selected(molecules, fluid, first)
        require(
            not (is_fluid & program.is_frozen).any(),
            "fluid: it has frozen atoms, which can only be part of a wall",
        )
    else:
        is_fluid = ~molecules.whole_molecules(program.is_frozen | program.is_restrained)
        require(
            is_fluid.any(),
            "Every molecule has a frozen or a restrained atom, and so would be a wall. Give the "
            'fluid, which may be "all".',
        )

    def listed(is_chosen: np.ndarray) -> str:
        names = list(dict.fromkeys(molecules.labels.molecule_names[is_chosen]))
        shown = ", ".join(names[:8]) + (" and more" if names[8:] else "")
        return f"{is_chosen.sum():,} atoms of {shown}"

    text = f"The fluid is the {listed(is_fluid)}."
    return is_fluid, text if is_fluid.all() else f"{text} The {listed(~is_fluid)} are walls."


def _with_own_mesh(program: Program, cell: Cell) -> Molecules:
    """Return the molecules with a mesh that is about as accurate as the program's, or better."""
    molecules = program.molecules
    ewald = molecules.coulomb
    if not isinstance(ewald, Ewald) or not molecules.charge.any():
        return molecules
    if not program.periodic[2]:
        ewald = ewald._replace(height=float(cell.edges[2, 2]))
    if program.mesh is not None:
        charges = molecules.charge / math.sqrt(molecules.dielectric)
        theirs = program.mesh.accuracy(ewald, charges, cell)
        ewald = ewald._replace(accuracy=float(np.clip(theirs, *_ACCURACIES)))
    return replace(molecules, coulomb=ewald)


def settings_of(timestep: float, changes: Mapping[str, object], **tables: object) -> Settings:
    """Return the settings of a measurement, of which the user may change the faces."""
    for key in changes:
        table = key.partition(".")[0].strip()
        require(
            table in _KEYS,
            f"{key}: the system itself decides this, or it is no setting. {nearest(table, _KEYS)}",
        )
    document = {"timestep": f"{timestep:.9g} ps", "species": {"fluid": {"mass": "1 u"}}, "grid": {}}
    settings = load_settings(document | tables, changes)
    assert settings.grid is not None
    require(not settings.grid.symmetric, "grid.symmetric: only for jaxmop's own runs")
    return settings


def _subject(
    program: Program, system: Sorted, first: StoredFrame, changes: Mapping[str, object]
) -> Subject:
    """Return the subject, with faces that follow a membrane or a film unless the user has some."""
    assert first.cell is not None
    settings = settings_of(program.timestep, changes, species=system.species_settings)
    has_own_faces = settings.grid is not None and settings.grid.is_chosen
    if first.cell.tilt.any() and not has_own_faces:  # only the faces along z stay upright
        settings = load_settings(settings, _ALONG_Z)
    conditions = Conditions(
        dimensions=3,
        thermostat=program.thermostat,
        is_dragged=False,
        drag_in_wall_force=False,
        has_uneven_force=program.is_driven,
        is_changing=False,
        flow_axis=None,
        channel=None,
        atomless_walls=(),
        walls_in_stress=False,
    )
    structure = system.structure
    position = first.position[:, system.order]
    box = structure.box
    position = position - np.floor(position / np.array(box.length)[:, None]) * box.period
    subject = Subject.of(settings, structure, system.topology, conditions, position)
    require(
        subject.tiled is None,
        f"The box is narrower than two cutoffs, so {program.name} cannot have made these frames "
        "with this system.",
    )
    if has_own_faces:
        return subject
    following = subject.arrangement.following_a_sheet
    return replace(subject, settings=following(subject.settings, structure.sheet_species, True))


class ProgramSource(FrameSource):
    """Measures a program's frames, and proves our forces on the first and the last of them.

    `first` shows the system, and need not be among the frames. Frames without velocities get
    them at the `temperature`, if there is one.
    """

    largest_force = 2e5  # some twenty times the largest in a simulation of molecules

    def __init__(
        self,
        program: Program,
        first: StoredFrame,
        name: str,
        frames: Iterable[StoredFrame],
        *,
        rounding: float,
        temperature: float | None,
        fluid: Selection,
        changes: Mapping[str, object],
        progress: bool,
    ) -> None:
        assert first.cell is not None
        self.program = program
        self._name = name
        self._first = self._last = first
        self._temperature = temperature
        require_same_atoms(program.molecules, first, name)
        sides = tuple(first.cell.edges.diagonal().tolist())
        box = Box((0.0, 0.0, 0.0), sides, program.periodic)
        self._reference = Cell.of_box(box)
        self._is_strained = bool(first.cell.tilt.any())
        is_fluid, self.description = _fluid(program, fluid, first)
        molecules = _with_own_mesh(program, first.cell)
        system = sort(molecules, is_fluid, box)
        velocities = program.velocities
        if first.velocity is None:
            velocities = Velocities.UNKNOWN if temperature is None else Velocities.DRAWN
        storage = Storage(velocities, rounding)
        subject = _subject(program, system, self._in_reference_box(first), changes)
        species = subject.field.atom_species[np.argsort(system.order)]
        ids = np.arange(1, species.size + 1)
        source = Frames(name, box, ids, species, self._prepared(frames), storage)
        super().__init__(subject, source, system.order, progress)
        self._proof = ProgramProof(program.name, molecules, system, program.mesh)

    def _in_reference_box(self, frame: StoredFrame) -> StoredFrame:
        if not self._is_strained:
            return frame
        assert frame.cell is not None
        cell = frame.cell.least_tilted()
        position = cell.to(self._reference, frame.position.T).T
        return frame._replace(position=position, cell=cell, strain=cell.strain(self._reference))

    def _velocity(self, frame: StoredFrame) -> np.ndarray:
        """Return the frame's velocities, or what stands in for them."""
        if frame.velocity is not None:
            return frame.velocity
        mass = self.program.molecules.mass
        variance = BOLTZMANN * (self._temperature or 0) / np.where(mass > 0, mass, np.inf)
        generator = np.random.default_rng(abs(frame.step))
        return np.asarray(np.sqrt(variance) * generator.standard_normal(frame.position.shape))

    def _complete_frame(self, frame: StoredFrame) -> StoredFrame:
        frame = frame._replace(external=self.program.external(frame))
        return self._in_reference_box(frame._replace(velocity=self._velocity(frame)))

    def _note_box(self, frame: StoredFrame) -> None:
        assert frame.cell is not None
        self._is_strained |= not np.array_equal(frame.cell.edges, self._reference.edges)

    def _prepared(self, frames: Iterable[StoredFrame]) -> Iterator[StoredFrame]:
        for number, (_, frame, following) in enumerate(with_neighbours(frames)):
            require(
                frame.position.shape == self._first.position.shape,
                f"{self._name}: the number of atoms changes at step {frame.step}",
            )
            program = self.program
            if not program.periodic[2]:  # GROMACS may still wrap a slab's molecules along z
                require_same_atoms(program.molecules, frame, f"{self._name}, at step {frame.step},")
            if number == 1 and self.frames.storage.velocities is Velocities.BEHIND:
                require_leapfrog(program.molecules, frame, program.timestep, self._name)
            self._note_box(frame)
            self._note_box(following or frame)  # so that one program serves from the start
            self._last = frame
            yield self._complete_frame(frame)

    def expect_changing_box(self) -> None:
        """Compile for a box that changes, even before it has."""
        self._is_strained = True

    def remedy(self, ratio: float) -> str:
        return f"The frames may be those of a run with a time step {ratio:.3g} times as long."

    def prove(self, frame: StoredFrame, theirs: Float[np.ndarray, "3 atoms"]) -> None:
        """Compare our forces in a frame with the program's own."""
        self._note_box(frame)
        ours = self.observer.forces(self.arranged(self._complete_frame(frame)))
        self._proof.compare(frame, np.asarray(ours.internal + ours.from_walls, float), theirs)

    def prove_last_frame(self) -> None:
        if self._last.step != self._first.step:
            self.prove(self._last, self.program.forces(self._last))

    def connect(self, recorder: Recorder) -> FrameObserver:
        self._display.say(self.description)
        observer = super().connect(recorder)
        self.prove(self._first, self.program.forces(self._first))
        self._display.say(str(self._proof))
        return observer

    def complete(self, sums: Sums) -> Sums:
        """Return the sums with the true charges."""
        root = math.sqrt(self.program.molecules.dielectric)
        return sums.map(
            lambda entry, array: array * root if entry.declaration.columns is ChargeSums else array
        )

    def _about_velocities(self) -> str:
        storage = self.frames.storage
        if storage.velocities is Velocities.DRAWN:
            return (
                "has no velocities. So the kinetic stress in the cells, and that of any "
                f"constraints, are those of an equilibrium at {self._temperature:g} K. Velocity "
                "and temperature are NaN."
            )
        if storage.velocities is not Velocities.UNKNOWN:
            return ""
        lacking = "Only the stress of the forces is given."
        if self.subject.field.constraints is not None:
            lacking = "No total stress is given, since the forces of the constraints need them too."
        if self.program.is_driven:
            return f"has no velocities, and the fluid is driven. {lacking}"
        return f'has no velocities. {lacking} At equilibrium, give --temperature, such as "300 K".'

    def diagnostics(self) -> list[Diagnostic]:
        diagnostics = [*self.program.diagnostics, *super().diagnostics()]
        if about := self._about_velocities():
            text = f"{self._name} {about} {self.program.to_save_velocities}"
            diagnostics.append(Diagnostic(Code.NO_VELOCITIES, text))
        return diagnostics

    def describe(self, record: Record) -> Record:
        checks = {"Fluid": self.description, "Forces": str(self._proof)}
        if step := self.frames.storage.rounding:
            checks["Positions"] = f"They are rounded to {step:g} nm. That bias is taken off."
        provenance = Provenance.here(f"{self.program.name} {self.program.version}")
        return replace(super().describe(record), checks=checks, provenance=provenance)
