"""The text that `gmx dump -s` prints, as arrays. It has every parameter that GROMACS used."""

import re
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_NUMBER = r"-?\d+(?:\.\d*)?(?:e[-+]\d+)?"
_ENTRY = re.compile(r"^ +\d+ type=(\d+) \((\w+)\)([ \d]*)$", re.MULTILINE)
_OPTION = re.compile(r"^ +([\w\[\]-]+) *= ?(.*)$", re.MULTILINE)


def _between(text: str, start: str, stop: str) -> str:
    return text.partition(start)[2].partition(stop)[0]


def _vectors(text: str, name: str) -> Float[np.ndarray, "3 rows"]:
    """Return the rows that are printed as `name[  0]={x, y, z}`."""
    rows = re.findall(rf"\b{name}\[ *\d+\]=\{{(.*)\}}", text)
    return np.array([row.split(",") for row in rows], float).reshape(-1, 3).T


def _entries(text: str) -> dict[str, Int[np.ndarray, "1+n entries"]]:
    """Return by their function the number of each entry's parameters, and then its atoms."""
    rows = defaultdict(list)
    for number, function, atoms in _ENTRY.findall(text):
        rows[function].append([number, *atoms.split()])
    return {function: np.array(each, int).T for function, each in rows.items()}


class MoleculeType(NamedTuple):
    """Its atoms are numbered from zero."""

    name: str
    atom_names: np.ndarray
    residue_names: np.ndarray  # of each atom
    residues: Int[np.ndarray, " atoms"]
    types: Int[np.ndarray, " atoms"]
    mass: Float[np.ndarray, " atoms"]
    charge: Float[np.ndarray, " atoms"]
    particles: set[str]  # "Atom", "VSite" or "Shell"
    excluded: Int[np.ndarray, "2 pairs"]
    entries: dict[str, Int[np.ndarray, "1+n entries"]]

    @classmethod
    def of(cls, text: str) -> "MoleculeType":
        pattern = r"\{type= *(\d+),.*?ptype= *(\w+), m= *(\S+), q= *(\S+),.*?resind= *(\d+)"
        types, particles, mass, charge, residues = np.array(re.findall(pattern, text)).T
        pairs = [
            (int(atom), int(partner))
            for atom, partners in re.findall(r"excls\[(\d+)\]\[[^\]]*\]=\{([^}]*)\}", text)
            for partner in re.findall(r"\d+", partners)
            if int(atom) < int(partner)
        ]
        residue_names = np.array(re.findall(r'residue\[\d+\]=\{name="(.*?)"', text))
        return cls(
            name=_between(text, 'name="', '"'),
            atom_names=np.array(re.findall(r'atom\[\d+\]=\{name="(.*?)"', text)),
            residue_names=residue_names[residues.astype(int)],
            residues=residues.astype(int),
            types=types.astype(int),
            mass=mass.astype(float),
            charge=charge.astype(float),
            particles=set(particles.tolist()),
            excluded=np.array(pairs, int).reshape(-1, 2).T,
            entries=_entries(text),
        )


class Block(NamedTuple):
    """Consecutive molecules of one type."""

    molecule: MoleculeType
    copies: int
    references: Float[np.ndarray, "3 atoms"]  # of position restraints, or empty


