"""From `Molecules` to a `Topology`: the atoms in species, with the fluid's first."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmop.errors import InputError
from jaxmop.forces.constraints import clusters_of
from jaxmop.forces.formula_terms import FormulaPairs
from jaxmop.forces.typed_pairs import TypedLennardJones
from jaxmop.settings.checks import require
from jaxmop.settings.elements import symbol_of
from jaxmop.space.box import Box
from jaxmop.space.points import Species, spanning
from jaxmop.topology.molecules import Molecules, T, with_entries
from jaxmop.topology.structure import Structure, number_species
from jaxmop.topology.topology import Exclusions, FixedDistances, PairLaw, Topology

SITE_MASS = 1e-9  # u: too little to show in any sum, but a force may be divided by it
_LARGEST_CLUSTER = 6  # of constraints that are solved directly
_LARGEST_SOLVENT = 5  # atoms in a molecule, with any sites
Mask = Bool[np.ndarray, " atoms"]


class Sorted(NamedTuple):
    topology: Topology
    order: Int[np.ndarray, " atoms"]  # each atom's number in the program, from zero
    solvents: tuple[str, ...]  # as in `Structure`

    @property
    def structure(self) -> Structure:
        species = tuple(self.topology.species)
        return Structure(
            self.topology.box, species, self.order + 1, {}, None, solvents=self.solvents
        )

    @property
    def species_settings(self) -> dict[str, dict[str, object]]:
        """The table `[species]` of the settings."""
        return {
            species.name: {"mass": f"{mass:.12g} u", "fluid": species.fluid}
            for species, mass in zip(self.topology.species, self.topology.masses, strict=True)
        }


def feels(law: TypedLennardJones | FormulaPairs, atoms: int) -> Mask:
    """Return which atoms a pair law may act on."""
    if isinstance(law, FormulaPairs):
        return np.ones(atoms, bool)
    return np.asarray((law.c6.any(axis=0) | law.c12.any(axis=0))[law.types])


def _species(molecules: Molecules, is_fluid: Mask) -> dict[str, Int[np.ndarray, " members"]]:
    """Return the atoms of each species by its name, in the order of the topology.

    A species has one kind of molecule and one mass. Those with only pair forces come first, and
    those with only charges last, so that each neighbour list spans few atoms that it does not need.
    """
    kinds, kind = np.unique(molecules.labels.molecule_names, return_inverse=True)
    _, group = np.unique([kind, molecules.mass, is_fluid], axis=1, return_inverse=True)
    members = [np.flatnonzero(group.ravel() == k) for k in range(group.max() + 1)]
    is_site = molecules.is_site
    is_paired = np.zeros(is_fluid.size, bool)
    for law in molecules.pairs:
        is_paired |= feels(law, is_fluid.size)

    def rank(atoms: np.ndarray) -> tuple[bool, bool, bool, int]:
        is_charged = bool(molecules.charge[atoms].any())
        return not is_fluid[atoms[0]], not is_paired[atoms].any(), is_charged, int(atoms[0])

    species = {}
    for atoms in sorted(members, key=rank):
        first = atoms[0]
        mass = molecules.mass[first]
        name = str(kinds[kind[first]])
        if np.ptp(molecules.mass[kind == kind[first]]):
            name += " site" if is_site[first] else f" {symbol_of(mass) or f'{mass:g} u'}"
        if name in species:
            name += f" ({mass:.9g} u{'' if is_fluid[first] else ', outside'})"
        species[name] = atoms
    return species


def _pair_laws(
    molecules: Molecules, order: Int[np.ndarray, " atoms"], species: Sequence[Species]
) -> Iterator[PairLaw]:
    """Yield each law within the fluid, and between the fluid and the walls."""
    for number, law in enumerate(molecules.pairs):
        is_acted_on = feels(law, order.size)[order]
        acted_on = [each for each in species if is_acted_on[each.start : each.stop].any()]
        sides = ([each for each in acted_on if each.fluid is side] for side in (True, False))
        ranges = [spanning(side) for side in sides if side]
        for second in ranges if ranges and ranges[0].fluid else ():
            if isinstance(law, FormulaPairs):
                of_atoms = {name: values[order] for name, values in law.of_atoms.items()}
                own = replace(law, of_atoms=of_atoms)
                yield PairLaw(own, ranges[0], second, f"formula {number}")
                continue
            types = law.types[order]
            used = np.unique(np.concatenate([types[s.start : s.stop] for s in (ranges[0], second)]))
            types = np.searchsorted(used, types).clip(max=used.size - 1).astype(np.int32)
            c6, c12 = (matrix[np.ix_(used, used)] for matrix in (law.c6, law.c12))
            typed = replace(law, c6=c6, c12=c12, types=types)
            yield PairLaw(typed, ranges[0], second, "lennard_jones")


class _Fluid(NamedTuple):
    """Picks what lies within the fluid, and gives its atoms their numbers in the topology."""

    molecules: Molecules
    is_fluid: Mask
    numbers: Int[np.ndarray, " atoms"]

    def holds(self, atoms: Int[np.ndarray, "n entries"]) -> Bool[np.ndarray, " entries"]:
        inside = self.is_fluid[atoms]
        if (is_cut := inside.any(axis=0) & ~inside.all(axis=0)).any():
            entry = atoms[:, is_cut.argmax()]
            raise InputError(
                f"fluid: it must hold whole molecules, but has only some of the atoms "
                f"{', '.join(map(str, entry + 1))}, which are joined in "
                f"{self.molecules.labels.molecule_names[entry[0]]}."
            )
        return np.asarray(inside.all(axis=0))

    def terms(self, terms: Sequence[T]) -> list[T]:
        chosen = ((term, self.holds(term.atoms)) for term in terms)
        return [with_entries(term, kept, self.numbers) for term, kept in chosen if kept.any()]

    def exclusions(self) -> list[Exclusions]:
        pairs = self.molecules.excluded
        pairs = self.numbers[pairs[:, self.holds(pairs)]]
        return [Exclusions(pairs, 0.0, np.zeros(pairs.shape[1]))] if pairs.size else []

    def constraints(self) -> FixedDistances | None:
        held = self.molecules.constraints
        if held is None or not (kept := self.holds(held.pairs)).any():
            return None
        pairs = self.numbers[held.pairs[:, kept]]
        are_chains = bool(np.bincount(clusters_of(pairs)).max() > _LARGEST_CLUSTER)
        return FixedDistances(pairs, held.lengths[kept], are_chains)


def sort(molecules: Molecules, is_fluid: Mask, box: Box) -> Sorted:
    """Return the topology of a fluid and of what acts on it. Forces within walls are left out.

    Its charges are divided by the root of the dielectric constant.
    """
    require(is_fluid.any(), "fluid: it has no atoms")
    members = _species(molecules, is_fluid)
    order = np.concatenate(list(members.values()))
    counts = {name: atoms.size for name, atoms in members.items()}
    species = number_species(counts, {name for name in members if is_fluid[members[name][0]]})
    fluid = _Fluid(molecules, is_fluid, np.argsort(order).astype(np.int32))
    sites = fluid.terms(molecules.sites)
    charges: Float[np.ndarray, " atoms"] = molecules.charge / math.sqrt(molecules.dielectric)
    topology = Topology(
        box=box,
        species=species,
        masses=[float(molecules.mass[atoms[0]]) or SITE_MASS for atoms in members.values()],
        charges=charges[order] if charges[is_fluid].any() else None,
        pairs=list(_pair_laws(molecules, order, species)),
        bonded=fluid.terms(molecules.bonded),
        exclusions=fluid.exclusions(),
        constraints=fluid.constraints(),
        virtual_sites=sites,
        coulomb=molecules.coulomb,
        freedoms=3.0 * ~molecules.is_site[order[: is_fluid.sum()]] if sites else None,
    )
    is_small = (np.bincount(molecules.labels.molecules) <= _LARGEST_SOLVENT)[
        molecules.labels.molecules
    ]
    solvents = tuple(name for name, atoms in members.items() if is_small[atoms].all())
    return Sorted(topology, order, () if is_small[is_fluid].all() else solvents)
