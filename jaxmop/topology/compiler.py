"""The compiler, which makes the terms and the neighbour lists of a force field from a topology."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from jaxmop.arrays import ranks
from jaxmop.forces.bonds import ScaledPairs
from jaxmop.forces.constraint_chains import ConstraintChains
from jaxmop.forces.constraints import Constraints
from jaxmop.forces.coulomb import Charged, ReactionField, Screened
from jaxmop.forces.embedded import Embedded, EmbeddedAtoms
from jaxmop.forces.field import ForceField
from jaxmop.forces.graph import Function, Network
from jaxmop.forces.many_body import Centred, ManyBody
from jaxmop.forces.mesh import Mesh
from jaxmop.forces.pairs import Interaction
from jaxmop.forces.potentials import LennardJones, Mixture, Potential
from jaxmop.forces.term import Term
from jaxmop.forces.virtual_sites import VirtualSites
from jaxmop.settings.checks import require
from jaxmop.space.points import Species, spanning
from jaxmop.space.precision import Precision
from jaxmop.topology.rounding import rounded
from jaxmop.topology.topology import CutoffCoulomb, Ewald, Topology, Weight

# With more pairs of species than these, all share one list, which compiles once.
_MOST_LISTS_WITHIN_FLUID = 3
_MOST_LISTS_WITH_WALLS = 2


def compile_forces(topology: Topology, precision: Precision) -> ForceField:
    """Return the force field of a topology.

    Forces are added in the order of the terms, so that order decides the last bits of a run.
    """
    _check(topology)
    pair_lists = _pair_lists(topology)
    charge_lists, charge_terms = _coulomb(topology)
    terms = [
        *(term for term in topology.bonded if term.internal),
        *_scaled_pair_forces(topology, pair_lists),
        *charge_terms,
        *(term for term in topology.bonded if not term.internal),
    ]
    if constructions := tuple(topology.virtual_sites):
        terms += [VirtualSites(constructions, is_internal) for is_internal in (True, False)]
    constraints = None
    if (held := topology.constraints) is not None:
        solver = ConstraintChains if held.are_chains else Constraints
        constraints = solver.of(held.pairs, held.lengths)
    field = ForceField(
        masses=np.array(topology.masses, float),
        interactions=(*pair_lists, *charge_lists, *_many_body_lists(topology)),
        terms=tuple(terms),
        excluded=_exclusion_table(topology),
        box=topology.box,
        species=tuple(topology.species),
        precision=precision,
        charges=None if topology.charges is None else np.asarray(topology.charges, float),
        sites=topology.sites,
        constraints=constraints,
        dimensions=topology.dimensions,
        strain=topology.strain,
        freedoms=topology.freedoms,
    )
    return rounded(field, precision)


def _check(topology: Topology) -> None:
    """Refuse a topology that contradicts itself, since compiled code checks no index."""
    species = topology.species
    is_fluid = [each.fluid for each in species]
    require(
        [each.start for each in species] == [0, *(each.stop for each in species[:-1])],
        "topology: the species must follow one another from atom 0, without gaps",
    )
    require(
        is_fluid[0] and is_fluid == sorted(is_fluid, reverse=True),
        "topology: the fluid's species must come first",
    )
    require(len(topology.masses) == len(species), "topology: each species needs one mass")
    require(
        topology.charges is None or len(topology.charges) == topology.atoms,
        "topology: each atom needs one charge",
    )
    for term in topology.bonded:
        end = topology.fluid_atoms if term.internal else topology.atoms
        _check_indices(term.atoms, end, type(term).__name__)
    _check_indices(topology.excluded_pairs, topology.fluid_atoms, "exclusions")
    if topology.constraints is not None:
        _check_indices(topology.constraints.pairs, topology.fluid_atoms, "constraints")


def _check_indices(atoms: Int[np.ndarray, "..."], end: int, what: str) -> None:
    require(
        bool(np.all((atoms >= 0) & (atoms < end))),
        f"topology: the atoms of {what} must be numbered from 0 to {end - 1}",
    )


def _exclusion_table(topology: Topology) -> Int[np.ndarray, "slots fluid_atoms"] | None:
    """Return each atom's excluded partners in a column, rising and padded with -1."""
    pairs = topology.excluded_pairs
    if not pairs.size:
        return None
    both_ways = np.hstack([pairs, pairs[::-1]])
    atom, partner = both_ways[:, np.lexsort(both_ways[::-1])]
    slot = ranks(atom)
    table = np.full((slot.max() + 1, topology.fluid_atoms), -1, np.int32)
    table[slot, atom] = partner
    return table


