"""What is simulated (`System`) and where it stands (`State`).

Atoms are ordered by species, fluids first, and are never reordered.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmop.arrays import Leaf
from jaxmop.md.bonds import Bonds
from jaxmop.md.box import Box
from jaxmop.md.potentials import Potential
from jaxmop.md.precision import Precision
from jaxmop.md.thermostat import Langevin
from jaxmop.md.walls import Walls, WallState


class Species(NamedTuple):
    name: str
    start: int
    stop: int
    fluid: bool

    @property
    def atoms(self) -> int:
        return self.stop - self.start


class Interaction(eqx.Module):
    """A potential between two species, of which the first is a fluid."""

    potential: Potential
    first: int = eqx.field(static=True)
    second: int = eqx.field(static=True)
    name: str = eqx.field(static=True)


class State(eqx.Module):
    """The fluid's `position` (nm) and `velocity` (nm/ps), both `[3, atoms]`, and the walls.

    This is velocity Verlet with its two half kicks merged, so velocities are half a step behind.
    """

    position: Leaf
    velocity: Leaf
    remainder: Leaf | None  # of `position`, in single precision
    walls: WallState | None
    step: Leaf


class Coordinates(NamedTuple):
    """The positions of all atoms, as the sum of a large part and a small one."""

    coarse: Array
    fine: Array


class System(eqx.Module):
    """Physical parameters are array leaves: changing one does not recompile."""

    timestep: Leaf
    masses: Leaf  # one for each species
    interactions: tuple[Interaction, ...]
    bonds: tuple[Bonds, ...]
    excluded: Leaf | None  # [slots, fluid atoms]: partners with no pair force, or -1
    walls: Walls | None
    thermostat: Langevin | None  # on the fluid
    body_force: Leaf  # [3], on each atom
    body_acceleration: Leaf  # [3]
    key: Leaf
    box: Box = eqx.field(static=True)
    species: tuple[Species, ...] = eqx.field(static=True)
    precision: Precision = eqx.field(static=True)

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

    def is_internal(self, interaction: Interaction) -> bool:
        """Whether it acts within the fluid, and so belongs in the stress."""
        return self.species[interaction.second].fluid

    def coordinates(self, state: State) -> Coordinates:
        fine = jnp.zeros_like(state.position) if state.remainder is None else state.remainder
        if self.walls is None or state.walls is None:
            return Coordinates(state.position, fine)
        wall_coarse, wall_fine = self.walls.coordinates(state.walls)
        return Coordinates(jnp.hstack([state.position, wall_coarse]), jnp.hstack([fine, wall_fine]))
