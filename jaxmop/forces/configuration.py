"""Forces, energies and the virial of one configuration, summed over the terms."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmop.device import Device
from jaxmop.forces import neighbours as lists
from jaxmop.forces.field import Coordinates, ForceField
from jaxmop.forces.neighbours import Neighbours, Rows
from jaxmop.forces.term import Term
from jaxmop.mop.sharp import Segments


class Forces(NamedTuple):
    internal: Array  # on the fluid, from the fluid
    from_walls: Array  # on the fluid
    on_walls: Array  # from the fluid


class Configuration(NamedTuple):
    """Positions with a list that is valid for them."""

    field: ForceField
    neighbours: Neighbours
    coordinates: Coordinates
    moved: Array  # since the list was built

    @classmethod
    def of(cls, field: ForceField, neighbours: Neighbours, where: Coordinates) -> "Configuration":
        return cls(field, neighbours, where, lists.displacement(field, neighbours, where))

    @property
    def device(self) -> Device:
        return self.neighbours.device

    def rows(self, name: str) -> Rows:
        """The list of the interaction with this name."""
        return self.neighbours.lists[[each.name for each in self.field.interactions].index(name)]

    def _terms(self, internal: bool) -> list[Term]:
        terms = (*self.field.interactions, *self.field.terms)
        return [term for term in terms if term.internal == internal]

    def _forces(self, internal: bool, atoms: int) -> Array:
        force = jnp.zeros((3, atoms), self.moved.dtype)
        for term in self._terms(internal):
            force = term.add_forces(self, force)
        return force

    def own_forces(self) -> Forces:
        """This device's part."""
        fluid = self.field.fluid_atoms
        internal, external = self._forces(True, fluid), self._forces(False, self.moved.shape[1])
        return Forces(internal, external[:, :fluid], external[:, fluid:])

    def forces(self) -> Forces:
        return Forces(*self.device.totals(*self.own_forces()))

    def _energies(self, internal: bool, atoms: int) -> Array:
        energy = jnp.zeros(self.moved.shape[1], self.moved.dtype)
        for terms in (self.field.interactions, self.field.terms):
            for term in terms:
                energy = term.add_energies(self, energy) if term.internal == internal else energy
            energy = energy[:atoms]
        return self.device.total(energy)

    def internal_energies(self) -> Array:
        """Each fluid atom's share of the energy within the fluid."""
        return self._energies(True, self.field.fluid_atoms)

    def adhesion_energy(self) -> Array:
        """Between the fluid and the walls."""
        return self._energies(False, self.moved.shape[1]).sum()

    def virial(self) -> Array:
        """The diagonal of `Σ r ⊗ F` within the fluid: this device's part."""
        total = jnp.zeros(3, self.moved.dtype)
        for term in self._terms(True):
            total += term.virial(self).astype(total.dtype)
        return total

    def segments(self) -> Iterator[Segments]:
        """Every force within the fluid, as segments between atoms: this device's part."""
        for term in self._terms(True):
            yield from term.segments(self)
