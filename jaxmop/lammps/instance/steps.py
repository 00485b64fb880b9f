"""A running LAMMPS as a source of steps, which it deals out to its ranks in windows.

Each step only copies this rank's own atoms. Once there is a window for each rank, they are
exchanged, so that all ranks work at the same time. Nothing here changes the simulation.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmop.constants import AXES
from jaxmop.lammps.instance.callbacks import AFTER_SHAKE, BEFORE_SHAKE, Callbacks
from jaxmop.lammps.instance.library import box_of, checked, execute, local, view
from jaxmop.lammps.instance.setup import Setup
from jaxmop.measure.source import Steps, sampled_step
from jaxmop.settings.rules import require
from jaxmop.settings.unit_styles import Scale

_VIRIAL = "jaxmop_virial"
_ROW = np.dtype((np.void, 24))  # x, y and z as one item, which NumPy moves fastest


class _Step(NamedTuple):
    """This rank's atoms, in LAMMPS's units. Vectors are of `_ROW`."""

    slots: np.ndarray
    position: np.ndarray
    velocity: np.ndarray | None = None
    force: np.ndarray | None = None
    held: np.ndarray | None = None  # at a sample with constraints: force and virial, [atoms, 9]
    is_first: bool = False  # it stands in for the step before a chain's first


class StepReader:
    """Follows the atoms with these `ids`, and calls `deliver` on all ranks at once.

    That gets this rank's window, if it has one, and the number of steps in all the windows.
    Forces are sampled once in `every` steps, and a window has at most `length`.
    """

    def __init__(
        self,
        callbacks: Callbacks,
        setup: Setup,
        scale: Scale,
        ids: np.ndarray,
        every: int,
        length: int,
        deliver: Callable[[Steps | None, int], None],
        steps: int = 0,
    ) -> None:
        self.callbacks, self.lmp, self.ranks = callbacks, callbacks.lmp, callbacks.ranks
        self.setup, self.scale, self.deliver = setup, scale, deliver
        self.every, self.length, self.size, self.steps = every, length, ids.size, steps
        self._order = np.argsort(ids)
        self._ids = ids[self._order]
        self._box, self._atoms = box_of(self.lmp, scale), self.lmp.extract_global("natoms")
        self._shaken = bool(setup.shaken.any())
        # Without points around SHAKE, its forces are found from its virial. They are among
        # LAMMPS's when we see them. RATTLE's are so only as a run begins.
        self._by_virial = self._shaken and not callbacks.has(BEFORE_SHAKE)
        self._early = self._by_virial and any("shake" in fix.style for fix in setup.fixes)
        self._previous: _Step | None = None  # the step before the first that LAMMPS tells of
        self._of_shake: np.ndarray | float = 0.0
        self._chain: list[_Step] = []  # from the step before the next window's start
        self._last, self._restarts, self._due = -2, [-9, -9], 0
        self._tags, self._rows, self._slots = b"", np.zeros(0, int), np.zeros(0, int)
        self._with_velocities = self._with_forces = False
        self.adapt(setup)

    def adapt(self, setup: Setup, is_kicked: bool = False) -> None:
        """To the fixes that there are now, and to commands that set velocities between runs."""
        wanted = bool(setup.shifting), bool(setup.kicking or is_kicked) and self.every > 1
        if self._chain and wanted != (self._with_velocities, self._with_forces):
            self.flush()
            self._chain = []
        self._with_velocities, self._with_forces = wanted

    def start(self, prepared: bool) -> None:
        """LAMMPS does not call at the first step of a run that it has not `prepared`."""
        self._previous = None
        if not (prepared or self._chain):
            ids = local(self.lmp, "id")
            self._locate(ids.size, ids.ctypes.data if ids.size else None)
            x, v, f = (self._picked(local(self.lmp, name, 3)) for name in "xvf")
            self._previous = _Step(self._slots, x, v, f)
        if self._by_virial and not self.lmp.has_id("compute", _VIRIAL):
            execute(self.lmp, f"compute {_VIRIAL} all stress/atom NULL fix")
        if self._shaken and not self._by_virial:
            self.callbacks.listeners |= {BEFORE_SHAKE: self._before, AFTER_SHAKE: self._after}

    def stop(self) -> None:
        execute(self.lmp, *[f"uncompute {_VIRIAL}"] * self.lmp.has_id("compute", _VIRIAL))

    def _is_sampled(self, ahead: int) -> bool:
        return (step := self.steps + ahead) == sampled_step(step // self.every, self.every)

    def is_starting(self, step: int) -> bool:
        return step != self._last + 1 or not self._chain

    def ends_round(self, step: int) -> bool:
        """Whether steps will be delivered when this one has been read."""
        return not self.is_starting(step) and len(self._chain) - 1 == self._due

    def _before(self, step: int) -> None:
        if self.is_starting(step) or self._is_sampled(len(self._chain) - 1):
            self._of_shake = -local(self.lmp, "f", 3)

    def _after(self, step: int) -> None:
        if self.is_starting(step) or self._is_sampled(len(self._chain) - 1):
            self._of_shake = self._of_shake + local(self.lmp, "f", 3)

    def _locate(self, count: int, address: int | None) -> None:
        """Atoms change rank and order only when LAMMPS rebuilds its lists."""
        size = count * ctypes.sizeof(self.lmp.c_tagint)
        tags = ctypes.string_at(address, size) if address else b""
        if tags != self._tags:
            self._tags, ids = tags, np.frombuffer(tags, self.lmp.c_tagint)
            at = np.searchsorted(self._ids, ids).clip(max=self.size - 1)
            self._rows = np.flatnonzero(self._ids[at] == ids)
            self._slots = self._order[at[self._rows]]

    def _picked(self, vectors: np.ndarray) -> np.ndarray:
        return vectors.view(_ROW).ravel().take(self._rows)

    def read(self, step: int) -> None:
        """At the last point of a step."""
        count, tags, x = self.callbacks.arrays
        self._locate(count, tags)
        now = _Step(
            self._slots,
            self._picked(view(x[0] if count else None, ctypes.c_double, count, 3)),
            self._picked(local(self.lmp, "v", 3)) if self._with_velocities else None,
            self._picked(local(self.lmp, "f", 3)) if self._with_forces else None,
        )
        if starting := self.is_starting(step):
            self.check_unchanged()
            if self._chain and step == self._last and self._has_stayed(now):
                return self._ask_for_virial(step, len(self._chain) - 2)
            self._begin(now)
        ahead = len(self._chain) - 1
        if self.setup.held.size and self._is_sampled(ahead):
            now = now._replace(held=self._held(self._early or (self._by_virial and starting)))
        self._ask_for_virial(step, ahead)
        self._chain.append(now)
        self._last = step
        if ahead == self._due:
            self.flush()

    def _begin(self, now: _Step) -> None:
        self.flush()
        require(
            self.steps - self._restarts[0] > 4,
            "The atoms keep jumping within a step, as in minimize, which cannot be measured.",
        )
        self._restarts = [self._restarts[1], self.steps]
        first = now._replace(velocity=self._picked(local(self.lmp, "v", 3)), is_first=True)
        self._chain, self._previous = [self._previous or first], None
        self._due = sum(self._lengths(None))

    def _ask_for_virial(self, step: int, ahead: int) -> None:
        if self._early and self._is_sampled(ahead + 1):
            self.lmp.addstep_compute_all(step + 1)

    def _held(self, with_virial: bool) -> np.ndarray:
        held = np.zeros((self._rows.size, 9))
        held[:, :3] = (local(self.lmp, "f", 3) - self._of_shake)[self._rows] * self.scale.force
        if with_virial:
            stress = checked(self.lmp.numpy.extract_compute, _VIRIAL, 1, 2)
            if self._rows.size:
                unit = -self.scale.energy / self.lmp.extract_global("nktv2p")
                held[:, 3:] = stress[self._rows] * unit
        return held

    def _has_stayed(self, now: _Step) -> bool:
        before, after = (
            self._whole([self.ranks.all(step)], "position")[0] for step in (self._chain[-1], now)
        )
        moves = self._box.shortest_on_host((after - before).T * self.scale.length)
        return bool(abs(moves).max() < 1e-4)  # a new run applies the constraints once more

    def check_unchanged(self) -> None:
        lmp, old, new = self.lmp, self._box, box_of(self.lmp, self.scale)
        for k, axis in enumerate(AXES):
            change = abs(new.lower[k] - old.lower[k]) + abs(new.length[k] - old.length[k])
            require(
                new.periodic[k] == old.periodic[k]
                and not (old.periodic[k] and change > 1e-10 * old.length[k]),
                f"The periodic box changes along {axis} (a barostat or fix deform), and faces need "
                "a fixed one. Equilibrate with it, and then unfix it.",
            )
        require(not any(lmp.extract_box()[2:5]), "The box is being tilted; faces need a fixed one")
        require(
            (atoms := lmp.extract_global("natoms")) == self._atoms,
            f"There were {self._atoms:,} atoms, and now there are {atoms:,}. Atoms that are "
            "created or lost cannot be measured.",
        )
        require(
            lmp.extract_global("dt") == self.setup.timestep,
            "The time step has changed since the measurement began",
        )

    def _lengths(self, available: int | None) -> list[int]:
        """Of the next window of each rank. None spans two intervals, so none has two samples."""
        lengths, done = [], 0
        for _ in range(self.ranks.size):
            length = min(self.length, self.every - (self.steps + done) % self.every)
            lengths.append(length if available is None else min(length, available - done))
            done += lengths[-1]
        return lengths

    def _whole(self, steps: Sequence[Sequence[_Step]], name: str, count: int = 1) -> np.ndarray:
        """`[count, atoms, 3]`, from each rank's part of each step."""
        values = np.empty((count, self.size, 3))
        values[len(steps) :] = 0
        for row, parts in zip(values.view(_ROW)[..., 0], steps, strict=False):
            require(
                (found := sum(part.slots.size for part in parts)) == self.size,
                f"{self.size - found:,} atom(s) have been lost, which cannot be measured",
            )
            for part in parts:
                row[part.slots] = getattr(part, name)
        return values

    def _assembled(self, parts: list[list[_Step]], first: int) -> Steps:
        steps, scale, count = list(zip(*parts, strict=True)), self.scale, self.length + 2
        frames = self._whole(steps, "position", count)
        velocities = self._whole(steps, "velocity", count) if self._with_velocities else None
        forces = self._whole(steps, "force", count) * scale.force if self._with_forces else None
        if steps[0][0].is_first:  # its velocity is that of a whole step, between two flights
            start = self._whole(steps[:1], "velocity")[0]
            move = self._box.shortest_on_host((frames[2] - frames[1]).T * scale.length).T
            frames[0] = frames[1] + move / scale.length - 2 * self.setup.timestep * start
            if velocities is not None:
                velocities[1] = 2 * start - velocities[2]
        frames *= scale.length
        sample: int | None = sampled_step(first // self.every, self.every) - first
        force = virial = None
        if sample is None or not 0 <= sample < len(steps) - 2:
            sample = None
        elif self.setup.held.size:
            held = np.zeros((self.size, 9))
            for part in steps[sample + 1]:
                held[part.slots] = part.held
            force, virial = held[:, :3].T, held[:, 3:].T if self._by_virial else None
        velocities = None if velocities is None else velocities * scale.speed
        return Steps(frames, len(steps) - 2, sample, force, virial, velocities, forces, first)

    def standing(self, position: np.ndarray) -> Steps:
        """A sampled window like those that are delivered, of the fluid at rest at `[3, atoms]`."""
        frames = np.tile(position.T, (self.length + 2, 1, 1))
        velocities, forces = (
            0 * frames if wanted else None for wanted in (self._with_velocities, self._with_forces)
        )
        return Steps(frames, 1, 0, 0 * position, None, velocities, forces)

    def flush(self) -> None:
        """Deliver all steps so far."""
        if len(self._chain) <= 2:
            return
        self.check_unchanged()
        lengths = self._lengths(len(self._chain) - 2)
        starts = np.cumsum([0, *lengths]).tolist()
        parts = [
            self._chain[at : at + n + 2] if n else []
            for at, n in zip(starts, lengths, strict=False)
        ]
        parts, first = self.ranks.deal(parts), self.steps + starts[self.ranks.rank]
        own = self.ranks.together(lambda: self._assembled(parts, first) if parts[0] else None)
        self._chain, self.steps = self._chain[-2:], self.steps + starts[-1]
        self._due = sum(self._lengths(None))
        self.deliver(own, starts[-1])
