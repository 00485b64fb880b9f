"""Each atom's force, virial and energy, as LAMMPS computes them at a sampled step.

Without wall atoms they are the live run's. With walls they come from a copy that holds the fluid
alone, so that the walls' forces stay external. If no copy can repeat the live run's forces, as
where they are random, the walls count as part of the stress.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmop.errors import InputError
from jaxmop.lammps.files.data import KINDS
from jaxmop.lammps.instance.callbacks import FIRST, LAST, Callbacks
from jaxmop.lammps.instance.cell import Cell
from jaxmop.lammps.instance.copies import keep_only, reshape
from jaxmop.lammps.instance.library import (
    Lammps,
    LammpsError,
    Ranks,
    by_id,
    checked,
    execute,
    local,
    open_lammps,
)
from jaxmop.lammps.instance.restart import Restart, restore_forces, take_restart
from jaxmop.lammps.instance.setup import Setup
from jaxmop.settings.rules import require

_PARTS = f"pair {' '.join(KINDS)} kspace"
_COMPUTES = {
    "jaxmop_each": f"stress/atom NULL {_PARTS}",
    "jaxmop_own": f"pe/atom {_PARTS}",
    "jaxmop_all": f"pressure NULL {_PARTS}",
}
COLUMNS = 10  # force, virial (xx, yy, zz, xy, xz, yz) and energy
_SAME = 1e-4  # of the usual virial
_RECHECK = 25  # samples between two comparisons of the copy with the live run
_CHANGED = (
    "The forces between the atoms have changed since the measurement began, so that the copy which "
    "parts the fluid's from the walls' no longer repeats them. Measure each force field on its own."
)
_UNSEEN = (
    "The atoms' forces cannot be had: fixes add to them before jaxmop sees them, and a copy does "
    "not repeat them. Pass the commands that a restart file lacks as force_field, or attach to the "
    "script instead of the instance."
)


class Reading(NamedTuple):
    """Of one rank, in LAMMPS's units."""

    rows: np.ndarray  # [its atoms, COLUMNS]
    whole: np.ndarray  # the virial of all atoms together, [6]


def _define(lmp: Lammps) -> None:
    if lmp.extract_global("kspace_style").startswith("msm"):
        execute(lmp, "kspace_modify pressure/scalar no")
    for name, style in _COMPUTES.items():
        execute(lmp, *[f"compute {name} all {style}"] * (not lmp.has_id("compute", name)))


def _read(lmp: Lammps, force: np.ndarray) -> Reading:
    rows, unit = np.empty((len(force), COLUMNS)), lmp.extract_global("nktv2p")
    stress = checked(lmp.numpy.extract_compute, "jaxmop_each", 1, 2)
    energy = checked(lmp.numpy.extract_compute, "jaxmop_own", 1, 1)
    if len(rows):
        rows[:, :3], rows[:, 3:9], rows[:, 9] = (
            force,
            -stress[: len(rows)] / unit,
            energy[: len(rows)],
        )
    dimensions = lmp.extract_setting("dimension")
    volume = Cell.of(lmp).edges.diagonal()[:dimensions].prod()
    return Reading(rows, checked(lmp.numpy.extract_compute, "jaxmop_all", 0, 1) * volume / unit)


class _Copy:
    """An instance on the same ranks, which is given the live run's positions."""

    def __init__(self, live: Lammps, restart: Restart) -> None:
        self.live, self.lmp = live, open_lammps(comm=live.comm)
        try:
            execute(self.lmp, *["package omp 1"] * live.has_id("fix", "package_omp"))
            restore_forces(self.lmp, restart)
            _define(self.lmp)
            sums = ("jaxmop_sum all reduce sum c_jaxmop_each[1] c_jaxmop_own",)
            execute(self.lmp, *(f"compute {each}" for each in sums))
            execute(
                self.lmp, "thermo_style custom step c_jaxmop_sum[1] c_jaxmop_all", "run 0 post no"
            )
        except BaseException:
            self.lmp.close()
            raise

    def read(self) -> Reading:
        """For the live run's own atoms. Those that the copy lacks get zeros."""
        lmp, ranks = self.lmp, Ranks(self.live)
        ids, position = by_id(self.live, ranks, "id", "x")
        reshape(lmp, Cell.of(self.live), ids, position)
        execute(lmp, "run 0 post no")
        found = _read(lmp, local(lmp, "f", 3))
        have, rows = by_id(lmp, ranks, "id", found.rows)
        own = local(self.live, "id")
        at = np.searchsorted(have, own).clip(max=have.size - 1)
        return found._replace(rows=rows[at] * (have[at] == own)[:, None])