def _pair_lists(topology: Topology) -> list[Interaction]:
    """Return a list for each pair law, or one for all where there are many of one form."""
    lists = []
    earlier: Counter[str] = Counter()
    for law in topology.pairs:
        first, second = sorted((law.first, law.second), key=lambda atoms: atoms.start)
        lists.append(Interaction(law.potential, first, second, law.name, repeat=earlier[law.name]))
        earlier[law.name] += 1
    for internal, most in ((True, _MOST_LISTS_WITHIN_FLUID), (False, _MOST_LISTS_WITH_WALLS)):
        group = [each for each in lists if each.first.fluid and each.internal == internal]
        if len(group) > (most if topology.coulomb is None else 1) and _have_one_form(group):
            keys = {each.key for each in group}
            lists = [each for each in lists if each.key not in keys]
            lists.append(_merged(topology, group))
    return lists


def _have_one_form(lists: list[Interaction]) -> bool:
    """Return True if all the potentials are one form of Lennard-Jones's."""
    potentials = [each.potential for each in lists]
    forms = {law.form if isinstance(law, LennardJones) else None for law in potentials}
    return len(forms) == 1 and None not in forms


def _merged(topology: Topology, lists: list[Interaction]) -> Interaction:
    """Return one list in place of several. Species with no law between them get one with ε = 0."""
    species = topology.species
    laws = [each.potential for each in lists if isinstance(each.potential, LennardJones)]
    kinds = np.full((len(species), len(species)), len(laws), np.int32)
    laws.append(replace(laws[0], epsilon=0.0))
    for kind, each in enumerate(lists):
        in_first = [each.first.start <= s.start < each.first.stop for s in species]
        in_second = [each.second.start <= s.start < each.second.stop for s in species]
        kinds[np.ix_(in_first, in_second)] = kind
        kinds[np.ix_(in_second, in_first)] = kind
    types = np.repeat(np.arange(len(species), dtype=np.int32), [s.atoms for s in species])
    first = spanning([each.first for each in lists])
    second = spanning([each.second for each in lists])
    if second.fluid:
        first = second = spanning([first, second])
    names = tuple(each.name for each in lists)
    mixture = Mixture(tuple(laws), kinds, types, names)
    return Interaction(mixture, first, second, ", ".join(names), repeat=lists[0].repeat)


def _scaled(
    pairs: Int[np.ndarray, "2 pairs"], weight: Weight, potential: Potential, name: str = ""
) -> Iterator[ScaledPairs]:
    """Yield the term of the pairs that have a weight, if there are any."""
    if isinstance(weight, np.ndarray) and weight.ndim:
        pairs = pairs[:, weight != 0]
        weight = weight[weight != 0].astype(float)
    if pairs.size and np.any(weight):
        yield ScaledPairs(pairs, weight, potential, name)


def _is_within(atoms: Int[np.ndarray, " pairs"], span: Species) -> Bool[np.ndarray, " pairs"]:
    return (span.start <= atoms) & (atoms < span.stop)


def _scaled_pair_forces(topology: Topology, lists: list[Interaction]) -> Iterator[ScaledPairs]:
    """Yield the terms that give excluded pairs their share of each pair force."""
    for pairs, weight, _ in topology.exclusions:
        lower, higher = np.sort(pairs, axis=0)
        for each in lists:
            acts = _is_within(lower, each.first) & _is_within(higher, each.second)
            weights = np.asarray(weight)[acts] if np.ndim(weight) else weight
            yield from _scaled(pairs[:, acts], weights, each.potential, each.name)


def _first_charge_point(topology: Topology) -> int:
    """Return the point that carries the charge of atom 0. With sites, charges sit on copies."""
    return 0 if topology.sites is None else topology.atoms


def _charged_ranges(topology: Topology, charges: np.ndarray) -> list[Species]:
    """Return the shortest ranges of points that hold the fluid's charges, and the walls'."""
    charged = np.flatnonzero(charges)
    ranges = []
    for is_fluid in (True, False):
        atoms = charged[(charged < topology.fluid_atoms) == is_fluid]
        points = _first_charge_point(topology) + atoms
        if points.size:
            ranges.append(Species("", int(points[0]), int(points[-1]) + 1, is_fluid))
    return ranges


def _scaled_charges(
    topology: Topology, pairs: Int[np.ndarray, "2 pairs"], weight: Weight, law: Charged
) -> Iterator[ScaledPairs]:
    """Yield a term between charges. Where each pair has its own weight, uncharged ones drop out."""
    if np.ndim(weight):
        weight = weight * (np.asarray(topology.charges)[pairs] != 0).all(0)
    return _scaled(_first_charge_point(topology) + pairs, weight, law)


