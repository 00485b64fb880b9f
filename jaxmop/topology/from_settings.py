"""The topology that settings give to the atoms of a structure."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxmop.errors import InputError
from jaxmop.forces.angles import Angles
from jaxmop.forces.bonds import Bonds, repulsive_core
from jaxmop.forces.dihedrals import Dihedrals, HarmonicImpropers
from jaxmop.forces.field import ForceField
from jaxmop.forces.listed import Listed
from jaxmop.forces.many_body import ManyBody
from jaxmop.forces.potentials import Custom, LennardJones, PerAtom, Potential, Tabulated
from jaxmop.forces.sites import Sites
from jaxmop.forces.tables import Tables
from jaxmop.settings import rules, schema, trees
from jaxmop.settings.schema import Settings
from jaxmop.settings.table_files import read_table
from jaxmop.settings.water import spelt_out
from jaxmop.space.points import Species, spanning
from jaxmop.topology import many_body
from jaxmop.topology.compiler import compile_forces
from jaxmop.topology.structure import Structure
from jaxmop.topology.topology import Ewald, Exclusions, FixedDistances, PairLaw, Topology

Potentials = Mapping[str, PyTree]  # a user's functions and trees of parameters, by name
AtomsByName = Mapping[str, Int[np.ndarray, "n entries"]]
_Plain = LennardJones | Custom | Tabulated
Entry = TypeVar("Entry", schema.Bond, schema.Bend, schema.Torsion)


def force_field(settings: Settings, structure: Structure, functions: Potentials) -> ForceField:
    """Return the forces that the settings give these atoms, or say why they cannot."""
    field = compile_forces(topology_of(settings, structure, functions), settings.precision)
    cutoffs = [float(t.potential.cutoff) for t in field.interactions if isinstance(t, ManyBody)]
    rules.check_box(spelt_out(settings), structure.box, cutoffs)
    return field


def topology_of(settings: Settings, structure: Structure, functions: Potentials) -> Topology:
    """Return the topology that the settings give these atoms, or say why they cannot."""
    settings = spelt_out(settings)
    if structure.topology is not None:
        _check_functions(settings, functions)
        return _imported(settings, structure.topology)
    rules.check_coverage(settings, [species.name for species in structure.species])
    _check_functions(settings, functions)
    pairs = list(_pair_laws(settings, structure, trees.functions(functions)))
    sites = _sites(settings, structure)
    charges = charges_of(settings, structure)
    is_charged = settings.coulomb is not None and charges[: structure.fluid_atoms].any()
    if is_charged:
        _check_charges(structure, charges)
    return Topology(
        box=structure.box,
        species=structure.species,
        masses=[settings.species[species.name].mass for species in structure.species],
        charges=charges if is_charged else None,
        pairs=pairs,
        bonded=_bonded_terms(settings, structure),
        exclusions=list(_exclusions(settings, structure)),
        sites=sites if is_charged else None,
        coulomb=_ewald(settings, structure),
        many_body=list(many_body.terms(settings, structure.species, functions)),
        constraints=_constraints(settings, structure),
    )


def _imported(settings: Settings, topology: Topology) -> Topology:
    """Return another program's topology. Of all that it holds, the settings have the masses."""
    for table in ("pair", "many_body", "coulomb", *rules.BONDED):
        rules.require(not getattr(settings, table), f"{table}: these atoms bring their own forces")
    return replace(topology, masses=[settings.species[each.name].mass for each in topology.species])


def _check_functions(settings: Settings, functions: Potentials) -> None:
    """Require a function for each custom term, and a term for each function."""
    tables = {entry.name: "pair" for entry in settings.pair if entry.potential == "custom"}
    tables |= {term.name: "many_body" for term in settings.many_body if term.potential == "custom"}
    given = trees.functions(functions).keys() - {entry.name for entry in settings.external}
    for name in given ^ tables.keys():
        rules.require(
            name in tables,
            f'potentials: no pair "{name}" has potential = "custom", and no many_body term or '
            "external force has that name",
        )
        raise InputError(
            f"{tables[name]}.{name}: a custom potential needs its function, from Python: "
            f'potentials={{"{name}": f}}. A run also takes --potential {name}=MODULE:FUNCTION.'
        )


def _pair_potential(settings: Settings, pair: schema.Pair, functions: Potentials) -> _Plain:
    if pair.potential == "table":
        return Tabulated(Tables.of([read_table(settings, pair)], float))
    cutoff = np.asarray(pair.cutoff, float)
    if pair.potential == "custom":
        values = {"sigma": pair.sigma, "epsilon": pair.epsilon, **pair.parameters}
        parameters = {name: np.asarray(v, float) for name, v in values.items() if v is not None}
        return Custom(parameters, cutoff, functions[pair.name])
    sigma = np.asarray(pair.sigma, float)
    epsilon = np.asarray(pair.epsilon, float)
    return LennardJones(sigma, epsilon, cutoff, pair.potential)


