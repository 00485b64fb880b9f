"""GROMACS's listed interactions as our terms. Its manual has the functions."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmop.engines.gromacs.dump import Dump
from jaxmop.forces.angles import Angles
from jaxmop.forces.bonds import Bonds, ListedPairs
from jaxmop.forces.cmap import CorrectionMaps, Maps
from jaxmop.forces.formula import Formula
from jaxmop.forces.formula_terms import FormulaAngles, FormulaBonds, FormulaTorsions
from jaxmop.forces.listed import Listed
from jaxmop.forces.virtual_sites import Construction, Rule
from jaxmop.settings.checks import require
from jaxmop.topology.molecules import Series, as_dihedrals
from jaxmop.topology.topology import FixedDistances


class Entries(NamedTuple):
    """All interactions of one function."""

    atoms: Int[np.ndarray, "n entries"]
    numbers: Float[np.ndarray, "parameters entries"]  # as `gmx dump` prints them


Interactions = dict[str, Entries]  # by GROMACS's names of their functions
_RADIANS = f"{math.pi / 180!r}"
_TURN = f"turn = atan2(sin(d), cos(d)); d = theta - angle*{_RADIANS}"
_FORMULAS: dict[str, tuple[Callable[..., Listed], str, str]] = {
    "G96BONDS": (FormulaBonds, "square k", "k/4*(r^2 - square)^2"),
    "MORSE": (FormulaBonds, "length depth beta", "depth*(1 - exp(beta*(length - r)))^2"),
    "CUBICBONDS": (FormulaBonds, "length k cubic", "k*d^2*(1 + cubic*d); d = r - length"),
    "FENEBONDS": (FormulaBonds, "length k", "-k/2*length^2*log(1 - (r/length)^2)"),
    "RESTRAINTPOT": (
        FormulaBonds,
        "low up far k",
        "k/2*(min(r - low, 0)^2 + max(r - up, 0)^2 - max(r - far, 0)^2)",
    ),
    "RESTRANGLES": (
        FormulaAngles,
        "angle k",
        f"k/2*((cos(theta) - cos(angle*{_RADIANS}))/sin(theta))^2",
    ),
    "QANGLES": (
        FormulaAngles,
        "angle c0 c1 c2 c3 c4",
        f"c0 + d*(c1 + d*(c2 + d*(c3 + d*c4))); d = theta - angle*{_RADIANS}",
    ),
    "IDIHS": (FormulaTorsions, "angle k", f"k/2*turn^2; {_TURN}"),
    "DIHRES": (
        FormulaTorsions,
        "angle width k",
        f"k/2*max(abs(turn) - width*{_RADIANS}, 0)^2; {_TURN}",
    ),
}
# The rule of each kind of site, and its numbers from GROMACS's. They are built in this order.
_SITES: dict[str, tuple[Rule, Callable[..., list[np.ndarray]]]] = {
    "VSITE1": ("average", lambda one: [one]),
    "VSITE2": ("average", lambda one, a: [1 - a, a]),
    "VSITE2FD": ("distance", lambda one, a: [a, one]),
    "VSITE3": ("average", lambda one, a, b: [1 - a - b, a, b]),
    "VSITE3FD": ("distance", lambda one, a, b: [b, 1 - a, a]),
    "VSITE3FAD": ("distance and angle", lambda one, a, b: [a, b]),
    "VSITE3OUT": ("out of plane", lambda one, a, b, c: [a, b, c]),
    "VSITE4FD": ("distance", lambda one, a, b, c: [c, 1 - a - b, a, b]),
    "VSITE4FDN": ("normal", lambda one, a, b, c: [a, b, c]),
}
_OTHERS = (
    "BONDS HARMONIC CONNBONDS ANGLES G96ANGLES UREY_BRADLEY PDIHS PIDIHS RBDIHS FOURDIHS CMAP "
    "LJ14 LJC14_Q LJC_NB CONSTR CONSTRNC SETTLE VSITEN POSRES FBPOSRES"
)
_KNOWN = {*_FORMULAS, *_SITES, *_OTHERS.split()}


def interactions_of(dump: Dump) -> Interactions:
    """Return the interactions of all molecules, and refuse any that we do not know."""
    parts = defaultdict(list)
    first = 0
    for molecule, count, _ in dump.blocks:
        firsts = first + molecule.mass.size * np.arange(count)
        for function, rows in molecule.entries.items():
            require(
                function in _KNOWN,
                f"The molecule {molecule.name} has the interaction {function}, which jaxmop does "
                "not know. So it cannot give the stress.",
            )
            atoms = (rows[1:, None] + firsts[:, None]).reshape(len(rows) - 1, -1)
            parts[function].append(np.vstack([np.tile(rows[0], count), atoms]))
        first += molecule.mass.size * count
    for function, rows in dump.between_molecules.items():
        require(function in _KNOWN, f"jaxmop does not know the interaction {function}")
        parts[function].append(rows)
    interactions = {}
    for function, rows in ((name, np.hstack(each)) for name, each in parts.items()):
        used, which = np.unique(rows[0], return_inverse=True)
        numbers = np.array([dump.parameters[number][1] for number in used])
        interactions[function] = Entries(rows[1:], numbers[which].T)
    return interactions


def _having(interactions: Interactions, *functions: str) -> list[Entries]:
    return [interactions[function] for function in functions if function in interactions]


def _joined(parts: list[Entries]) -> Iterator[Entries]:
    """Yield the parts as one, if there are any."""
    if parts:
        yield Entries(*(np.hstack(each) for each in zip(*parts, strict=True)))


def _bonds_and_angles(interactions: Interactions) -> Iterator[Listed]:
    bonds = [Entries(atoms, p[:2]) for atoms, p in _having(interactions, "BONDS", "HARMONIC")]
    angles = [Entries(a, p[:2]) for a, p in _having(interactions, "ANGLES", "UREY_BRADLEY")]
    for atoms, numbers in _having(interactions, "UREY_BRADLEY"):
        if (acts := numbers[3] != 0).any():
            bonds.append(Entries(atoms[::2, acts], numbers[2:4, acts]))
    for atoms, (length, stiffness) in _joined(bonds):
        yield Bonds(atoms, stiffness, length, name="harmonic")
    for atoms, (degrees, stiffness) in _joined(angles):
        yield Angles(atoms, stiffness, np.radians(degrees), name="harmonic")
    for atoms, (cosine, stiffness, *_) in _having(interactions, "G96ANGLES"):
        yield Angles(atoms, stiffness, np.arccos(cosine), "cosine-squared", "cosine")


def _torsions(dump: Dump, interactions: Interactions) -> Iterator[Listed]:
    series = []
    for atoms, (degrees, strength, *_, order) in _having(interactions, "PDIHS", "PIDIHS"):
        series.append(Series.periodic(atoms, strength, order, np.radians(degrees)))
    for atoms, numbers in _having(interactions, "RBDIHS"):
        series.append(Series.ryckaert_bellemans(atoms, numbers[:6]))
    for atoms, numbers in _having(interactions, "FOURDIHS"):
        for order, strength in enumerate(numbers[:4], 1):
            phase = np.pi * (order % 2 == 0)
            orders = np.full(strength.size, order)
            series.append(Series.periodic(atoms, strength / 2, orders, 0 * strength + phase))
    yield from as_dihedrals(series)
    for atoms, numbers in _having(interactions, "CMAP"):
        maps = Maps.of(dump.correction_maps, -math.pi)
        yield CorrectionMaps(atoms, numbers[0].astype(np.int32), maps)


def _pairs(
    dump: Dump, interactions: Interactions, charge: Float[np.ndarray, " atoms"], dielectric: float
) -> Iterator[Listed]:
    parts = []
    for atoms, (c6, c12, *_) in _having(interactions, "LJ14"):
        product = float(dump.options["fudgeqq"]) * charge[atoms].prod(axis=0)
        parts.append(Entries(atoms, np.array([c6, c12, product])))
    for atoms, (*factors, c6, c12) in _having(interactions, "LJC14_Q", "LJC_NB"):
        parts.append(Entries(atoms, np.array([c6, c12, np.prod(factors, axis=0)])))
    for atoms, (c6, c12, product) in _joined(parts):
        yield ListedPairs(atoms, c6, c12, product / dielectric)


def bonded_terms(
    dump: Dump, interactions: Interactions, charge: Float[np.ndarray, " atoms"], dielectric: float
) -> list[Listed]:
    terms = [
        *_bonds_and_angles(interactions),
        *_torsions(dump, interactions),
        *_pairs(dump, interactions, charge, dielectric),
    ]
    for function, (kind, names, energy) in _FORMULAS.items():
        for atoms, numbers in _having(interactions, function):
            parameters = dict(zip(names.split(), numbers, strict=False))
            terms.append(kind(atoms, parameters, Formula(energy)))
    return terms


def constraints(interactions: Interactions) -> FixedDistances | None:
    parts = [Entries(a, p[:1]) for a, p in _having(interactions, "CONSTR", "CONSTRNC")]
    for atoms, (arm, across) in _having(interactions, "SETTLE"):
        for ends, length in (([0, 1], arm), ([0, 2], arm), ([1, 2], across)):
            parts.append(Entries(atoms[ends], length[None]))
    for pairs, (lengths,) in _joined(parts):
        require(lengths.all(), "jaxmop does not know flexible constraints, whose length is zero")
        return FixedDistances(pairs, lengths)
    return None


def virtual_sites(interactions: Interactions) -> list[Construction]:
    constructions = []
    for function, (rule, convert) in _SITES.items():
        for atoms, numbers in _having(interactions, function):
            converted = convert(np.ones(atoms.shape[1]), *numbers)
            constructions.append(Construction(atoms, np.array(converted), rule))
    for (sites, parents), (counts, weights) in _having(interactions, "VSITEN"):
        # Each parent has an entry of its own.
        for count in np.unique(counts).astype(int):
            rows = (row[counts == count].reshape(-1, count).T for row in (sites, parents, weights))
            own_sites, own_parents, own_weights = rows
            own_weights[0] += 1 - own_weights.sum(axis=0)
            atoms = np.vstack([own_sites[0], own_parents])
            constructions.append(Construction(atoms, own_weights, "average"))
    return constructions
