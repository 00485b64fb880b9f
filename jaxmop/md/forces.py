"""Forces, energies and the virial of one configuration."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmop.md import neighbours as lists
from jaxmop.md import pairs
from jaxmop.md.bonds import Bonds
from jaxmop.md.neighbours import Neighbours, Rows
from jaxmop.md.potentials import Potential
from jaxmop.md.system import Coordinates, System
from jaxmop.mop.sharp import Pairs


class Forces(NamedTuple):
    internal: Array  # on the fluid, from the fluid
    from_walls: Array  # on the fluid
    on_walls: Array  # from the fluid


class Configuration(NamedTuple):
    """Positions with a list that is valid for them."""

    system: System
    neighbours: Neighbours
    coordinates: Coordinates
    moved: Array  # since the list was built

    @classmethod
    def of(cls, system: System, neighbours: Neighbours, where: Coordinates) -> "Configuration":
        return cls(system, neighbours, where, lists.displacement(system, neighbours, where))

    def _listed(self, internal: bool) -> Iterator[tuple[Rows, Potential]]:
        for interaction, rows in zip(self.system.interactions, self.neighbours.lists, strict=True):
            if self.system.is_internal(interaction) == internal:
                yield rows, interaction.potential

    def _lists(self, internal: bool) -> Iterator[tuple[pairs.Geometry, Potential]]:
        for rows, potential in self._listed(internal):
            yield pairs.Geometry.of(rows, self.moved), potential

    def _bond(self, bonds: Bonds) -> tuple[Array, Array, Array]:
        """The vectors from i to j, their squares, and the force on j."""
        line = bonds.vectors(self.system.box, *self.coordinates)
        r2 = (line**2).sum(0)
        return line, r2, (bonds.force_over_r(r2) * line).astype(self.moved.dtype)

    def _pair_forces(self, internal: bool, atoms: int) -> Array:
        force = jnp.zeros((3, atoms), self.moved.dtype)
        for rows, potential in self._listed(internal):
            force += pairs.forces((rows, potential), self.moved[:, :atoms])
        return force

    def forces(self) -> Forces:
        fluid = self.system.fluid_atoms
        internal = self._pair_forces(True, fluid)
        for bonds in self.system.bonds:
            *_, force = self._bond(bonds)
            internal = internal.at[:, bonds.atoms[1]].add(force).at[:, bonds.atoms[0]].add(-force)
        external = self._pair_forces(False, self.moved.shape[1])
        return Forces(internal, external[:, :fluid], external[:, fluid:])

    def _pair_energies(self, internal: bool) -> Array:
        energy = jnp.zeros(self.moved.shape[1], self.moved.dtype)
        for geometry, potential in self._lists(internal):
            energy = pairs.add_energies(energy, geometry, potential)
        return energy

    def internal_energies(self) -> Array:
        """Each fluid atom's half of the energy of its pairs and bonds within the fluid."""
        energy = self._pair_energies(True)[: self.system.fluid_atoms]
        for bonds in self.system.bonds:
            half = bonds.energy(self._bond(bonds)[1]).astype(energy.dtype) / 2
            energy = energy.at[bonds.atoms[0]].add(half).at[bonds.atoms[1]].add(half)
        return energy

    def adhesion_energy(self) -> Array:
        """Between the fluid and the walls."""
        return self._pair_energies(False).sum()

    def virial(self) -> Array:
        """The diagonal of `Σ r ⊗ F` within the fluid."""
        total = jnp.zeros(3, self.moved.dtype)
        for geometry, potential in self._lists(True):
            total += pairs.virial(geometry, potential)
        for bonds in self.system.bonds:
            line, _, force = self._bond(bonds)
            total += (line * force).sum(1).astype(total.dtype)
        return total

    def internal_pairs(self) -> Iterator[Pairs]:
        """Every force within the fluid, as segments between atoms."""
        for geometry, potential in self._lists(True):
            strength = geometry.strength(potential)
            yield Pairs(strength != 0, partial(geometry.fetch, strength))
        for bonds in self.system.bonds:
            yield Pairs(jnp.ones(bonds.atoms.shape[1], bool), self._bond_fetcher(bonds))

    def _bond_fetcher(self, bonds: Bonds) -> Callable[[Array], tuple[Array, Array, Array]]:
        (i, j), force = jnp.asarray(bonds.atoms), self._bond(bonds)[2]
        return lambda slots: (i[slots], j[slots], force[:, slots])
