"""A measurement of a running LAMMPS: its proofs, its blocks of sums, and what it stores."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from jaxmop.constants import BOLTZMANN
from jaxmop.errors import InputError
from jaxmop.jobs.start import provenance
from jaxmop.lammps.force_field.atoms import Reference
from jaxmop.lammps.force_field.fluid import examine, recheck
from jaxmop.lammps.force_field.proof import Agreement, prove
from jaxmop.lammps.force_field.system import FluidSystem, bare_settings
from jaxmop.lammps.instance.library import Lammps, Ranks, local
from jaxmop.lammps.instance.setup import Setup, read_setup
from jaxmop.lammps.instance.steps import Steps, Tap
from jaxmop.md.system import State
from jaxmop.measure import regrid
from jaxmop.measure.blocks import ERROR_BLOCKS, Block, Blocks
from jaxmop.measure.follow import find_centre
from jaxmop.measure.frames import covering
from jaxmop.measure.sampling import MAX_CELLS
from jaxmop.measure.windows import Held, Outcome, Window, WindowAnalyser
from jaxmop.mop.grid import Grid
from jaxmop.mop.sums import is_spatial
from jaxmop.run.progress import Member, Progress, Saved
from jaxmop.settings import rules
from jaxmop.settings.assemble import sampling
from jaxmop.settings.load import load_settings, to_toml
from jaxmop.settings.unit_styles import scale_of

T = TypeVar("T")
_VOIGT = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


class Twin(Protocol):
    """Puts a question to a copy of the simulation as it is now. All ranks get the answer."""

    def __call__(self, question: Callable[[Lammps], T], setup: Setup) -> T: ...


def find_system(
    setup: Setup, changes: Mapping[str, Any], twin: Twin
) -> tuple[FluidSystem, Reference]:
    scale = scale_of(bare_settings(setup.units, changes))
    found = twin(partial(examine, setup=setup, scale=scale), setup)
    return FluidSystem.of(found, setup, changes), found.reference


def _added(sums: Block, more: Block) -> Block:
    """A window without a sample lacks some keys."""
    return sums | {key: np.add(sums.get(key, 0), v, dtype=np.float64) for key, v in more.items()}


def notes_of(system: FluidSystem, agreement: Agreement, lmp: Lammps) -> dict[str, Any]:
    styles = [f"{kind}_style {s}" for kind, s in system.setup.styles.items() if s != "none"]
    atoms = f'The {system.field.fluid_atoms:,} atoms of group "{system.setup.fluid}"'
    checks = {"Fluid": f"{atoms}, with {', '.join(styles)}.", "Forces": str(agreement)}
    notes: dict[str, Any] = provenance() | {"checks": checks, "agreement": tuple(agreement)}
    notes["versions"] += f", LAMMPS {lmp.version()}"
    return notes | {"electric_field": any("efield" in fix.style for fix in system.setup.fixes)}


class Attachment:
    """Every rank makes the same calls. Only the first keeps the blocks.

    `after_round` is called from within LAMMPS's loop, whenever steps have been delivered.
    """

    def __init__(
        self,
        lmp: Lammps,
        fluid: str,
        changes: Mapping[str, Any],
        twin: Twin,
        before: Saved | None = None,
        after_round: Callable[[], None] = lambda: None,
    ) -> None:
        self.lmp, self.ranks, self.twin, self.after_round = lmp, Ranks(lmp), twin, after_round
        self.system, reference = find_system(read_setup(lmp, self.ranks, fluid), changes, twin)
        settings, structure, field, surfaces = self.system[:4]
        self.atoms, self.scale = field.fluid_atoms, scale_of(settings)
        self.blocks, self.agreement, self._earlier = Blocks(1, ERROR_BLOCKS), Agreement(), 0
        self.discarded = 0  # steps at the start that are not in the blocks
        wanted, position = sampling(settings), self.system.position[:, : self.atoms]
        assert wanted is not None
        grid = covering(wanted.grid(structure.box), position)
        if before is not None:
            assert before.progress.grid is not None
            rules.require(
                np.array_equal(before.structure.ids, structure.ids),
                "The atoms are not those with which the measurement began",
            )
            grid, self._earlier = before.progress.grid, before.progress.step
            self.blocks = before.progress.members[0].sums or self.blocks
            self.discarded = before.notes["discarded"]
            self.agreement = Agreement(*before.notes["agreement"])
        self.analyser = WindowAnalyser(field, wanted.probe(grid), settings.timestep, position)
        if before is not None and before.progress.layout.reach == self.analyser.layout.reach:
            self.analyser.layout = before.progress.layout  # whose program is already compiled
        self._prove(reference)

        # Of the walls, only the innermost layers are followed.
        self._layers = np.unique(np.concatenate(surfaces.layers)) if surfaces else np.zeros(0, int)
        followed = structure.ids[np.concatenate([np.arange(self.atoms), self.atoms + self._layers])]
        self.tap = Tap(lmp, self.system, followed, self.analyser.length, self._deliver)
        self._mass = np.asarray(field.masses, float)[field.atom_species]
        self._pending: Block = {}
        self._pending_steps, self._block_size = 0, self.ranks.on_leader(lambda: self.blocks.size)
        self._waiting: tuple[Steps, Callable[[], Outcome]] | None = None

    @property
    def steps(self) -> int:
        return self._earlier + self.tap.steps

    @property
    def history(self) -> Blocks:
        return self.blocks.map(lambda block: {k: v for k, v in block.items() if not is_spatial(k)})

    def discard(self) -> None:
        """Forget all that has been measured."""
        self._collect()
        self.blocks, self.discarded = Blocks(1, ERROR_BLOCKS), self.steps
        self._pending, self._pending_steps, self._block_size = {}, 0, 1

    def _prove(self, reference: Reference) -> None:
        def compare() -> Agreement:
            position, theirs = self.system.in_order(reference)
            return prove(self.system, self.analyser.forces(position), theirs, self.agreement)

        self.agreement = self.ranks.together(compare)

    def prove_again(self) -> None:
        """Between runs."""
        old = self.system.setup
        setup = read_setup(self.lmp, self.ranks, old.fluid)
        rules.require(
            np.array_equal(setup.held, old.held) and np.array_equal(setup.shaken, old.shaken),
            "The fluid's constraints have changed since the measurement began",
        )
        self._prove(self.twin(partial(recheck, setup=setup, scale=self.scale), setup))

    def _held(self, steps: Steps) -> Held | None:
        held, setup = self.system.field.constraints, self.system.setup
        if held is None:
            return None
        clusters, (i, j) = held.live.shape[1], held.atoms
        if steps.force is None or steps.virial is None:
            return Held(np.zeros((3, self.atoms)), np.zeros((3, 3, clusters)))
        position = steps.frames[2].T
        lines = self.system.field.box.shortest_on_host(position[:, j[0]] - position[:, i[0]])
        stretch = abs(np.linalg.norm(lines, axis=0) / held.length[0] - 1).max()
        rules.require(
            stretch < 0.25,
            "Atoms that were taken for a rigid molecule have moved apart. Rigid bodies in the "
            "fluid must be its molecules.",
        )
        owner = np.full(self.atoms, clusters)
        owner[held.atoms] = np.arange(clusters)
        owner[~np.isin(self.system.structure.ids[: self.atoms], setup.held[:, setup.shaken])] = (
            clusters
        )
        sums = [np.bincount(owner, row[: self.atoms], clusters + 1)[:-1] for row in steps.virial]
        return Held(steps.force[:, : self.atoms], np.array(sums)[_VOIGT])

    def _grow(self, grids: list[Grid]) -> None:
        old = grid = self.analyser.probe.grid
        for other in grids:
            for k in grid.open_normals:
                low, high = other.axes[k].faces[[0, -1]] + other.axes[k].spacing / 2
                grid = grid.with_axis(k, grid.axes[k].covering(low, high, 0))
        if grid != old:
            rules.require(grid.size <= MAX_CELLS, "An atom is too far outside the box to grid")
            move = partial(regrid.moved_to, old=old, new=grid)
            self.blocks, self._pending = self.blocks.map(move), move(self._pending)
            self.analyser.probe = replace(self.analyser.probe, grid=grid)

    def _collect(self) -> None:
        if self._waiting is None:
            return
        (steps, wait), self._waiting = self._waiting, None
        outcome, dt = wait(), self.system.settings.timestep
        sums = self.system.completed(outcome.sums)
        if steps.sampled:
            if not np.isfinite(outcome.external).all():
                raise InputError(
                    f"The forces within the fluid are not finite near step {self.steps:,} of the "
                    "measurement: a bond is overstretched, or atoms have left the range of a table"
                )
            rules.require(
                outcome.velocity.any(),
                "The fluid does not move. A fix such as nve must integrate it, and still be in "
                "force when the measurement begins.",
            )
            sums["thermal"] = self._thermal(outcome.velocity)
            if surfaces := self.system.surfaces:
                walls = np.zeros((3, 3, surfaces.above.size))
                walls[:, :, self._layers] = steps.frames[:3, self.atoms :].transpose(0, 2, 1)
                velocity = surfaces.box.shortest_on_host(walls[2] - walls[0]) / (2 * dt)
                load = surfaces.reaction(steps.frames[1, : self.atoms].T, outcome.external)
                sums |= surfaces.sample(walls[1], velocity) | {"wall_load": load}
        self._pending = _added(self._pending, sums)

    def _thermal(self, velocity: np.ndarray) -> np.ndarray:
        """The temperature along each axis, about the velocity of the whole fluid."""
        mass, held = self._mass, self.system.setup.held.shape[1]
        twice = (mass * velocity**2).sum(1) - (mass * velocity).sum(1) ** 2 / mass.sum()
        return np.asarray(twice / (BOLTZMANN * max(mass.size - 1 - held / 3, 1)))

    def _deliver(self, steps: Steps | None, count: int) -> None:
        grid = self.analyser.probe.grid
        if steps is not None:
            fluid = steps.frames[:, : self.atoms]
            grid = covering(grid, fluid[1 : steps.length + 2].transpose(0, 2, 1))
        # A lone rank lets the last window run beside LAMMPS's steps, and collects it only now.
        self._collect()
        self._close_block(self._block_size)
        self._grow(self.ranks.all(grid))

        def work() -> None:
            if steps is not None:
                window = Window(fluid, steps.length, self._held(steps))
                self._waiting = steps, self.analyser.submit(window, steps.sampled)
            if self.ranks.size > 1:
                self._collect()

        self.ranks.together(work)
        self._pending_steps += count
        self.after_round()

    def _close_block(self, least: int) -> None:
        every = self.analyser.probe.every
        if self._pending_steps < max(least, 1) or (least and self._pending_steps < every):
            return
        sums: Block = {}
        for part in self.ranks.to_leader(self._pending):
            sums = _added(sums, part)
        if sums:
            if "thermal" in sums:  # a flow makes its own axis seem hot
                surfaces, thermal = self.system.surfaces, sums.pop("thermal")
                across = thermal[surfaces.normal] if surfaces else np.median(thermal)
                sums["fluid_temperature"] = across * sums["steps"] / sums["samples"]
            self._add(sums)
        self._pending, self._pending_steps = {}, 0
        self._block_size = self.ranks.on_leader(lambda: self.blocks.size)

    def _add(self, sums: Block) -> None:
        """Steps that follow the last sample join its block."""
        last = self.blocks.filling or next(reversed(self.blocks.full), None)
        if sums["samples"] or last is None:
            self.blocks = self.blocks.add(sums)
            return
        joined = _added(last, sums)
        joined["fluid_temperature"] = last["fluid_temperature"] * joined["steps"] / last["steps"]
        self.blocks = self.blocks.map(lambda block: joined if block is last else block)

    def settle(self) -> None:
        """Between runs: raise what went wrong in the last one, or bring the blocks up to date."""
        if self.tap.failure is not None:
            raise self.tap.failure
        self.tap.flush()
        self._collect()
        self._close_block(0)

    def _positions(self) -> np.ndarray:
        parts = self.ranks.all((local(self.lmp, "id").copy(), local(self.lmp, "x", 3).copy()))
        ids, position = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(ids)
        at = np.searchsorted(ids, self.system.structure.ids, sorter=order).clip(max=ids.size - 1)
        return np.asarray(position[order[at]].T * self.scale.length)

    def saved(self, steps: int, **notes: Any) -> Saved:
        """Of a measurement that is to sample this many steps."""
        settings, position = self.system.settings, self._positions()
        stage = {"name": "sample", "duration": f"{steps * settings.timestep:.12g} ps"}
        settings = load_settings(settings, {"stage": [stage | {"measure": True}]})
        state = State(position, np.zeros((3, 0)), None, None, np.zeros((), np.int32))
        probe, field = self.analyser.probe, self.system.field
        frame = None
        if probe.follow is not None:
            frame = find_centre(field, probe.follow, position[:, : self.atoms])
        member = Member(state, (self.history,), self.blocks, frame)
        progress = Progress((member,), self.analyser.layout, step=self.steps, grid=probe.grid)
        notes |= notes_of(self.system, self.agreement, self.lmp)
        notes |= {"kind": "attach", "discarded": self.discarded}
        notes["span"] = (self.steps - self.discarded) * settings.timestep
        return Saved((to_toml(settings),), self.system.structure, progress, notes)
