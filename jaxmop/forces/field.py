"""The atoms and the forces between them.

Atoms are ordered by species, fluids first, and are never reordered.
"""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmop.arrays import Leaf
from jaxmop.forces.constraints import Constraints
from jaxmop.forces.sites import Sites
from jaxmop.forces.term import Term
from jaxmop.space.box import Box
from jaxmop.space.points import Coordinates, Species
from jaxmop.space.precision import Precision

if TYPE_CHECKING:
    from jaxmop.forces.pairs import Interaction


class ForceField(eqx.Module):
    """Physical parameters are array leaves: changing one does not recompile."""

    masses: Leaf  # one for each species
    interactions: "tuple[Interaction, ...]"  # the terms that need a neighbour list
    terms: tuple[Term, ...]  # and the others
    excluded: Leaf | None  # [slots, fluid atoms]: partners with no pair force, or -1
    box: Box = eqx.field(static=True)
    species: tuple[Species, ...] = eqx.field(static=True)
    precision: Precision = eqx.field(static=True)
    charges: Leaf | None = eqx.field(default=None, kw_only=True)  # of each atom
    sites: Sites | None = eqx.field(default=None, kw_only=True)
    constraints: Constraints | None = eqx.field(default=None, kw_only=True)
    dimensions: int = eqx.field(default=3, kw_only=True, static=True)  # 2 if z stays zero
    # Where the box is tilted or changes: the matrix from a vector in `box` to the real one.
    strain: Leaf | None = eqx.field(default=None, kw_only=True)
    # Of each fluid atom, where rigid bodies that are not constraints take some.
    freedoms: Leaf | None = eqx.field(default=None, kw_only=True)

    @property
    def fluids(self) -> tuple[Species, ...]:
        return tuple(species for species in self.species if species.fluid)

    @property
    def fluid_atoms(self) -> int:
        return self.fluids[-1].stop

    @property
    def atom_species(self) -> np.ndarray:
        counts = [species.atoms for species in self.species]
        return np.repeat(np.arange(len(counts), dtype=np.int32), counts)

    @property
    def fluid_mass(self) -> Array:
        return self._mass(fluid=True)

    @property
    def wall_mass(self) -> Array:
        return self._mass(fluid=False)

    def _mass(self, fluid: bool) -> Array:
        chosen = [(k, s) for k, s in enumerate(self.species) if s.fluid == fluid]
        return jnp.concatenate([jnp.full(s.atoms, self.masses[k]) for k, s in chosen])

    @property
    def has_walls(self) -> bool:
        return not self.species[-1].fluid

    @property
    def listed(self) -> list[Species]:
        """The ranges of atoms that take part in a neighbour list."""
        return list(dict.fromkeys(s for i in self.interactions for s in (i.first, i.second)))

    @property
    def atoms(self) -> int:
        return self.species[-1].stop

    @property
    def parts(self) -> list[str]:
        """Of the stress, besides that of pairs."""
        found = {term.part for term in self.terms if term.internal} - {"pair"}
        held = self.sites is not None or self.constraints is not None
        return sorted(found | ({"constraint"} if held else set()))

    def real(self, vectors: Array) -> Array:
        """From `[3, ...]` vectors in `box`. The strain is an upper triangle."""
        if self.strain is None:
            return vectors
        strain = jnp.asarray(self.strain, vectors.dtype)
        return jnp.stack([sum(strain[k, m] * vectors[m] for m in range(k, 3)) for k in range(3)])

    def points(self, where: Coordinates) -> Coordinates:
        """The atoms; and with sites, then the places of their charges."""
        if self.sites is None:
            return where
        copies = self.sites.place(self.box, *where)
        return Coordinates(jnp.tile(where.coarse, 2), jnp.hstack([where.fine, copies]))

    def on_points(self, velocity: Array) -> Array:
        """From the velocities of the fluid's atoms. Walls stand still."""
        whole = jnp.pad(velocity, ((0, 0), (0, self.atoms - velocity.shape[1])))
        return whole if self.sites is None else jnp.hstack([whole, self.sites.carried(whole)])

    def on_atoms(self, force: Array) -> Array:
        """From forces on the points."""
        if self.sites is None:
            return force
        return force[:, : self.atoms] + self.sites.fold(force[:, self.atoms :])
