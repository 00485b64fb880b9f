"""LAMMPS data files of the atomic, bond and molecular styles."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmop.lammps.text import Lines
from jaxmop.settings.schema import MAX_ATOMS, Settings
from jaxmop.settings.unit_styles import scale_of
from jaxmop.text import open_text

_COUNT = re.compile(
    r"(\d+) (atoms|bonds|angles|dihedrals|impropers|ellipsoids|lines|triangles|bodies|\w+ "
    r"types|extra \w+ per atom)",
    re.ASCII,
)
_BOUNDS = re.compile(r"(\S+ \S+) ([xyz])lo \2hi")
_SECTION = re.compile(r"Atoms|Velocities|Bonds|Masses|\w+ Coeffs|\w+ Type Labels")
_UNSUPPORTED = ("angles", "dihedrals", "impropers", "ellipsoids", "lines", "triangles", "bodies")


class DataFile(NamedTuple):
    """Sorted by id, in nm and nm/ps."""

    bounds: np.ndarray  # [3, 2]
    ids: np.ndarray
    types: np.ndarray
    position: np.ndarray
    velocity: np.ndarray | None
    bond_types: np.ndarray
    bonds: np.ndarray  # [2, bonds], indices


class _Section(NamedTuple):
    line: int
    comment: str
    rows: list[str]
    lines: list[int]


class _Reader:
    def __init__(self, lines: Lines, settings: Settings) -> None:
        self.lines, self.settings, self.scale = lines, settings, scale_of(settings)
        self.counts: dict[str, int] = {}
        self.bounds: dict[str, list[float]] = {}
        self.sections: dict[str, _Section] = {}

    def scan(self) -> None:
        lines, section = self.lines, None
        stated = re.search(r"units = (\w+)", lines.next())
        if stated and stated[1] != self.settings.lammps_units:
            raise lines.error(
                f'the file is in "{stated[1]}" units, but lammps_units is '
                f'"{self.settings.lammps_units}"'
            )
        for line in iter(lines.next, ""):
            content, _, comment = line.partition("#")
            text = " ".join(content.split())
            if not text:
                continue
            if _SECTION.fullmatch(text):
                if text in self.sections:
                    raise lines.error(f"a second {text} section")
                section = self.sections[text] = _Section(lines.number, comment.strip(), [], [])
            elif section is None:
                self._header(text)
            elif text[0].isalpha():
                raise lines.error(f'"{text[:60]}" is not a section that jaxmop can use')
            elif len(section.rows) > 12 * MAX_ATOMS:
                raise lines.error(f"a section may have at most {12 * MAX_ATOMS:,} rows")
            else:
                section.rows.append(text)
                section.lines.append(lines.number)

    def _header(self, text: str) -> None:
        lines = self.lines
        if count := _COUNT.fullmatch(text):
            self.counts[count[2]] = number = int(count[1][:20])
            if number and count[2] in _UNSUPPORTED:
                raise lines.error(f"{count[2]} are not supported; only pair forces and bonds are")
            if count[2] == "atoms" and number > MAX_ATOMS:
                raise lines.error(f"{number:,} atoms; the limit is {MAX_ATOMS:,}")
        elif bounds := _BOUNDS.fullmatch(text):
            low, high = self.bounds[bounds[2]] = lines.numbers(bounds[1], 2)
            if high <= low:
                raise lines.error("the box has no volume")
        elif text.endswith(("xy xz yz", "avec", "bvec", "cvec", "abc origin")):
            if not text.endswith("xy xz yz") or any(lines.numbers(text[:-8], 3)):
                raise lines.error("the box is triclinic; only orthogonal boxes can be used")
        else:
            raise lines.error(f'"{text[:60]}" is not a header line of a LAMMPS data file')

    def _section(self, name: str, counted: str) -> _Section:
        if name not in self.sections:
            raise self.lines.error(f"the file ends without its {name} section")
        section, expected = self.sections[name], self.counts.get(counted, 0)
        if len(section.rows) != expected or not expected:
            raise self.lines.error(
                f"{name} has {len(section.rows)} rows, but the header says {expected} {counted}",
                section.line,
            )
        return section

    def _type_column(self, atoms: _Section) -> int:
        width = len(atoms.rows[0].split())
        stated = self.settings.data and self.settings.data.atom_style
        style = atoms.comment.partition(" ")[0].partition("/")[0] or stated
        if not style and (width in (5, 8) or (width in (6, 9) and self.counts.get("bonds"))):
            style = "atomic" if width in (5, 8) else "bond"
        if style not in ("atomic", "bond", "molecular"):
            raise self.lines.error(
                f"the atom style is {f'{style[:20]}' if style else 'not stated'}; atomic, bond and "
                "molecular "
                'can be read. State it as "Atoms # molecular", or as data.atom_style.',
                atoms.line,
            )
        column = 1 if style == "atomic" else 2
        if width - column not in (4, 7):
            raise self.lines.error(f"{width} columns do not fit the {style} style", atoms.lines[0])
        return column

    def _indices(self, ids: np.ndarray, wanted: np.ndarray, lines: list[int]) -> np.ndarray:
        index = np.minimum(np.searchsorted(ids, wanted), ids.size - 1)
        if (absent := ids[index] != wanted).any():
            raise self.lines.error(
                f"no atom has id {wanted[absent.argmax()]:g}", lines[absent.argmax()]
            )
        return index

    def _check_masses(self, masses: dict[int, float]) -> None:
        if "Masses" in self.sections:
            section = self._section("Masses", "atom types")
            for (kind, mass), line in zip(
                self.lines.table(section.rows, section.lines, 2, [0, 1]), section.lines, strict=True
            ):
                if kind in masses and abs(mass * self.scale.mass / masses[kind] - 1) > 1e-3:
                    raise self.lines.error(
                        f"type {kind:g} has mass {mass * self.scale.mass:g} u, but its species has "
                        f"{masses[kind]:g} u",
                        line,
                    )

    def result(self) -> DataFile:
        lines, atoms = self.lines, self._section("Atoms", "atoms")
        if len(self.bounds) < 3:
            raise lines.error("the header lacks xlo xhi, ylo yhi or zlo zhi", atoms.line)
        masses = {t: s.mass for s in self.settings.species.values() for t in s.lammps_type}
        self._check_masses(masses)
        at = self._type_column(atoms)
        table = lines.table(
            atoms.rows, atoms.lines, len(atoms.rows[0].split()), [0, *range(at, at + 4)]
        ).T
        ids, types = (
            lines.integers(table[0], atoms.lines, "id", unique=True),
            lines.integers(table[1], atoms.lines, "type"),
        )
        if (unknown := ~np.isin(types, list(masses))).any():
            raise lines.error(
                f"no species has lammps_type = {types[unknown.argmax()]}",
                atoms.lines[unknown.argmax()],
            )
        order = np.argsort(ids)
        ids, velocity = ids[order], None
        if "Velocities" in self.sections:
            section = self._section("Velocities", "atoms")
            rows = lines.table(section.rows, section.lines, 4, range(4)).T
            velocity = np.empty((3, ids.size))
            owners = lines.integers(rows[0], section.lines, "id", unique=True)
            velocity[:, self._indices(ids, owners, section.lines)] = rows[1:] * self.scale.speed
        kinds, bonds = np.zeros(0, int), np.zeros((2, 0), int)
        if self.counts.get("bonds") or "Bonds" in self.sections:
            section = self._section("Bonds", "bonds")
            rows = lines.table(section.rows, section.lines, 4, range(4)).T
            lines.integers(rows[0], section.lines, "bond", unique=True)
            kinds = lines.integers(rows[1], section.lines, "bond type")
            bonds = np.stack([self._indices(ids, ends, section.lines) for ends in rows[2:]])
            if (loop := bonds[0] == bonds[1]).any():
                raise lines.error("an atom is bonded to itself", section.lines[loop.argmax()])
        bounds = np.array([self.bounds[axis] for axis in "xyz"]) * self.scale.length
        return DataFile(
            bounds, ids, types[order], table[2:, order] * self.scale.length, velocity, kinds, bonds
        )


def read_data(path: Path, settings: Settings) -> DataFile:
    with open_text(path) as file:
        reader = _Reader(Lines(path, file), settings)
        reader.scan()
        return reader.result()
