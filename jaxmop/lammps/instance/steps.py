"""Positions from a running LAMMPS at every step, dealt out to its ranks as windows of steps.

Each step only copies this rank's own atoms. Once there is a window for each rank, they are
exchanged, so that all ranks work at the same time. Nothing here changes the simulation.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmop.constants import AXES
from jaxmop.errors import InputError, RunError
from jaxmop.lammps.force_field.atoms import box_of
from jaxmop.lammps.force_field.system import FluidSystem
from jaxmop.lammps.instance.library import Lammps, Ranks, checked, execute, local, view
from jaxmop.settings.rules import require
from jaxmop.settings.unit_styles import scale_of

_NAME = "jaxmop"
_NEVER = 2**31 - 1  # steps between the times at which the fix adds its force, which is zero
_ROW = np.dtype((np.void, 24))  # x, y and z as one item, which NumPy moves fastest


class _Step(NamedTuple):
    """This rank's atoms, in LAMMPS's units."""

    slots: np.ndarray
    position: np.ndarray  # of `_ROW`
    more: np.ndarray | None = None  # at a sample with constraints: force and virial, [atoms, 9]


class Steps(NamedTuple):
    """A window of the followed atoms, in our units."""

    frames: np.ndarray  # [at least length + 2, atoms, 3], from a step before its start
    length: int
    sampled: bool
    force: np.ndarray | None  # [3, atoms]
    virial: np.ndarray | None  # [6, atoms], of SHAKE


class Tap:
    """Follows the atoms with these `ids`, and calls `deliver` on all ranks at once.

    That gets this rank's window, if it has one, and the number of steps in all the windows.
    A failure within LAMMPS's loop ends its run, and is kept in `failure`.
    """

    def __init__(
        self,
        lmp: Lammps,
        system: FluidSystem,
        ids: np.ndarray,
        length: int,
        deliver: Callable[[Steps | None, int], None],
    ) -> None:
        assert system.settings.grid is not None
        self.lmp, self.ranks, self.system, self.deliver = lmp, Ranks(lmp), system, deliver
        self.scale, self.every = scale_of(system.settings), system.settings.grid.interaction_every
        self.length, self.size, self.steps = length, ids.size, 0
        self.failure: BaseException | None = None
        self._order = np.argsort(ids)
        self._ids = ids[self._order]
        self._shaken, self._held = bool(system.setup.shaken.any()), bool(system.setup.held.size)
        # SHAKE's forces are among LAMMPS's when we see them. RATTLE's are only as a run begins.
        self._early = self._shaken and any("shake" in fix.style for fix in system.setup.fixes)
        self._chain: list[_Step] = []  # from the step before the next window's start
        self._velocity: _Step | None = None  # stands in for the step before a chain's first
        self._last, self._restarts, self._due = -2, [-9, -9], 0
        self._tags, self._rows, self._slots = b"", np.zeros(0, int), np.zeros(0, int)
        self._atoms = lmp.extract_global("natoms")

    def __enter__(self) -> "Tap":
        lmp, pointer = self.lmp, ctypes.POINTER(ctypes.c_void_p)
        require(not lmp.has_id("fix", _NAME), "jaxmop is already attached to this instance")
        execute(lmp, f"fix {_NAME} all external pf/callback 1 {_NEVER}")
        if self._shaken:
            execute(lmp, f"compute {_NAME} {self.system.setup.fluid} stress/atom NULL fix")
        # The module's own wrapper builds three arrays in every step.
        arguments = ctypes.c_void_p, lmp.c_bigint, ctypes.c_int, ctypes.c_void_p, pointer, pointer
        self._callback = ctypes.CFUNCTYPE(None, *arguments)(self._called)
        function = ctypes.cast(self._callback, lmp.FIX_EXTERNAL_CALLBACK_FUNC)
        lmp.lib.lammps_set_fix_external_callback(lmp.lmp, _NAME.encode(), function, None)
        return self

    def __exit__(self, *_: object) -> None:
        if self.lmp.lmp:  # unless it has been closed
            for kind in ("fix", "compute"):
                if self.lmp.has_id(kind, _NAME):
                    execute(self.lmp, f"un{kind} {_NAME}")
            if self.failure is not None:
                execute(self.lmp, "timer timeout off")

    def _called(self, _: Any, step: int, count: int, tags: int | None, x: Any, added: Any) -> None:
        try:
            if count and step % _NEVER == 0:
                ctypes.memset(added[0], 0, 24 * count)
            if self.failure is None:
                self._take(step, count, tags, x[0] if count else None)
        except BaseException as error:  # ctypes would only print it
            self.failure = error
            if self.ranks.size > 1 and not isinstance(error, InputError | RunError):
                self.ranks.fail(RunError(repr(error)), alone=True)
        if self.failure is not None:
            self.lmp.force_timeout()

    def _locate(self, count: int, address: int | None) -> None:
        """Atoms change rank and order only when LAMMPS rebuilds its lists."""
        tags = (
            ctypes.string_at(address, count * ctypes.sizeof(self.lmp.c_tagint)) if address else b""
        )
        if tags != self._tags:
            self._tags, ids = tags, np.frombuffer(tags, self.lmp.c_tagint)
            at = np.searchsorted(self._ids, ids).clip(max=self.size - 1)
            self._rows = np.flatnonzero(self._ids[at] == ids)
            self._slots = self._order[at[self._rows]]

    def _picked(self, vectors: np.ndarray) -> _Step:
        return _Step(self._slots, vectors.view(_ROW).ravel().take(self._rows))

    def _take(self, step: int, count: int, tags: int | None, x: int | None) -> None:
        self._locate(count, tags)
        now = self._picked(view(x, ctypes.c_double, count, 3))
        if starting := step != self._last + 1 or not self._chain:  # a run begins
            self.check_unchanged()
            if self._chain and step == self._last and self._has_stayed(now):
                self._ask_for_virial(step, len(self._chain) - 2)
                return
            self._begin(step, now)
        ahead = len(self._chain) - 1
        if self._held and (self.steps + ahead) % self.every == 0:
            now = now._replace(more=self._forces(self._early or (self._shaken and starting)))
            self._ask_for_virial(step, ahead)
        self._chain.append(now)
        self._last = step
        if ahead == self._due:
            self.flush()

    def _begin(self, step: int, now: _Step) -> None:
        self.flush()
        require(
            self.steps - self._restarts[0] > 4,
            "The atoms keep jumping within a step, as in minimize. Leave the with block first.",
        )
        self._restarts = [self._restarts[1], self.steps]
        self._chain, self._velocity = [now], self._picked(local(self.lmp, "v", 3))
        self._due = sum(self._lengths(None))

    def _ask_for_virial(self, step: int, ahead: int) -> None:
        if self._early:
            self.lmp.addstep_compute_all(step + self.every - (self.steps + ahead) % self.every)

    def _forces(self, with_virial: bool) -> np.ndarray:
        more = np.zeros((self._rows.size, 9))
        more[:, :3] = local(self.lmp, "f", 3)[self._rows] * self.scale.force
        if with_virial:
            stress = checked(self.lmp.numpy.extract_compute, _NAME, 1, 2)
            if self._rows.size:
                unit = -self.scale.energy / self.lmp.extract_global("nktv2p")
                more[:, 3:] = stress[self._rows] * unit
        return more

    def _whole(self, parts: Sequence[_Step]) -> np.ndarray:
        """`[atoms, 3]`"""
        rows = np.zeros(self.size, _ROW)
        for part in parts:
            rows[part.slots] = part.position
        return rows.view(float).reshape(-1, 3)

    def _has_stayed(self, now: _Step) -> bool:
        before, after = (self._whole(self.ranks.all(step)) for step in (self._chain[-1], now))
        moves = self.system.field.box.shortest_on_host((after - before).T * self.scale.length)
        return bool(abs(moves).max() < 1e-4)  # a new run applies the constraints once more

    def check_unchanged(self) -> None:
        lmp, old, new = self.lmp, self.system.field.box, box_of(self.lmp, self.scale)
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
            lmp.extract_global("dt") == self.system.setup.timestep,
            "The time step has changed since the measurement began",
        )

    def _lengths(self, available: int | None) -> list[int]:
        """Of the next window of each rank. A sample is always the first step of a window."""
        lengths, done = [], 0
        for _ in range(self.ranks.size):
            length = min(self.length, self.every - (self.steps + done) % self.every)
            lengths.append(length if available is None else min(length, available - done))
            done += lengths[-1]
        return lengths

    def _assembled(self, parts: list[tuple[list[_Step], _Step | None]], first: int) -> Steps:
        steps = [list(each) for each in zip(*(part[0] for part in parts), strict=True)]
        for each in steps:
            require(
                (found := sum(part.slots.size for part in each)) == self.size,
                f"{self.size - found:,} atom(s) have been lost, which cannot be measured",
            )
        frames = np.zeros((self.length + 2, self.size, 3))
        rows = frames.view(_ROW)[..., 0]
        for row, each in zip(rows, steps, strict=False):
            for part in each:
                row[part.slots] = part.position
        if velocities := [part[1] for part in parts if part[1] is not None]:
            frames[0] = frames[2] - 2 * self.system.setup.timestep * self._whole(velocities)
        frames *= self.scale.length
        force = virial = None
        if (sampled := first % self.every == 0) and self._held:
            more = np.zeros((self.size, 9))
            for part in steps[1]:
                more[part.slots] = part.more
            force, virial = more[:, :3].T, more[:, 3:].T
        return Steps(frames, len(steps) - 2, sampled, force, virial)

    def flush(self) -> None:
        """Deliver all steps so far."""
        if len(self._chain) <= 2:
            return
        self.check_unchanged()
        lengths = self._lengths(len(self._chain) - 2)
        starts = np.cumsum([0, *lengths]).tolist()
        parts = [
            (self._chain[at : at + n + 2] if n else [], self._velocity if not at else None)
            for at, n in zip(starts, lengths, strict=False)
        ]
        parts, first = self.ranks.deal(parts), self.steps + starts[self.ranks.rank]
        own = self.ranks.together(lambda: self._assembled(parts, first) if parts[0][0] else None)
        self._chain, self._velocity, self.steps = self._chain[-2:], None, self.steps + starts[-1]
        self._due = sum(self._lengths(None))
        self.deliver(own, starts[-1])