def _ranges_known_as(settings: Settings, structure: Structure, name: str) -> list[Species]:
    """Return the ranges of atoms that pairs know by this name. Each is fluid or solid."""
    runs = itertools.groupby(structure.species, lambda s: (settings.known_as(s.name), s.fluid))
    return [spanning(list(run))._replace(name=name) for (known, _), run in runs if known == name]


def _per_atom(
    settings: Settings, structure: Structure, pair: schema.Pair, plain: _Plain
) -> PerAtom:
    """Return the potential with the pair's factors, which are in the order of the atoms' ids."""
    (name,) = (name for name in pair.between if not settings.is_fluid(name))
    ranges = _ranges_known_as(settings, structure, name)
    atoms = np.concatenate([np.arange(each.start, each.stop) for each in ranges])
    rules.require(
        len(pair.factors) in (1, atoms.size),
        f"pair.{pair.name}.factors: expected one number, or one for each of the {atoms.size} atoms "
        f'of "{name}"; got {len(pair.factors)}',
    )
    place = np.zeros(structure.species[-1].stop, np.int32)
    place[atoms[np.argsort(structure.ids[atoms])]] = np.arange(atoms.size)
    return PerAtom(plain, np.broadcast_to(pair.factors, atoms.size).astype(float), place)


def _pair_laws(
    settings: Settings, structure: Structure, functions: Potentials
) -> Iterator[PairLaw]:
    for pair in settings.pair:
        ranges = [_ranges_known_as(settings, structure, name) for name in pair.between]
        ordered = (sorted(both, key=lambda s: s.start) for both in itertools.product(*ranges))
        for first, second in dict.fromkeys(map(tuple, ordered)):
            if first.fluid or structure.bodies:  # the atoms of `[walls]` have springs instead
                potential: Potential
                potential = _pair_potential(settings, pair, functions)
                if pair.factors:
                    potential = _per_atom(settings, structure, pair, potential)
                yield PairLaw(potential, first, second, pair.name)


def _with_atoms(entries: Sequence[Entry], atoms: AtomsByName) -> list[tuple[Entry, np.ndarray]]:
    """Return each entry of a table of the settings that has atoms, together with those."""
    return [(entry, atoms[entry.name]) for entry in entries if entry.name in atoms]


def _fourier_series(entry: schema.Torsion) -> Float[np.ndarray, "2 orders"]:
    """Return the coefficients of `cos nφ` and of `sin nφ`."""
    values = np.array(entry.coefficients)
    if entry.potential == "multi/harmonic":
        cosines = np.polynomial.chebyshev.poly2cheb(values)
        return np.stack([cosines, 0 * cosines])
    orders = np.array(entry.multiplicities)
    phases = np.array(entry.phases)
    if entry.potential == "opls":
        orders = np.arange(1, values.size + 1)
        values = values / 2
        phases = np.pi * (orders % 2 == 0)
    series = np.stack([np.bincount(orders, values * wave(phases)) for wave in (np.cos, np.sin)])
    series[0, 0] += values.sum()
    return series


def _terms_among(settings: Settings, tables: Mapping[str, AtomsByName]) -> Iterator[Listed]:
    """Yield the bonded terms of some atoms, which are given for "bond", "angle" and so on."""
    for bond, atoms in _with_atoms(settings.bond, tables.get("bond", {})):
        if bond.potential != "constraint":
            core = None if bond.sigma is None else repulsive_core(bond.sigma, bond.epsilon)
            yield Bonds(atoms, bond.stiffness, bond.length, core, bond.potential, bond.name)
    for bend, atoms in _with_atoms(settings.angle, tables.get("angle", {})):
        if bend.potential != "constraint":
            yield Angles(atoms, bend.stiffness, bend.angle or 0.0, bend.potential, bend.name)
    for table, entries in (("dihedral", settings.dihedral), ("improper", settings.improper)):
        for torsion, atoms in _with_atoms(entries, tables.get(table, {})):
            name = f"{table}.{torsion.name}"
            if torsion.potential == "harmonic":
                yield HarmonicImpropers(atoms, torsion.stiffness, torsion.angle, name)
            else:
                cosines, sines = _fourier_series(torsion).astype(float)[..., None]
                yield Dihedrals(atoms, cosines, sines, name)


def _bonded_terms(settings: Settings, structure: Structure) -> list[Listed]:
    """Return the terms within the fluid, and then those within solids that are not rigid."""
    within_fluid = {
        "bond": structure.bonds,
        "angle": structure.angles,
        "dihedral": structure.dihedrals,
        "improper": structure.impropers,
    }
    terms = list(_terms_among(settings, within_fluid))
    if structure.bodies is not None and not settings.has_only_rigid_solids:
        for term in _terms_among(settings, structure.bodies.terms):
            terms.append(replace(term, in_solid=True))
    return terms


