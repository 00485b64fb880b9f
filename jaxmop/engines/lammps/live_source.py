"""A running LAMMPS as a source of steps. LAMMPS's own loop hands them over."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxmop.analysis.advice import Command
from jaxmop.analysis.record import Provenance, Record
from jaxmop.engines.lammps.force_field.system import FluidSystem
from jaxmop.engines.lammps.instance.callbacks import Callbacks
from jaxmop.engines.lammps.instance.library import Lammps, local
from jaxmop.engines.lammps.instance.snapshot import Snapshot
from jaxmop.engines.lammps.instance.steps import StepReader
from jaxmop.engines.lammps.instance.thermo import Thermo
from jaxmop.engines.lammps.instance.virials import Virials
from jaxmop.measure.methods.by_atoms import ByAtoms
from jaxmop.measure.methods.by_parts import ByParts
from jaxmop.measure.recorder import Recorder
from jaxmop.measure.steps.method import BySegments
from jaxmop.measure.steps.motion import WindowBuilder
from jaxmop.measure.steps.observer import StepObserver
from jaxmop.measure.steps.sharing import ByOwners, InTurns, assign_owners, without_forces
from jaxmop.measure.steps.windows import Outlook, WindowAnalyser
from jaxmop.mop.shells import Shells
from jaxmop.mop.sums import Sums, pair_key
from jaxmop.settings import rules
from jaxmop.sources.source import Source, Subject

MANY = 20_000  # atoms, from which ranks share the atoms and the pairs instead of taking turns


def subject_of(system: FluidSystem) -> Subject:
    return Subject(
        system.settings,
        system.structure,
        system.field,
        system.tiled,
        system.conditions,
        system.position,
        system.arrangement,
    )


def provenance_with(lmp: Lammps) -> Provenance:
    return Provenance.here(f"LAMMPS {lmp.version()}")


class LiveSource(Source):
    """Connects the steps of a running LAMMPS to an observer.

    With `virials` the stress comes from those, and otherwise from the system's segments. `steps`
    have been measured before, and `expected_steps` are likely to follow. The `transcript` is the
    script's, or what the user has given as `force_field`.
    """

    command = Command.ATTACH
    observer: StepObserver  # these two are made by `connect`, which an `Observation` calls
    reader: StepReader
    latest: Snapshot  # of all atoms; the `Attachment` sets it, and keeps it up to date

    def __init__(
        self,
        callbacks: Callbacks,
        system: FluidSystem,
        virials: Virials | None,
        transcript: Sequence[str],
        steps: int,
        stated_shape: str | None,
        expected_steps: float,
    ) -> None:
        self.subject = subject_of(system)
        self.team = self._ranks = callbacks.ranks
        self.system = system
        self.virials = virials
        self._callbacks = callbacks
        self._first_step = steps
        speeds = np.linalg.norm(local(callbacks.lmp, "v", 3), axis=1) * system.scale.speed
        self._outlook = Outlook(expected_steps, max(self.team.all(speeds.max(initial=0))))
        self._stated_shape = stated_shape
        setup = system.setup
        assert system.settings.grid is not None
        tail = None if virials and setup.has_tail else system.tail
        every = system.settings.grid.interaction_every
        self.thermo = Thermo(callbacks.lmp, setup, system.scale, every, tail, transcript)

    @property
    def parts(self) -> ByParts | None:
        """The method, if each rank holds a part of the neighbour lists."""
        return self.observer.method if isinstance(self.observer.method, ByParts) else None

    def connect(self, recorder: Recorder) -> StepObserver:
        system = self.system
        count = system.field.fluid_atoms
        is_large = self.team.size > 1 and count >= MANY
        owners = None
        if self.virials or (is_large and not (recorder.probe.energy or system.tiled)):
            owners = self._owners()
            self.observer = self._observer_of_share(recorder, owners)
            owners = np.pad(owners, (0, recorder.layer_atoms.size))  # the leader has the walls
        else:
            self.observer = self._observer_in_turns(recorder)
        ids = system.structure.ids
        self.reader = StepReader(
            self._callbacks,
            system.setup,
            system.scale,
            np.append(ids[:count], ids[count + recorder.layer_atoms]),
            recorder.probe.every,
            self.observer.analyser.length,
            self.observer.add,
            self._first_step,
            owners,
            self.virials,
        )
        return self.observer

    @property
    def _shaken(self) -> np.ndarray:
        """Whether SHAKE or RATTLE holds each atom of the fluid."""
        setup = self.system.setup
        ids = self.system.structure.ids[: self.system.field.fluid_atoms]
        return np.isin(ids, setup.held[:, setup.shaken])

    @property
    def _bodies(self) -> Int[np.ndarray, " fluid_atoms"]:
        """The number of each fluid atom's rigid body, or -1."""
        system = self.system
        assert system.setup.bodies is not None
        by_id = np.argsort(np.argsort(system.structure.ids))
        return np.asarray(system.setup.bodies[by_id[: system.field.fluid_atoms]])

    @property
    def _is_noisy(self) -> bool:
        return bool(self.system.setup.acting("gjf"))

    def _owners(self) -> Int[np.ndarray, " fluid_atoms"]:
        owners = assign_owners(self.system.field, self._bodies, self.team.size)
        rules.require(
            np.unique(owners).size == self.team.size,
            "The fluid has too few molecules or rigid bodies for so many ranks. Use fewer.",
        )
        return owners

    def _observer_in_turns(self, recorder: Recorder) -> StepObserver:
        field = self.system.field
        timestep = self.system.settings.timestep
        wide_field, supercell = self.system.tiled or (field, None)
        position = self.system.position[:, : field.fluid_atoms]
        return StepObserver(
            recorder,
            WindowAnalyser(wide_field, recorder, timestep, position, supercell, self._outlook),
            WindowBuilder(field, timestep, self._shaken, self._is_noisy),
            BySegments(),
            InTurns(field, self.team),
            self.complete,
        )

    def _observer_of_share(self, recorder: Recorder, owners: np.ndarray) -> StepObserver:
        whole = self.system.field
        timestep = self.system.settings.timestep
        position = self.system.position[:, : whole.fluid_atoms]
        is_mine = owners == self.team.rank
        self._own_position = position[:, is_mine]
        share = without_forces(whole, is_mine)
        recorder.let_source_lead()
        analyser = WindowAnalyser(
            share, recorder, timestep, self._own_position, None, self._outlook
        )
        method: ByAtoms | ByParts
        if self.virials:
            method = ByAtoms(analyser, self._bodies[is_mine])
        else:
            method = ByParts(analyser, whole, owners, self.team, position)
        builder = WindowBuilder(share, timestep, self._shaken[is_mine], self._is_noisy)
        sharing = ByOwners(whole, self.team, owners)
        return StepObserver(recorder, analyser, builder, method, sharing, self.complete)

    def internal_forces(
        self, position: Float[np.ndarray, "3 atoms"], strain: Float[np.ndarray, "3 3"] | None
    ) -> Float[np.ndarray, "3 atoms"]:
        """Return the forces within the fluid, from the compiled program that also measures."""
        if self.parts is not None:
            return self.parts.forces(*self._ranks.from_leader((position, strain)))
        window = self.observer.builder.window(self.reader.standing(position, strain))
        return np.asarray(self.observer.analyser.submit(window)().internal, float)

    def compile_for_share(self) -> None:
        """Compile what follows this rank's own atoms, so that the first steps need not wait."""
        position = self._own_position
        window = self.observer.builder.window(
            self.reader.standing(position, self.system.field.strain)
        )
        self.observer.analyser.submit(window._replace(internal=0 * position))()

    def complete(self, sums: Sums) -> Sums:
        """Add what LAMMPS has printed, and leave out what the atoms' virials cannot tell."""
        sums = self.system.completed(sums) | self.thermo.sums()
        if self.virials is None:
            return sums
        grid = self.observer.recorder.grid
        has_whole_planes = len(grid.normals) == 1 and not isinstance(grid, Shells)
        for k in grid.families:
            if (forces := sums.forces(k)) is None:
                continue
            unknown = ["power"] if self.virials.includes_walls else []
            if not (self.virials.is_local or (has_whole_planes and k in grid.normals)):
                unknown = ["force", "power"]
            sums |= {pair_key(k): np.where(forces.mask(*unknown), np.nan, forces.array)}
        return sums.without("wall_load") if self.virials.includes_walls else sums

    def last_position(self) -> Float[np.ndarray, "3 atoms"]:
        ids = self.latest.ids
        rows = np.searchsorted(ids, self.system.structure.ids).clip(max=ids.size - 1)
        return np.asarray(self.system.placed(self.latest)[rows].T)

    def describe(self, record: Record) -> Record:
        walls_in_stress = self.virials is not None and self.virials.includes_walls
        return replace(
            record,
            conditions=replace(record.conditions, walls_in_stress=walls_in_stress),
            stated_shape=self._stated_shape,
            route=self.system.route,
            provenance=provenance_with(self._callbacks.lmp),
        )
