"""LAMMPS's files for `pair_style sw`, `tersoff`, `eam`, `eam/alloy` and `eam/fs`."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmop.errors import InputError
from jaxmop.settings.checks import nearest, require
from jaxmop.settings.table_files import whole_text
from jaxmop.settings.unit_styles import STYLES, Scale

# After the three elements of an entry. Each name has its powers of energy and of length.
_COLUMNS: dict[str, dict[str, tuple[int, int]]] = {
    "stillinger-weber": {"epsilon": (1, 0), "sigma": (0, 1)}
    | dict.fromkeys(("a", "lambda", "gamma", "costheta0", "A", "B", "p", "q", "tol"), (0, 0)),
    "tersoff": {"m": (0, 0), "gamma": (0, 0), "lambda3": (0, -1)}
    | dict.fromkeys(("c", "d", "costheta0", "n", "beta"), (0, 0))
    | {"lambda2": (0, -1), "B": (1, 0), "R": (0, 1), "D": (0, 1), "lambda1": (0, -1), "A": (1, 0)},
}
# Molinero and Moore (2009).
MW = """# UNITS: real
mW mW mW 6.189 2.3925 1.8 23.15 1.2 -0.333333333333 7.049556277 0.6022245584 4 0 0"""
_HARTREE_BOHR = 27.2 * 0.529  # eV Å, as the single-element format rounds it


def units_of(text: str, source: str, otherwise: Scale | None) -> Scale:
    """Those that the first line states."""
    stated = re.search(r"UNITS:\s*(\w+)", text.partition("\n")[0])
    if (scale := STYLES.get(stated[1]) if stated else otherwise) is None:
        raise InputError(
            f"{source} does not state its units in its first line, so give lammps_units"
        )
    return scale


def _chosen(known: list[str], elements: list[str], source: str) -> list[str]:
    if len(known) == 1 and len(set(elements)) == 1:
        return known * len(elements)
    for name in elements:
        require(
            name in known, f'{source} has no element "{name}"; set elements. {nearest(name, known)}'
        )
    return elements


def _numbers(words: list[str], source: str) -> np.ndarray:
    try:
        values = np.array([word.replace("D", "e").replace("d", "e") for word in words], float)
    except ValueError as error:
        raise InputError(f"{source} is not in this potential's format: {error}") from None
    require(np.isfinite(values).all(), f"{source} has numbers that are not finite")
    return values


def three_body(
    form: str, text: str, source: str, elements: list[str], scale: Scale
) -> dict[str, np.ndarray]:
    """Each parameter as `[species] * 3`, or as one number for one species; in nm and kJ/mol."""
    words, columns = re.sub("#.*", "", text).split(), _COLUMNS[form]
    size = 3 + len(columns)
    require(
        words and len(words) % size == 0,
        f"{source}: expected entries of three elements and {len(columns)} numbers",
    )
    entries = {
        tuple(words[k : k + 3]): _numbers(words[k + 3 : k + size], source)
        for k in range(0, len(words), size)
    }
    names = _chosen(list(dict.fromkeys(key[0] for key in entries)), elements, source)
    for key in (triples := list(itertools.product(names, repeat=3))):
        require(key in entries, f"{source} has no entry for {' '.join(key)}")
    values = np.array([entries[key] for key in triples]).T.reshape(-1, *[len(names)] * 3)
    return {
        name: np.asarray(each.squeeze() * scale.energy**energy * scale.length**length)
        for each, (name, (energy, length)) in zip(values, columns.items(), strict=True)
    }


class Embedding(NamedTuple):
    """On even grids from zero, in nm and kJ/mol, for the elements that were asked for."""

    energy: np.ndarray  # [element, nodes]
    density_step: float
    density: np.ndarray  # [giver, taker, nodes]
    pairs: np.ndarray  # [element, element, nodes]: r φ
    step: float
    cutoff: float


def embedding(path: Path, elements: list[str]) -> Embedding:
    text, source = whole_text(path), str(path)
    scale, lines = units_of(text, source, STYLES["metal"]), text.split("\n")
    rows = [words for line in lines[3:] if (words := line.partition("#")[0].split())]
    require(len(rows) > 3, f"{source} is too short for an EAM file")
    is_alloy = rows[0][0].isdecimal() and len(rows[0]) > 1 and rows[0][1][0].isalpha()
    known = rows[0][1:] if is_alloy else elements[:1]
    head = _numbers(rows[1] if is_alloy else lines[2].partition("#")[0].split(), source)
    require(
        head.size == 5 and (head > 0).all(), f"{source}: expected Nrho, drho, Nr, dr and the cutoff"
    )
    levels, nodes, count = int(head[0]), int(head[2]), len(known)
    require(min(levels, nodes) > 5, f"{source}: its tables are too short")
    index = [known.index(name) for name in _chosen(known, elements, source)]
    if is_alloy:
        energy, density, pairs = _alloy(rows[2:], count, levels, nodes, source)
    else:  # LAMMPS leaves out the last node of each table
        values = _numbers([word for row in rows for word in row], source)
        require(values.size >= levels + 2 * nodes, f"{source} ends too soon")
        charge, given = values[levels:][: 2 * nodes].reshape(2, 1, 1, nodes)[..., :-1]
        energy, density, pairs = values[None, : levels - 1], given, _HARTREE_BOHR * charge**2
    both = np.ix_(index, index)
    return Embedding(
        energy[index] * scale.energy,
        head[1],
        density[both],
        pairs[both] * scale.energy * scale.length,
        *(head[3:] * scale.length),
    )


def _alloy(
    rows: list[list[str]], count: int, levels: int, nodes: int, source: str
) -> tuple[np.ndarray, ...]:
    """The Finnis–Sinclair form, with a density for each two elements, is known by its length."""
    lower, left = np.tril_indices(count), iter(rows)
    is_fs = sum(map(len, rows)) >= count * (levels + count * nodes) + lower[0].size * nodes

    def table(size: int) -> np.ndarray:
        words: list[str] = []
        while len(words) < size:
            require(row := next(left, None), f"{source} ends too soon")
            words += row or []
        return _numbers(words[:size], source)

    energy, density = np.zeros((count, levels)), np.zeros((count, count, nodes))
    for k in range(count):
        next(left, None)  # its number, mass and lattice
        energy[k], density[k] = table(levels), [table(nodes) for _ in range(count if is_fs else 1)]
    pairs = np.zeros_like(density)
    pairs[lower] = pairs[lower[::-1]] = [table(nodes) for _ in lower[0]]
    return energy, density, pairs
