"""Forces, energies and the virial of one configuration, summed over the terms."""

from collections.abc import Iterator
from itertools import takewhile
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxmop.device import Device
from jaxmop.forces.field import ForceField
from jaxmop.forces.term import Term
from jaxmop.mop.continuum import Continuum
from jaxmop.mop.sharp import Segments
from jaxmop.space import neighbours as lists
from jaxmop.space.neighbours import Neighbours
from jaxmop.space.points import Coordinates

if TYPE_CHECKING:
    from jaxmop.forces.pairs import Interaction


class Forces(NamedTuple):
    internal: Float[Array, "3 fluid_atoms"]  # on the fluid, from the fluid
    from_walls: Float[Array, "3 fluid_atoms"]
    on_walls: Float[Array, "3 wall_atoms"]  # from the fluid, and from solids


class Configuration(NamedTuple):
    """Positions with a list that is valid for them."""

    field: ForceField
    neighbours: Neighbours
    coordinates: Coordinates
    moved: Float[Array, "3 points"]  # since the list was built
    evaluated: dict[object, Array | None] | None = None  # by interactions' keys, for reuse

    @classmethod
    def of(cls, field: ForceField, neighbours: Neighbours, where: Coordinates) -> "Configuration":
        return cls(field, neighbours, where, lists.displacement(field, neighbours, where))

    @property
    def device(self) -> Device:
        return self.neighbours.device

    def rows(self, interaction: "Interaction") -> PyTree:
        """Return an interaction's neighbour list, in the form that its `listing` asks for."""
        keys = [each.key for each in self.field.interactions]
        return self.neighbours.lists[keys.index(interaction.key)]

    def points(self) -> Coordinates:
        return self.field.points(self.coordinates)

    @property
    def charges(self) -> Float[Array, " points"] | None:
        """Return each point's charge. With sites, only those of the copies are ever used."""
        if self.field.charges is None:
            return None
        charges = jnp.asarray(self.field.charges, self.moved.dtype)
        return jnp.tile(charges, self.moved.shape[1] // charges.size)

    def _terms(self, internal: bool) -> list[Term]:
        terms = (*self.field.interactions, *self.field.terms)
        return [term for term in terms if term.internal == internal]

    def _on_points(self, defer: bool = False) -> tuple[Array, Array]:
        """Return the forces on the points from within the fluid, and those from outside it."""
        outside = jnp.zeros_like(self.moved)
        inside = outside[:, : self.field.fluid_atoms] if self.field.sites is None else outside
        # Twins come first, so that `inside` holds only them when it is taken off `outside`.
        for term in sorted(self._terms(internal=True), key=lambda term: not term.is_counted_twice):
            if defer and term.is_deferred:
                continue
            inside = term.add_forces(self, inside)
            if term.is_counted_twice:
                outside = outside.at[:, : inside.shape[1]].set(-inside)
        for term in self._terms(internal=False):
            outside = term.add_forces(self, outside)
        return inside, outside

    def force_before(self, last: Term) -> Float[Array, "3 fluid_atoms"]:
        """Return the force of the terms within the fluid that come before this one."""
        force = jnp.zeros_like(self.moved)[:, : self.field.fluid_atoms]
        for term in takewhile(lambda term: term is not last, self._terms(internal=True)):
            force = term.add_forces(self, force)
        return force

    def forces_with(self, *others: Array, defer: bool = False) -> tuple[Forces, list[Array]]:
        """Return the forces, and the totals over devices of `others`, in one exchange.

        If told to `defer`, it leaves `deferred_force` among those from the walls.
        """
        fluid = self.field.fluid_atoms
        inside, outside = map(self.field.on_atoms, self._on_points(defer))
        parts = inside[:, :fluid], outside[:, :fluid], outside[:, fluid:]
        if self._terms(internal=False):
            internal, from_walls, on_walls, *rest = self.device.totals(*parts, *others)
        else:  # zeros need no exchange
            internal, *rest = self.device.totals(parts[0], *others)
            from_walls, on_walls = parts[1:]
        if "mesh" in self.field.parts:  # a mesh stands still, and so pushes a little: from outside
            drift = internal.mean(1, keepdims=True)
            internal = internal - drift
            from_walls = from_walls + drift
        return Forces(internal, from_walls, on_walls), rest

    def forces(self) -> Forces:
        """Return all forces but those of constraints, which depend on the motion."""
        return self.forces_with()[0]

    def deferred_force(self) -> tuple[Float[Array, "3 fluid_atoms"], "Configuration"]:
        """Return the force of the deferred terms, and a configuration that has them evaluated."""
        deferred = [each for each in self.field.interactions if each.is_deferred]
        at = self._replace(evaluated={each.key: each.evaluate(self) for each in deferred})
        force = jnp.zeros_like(self.moved)
        for term in deferred:
            force = term.add_forces(at, force)
        return self.device.total(force[:, : self.field.fluid_atoms]), at

    def _point_energies(self, internal: bool) -> Array:
        energy = jnp.zeros(self.moved.shape[1], self.moved.dtype)
        for term in self._terms(internal):
            energy = term.add_energies(self, energy)
        return energy

    def energy(self) -> Array:
        """Return this device's part of the whole potential energy."""
        terms = (*self.field.interactions, *self.field.terms)
        energy = jnp.zeros(self.moved.shape[1], self.moved.dtype)
        for term in (term for term in terms if not term.is_counted_twice):
            energy = term.add_energies(self, energy)
        return energy.sum()

    def _energy_rates(self, velocity: Float[Array, "3 points"]) -> Float[Array, " points"]:
        """Return the rate at which each point's energy within the fluid grows as they move."""
        coarse, fine = self.coordinates

        def energies(moved: Array, fine: Array) -> Array:
            displaced = Configuration(self.field, self.neighbours, Coordinates(coarse, fine), moved)
            return displaced._point_energies(internal=True)

        moves = velocity.astype(self.moved.dtype), velocity[:, : fine.shape[1]].astype(fine.dtype)
        return jax.jvp(energies, (self.moved, fine), moves)[1]  # type: ignore[no-any-return]

    def _energies(self, internal: bool) -> Array:
        energy = self._point_energies(internal)
        return self.device.total(energy).reshape(-1, self.field.atoms).sum(0)

    def internal_energies(self) -> Float[Array, " fluid_atoms"]:
        """Return each fluid atom's share of the energy within the fluid."""
        return self._energies(internal=True)[: self.field.fluid_atoms]

    def adhesion_energy(self) -> Array:
        """Return the energy between the fluid and the walls."""
        return self._energies(internal=False).sum()

    def virial(self) -> Float[Array, "3"]:
        """Return this device's diagonal of `Σ r ⊗ F` within the fluid, constraints aside."""
        total = jnp.zeros(3, self.moved.dtype)
        for term in self._terms(internal=True):
            total += term.virial(self).astype(total.dtype)
        return total

    def segments(self, part: str = "pair", velocity: Array | None = None) -> Iterator[Segments]:
        """Yield this device's forces of one part of the stress, as segments between points.

        Their power needs the points' `velocity`.
        """
        for term in self._terms(internal=True):
            if term.part != part:
                continue
            if velocity is None:
                yield from term.segments(self)
            else:
                yield from term.with_power(self, velocity)
        if part == "constraint" and self.field.sites is not None:
            copies = slice(self.field.atoms, None)
            rates = None if velocity is None else self._energy_rates(velocity)[copies]
            yield self.field.sites.segments(self._on_points()[0][:, copies], rates)

    def continua(self, velocity: Array | None = None) -> list[Continuum]:
        """Return the fields of stress of the terms that have no segments."""
        continua = (term.continuum(self, velocity) for term in self._terms(internal=True))
        return [continuum for continuum in continua if continuum is not None]