class Virials:
    """All ranks make the same calls. What it says of them holds after the first sample."""

    def __init__(self, callbacks: Callbacks, setup: Setup, record: Sequence[str]) -> None:
        self.lmp, self.ranks, self.setup = callbacks.lmp, callbacks.ranks, setup
        self._is_early = callbacks.has(FIRST)
        self._is_bare = callbacks.sees_bare_forces(FIRST if self._is_early else LAST)
        self._has_walls = setup.fluid.ids.size < setup.mass.size
        self._copies: list[_Copy] = []  # of all atoms, and of the fluid if there are others
        self._force, self._is_chosen = np.zeros((0, 3)), False
        self._unchecked, self._is_asked = _RECHECK, True  # samples; whether the next is checked
        self.is_local = True  # or else the atoms' virials do not add up to the whole
        self.tail = 0.0  # what `pair_modify tail` adds to the pressure times the volume
        if (self._has_walls or not self._is_bare) and not setup.changes_forces:
            try:
                restart = take_restart(self.lmp, record, callbacks.shaken)
                for _ in range(1 + self._has_walls):
                    self._copies.append(_Copy(self.lmp, restart))
            except LammpsError:
                self.close()
        require(self._is_bare or self._copies, _UNSEEN)

    @property
    def includes_walls(self) -> bool:
        return self._has_walls and not self._copies

    def start(self) -> None:
        """Before a run that LAMMPS prepares."""
        _define(self.lmp)

    def stop(self) -> None:
        execute(self.lmp, *(f"uncompute {n}" for n in _COMPUTES if self.lmp.has_id("compute", n)))

    def close(self) -> None:
        while self._copies:
            self._copies.pop().lmp.close()

    def doubt(self) -> None:
        """Where a run begins: commands may have changed the forces."""
        self._unchecked = _RECHECK

    def ask(self, step: int) -> None:
        """Have LAMMPS tally them at a later step."""
        self._is_asked = self._unchecked >= _RECHECK
        if self._is_asked or not self._copies:
            self.lmp.addstep_compute_all(step)

    def expose(self) -> None:
        """At the first point of a sampled step."""
        self._force = local(self.lmp, "f", 3).copy()

    def _live(self) -> Reading:
        try:
            return _read(self.lmp, self._force if self._is_early else local(self.lmp, "f", 3))
        except LammpsError as error:
            raise InputError(
                f"LAMMPS does not give each atom's virial and energy. It says: {error}. If the "
                "measured run has pre no, remove that."
            ) from None

    def _total(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.sum(self.ranks.all(values.sum(0)), axis=0))

    def _is_repeated(self) -> bool:
        """Whether the copy of all atoms has the live run's virials and forces."""
        shown = slice(3 * (not self._is_bare), 9)
        live = self._live().rows[:, shown]
        try:
            misfit = self._total((self._copies[0].read().rows[:, shown] - live) ** 2)
        except LammpsError:
            return False
        sizes = self._total(live**2)
        limits = _SAME**2 * sizes + 1e-18 * sizes.sum()
        return all(misfit[part].sum() <= limits[part].sum() for part in (np.s_[-6:], np.s_[:-6]))

    def _check(self) -> None:
        """The first time decides whether the copies serve."""
        if not self._is_repeated():
            require(not self._is_chosen, _CHANGED)
            self.close()
            require(self._is_bare, _UNSEEN)
        elif not self._is_chosen:
            keep_only(self._copies[-1].lmp, self.setup.fluid.ids)
        self._is_chosen, self._is_asked, self._unchecked = True, False, 0

    def read(self) -> np.ndarray:
        """At the last point of a sampled step: `[this rank's atoms, COLUMNS]`."""
        if self._copies and self._is_asked:
            self._check()
        self._unchecked += 1
        rows, whole = self._copies[-1].read() if self._copies else self._live()
        total, size = self._total(rows[:, 3:9]), self._total(abs(rows[:, 3:6])).sum()
        missing = whole - total
        # A tail correction is in the whole alone, and is the same along every axis.
        if (
            self.setup.has_tail
            and 1e-6 * size < abs(missing[0])
            and np.ptp(missing[:3]) < 1e-6 * size
        ):
            self.tail, missing[:3] = self.tail or float(missing[0]), 0
        self.is_local &= bool(abs(missing).max() <= 1e-3 * size + 1e-12 * abs(whole).max())
        if not self.is_local:  # spread evenly, which keeps the mean of whole planes right
            rows[:, 3:9] += (
                missing / (self.setup.mass if self.includes_walls else self.setup.fluid.ids).size
            )
        return rows
