"""The observer that feeds the steps of a run to the Method of Planes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmop.md import neighbours, verlet
from jaxmop.md.forces import Configuration
from jaxmop.md.layout import Layout
from jaxmop.md.system import Coordinates, State, System
from jaxmop.mop import sharp, smooth
from jaxmop.mop.grid import Grid, Place
from jaxmop.mop.segments import SPARE_ROWS
from jaxmop.mop.sums import Atoms, cell_columns, content_columns, crossing_key, pair_key
from jaxmop.run.follow import Frame, track

Tables = dict[str, Array]


class Tally(NamedTuple):
    crossings: list[Array]
    sampled: Tables
    place: Place  # carried, so that a step starts in exactly the cell where the last one ended
    frame: Frame | None


def fluid_atoms(system: System, velocity: Array, potential: Array | None = None) -> Atoms:
    mass = system.fluid_mass
    energy = None if potential is None else potential + mass / 2 * sum(velocity**2)
    return Atoms(jnp.asarray(system.atom_species[: mass.size]), mass, velocity, energy)


@dataclass(frozen=True)
class Probe:
    """What to measure."""

    grid: Grid
    every: int  # steps between samples of pairs and cells
    energy: bool = False
    follow: int | None = None  # axis
    width: float | None = None  # of differentiable faces
    longest: float = 0.0  # the longest pair segment; needed with `width`

    def _table(self, system: System, columns: int, by_species: bool = False) -> Array:
        species = len(system.fluids) if by_species else 1
        return sharp.empty_table(self.grid, columns, system.masses.dtype, species)

    def empty_crossings(self, system: System) -> list[Array]:
        return [self._table(system, 7 + 2 * self.energy, True) for _ in self.grid.normals]

    def start(self, system: System, state: State, frame: Frame | None) -> Tally:
        sampled = {pair_key(k): self._table(system, 4) for k in self.grid.normals}
        sampled["cells"] = self._table(system, 9 + 2 * self.energy, True)
        if system.walls is None:
            sampled["virial"] = jnp.zeros(3, system.masses.dtype)
        place = self.grid.locate(_relative(state.position, frame))
        return Tally(self.empty_crossings(system), sampled, place, frame)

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
        grid, system, width = self.grid, configuration.system, self.width
        columns, kinds = cell_columns(atoms, external), len(system.fluids)
        pairs = configuration.internal_pairs()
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
        if system.walls is None:
            momentum = atoms.mass * atoms.velocity
            thermal = (momentum * atoms.velocity).sum(1) - momentum.sum(1) ** 2 / atoms.mass.sum()
            tables["virial"] = thermal + configuration.virial()
        return tables

    def observe(self, tally: Tally, step: verlet.Step, number: Array) -> Tally:
        """Sample the configuration before the step if one is due, and count the crossings."""
        configuration = step.configuration
        system, old = configuration.system, tally.frame
        dt, start = system.timestep, _relative(step.before.position, old)
        flight, velocity, external, frame = step.after.velocity, step.velocity, step.external, old
        if old is not None and self.follow is not None:
            frame = track(old, system.box, self.follow, step.after.position, system.fluid_mass, dt)
            flight = flight - frame.velocity
            velocity = velocity - (old.velocity + frame.velocity) / 2
            external = external - system.fluid_mass * (frame.velocity - old.velocity) / dt

        # In double precision every family of faces is counted from the pairs themselves, so that
        # the momentum budget is an independent check.
        direct = self.width is None and (system.precision == "double" or self.energy)

        def add_sample(sampled: Tables) -> Tables:
            atoms = fluid_atoms(system, velocity, self.potential(configuration))
            net_force = None if direct else step.forces.internal
            new = self.sample(configuration, start, tally.place, atoms, external, net_force)
            return jax.tree.map(jnp.add, sampled, new)

        if self.every == 1:
            sampled = add_sample(tally.sampled)
        else:
            sampled = lax.cond(number % self.every == 0, add_sample, lambda old: old, tally.sampled)

        movers = fluid_atoms(
            system, flight, self.potential(_halfway(step)) if self.energy else None
        )
        if self.width is not None:
            new = smooth.crossing_sums(self.grid, self.width, start, movers, dt, len(system.fluids))
            return Tally(jax.tree.map(jnp.add, tally.crossings, new), sampled, tally.place, frame)
        place = self.grid.locate(_not_differentiable(_relative(step.after.position, frame)))
        crossings = sharp.add_crossings(tally.crossings, self.grid, tally.place, place, movers)
        return Tally(crossings, sampled, place, frame)

    def content(self, system: System, layout: Layout, state: State, frame: Frame | None) -> Array:
        """What each cell holds: mass, momentum half a step ago, and energy now."""
        drift = 0 if frame is None else frame.velocity
        atoms = fluid_atoms(system, state.velocity - drift)
        if self.energy:
            where = system.coordinates(state)
            configuration = Configuration.of(system, neighbours.build(system, layout, where), where)
            velocity = verlet.advance(state, configuration).velocity - drift
            now = fluid_atoms(system, velocity, self.potential(configuration))
            atoms = atoms._replace(energy=now.energy)
        place = self.grid.locate(_relative(state.position, frame))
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

    def finish(self, tally: Tally, system: System, steps: Array | int) -> Tables:
        samples = jnp.asarray((steps + self.every - 1) // self.every, system.masses.dtype)
        counters = {"time": steps * system.timestep, "samples": samples}
        return counters | self.shaped(tally.sampled | self.named(tally.crossings))


def _relative(position: Array, frame: Frame | None) -> Array:
    return position if frame is None else position - frame.shift


def _halfway(step: verlet.Step) -> Configuration:
    """The configuration in the middle of the step, when atoms have their crossing velocity."""
    system, lists, (coarse, fine), _ = step.configuration
    flight = jnp.pad(step.after.velocity, ((0, 0), (0, fine.shape[1] - system.fluid_atoms)))
    return Configuration.of(system, lists, Coordinates(coarse, fine + system.timestep / 2 * flight))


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
