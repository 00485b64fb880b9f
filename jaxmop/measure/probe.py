"""The observer that feeds steps, whoever makes them, to the Method of Planes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmop.forces.configuration import Configuration
from jaxmop.forces.field import Coordinates, ForceField
from jaxmop.measure.follow import Frame, track
from jaxmop.mop import sharp, smooth
from jaxmop.mop.grid import Grid, Place
from jaxmop.mop.segments import SPARE_ROWS
from jaxmop.mop.sums import Atoms, cell_columns, content_columns, crossing_key, pair_key

Tables = dict[str, Array]


class Motion(NamedTuple):
    """One step of the fluid, each array `[3, atoms]`."""

    configuration: Configuration  # at the start
    start: Array
    end: Array
    flight: Array  # the velocity from start to end
    velocity: Array  # at the start
    internal: Array  # the net force from within the fluid
    external: Array  # and all others
    timestep: Array


class Tally(NamedTuple):
    crossings: list[Array]
    sampled: Tables
    place: Place  # carried, so that a step starts in exactly the cell where the last one ended
    frame: Frame | None


def fluid_atoms(field: ForceField, velocity: Array, potential: Array | None = None) -> Atoms:
    mass = field.fluid_mass
    energy = None if potential is None else potential + mass / 2 * sum(velocity**2)
    return Atoms(jnp.asarray(field.atom_species[: mass.size]), mass, velocity, energy)


@dataclass(frozen=True)
class Probe:
    """What to measure."""

    grid: Grid
    every: int  # steps between samples of pairs and cells
    energy: bool = False
    follow: int | None = None  # axis
    width: float | None = None  # of differentiable faces
    longest: float = 0.0  # the longest pair segment; needed with `width`

    def _table(self, field: ForceField, columns: int, by_species: bool = False) -> Array:
        species = len(field.fluids) if by_species else 1
        return sharp.empty_table(self.grid, columns, field.masses.dtype, species)

    def empty_crossings(self, field: ForceField) -> list[Array]:
        return [self._table(field, 7 + 2 * self.energy, True) for _ in self.grid.normals]

    def start(self, field: ForceField, position: Array, frame: Frame | None) -> Tally:
        sampled = {pair_key(k): self._table(field, 4) for k in self.grid.normals}
        sampled["cells"] = self._table(field, 9 + 2 * self.energy, True)
        if not field.has_walls:
            sampled["virial"] = jnp.zeros(3, field.masses.dtype)
        place = self.grid.locate(_relative(position, frame))
        return Tally(self.empty_crossings(field), sampled, place, frame)

    def potential(self, configuration: Configuration) -> Array | None:
        return configuration.internal_energies() if self.energy else None

    def sample(
        self,
        configuration: Configuration,
        position: Array,
        place: Place,
        atoms: Atoms,
        external: Array,
        net_force: Array | None,
    ) -> Tables:
        """The pair and cell sums of one configuration. See `sharp.pair_sums` for `net_force`."""
        grid, field, width = self.grid, configuration.field, self.width
        columns, kinds = cell_columns(atoms, external), len(field.fluids)
        pairs = configuration.segments()
        if width is None:
            cells = sharp.cell_sums(grid, place, columns, atoms.species, kinds)
            velocity = atoms.velocity if self.energy else None
            local = Place(place.cell, place.fraction.astype(configuration.moved.dtype))
            faces = sharp.pair_sums(grid, local, pairs, velocity, net_force)
        else:
            cells = smooth.cell_sums(grid, width, position, columns, atoms.species, kinds)
            faces = smooth.pair_sums(grid, width, position, pairs, net_force, self.longest)
        tables = {pair_key(k): table for k, table in zip(grid.normals, faces, strict=True)}
        tables["cells"] = cells
        if not field.has_walls:
            momentum = atoms.mass * atoms.velocity
            thermal = (momentum * atoms.velocity).sum(1) - momentum.sum(1) ** 2 / atoms.mass.sum()
            tables["virial"] = thermal + configuration.virial()
        return tables

    def observe(self, tally: Tally, step: Motion, number: Array) -> Tally:
        """Sample the configuration before the step if one is due, and count the crossings."""
        configuration = step.configuration
        field, old = configuration.field, tally.frame
        dt, start = step.timestep, _relative(step.start, old)
        flight, velocity, external, frame = step.flight, step.velocity, step.external, old
        if old is not None and self.follow is not None:
            frame = track(old, field.box, self.follow, step.end, field.fluid_mass, dt)
            flight = flight - frame.velocity
            velocity = velocity - (old.velocity + frame.velocity) / 2
            external = external - field.fluid_mass * (frame.velocity - old.velocity) / dt

        # In double precision every family of faces is counted from the pairs themselves, so that
        # the momentum budget is an independent check.
        direct = self.width is None and (field.precision == "double" or self.energy)

        def add_sample(sampled: Tables) -> Tables:
            atoms = fluid_atoms(field, velocity, self.potential(configuration))
            net_force = None if direct else step.internal
            new = self.sample(configuration, start, tally.place, atoms, external, net_force)
            return jax.tree.map(jnp.add, sampled, new)

        if self.every == 1:
            sampled = add_sample(tally.sampled)
        else:
            sampled = lax.cond(number % self.every == 0, add_sample, lambda old: old, tally.sampled)

        movers = fluid_atoms(field, flight, self.potential(_halfway(step)) if self.energy else None)
        if self.width is not None:
            new = smooth.crossing_sums(self.grid, self.width, start, movers, dt, len(field.fluids))
            return Tally(jax.tree.map(jnp.add, tally.crossings, new), sampled, tally.place, frame)
        place = self.grid.locate(_not_differentiable(_relative(step.end, frame)))
        crossings = sharp.add_crossings(tally.crossings, self.grid, tally.place, place, movers)
        return Tally(crossings, sampled, place, frame)

    def content(self, position: Array, atoms: Atoms, frame: Frame | None) -> Array:
        """What each cell holds."""
        place = self.grid.locate(_relative(position, frame))
        return sharp.cell_sums(self.grid, place, content_columns(atoms))

    def shaped(self, tables: Tables) -> Tables:
        """From flat tables to the arrays of `jaxmop.mop.sums`."""
        sums = {}
        for key, table in tables.items():
            leading = (-1,) if key.startswith(("crossing_", "cells")) else ()
            shape = (*leading, *self.grid.shape, table.shape[-1])
            sums[key] = table if table.ndim == 1 else table[:-SPARE_ROWS].reshape(shape)
        return sums

    def named(self, crossings: list[Array]) -> Tables:
        return {crossing_key(k): t for k, t in zip(self.grid.normals, crossings, strict=True)}

    def finish(
        self, tally: Tally, field: ForceField, steps: Array | int, timestep: Array
    ) -> Tables:
        samples = jnp.asarray((steps + self.every - 1) // self.every, field.masses.dtype)
        counters = {"time": steps * timestep, "samples": samples}
        return counters | self.shaped(tally.sampled | self.named(tally.crossings))


def _relative(position: Array, frame: Frame | None) -> Array:
    return position if frame is None else position - frame.shift


def _halfway(step: Motion) -> Configuration:
    """The configuration in the middle of the step, when atoms have their crossing velocity."""
    field, lists, (coarse, fine), _ = step.configuration
    flight = jnp.pad(step.flight, ((0, 0), (0, fine.shape[1] - field.fluid_atoms)))
    return Configuration.of(field, lists, Coordinates(coarse, fine + step.timestep / 2 * flight))


@jax.custom_jvp
def _not_differentiable(position: Array) -> Array:
    return position


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Sums on sharp faces cannot be differentiated: the gradient would lack the terms for atoms "
        "that move from one face to another. Pass face_width (in nm) to rollout for smooth faces, "
        "or measure=False if only the final state is needed."
    )
