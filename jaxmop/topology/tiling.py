"""Copies of a topology side by side, for a periodic box that is thinner than two cutoffs."""

import math
from dataclasses import fields, replace
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Int

from jaxmop.forces.embedded import EmbeddedAtoms
from jaxmop.forces.listed import Listed
from jaxmop.forces.potentials import LennardJones, Mixture, PerAtom
from jaxmop.space.points import Species
from jaxmop.topology.topology import (
    Exclusions,
    FixedDistances,
    ManyBodyLaw,
    PairLaw,
    Topology,
)

T = TypeVar("T")


class _Copier:
    """Makes the copies of each part of a topology. Each atom's copies are consecutive."""

    def __init__(self, copies: int) -> None:
        self.copies = copies

    def indices(self, atoms: Int[np.ndarray, "n entries"]) -> Int[np.ndarray, "n all_entries"]:
        copies = atoms[..., None] * self.copies + np.arange(self.copies, dtype=atoms.dtype)
        return copies.reshape(len(atoms), atoms.shape[1] * self.copies)

    def values(self, values: T) -> T:
        """Repeat an array along its last axis. One number for all stays as it is."""
        if isinstance(values, np.ndarray) and values.ndim:
            return values.repeat(self.copies, axis=-1)  # type: ignore[return-value]
        return values

    def span(self, atoms: Species) -> Species:
        return atoms._replace(start=atoms.start * self.copies, stop=atoms.stop * self.copies)

    def potential(self, potential: T) -> T:
        """Repeat what a potential holds for each atom."""
        if isinstance(potential, Mixture):
            return replace(potential, types=self.values(potential.types))  # type: ignore[return-value]
        if isinstance(potential, PerAtom):
            return replace(potential, place=self.values(potential.place))  # type: ignore[return-value]
        if isinstance(potential, EmbeddedAtoms):
            return replace(potential, elements=self.values(potential.elements))  # type: ignore[return-value]
        return potential

    def term(self, term: Listed) -> Listed:
        changes = {}
        for field in fields(term):
            value = getattr(term, field.name)
            if field.name == "atoms":
                value = self.indices(value)
            elif isinstance(value, LennardJones):  # the core of a bond
                value = jax.tree.map(self.values, value)
            elif isinstance(value, np.ndarray) and value.shape[-1:] == term.atoms.shape[1:]:
                value = self.values(value)
            changes[field.name] = self.potential(value)
        return replace(term, **changes)


def tiled(topology: Topology, counts: tuple[int, ...]) -> Topology:
    """Return the topology of a supercell with this many copies of the box along each axis.

    Copy `c` of atom `i` is atom `i × copies + c`. A term joins the atoms of one copy, so molecules
    must be whole before their positions are copied.
    """
    copy = _Copier(math.prod(counts))
    length = tuple(np.multiply(topology.box.length, counts).tolist())
    constraints = topology.constraints
    if constraints is not None:
        pairs, lengths, are_chains = constraints
        constraints = FixedDistances(copy.indices(pairs), copy.values(lengths), are_chains)
    sites = topology.sites
    if sites is not None:
        sites = replace(sites, atoms=copy.indices(np.asarray(sites.atoms)))
    return replace(
        topology,
        box=replace(topology.box, length=length),
        species=[copy.span(species) for species in topology.species],
        charges=copy.values(topology.charges),
        pairs=[
            PairLaw(copy.potential(potential), copy.span(first), copy.span(second), name)
            for potential, first, second, name in topology.pairs
        ],
        bonded=[copy.term(term) for term in topology.bonded],
        exclusions=[
            Exclusions(copy.indices(pairs), copy.values(pair_weight), copy.values(coulomb_weight))
            for pairs, pair_weight, coulomb_weight in topology.exclusions
        ],
        constraints=constraints,
        sites=sites,
        many_body=[
            ManyBodyLaw(copy.potential(potential), copy.values(kinds), name)
            for potential, kinds, name in topology.many_body
        ],
        freedoms=copy.values(topology.freedoms),
    )