def _exclusions(settings: Settings, structure: Structure) -> Iterator[Exclusions]:
    """Yield the pairs that are one bond apart, then two, and so on. Those of three are scaled."""
    if not structure.bonds:
        return
    for depth in range(1, settings.exclude_bonded + 1):
        pairs = structure.apart(depth)
        if depth == 3:
            coulomb_weight = settings.coulomb.scale_14 if settings.coulomb else 0.0
            yield Exclusions(pairs, settings.scale_14 or 0.0, coulomb_weight or 0.0)
        else:
            yield Exclusions(pairs)


def _arm_lengths(
    settings: Settings, structure: Structure, bend: schema.Bend, rigid: bool
) -> Float[np.ndarray, "2 angles"]:
    """Return the lengths of the two bonds of each angle. If `rigid`, both must be constraints."""
    lengths = {
        frozenset(ends): bond.length
        for bond, pairs in _with_atoms(settings.bond, structure.bonds)
        if bond.potential == "constraint" or not rigid
        for ends in pairs.T.tolist()
    }
    arms = np.array(
        [
            [lengths.get(frozenset((middle, end)), np.nan) for end in (first, last)]
            for first, middle, last in structure.angles[bend.name].T.tolist()
        ]
    )
    kind = "constrained bonds" if rigid else "bonds"
    rules.require(np.isfinite(arms).all(), f"angle.{bend.name}: both its arms must be {kind}")
    return arms.T


def _constraints(settings: Settings, structure: Structure) -> FixedDistances | None:
    """Return the constrained bonds, and for each constrained angle the distance across it."""
    pairs = []
    lengths = []
    for bond, atoms in _with_atoms(settings.bond, structure.bonds):
        if bond.potential == "constraint":
            pairs.append(atoms)
            lengths.append(np.full(atoms.shape[1], bond.length))
    for bend, atoms in _with_atoms(settings.angle, structure.angles):
        if bend.potential == "constraint":
            assert bend.angle is not None
            rules.require(
                bend.angle < 3.1, f"angle.{bend.name}: a straight angle cannot be constrained"
            )
            a, b = _arm_lengths(settings, structure, bend, rigid=True)
            pairs.append(atoms[::2])
            lengths.append(np.sqrt(a * a + b * b - 2 * a * b * np.cos(bend.angle)))
    return FixedDistances(np.hstack(pairs), np.hstack(lengths)) if pairs else None


def _sites(settings: Settings, structure: Structure) -> Sites | None:
    for bend, atoms in _with_atoms(settings.angle, structure.angles):
        if bend.site is not None:
            arm = _arm_lengths(settings, structure, bend, rigid=False).mean()
            height = arm * np.cos((bend.angle or 0) / 2)
            return Sites(atoms[[1, 0, 2]], bend.site / height)
    return None


def charges_of(settings: Settings, structure: Structure) -> Float[np.ndarray, " atoms"]:
    """Return each atom's charge. A surface charge is shared by each wall's innermost layer."""
    by_species = [settings.species[s.name].charge or 0.0 for s in structure.species]
    charges = np.repeat(by_species, [s.atoms for s in structure.species])
    crystal = structure.crystal
    walls = settings.walls
    if crystal is not None and walls is not None and walls.surface_charge:
        total = walls.surface_charge * structure.box.length[0] * structure.box.length[1]
        depth = np.abs(crystal.site[2])
        for side in (crystal.top, ~crystal.top):
            surface = side & (depth < depth[side].min() + 0.1)
            charges[structure.fluid_atoms :] += surface * total / surface.sum()
    return charges


def _check_charges(structure: Structure, charges: Float[np.ndarray, " atoms"]) -> None:
    rules.require(all(structure.box.periodic[:2]), "coulomb: x and y must be periodic")
    rules.require(
        abs(charges.sum()) < 1e-6 * np.abs(charges).sum() + 1e-3,
        f"The charges add up to {charges.sum():+.6g} e, of which the walls have "
        f"{charges[structure.fluid_atoms :].sum():+.6g} e. The whole must be neutral.",
    )


def _ewald(settings: Settings, structure: Structure) -> Ewald | None:
    coulomb = settings.coulomb
    if coulomb is None:
        return None
    height = None
    if not structure.box.periodic[2]:
        gap = settings.walls and settings.walls.gap
        height = float(coulomb.height or (1.2 * gap + 0.3 if gap else structure.box.length[2]))
    alpha = coulomb.alpha and float(coulomb.alpha)
    return Ewald(float(coulomb.cutoff), coulomb.accuracy, height, alpha)
