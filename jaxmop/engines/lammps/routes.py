"""The two routes from a running LAMMPS to blocks of sums, and the choice between them.

By *segments*, the forces are read into our own force field and proved. By *atoms*, LAMMPS gives
each atom's force and virial at every sample.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

import numpy as np

from jaxmop.analysis.record import Record
from jaxmop.constants import MPA
from jaxmop.diagnostics import Code, Diagnostic
from jaxmop.engines.lammps.force_field.causes import known_fault
from jaxmop.engines.lammps.force_field.fluid import type_labels, unexamined
from jaxmop.engines.lammps.force_field.proof import Agreement, Proof
from jaxmop.engines.lammps.force_field.system import FluidSystem, bare_settings
from jaxmop.engines.lammps.instance.callbacks import Callbacks
from jaxmop.engines.lammps.instance.copies import Copy, copy_of
from jaxmop.engines.lammps.instance.deforming import BoxHistory
from jaxmop.engines.lammps.instance.setup import Choice, Setup, read_setup
from jaxmop.engines.lammps.instance.tallies import solver_tallies_each_atom
from jaxmop.engines.lammps.instance.virials import Virials
from jaxmop.engines.lammps.live_source import LiveSource
from jaxmop.errors import InputError, RunError
from jaxmop.host import release_memory
from jaxmop.measure import regrid
from jaxmop.settings import rules
from jaxmop.settings.unit_styles import scale_of
from jaxmop.sources.observation import Observation, Start
from jaxmop.space.layout import Layout
from jaxmop.space.round_walls import RoundWall

ROUTES = ("segments", "atoms")
_WALLS_INCLUDED = (
    "A copy of the fluid alone cannot repeat LAMMPS's forces, so the stress includes the forces on "
    "and within the walls. Beyond their reach it is the fluid's. There is no load on the walls, "
    "tension of theirs or heat flux."
)
_MISSED_PAIRS = (
    "LAMMPS's neighbour lists have missed some pairs, as they do if they are rebuilt too seldom or "
    "an atom lies exactly on a periodic boundary. The stress includes those pairs."
)
_NOT_LOCAL = (
    "This force field gives no virial for each atom. There is stress only on whole planes, which "
    "the forces fix, and none along them or on finite faces."
)


class AttachmentState(NamedTuple):
    """What a measurement needs besides its record, in order to go on."""

    steps: int
    discarded: int  # of those steps, which are not in the blocks
    layout: Layout  # of the neighbour lists, whose program is already compiled
    followed: int | None  # the species that the grid follows
    agreement: Agreement
    box_course: BoxHistory
    diagnostics: tuple[Diagnostic, ...]


class Earlier(NamedTuple):
    """A measurement to go on with."""

    record: Record
    state: AttachmentState


class Brief(NamedTuple):
    """What is to be measured, whichever the route. `before` is a measurement to go on with."""

    callbacks: Callbacks
    changes: Mapping[str, Any]
    transcript: Sequence[str]  # the commands so far whose effect a restart file lacks
    before: Earlier | None
    shape: str | None
    expected_steps: float  # infinite if they are not known


def _resumed_start(system: FluidSystem, earlier: Earlier) -> Start:
    """Return the earlier grid and sums.

    In a box that changes, the box as it is now becomes the reference.
    """
    record = earlier.record
    assert record.grid is not None and record.sums is not None
    rules.require(
        np.array_equal(record.structure.ids, system.structure.ids),
        "The atoms, or their types or masses, are not those that were saved",
    )
    if system.setup.cell is None:
        return Start(record.grid, earlier.state.followed, record.sums)
    old = record.structure.box
    new = system.structure.box
    walls = system.arrangement.walls
    around = walls.around if isinstance(walls, RoundWall) else None
    blocks = record.sums.map(lambda block: regrid.walls_stretched(block, old, new, around))
    return Start(regrid.stretched(record.grid, old, new), earlier.state.followed, blocks)


class Route:
    """Reads the fluid's forces, proves them, and sets up the observation of its steps.

    Every rank makes the same calls. `why` says why the route is by atoms, if the user did not ask.
    """

    def __init__(self, brief: Brief, setup: Setup, by_atoms: bool, why: str = "") -> None:
        self.brief = brief
        self.why = why
        self.lmp = brief.callbacks.lmp
        self.ranks = brief.callbacks.ranks
        self.copy: Copy | None = None  # of the simulation, against which segments are proved
        self.virials: Virials | None = None
        reference = None
        with ExitStack() as stack:
            copy = copy_of(self.lmp, brief.transcript, brief.callbacks.shaken)
            stack.enter_context(closing(copy))
            if by_atoms:
                self.system, virials = self._read_without_forces(copy, setup)
                self.virials = stack.enter_context(closing(virials))
            else:
                self.copy = copy
                self.system, reference = self.ranks.on_leader(
                    lambda: FluidSystem.read(copy, setup, brief.changes, brief.shape)
                )
            steps = brief.before.state.steps if brief.before else 0
            self.source = LiveSource(
                brief.callbacks,
                self.system,
                self.virials,
                brief.transcript,
                steps,
                brief.shape,
                brief.expected_steps,
            )
            stack.callback(self.source.thermo.close)
            self.observation = self._observe()
            agreement = brief.before.state.agreement if brief.before else None
            self.proof = Proof(
                self.system, self.source.internal_forces, brief.transcript, agreement
            )
            if reference is not None:
                if self.source.parts is None:  # so that all ranks compile at once
                    position, _ = self.system.in_order(reference)
                    self.source.internal_forces(position, reference.strain)
                else:
                    self.ranks.together(self.source.compile_for_share)
                self.prove(lambda: self.proof.against_copy(reference))
            self.close = stack.pop_all().close

    def _read_without_forces(self, copy: Copy, setup: Setup) -> tuple[FluidSystem, Virials]:
        brief = self.brief
        labels = self.ranks.on_leader(lambda: _labels(copy))
        of_each_atom = self.ranks.on_leader(lambda: _has_virials(copy, setup))
        copy.close()
        scale = scale_of(bare_settings(setup.units, brief.changes))
        fluid = unexamined(self.lmp, setup, scale, labels)
        system = FluidSystem.of(fluid, setup, brief.changes, brief.shape)
        includes_walls = bool(brief.before and brief.before.record.conditions.walls_in_stress)
        with_energy = system.settings.grid is not None and system.settings.grid.energy
        virials = Virials(
            brief.callbacks, setup, brief.transcript, of_each_atom, includes_walls, with_energy
        )
        return system, virials

    def _observe(self) -> Observation:
        if (earlier := self.brief.before) is None:
            return Observation(self.source)
        observation = Observation(self.source, _resumed_start(self.system, earlier))
        lists = self.source.observer.analyser.lists
        if lists.field.interactions and earlier.state.layout.reach == lists.layout.reach:
            lists.layout = earlier.state.layout  # whose program is already compiled
        return observation

    @classmethod
    def chosen(cls, brief: Brief, fluid: Choice, wanted: str | None) -> "Route":
        """Go by segments where those can be proved, unless one of `ROUTES` is `wanted`."""
        rules.require(
            wanted in (None, *ROUTES), f'forces: expected "segments" or "atoms", got {wanted!r}'
        )
        lmp = brief.callbacks.lmp
        shaken = brief.callbacks.shaken
        why = ""
        if wanted != "atoms":
            setup = read_setup(lmp, fluid, brief.transcript, shaken)
            bare_settings(setup.units, brief.changes)  # a mistake in these is no fault of the route
            try:
                why = setup.obstacle or known_fault(setup.styles["pair"])
                rules.require(not why, why)
                return cls(brief, setup, by_atoms=False)
            except InputError as error:
                if brief.before is not None:  # it must go on by the route that it began with
                    raise
                if wanted:
                    raise InputError(f"{error} --forces atoms does without segments.") from None
                why = str(error)
        setup = read_setup(lmp, fluid, brief.transcript, shaken, by_atoms=True)
        return cls(brief, setup, by_atoms=True, why=why)

    def prove(self, action: Callable[[], None]) -> None:
        """Do a proof on the leader. Other ranks help with the forces, if they hold parts."""
        parts = self.source.parts

        def on_leader() -> tuple[Agreement, list[str]]:
            try:
                action()
            finally:
                if parts:
                    self.ranks.from_leader(None)  # which ends the others' loop
            return self.proof.agreement, self.proof.doubts

        while parts and not self.ranks.leads and (asked := self.ranks.from_leader(None)):
            parts.forces(*asked)
        self.proof.agreement, self.proof.doubts = self.ranks.on_leader(on_leader)
        release_memory()

    @property
    def is_by_atoms(self) -> bool:
        return self.virials is not None

    @property
    def diagnostics(self) -> list[Diagnostic]:
        diagnostics = self.system.diagnostics
        diagnostics += [Diagnostic(Code.FORCES_DIFFER, text) for text in self.proof.doubts]
        if (virials := self.virials) is None:
            return diagnostics
        if virials.includes_walls:
            diagnostics.append(Diagnostic(Code.WALLS_IN_STRESS, _WALLS_INCLUDED))
        if not virials.is_local:
            diagnostics.append(Diagnostic(Code.NO_LOCAL_VIRIAL, _NOT_LOCAL))
        if virials.misses_pairs:
            diagnostics.append(Diagnostic(Code.MISSED_PAIRS, _MISSED_PAIRS))
        if virials.tail:
            volume = self.observation.recorder.grid.volume
            pressure = virials.tail * self.system.scale.energy * MPA / volume
            diagnostics.append(self.system.tail_diagnostic(pressure))
        return diagnostics

    def __str__(self) -> str:
        if self.virials is None:
            return str(self.proof.agreement)
        why = f" Segments cannot be proved: {self.why}" if self.why else ""
        return (
            f"The stress comes from LAMMPS's force and virial of each atom (--forces atoms).{why}"
        )


def _has_virials(copy: Copy, setup: Setup) -> bool:
    """Return False if asking for each atom's virial would stop the run."""
    if setup.styles["kspace"] != "none":
        with suppress(InputError, RunError):
            return copy.ask(solver_tallies_each_atom)
    return True


def _labels(copy: Copy) -> dict[int, str]:
    """Return the types' labels. Types go by their numbers if the simulation cannot be copied."""
    with suppress(InputError, RunError):
        return copy.ask(type_labels)
    return {}
