"""A `Topology` says which atoms there are and what acts between them, as plain data.

Each source of a force field fills one in, and `compiler.compile_forces` makes the forces from it.
Numbers are in nm, ps, u, e and kJ/mol, and in double precision. This is one by hand:

    argon = Species("argon", start=0, stop=500, fluid=True)
    law = LennardJones(sigma=0.34, epsilon=1.0, cutoff=1.0, form="lj-shifted")
    topology = Topology(
        box=Box(lower=(0, 0, 0), length=(3, 3, 3), periodic=(True, True, True)),
        species=[argon],
        masses=[39.948],
        pairs=[PairLaw(law, argon, argon)],
    )
    field = compile_forces(topology, "double")
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmop.forces.coulomb import ReactionField
from jaxmop.forces.embedded import EmbeddedAtoms
from jaxmop.forces.graph import Function
from jaxmop.forces.listed import Listed
from jaxmop.forces.many_body import Neighbourhood
from jaxmop.forces.potentials import Potential, Tabulated
from jaxmop.forces.sites import Sites
from jaxmop.forces.virtual_sites import Construction
from jaxmop.space.box import Box
from jaxmop.space.points import Species

Weight = float | Float[np.ndarray, " pairs"]


class PairLaw(NamedTuple):
    """A potential between two ranges of atoms, which are the same or have no atom in common."""

    potential: Potential
    first: Species
    second: Species
    name: str = "pairs"  # laws with one name share their parameters in `Model.replace`


class ManyBodyLaw(NamedTuple):
    """A potential that depends on each atom's whole neighbourhood. It ignores exclusions."""

    potential: Neighbourhood | EmbeddedAtoms | Function
    kinds: Int[np.ndarray, " atoms"]  # each atom's kind in the potential; -1 if it takes no part
    name: str = "many_body"


class Exclusions(NamedTuple):
    """Pairs of fluid atoms that keep only a share of their pair force and their Coulomb force.

    A weight is one number for all these pairs, or one for each.
    """

    pairs: Int[np.ndarray, "2 pairs"]
    pair_weight: Weight = 0.0
    coulomb_weight: Weight = 0.0


class FixedDistances(NamedTuple):
    """Pairs of fluid atoms that constraints hold at a distance."""

    pairs: Int[np.ndarray, "2 pairs"]
    lengths: Float[np.ndarray, " pairs"]
    are_chains: bool = False  # whether they are solved by iteration, and not cluster by cluster


class Ewald(NamedTuple):
    """The full Coulomb force, as a screened pair force plus a smooth part on a mesh."""

    cutoff: float  # of the pair force
    accuracy: float = 1e-5  # the error of a force, over that between unit charges 1 Å apart
    height: float | None = None  # that the charges may span along an open z
    alpha: float | None = None  # the screening; None lets the accuracy decide
    refinement: float = 1.0  # the mesh's error is this many times less than `accuracy` asks
    has_mesh: bool = True  # LAMMPS's `kspace_modify compute no` has none
    pushes_along_z: bool = True  # LAMMPS's `nozforce` does not


class CutoffCoulomb(NamedTuple):
    """A force between charges that ends at a cutoff."""

    cutoff: float
    law: Tabulated | ReactionField | None = None  # between unit charges; None is the bare `1/r`
    # A damped sum takes only the bare force off an excluded pair, as Ewald's sum does.
    is_damped: bool = False


@dataclass(frozen=True)
class Topology:
    """Atoms are numbered from zero and ordered by species, with the fluid's species first."""

    box: Box
    species: Sequence[Species]
    masses: Sequence[float]  # one for each species
    charges: Float[np.ndarray, " atoms"] | None = None
    dimensions: int = 3
    pairs: Sequence[PairLaw] = ()
    bonded: Sequence[Listed] = ()  # `Bonds`, `Angles`, `Dihedrals` and the like
    exclusions: Sequence[Exclusions] = ()
    constraints: FixedDistances | None = None
    sites: Sites | None = None
    virtual_sites: Sequence[Construction] = ()  # atoms of the fluid that pass their forces on
    coulomb: Ewald | CutoffCoulomb | None = None
    many_body: Sequence[ManyBodyLaw] = ()
    # Where the box is tilted or changes, this matrix takes a vector in `box` to the real one.
    strain: Float[np.ndarray, "3 3"] | None = None
    # Each atom's degrees of freedom, where rigid bodies that are not constraints take some.
    freedoms: Float[np.ndarray, " fluid_atoms"] | None = None

    @property
    def atoms(self) -> int:
        return self.species[-1].stop

    @property
    def fluid_atoms(self) -> int:
        return sum(species.atoms for species in self.species if species.fluid)

    @property
    def excluded_pairs(self) -> Int[np.ndarray, "2 pairs"]:
        """Return all the pairs that the neighbour lists leave out."""
        return np.hstack([np.zeros((2, 0), np.int32), *(group.pairs for group in self.exclusions)])