def _on_all_excluded(topology: Topology, weight: float, law: Charged) -> Iterator[ScaledPairs]:
    """Yield a term that gives every excluded pair the same weight of a law between charges."""
    pairs = topology.excluded_pairs
    if any(np.ndim(group.coulomb_weight) for group in topology.exclusions):
        return _scaled_charges(topology, pairs, np.full(pairs.shape[1], weight), law)
    return _scaled_charges(topology, pairs, weight, law)


def _coulomb(topology: Topology) -> tuple[list[Interaction], list[Term]]:
    """Return the lists and the other terms of the force between charges."""
    if topology.coulomb is None or topology.charges is None:
        return [], []
    charges = np.asarray(topology.charges, float)
    if not charges[: topology.fluid_atoms].any():
        return [], []
    ranges = _charged_ranges(topology, charges)
    if isinstance(topology.coulomb, Ewald):
        law, terms = _ewald(topology, topology.coulomb, charges, ranges)
    else:
        law, terms = _cutoff_coulomb(topology, topology.coulomb)
    lists = [
        Interaction(law, ranges[0], source, "charges", kind="coulomb", repeat=number)
        for number, source in enumerate(ranges)
    ]
    return lists, terms


def _ewald(
    topology: Topology, ewald: Ewald, charges: np.ndarray, ranges: list[Species]
) -> tuple[Charged, list[Term]]:
    """Return the law of the lists, and the meshes with the terms of the excluded pairs."""
    box = topology.box
    require(all(box.periodic[:2]), "Long-range charges need a box that is periodic in x and y")
    require(
        box.periodic[2] or ewald.height is not None or not ewald.pushes_along_z,
        "topology: along an open z, Ewald's sum needs the height that the charges may span",
    )
    # A mesh's error goes as the square of the charges, so larger ones ask for a finer mesh.
    enlarged = charges[: topology.fluid_atoms] * math.sqrt(ewald.refinement)
    cutoff = ewald.cutoff
    mesh = Mesh.of(ranges[0], enlarged, box, cutoff, ewald.accuracy, ewald.height, ewald.alpha)
    terms: list[Term] = []
    if ewald.has_mesh:
        for source in ranges:
            terms.append(replace(mesh, second=source, pushes_along_z=ewald.pushes_along_z))
    # The mesh includes the excluded pairs, so their smooth part is taken off again.
    terms += _on_all_excluded(topology, -1.0, Charged(Screened(mesh.alpha, cutoff, smooth=True)))
    for pairs, _, weight in topology.exclusions:
        terms += _scaled_charges(topology, pairs, weight, Charged(Screened(0.0, cutoff)))
    return Charged(Screened(mesh.alpha, cutoff)), terms


def _cutoff_coulomb(topology: Topology, coulomb: CutoffCoulomb) -> tuple[Charged, list[Term]]:
    """Return the law of the lists, and the terms of the excluded pairs."""
    bare = Charged(Screened(0.0, coulomb.cutoff))
    law = bare if coulomb.law is None else Charged(coulomb.law)
    terms: list[Term] = []
    if coulomb.is_damped and isinstance(coulomb.law, ReactionField):
        terms += _on_all_excluded(topology, 1.0, Charged(replace(coulomb.law, smooth=True)))
        for pairs, _, weight in topology.exclusions:
            terms += _scaled_charges(topology, pairs, weight, bare)
        return law, terms
    if coulomb.is_damped:
        terms += _on_all_excluded(topology, 1.0, law)
    for pairs, _, weight in topology.exclusions:
        if coulomb.is_damped:
            terms += _scaled_charges(topology, pairs, weight - 1, bare)
        else:
            terms += _scaled_charges(topology, pairs, weight, law)
    return law, terms


def _many_body_lists(topology: Topology) -> Iterator[ManyBody]:
    """Yield each many-body term, and its twin for the fluid alone if it includes a solid."""
    for potential, kinds, name in topology.many_body:
        members = [s for s in topology.species if (kinds[s.start : s.stop] >= 0).any()]
        atoms = spanning(members)
        term: ManyBody
        if isinstance(potential, Function):
            term = Network(potential, atoms, atoms, name, kinds)
        elif isinstance(potential, EmbeddedAtoms):
            term = Embedded(potential, atoms, atoms, name, kinds)
        else:
            term = Centred(potential, atoms, atoms, name, kinds)
        yield term
        if members[0].fluid and not atoms.fluid:
            fluid = spanning([s for s in members if s.fluid])
            yield replace(term, first=fluid, second=fluid, repeat=1, is_twin=True)
