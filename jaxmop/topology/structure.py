"""What never changes in a run: the box, which atoms exist, and how they are bonded."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxmop.space.box import Box
from jaxmop.space.points import Species
from jaxmop.space.round_walls import RoundWall
from jaxmop.space.surfaces import Surfaces
from jaxmop.topology.topology import Topology


@dataclass(frozen=True)
class Crystal:
    """Both walls. Indices count from the first wall atom."""

    site: np.ndarray  # [3, atoms]; z from the wall's innermost lattice plane
    top: np.ndarray
    mobile: np.ndarray
    bath: np.ndarray
    springs: np.ndarray  # [2, springs]


@dataclass(frozen=True)
class Bodies:
    """Solids of any shape. Their atoms follow the fluid's."""

    site: np.ndarray  # [3, atoms]: where they began
    group: np.ndarray  # of each atom: its place in `names`
    names: tuple[str, ...]
    terms: dict[str, dict[str, np.ndarray]]  # "bond", "angle" and so on, counting all atoms
    surfaces: Surfaces | RoundWall | None = None  # if they are plane or round
    has_all_terms: bool = True  # or else rigid solids began without settings for some


@dataclass(frozen=True)
class Structure:
    """The atoms of a run and how they are joined. A `Topology` adds the laws between them."""

    box: Box
    species: tuple[Species, ...]
    ids: np.ndarray  # the atoms' numbers in files
    bonds: dict[str, np.ndarray]  # within the fluid, `[2, bonds]` by the name of their kind
    crystal: Crystal | None
    angles: dict[str, np.ndarray] = field(default_factory=dict)  # likewise
    dihedrals: dict[str, np.ndarray] = field(default_factory=dict)
    impropers: dict[str, np.ndarray] = field(default_factory=dict)
    bodies: Bodies | None = None  # in place of a `crystal`
    faces: dict[str, Any] = field(default_factory=dict)  # keys of a grid that suits its start
    solvents: tuple[str, ...] = ()  # the species of small molecules among larger ones, if known
    topology: Topology | None = None  # if it is that of another program, and not of the settings

    @property
    def fluid_atoms(self) -> int:
        return sum(species.atoms for species in self.species if species.fluid)

    @property
    def fluid_species(self) -> np.ndarray:
        """Return the number of each fluid atom's species."""
        counts = [species.atoms for species in self.species if species.fluid]
        return np.repeat(np.arange(len(counts)), counts)

    @property
    def sheet_species(self) -> np.ndarray:
        """Return the same with -1 for a solvent, which is no part of any membrane."""
        is_solvent = np.array([species.name in self.solvents for species in self.species])
        return np.where(is_solvent[self.fluid_species], -1, self.fluid_species)

    @property
    def bond_graph(self) -> sparse.csr_array:
        i, j = np.hstack([np.zeros((2, 0), int), *self.bonds.values()])
        links = sparse.csr_array((np.ones(i.size), (i, j)), shape=(self.fluid_atoms,) * 2)
        return links + links.T

    def _within(self, depth: int) -> sparse.csr_array:
        """Return which fluid atoms are at most this many bonds apart."""
        links = self.bond_graph
        within = sparse.eye_array(self.fluid_atoms, format="csr")
        for _ in range(depth):
            within = within + within @ links
        return (within > 0).astype(np.int8)

    def apart(self, depth: int) -> Int[np.ndarray, "2 pairs"]:
        """Return the fluid atoms whose shortest path has this many bonds, the lower first."""
        return np.array(
            sparse.triu(self._within(depth) - self._within(depth - 1), 1).nonzero(), np.int32
        )


class Imported(NamedTuple):
    """The start of a run, from another program. Its velocities are half a step behind."""

    structure: Structure
    position: Float[np.ndarray, "3 atoms"]
    velocity: Float[np.ndarray, "3 atoms"]


def number_species(counts: dict[str, int], fluid: set[str]) -> tuple[Species, ...]:
    """Give each species that has atoms a range of them, fluids first."""
    names = sorted((name for name in counts if counts[name]), key=lambda name: name not in fluid)
    stops = np.cumsum([counts[name] for name in names]).tolist()
    return tuple(
        Species(name, stop - counts[name], stop, name in fluid)
        for name, stop in zip(names, stops, strict=True)
    )