class Dump:
    """`options` are those of the .mdp, by GROMACS's names in lower case."""

    def __init__(self, text: str) -> None:
        self._input = _between(text, "inputrec:", "\nheader:")
        self._topology = _between(text, "\ntopology:", "\nbox (3x3)")
        self.box = _vectors(_between(text, "\nbox (3x3)", "\nbox_rel"), "box")
        found = _OPTION.findall(self._input)
        self.options = {name.lower(): value.strip().lower() for name, value in reversed(found)}
        constants = _OPTION.findall(_between(self._topology, "ffparams:", "moltype ("))
        self.options |= {name.lower(): value for name, value in constants if "[" not in name}

    @property
    def restraints_centres(self) -> Float[np.ndarray, "3 groups"]:
        """The centre of the restraints' references, as a share of the box. Newer versions have
        one for each group whose motion is removed.
        """
        in_one_column = re.findall(r"posres-com\[\d\]= *([^{\s]+)$", self._input, re.MULTILINE)
        if in_one_column:
            return np.array(in_one_column, float)[:, None]
        return _vectors(self._input, "posres-com")

    def matrix(self, name: str) -> Float[np.ndarray, "3 3"]:
        return _vectors(self._input, name)

    def of_groups(self, name: str) -> list[str]:
        """Return the words of a line of the groups' options, such as `ref-t`."""
        found = re.search(rf"^ *{name}:(.*)$", self._input.partition("grpopts:")[2], re.MULTILINE)
        return found[1].split() if found else []

    @property
    def has_excluded_groups(self) -> bool:
        rows = re.findall(r"energygrp-flags\[.*\]:(.*)", self._input)
        return any(int(flag) for row in rows for flag in row.split())

    @property
    def active_modules(self) -> list[str]:
        """The applied forces that are switched on, such as `colvars`."""
        return re.findall(r"([\w-]+):\n +active += true", self._input)

    @property
    def electric_field(self) -> Float[np.ndarray, "4 3"]:
        """`E0`, `omega`, `t0` and `sigma`, along each axis."""
        values = re.findall(r"\b(?:E0|omega|t0|sigma) += (\S+)", self._input)[:12]
        return np.array(values or [0] * 12, float).reshape(3, 4).T

    @cached_property
    def parameters(self) -> list[tuple[str, list[float]]]:
        """Each set of parameters: its function, and its numbers in the order of their printing."""
        parts = re.split(r"functype\[\d+\]=", _between(self._topology, "ffparams:", "reppow"))[1:]
        sets = []
        for part in parts:
            function, _, values = part.partition(",")
            numbers = re.findall(rf"[=(,] *({_NUMBER})(?![\w\[])", values)
            sets.append((function, [float(number) for number in numbers]))
        return sets

    @property
    def pair_types(self) -> int:
        return int(_between(self._topology, "atnr=", "\n"))

    @property
    def correction_maps(self) -> Float[np.ndarray, "maps size size"]:
        """The energies of each map, from −180° on."""
        node = re.compile(r"^ *(-?\d+\.\d{3})(?: *-?\d+\.\d{3}){3}$", re.MULTILINE)
        rows = [node.findall(grid) for grid in self._topology.split("\ngrid[")[1:]]
        size = round(len(rows[0]) ** 0.5)
        return np.array(rows, float).reshape(-1, size, size)

    @cached_property
    def blocks(self) -> list[Block]:
        head, *types = re.split(r"\n +moltype \(\d+\):", self._topology)
        molecules = [MoleculeType.of(text) for text in types]
        blocks = []
        for text in re.split(r"molblock \(\d+\):", head)[1:]:
            number, count = re.findall(r"(?:moltype|#molecules) += (\d+)", text)[:2]
            blocks.append(Block(molecules[int(number)], int(count), _vectors(text, "posres_xA")))
        return [block for block in blocks if block.copies]

    @property
    def between_molecules(self) -> dict[str, Int[np.ndarray, "1+n entries"]]:
        """The entries of `[ intermolecular_interactions ]`."""
        return _entries(re.split(r"\n +moltype \(\d+\):", self._topology)[0])

    def group_numbers(self, title: str, atoms: int) -> Int[np.ndarray, " atoms"]:
        """Return each atom's group of one kind, by the start of that kind's title."""
        titles = re.findall(r"^grp\[(.*?)\]", self._topology, re.MULTILINE)
        column = next(k for k, each in enumerate(titles) if each.startswith(title))
        rows = re.findall(r"groupnr\[ *\d+\] =(.*)", self._topology)
        if len(rows) < atoms:
            return np.zeros(atoms, int)
        return np.array([row.split()[column] for row in rows], int)
