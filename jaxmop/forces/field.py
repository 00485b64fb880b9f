"""The atoms and the forces between them.

Atoms are ordered by species, fluids first, and are never reordered.
"""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxmop.arrays import AnyArray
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

    masses: Float[AnyArray, " species"]
    interactions: "tuple[Interaction, ...]"  # the terms that need a neighbour list
    terms: tuple[Term, ...]  # and the others
    excluded: Int[AnyArray, "slots fluid_atoms"] | None  # partners with no pair force, or -1
    box: Box = eqx.field(static=True)
    species: tuple[Species, ...] = eqx.field(static=True)
    precision: Precision = eqx.field(static=True)
    charges: Float[AnyArray, " atoms"] | None = eqx.field(default=None, kw_only=True)
    sites: Sites | None = eqx.field(default=None, kw_only=True)
    constraints: Constraints | None = eqx.field(default=None, kw_only=True)
    dimensions: int = eqx.field(default=3, kw_only=True, static=True)  # 2 if z stays zero
    # Where the box is tilted or changes: the matrix from a vector in `box` to the real one.
    strain: Float[AnyArray, "3 3"] | None = eqx.field(default=None, kw_only=True)
    # Each atom's degrees of freedom, where rigid bodies that are not constraints take some.
    freedoms: Float[AnyArray, " fluid_atoms"] | None = eqx.field(default=None, kw_only=True)

    @property
    def fluids(self) -> tuple[Species, ...]:
        return tuple(species for species in self.species if species.fluid)

    @property
    def fluid_atoms(self) -> int:
        return self.fluids[-1].stop

    @property
    def atom_species(self) -> Int[np.ndarray, " atoms"]:
        counts = [species.atoms for species in self.species]
        return np.repeat(np.arange(len(counts), dtype=np.int32), counts)

    @property
    def fluid_mass(self) -> Float[Array, " fluid_atoms"]:
        return self._mass(fluid=True)

    @property
    def wall_mass(self) -> Float[Array, " wall_atoms"]:
        return self._mass(fluid=False)

    def _mass(self, fluid: bool) -> Array:
        chosen = [(k, s) for k, s in enumerate(self.species) if s.fluid == fluid]
        return jnp.concatenate([jnp.full(s.atoms, self.masses[k]) for k, s in chosen])

    @property
    def has_walls(self) -> bool:
        return not self.species[-1].fluid

    @property
    def has_deferred_terms(self) -> bool:
        """Whether a step knows the internal forces apart from the others only at a sample."""
        return any(each.is_deferred for each in self.interactions)

    @property
    def listed(self) -> list[Species]:
        """Return the ranges of atoms that take part in a neighbour list."""
        return list(dict.fromkeys(s for i in self.interactions for s in (i.first, i.second)))

    @property
    def atoms(self) -> int:
        return self.species[-1].stop

    @property
    def parts(self) -> list[str]:
        """Return the names of the parts that the stress has, besides that of pairs."""
        parts = {term.part for term in self.terms if term.internal} - {"pair"}
        if self.sites is not None or self.constraints is not None:
            parts.add("constraint")
        return sorted(parts)

    def real(self, vectors: Float[Array, "3 ..."]) -> Float[Array, "3 ..."]:
        """Return the real vectors for those in `box`. The strain is an upper triangle."""
        if self.strain is None:
            return vectors
        strain = jnp.asarray(self.strain, vectors.dtype)
        return jnp.stack([sum(strain[k, m] * vectors[m] for m in range(k, 3)) for k in range(3)])

    def points(self, where: Coordinates) -> Coordinates:
        """Return the atoms' positions, followed by those of their charges if there are sites."""
        if self.sites is None:
            return where
        copies = self.sites.place(self.box, *where)
        return Coordinates(jnp.tile(where.coarse, 2), jnp.hstack([where.fine, copies]))

    def on_points(self, velocity: Float[Array, "3 fluid_atoms"]) -> Float[Array, "3 points"]:
        """Return the velocities of the points, from those of the fluid. Walls stand still."""
        whole = jnp.pad(velocity, ((0, 0), (0, self.atoms - velocity.shape[1])))
        return whole if self.sites is None else jnp.hstack([whole, self.sites.carried(whole)])

    def on_atoms(self, force: Float[Array, "3 points"]) -> Float[Array, "3 atoms"]:
        """Return the forces on the atoms, from those on the points."""
        if self.sites is None:
            return force
        return force[:, : self.atoms] + self.sites.fold(force[:, self.atoms :])
