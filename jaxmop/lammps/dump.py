"""LAMMPS text dumps, read a frame at a time in float64."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmop.constants import AXES
from jaxmop.errors import InputError, JaxmopWarning
from jaxmop.forces.box import Box
from jaxmop.lammps.text import Lines
from jaxmop.settings.schema import MAX_ATOMS, Settings
from jaxmop.settings.unit_styles import scale_of
from jaxmop.text import open_text


class DumpFrame(NamedTuple):
    """Sorted by id, in nm and nm/ps."""

    step: int
    box: Box
    ids: np.ndarray
    types: np.ndarray
    position: np.ndarray
    velocity: np.ndarray | None
    time: float | None


class _CutOffError(Exception):
    """The file ends inside a frame."""


class _Reader:
    def __init__(self, lines: Lines, settings: Settings) -> None:
        self.lines, self.units, self.scale = lines, settings.lammps_units, scale_of(settings)
        self.known = [t for species in settings.species.values() for t in species.lammps_type]
        self.first: DumpFrame | None = None

    def _line(self) -> str:
        """The next line that is not blank. LAMMPS ends every line, so one without an end is cut."""
        while (line := self.lines.next()).endswith("\n"):
            if line.strip():
                return line.strip()
        raise _CutOffError

    def _whole(self) -> int:
        text = self._line()
        if not (text.isascii() and text.isdecimal() and len(text) < 19):
            raise self.lines.error(f'expected a whole number, got "{text[:80]}"')
        return int(text)

    def _box(self, flags: list[str]) -> Box:
        lines = self.lines
        if {"xy", "abc"} & set(flags):
            raise lines.error("the box is triclinic; only orthogonal boxes can be analysed")
        if len(flags) != 3 or not all(len(f) == 2 and set(f) <= set("pfsm") for f in flags):
            raise lines.error('expected three boundary flags after BOX BOUNDS, such as "pp pp ff"')
        low, high = np.array([lines.numbers(self._line(), 2) for _ in AXES]).T * self.scale.length
        if (high <= low).any():
            raise lines.error("the box has no volume")
        box = Box(
            tuple(low.tolist()), tuple((high - low).tolist()), tuple(f == "pp" for f in flags)
        )
        if self.first is not None:
            old = self.first.box
            change = np.abs(np.subtract([*box.lower, *box.length], [*old.lower, *old.length])).max()
            if box.periodic != old.periodic or change > 1e-9 * max(old.length):
                raise lines.error(
                    "the box is changing (a barostat, fix deform or a shrink-wrapped boundary); "
                    "faces need a fixed box"
                )
        return box

    def _atoms(
        self, names: list[str], count: int, box: Box
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        lines = self.lines
        coordinates = [
            next((a + s for s in ("", "u", "s", "su") if a + s in names), a) for a in AXES
        ]
        velocities = [f"v{a}" for a in AXES] if {"vx", "vy", "vz"} <= set(names) else []
        wanted = ["id", "type", *coordinates, *velocities]
        if missing := [name for name in wanted if name not in names]:
            raise lines.error(
                f"the dump has no column {', '.join(missing)}; write at least id type x y z"
            )
        numbers = range(lines.number + 1, lines.number + 1 + count)
        rows = lines.take(count)
        if len(rows) < count or not rows[-1].endswith("\n"):
            if not any("ITEM:" in row for row in rows):
                raise _CutOffError
            numbers = numbers[: len(rows)]
        table = lines.table(rows, numbers, len(names), [names.index(name) for name in wanted]).T
        ids = lines.integers(table[0], numbers, "id", unique=True)
        types = lines.integers(table[1], numbers, "type")
        if (unknown := ~np.isin(types, self.known)).any():
            at = int(unknown.argmax())
            raise lines.error(f"no species has lammps_type = {types[at]}", numbers[at])

        position = table[2:5] * self.scale.length
        for k, name in enumerate(coordinates):
            if "s" in name:
                position[k] = box.lower[k] + table[2 + k] * box.length[k]
        order = np.argsort(ids)
        velocity = table[5:, order] * self.scale.speed if velocities else None
        return ids[order], types[order], position[:, order], velocity

    def frame(self, header: str) -> DumpFrame:
        lines, step, count, box, time = self.lines, None, None, None, None
        while (words := header.split())[:2] != ["ITEM:", "ATOMS"]:
            if words == ["ITEM:", "TIMESTEP"]:
                step = self._whole()
            elif words == ["ITEM:", "NUMBER", "OF", "ATOMS"]:
                count = self._whole()
                if not 0 < count <= MAX_ATOMS:
                    raise lines.error(f"{count:,} atoms; a frame may have from 1 to {MAX_ATOMS:,}")
            elif words[:3] == ["ITEM:", "BOX", "BOUNDS"]:
                box = self._box(words[3:])
            elif words == ["ITEM:", "TIME"]:
                time = lines.numbers(self._line(), 1)[0] * self.scale.time
            elif words == ["ITEM:", "UNITS"]:
                if (units := self._line()) != self.units:
                    raise lines.error(
                        f'the dump is in "{units[:20]}" units, but lammps_units is "{self.units}"'
                    )
            else:
                raise lines.error(
                    f'expected an ITEM line of a LAMMPS text dump, got "{header.strip()[:80]}"'
                )
            header = self._line()
        if step is None or count is None or box is None:
            raise lines.error("TIMESTEP, NUMBER OF ATOMS and BOX BOUNDS must come before ATOMS")

        at = lines.number
        frame = DumpFrame(step, box, *self._atoms(words[2:], count, box), time)
        first = self.first = self.first or frame
        if not (np.array_equal(frame.ids, first.ids) and np.array_equal(frame.types, first.types)):
            raise lines.error("the atoms or their types differ from those of the first frame", at)
        return frame


def _warn(message: str) -> None:
    warnings.warn(message, JaxmopWarning, stacklevel=3)


def read_dump(path: Path, settings: Settings) -> Iterator[DumpFrame]:
    """The whole frames of a dump, each step once."""
    with open_text(path) as file:
        lines = Lines(path, file)
        reader, number, repeats = _Reader(lines, settings), 0, 0
        last: DumpFrame | None = None
        for header in iter(lines.next, ""):
            if not header.strip():
                continue
            number += 1
            lines.context, at = f", frame {number}", lines.number
            try:
                if last is not None and not header.endswith("\n"):
                    raise _CutOffError
                frame = reader.frame(header)
            except _CutOffError:
                _warn(str(lines.error("the last frame is cut off, and is left out.")))
                break
            if last is not None and frame.step <= last.step:
                if not repeats:
                    _warn(
                        str(
                            lines.error(
                                f"step {frame.step} repeats or goes back, as at a restart. Frames "
                                f"up to step {last.step} are used once.",
                                at,
                            )
                        )
                    )
                repeats += 1
                continue
            if last is not None and last.time is not None and frame.time is not None:
                timestep = (frame.time - last.time) / (frame.step - last.step)
                if timestep > 0 and abs(timestep / settings.timestep - 1) > 1e-3:
                    raise lines.error(
                        f"its time implies a timestep of {timestep:.6g} ps, not the "
                        f"{settings.timestep:g} ps of the settings",
                        at,
                    )
            yield frame
            last = frame
        if repeats > 1:
            _warn(f"{path}: {repeats} of {number} frames repeat earlier steps, and are left out.")
        if last is None:
            raise InputError(
                f"{path}, frame 1, line {max(lines.number, 1)}: the file has no whole frame"
            )
