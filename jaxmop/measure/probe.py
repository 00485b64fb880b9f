"""The observer that feeds steps, whoever makes them, to the Method of Planes."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmop.arrays import tree_where
from jaxmop.device import Device
from jaxmop.forces.configuration import Configuration
from jaxmop.forces.field import ForceField
from jaxmop.measure.follow import Follow, GridFrame, drift, track
from jaxmop.measure.instant import Instant, Sampler, Tables, with_total_forces
from jaxmop.mop import sharp, smooth
from jaxmop.mop.grid import Grid, Place
from jaxmop.mop.quantities import ChargeSums, CrossingSums
from jaxmop.mop.rows import Atoms, content_columns
from jaxmop.mop.segments import SPARE_ROWS
from jaxmop.mop.shells import Shells
from jaxmop.mop.sums import carried_key, crossing_key, entry_of
from jaxmop.space.points import Coordinates


class Motion(NamedTuple):
    """One step of the fluid."""

    configuration: Configuration  # at the start
    start: Float[Array, "3 atoms"]
    end: Float[Array, "3 atoms"]
    flight: Float[Array, "3 atoms"]  # the velocity from start to end
    velocity: Float[Array, "3 atoms"]  # at the start
    internal: Float[Array, "3 atoms"]  # the net force from within the fluid
    external: Float[Array, "3 atoms"]  # and all others
    timestep: Array
    live: Any = True  # false for a step that only fills a fixed trip count
    multipliers: Array | None = None  # of the constraints, whose force is part of `internal`
    # The energy of each atom, if it does not follow from the configuration.
    potential: Float[Array, " atoms"] | None = None
    # The flights and the masses of a solid that the grid follows.
    carrier: tuple[Array, Array] | None = None


class Tally(NamedTuple):
    """What a compiled loop carries from step to step while it measures."""

    crossings: list[Array]  # a flat table for each family of faces
    sampled: Tables
    place: Place  # carried, so that a step starts in exactly the cell where the last one ended
    frame: GridFrame | None  # of a moving grid
    longest: Array  # the largest extent of a segment, where it is bound

    def including(self, tables: Tables, longest: Array) -> "Tally":
        """Return the tally with one more sample."""
        sampled = jax.tree.map(jnp.add, self.sampled, tables)
        return self._replace(sampled=sampled, longest=jnp.maximum(self.longest, longest))


def fluid_atoms(field: ForceField, velocity: Array, potential: Array | None = None) -> Atoms:
    mass = field.fluid_mass
    charge = None if field.charges is None else jnp.asarray(field.charges)[: mass.size]
    energy = None if potential is None else potential + mass / 2 * sum(velocity**2)
    return Atoms(jnp.asarray(field.atom_species[: mass.size]), mass, velocity, energy, charge)


@dataclass(frozen=True)
class Probe:
    """What to measure, and the pure functions that measure it within a compiled program."""

    grid: Grid
    every: int  # steps between samples of pairs and cells
    energy: bool = False
    follow: int | None = None  # axis
    width: float | None = None  # of differentiable faces
    longest: float = 0.0  # the longest pair segment; needed with `width`
    bounds: tuple[float, ...] | None = None  # on flights and segments, for fixed trip counts
    is_led: bool = False  # whether the source of steps says where a moving grid is
    followed: int | None = None  # the species whose centre it follows, if not the whole fluid's

    @property
    def following(self) -> Follow | None:
        if isinstance(self.grid, Shells):
            return Follow(self.grid.across, self.grid.follows) if self.grid.follows else None
        return None if self.follow is None else Follow((self.follow,), "liquid", self.followed)

    @property
    def _sampler(self) -> Sampler:
        bound = self.bounds[1] if self.bounds else None
        return Sampler(self.grid, self.energy, self.width, self.longest, bound)

    def empty_crossings(self, field: ForceField) -> list[Array]:
        columns = CrossingSums.width(self.energy)
        if field.charges is not None:
            columns += ChargeSums.width(self.energy)
        table = sharp.empty_table(self.grid, columns, field.masses.dtype, len(field.fluids))
        return [table] * len(self.grid.families)

    def by_balance(self, field: ForceField) -> bool:
        """Return True if one family of faces follows from the others, by the balance of forces.

        In double precision every family of faces is counted from the pairs themselves, so that the
        momentum budget is an independent check.
        """
        plain = self.width is None and not isinstance(self.grid, Shells)
        return plain and field.precision != "double" and not self.energy

    def start(
        self,
        field: ForceField,
        position: Array,
        frame: GridFrame | None,
        device: Device | None = None,
    ) -> Tally:
        sampled = self._sampler.empty(field, self.by_balance(field))
        own = (device or Device()).share(field.fluid_atoms).of(position)
        place = self.grid.locate(in_frame(own, frame))
        return Tally(self.empty_crossings(field), sampled, place, frame, jnp.float32(0))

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
        multipliers: Array | None = None,
        frame: GridFrame | None = None,
    ) -> Tables:
        """Return the sums of one configuration that is no part of a step, such as a stored frame.

        With each atom's `net_force` from within the fluid, one family of faces follows from the
        others.
        """
        instant = Instant(
            configuration, position, place, atoms, external, net_force, multipliers, frame
        )
        return with_total_forces(self.grid, self._sampler.sums(instant)[0])

    def of_forces(
        self, configuration: Configuration, position: Array, force: Array, frame: GridFrame | None
    ) -> Tables:
        """Return the sums of the forces alone, on the faces and in the virial."""
        position = in_frame(position, frame)
        nothing = jnp.zeros_like(position)
        field = configuration.field
        place = self.grid.locate(position)
        net = force if self.by_balance(field) else None
        atoms = fluid_atoms(field, nothing)
        tables = self.sample(configuration, position, place, atoms, nothing, net, None, frame)
        return {
            key: table for key, table in tables.items() if key not in ("cells", "charges", "lever")
        }

    def add_sample(self, tally: Tally, step: Motion) -> Tally:
        """Add the configuration before a step to the sampled tables."""
        relative, _ = self.seen_from_grid(step, tally.frame)
        configuration = step.configuration
        field = configuration.field
        start = in_frame(step.start, tally.frame)
        potential = self.potential(configuration) if step.potential is None else step.potential
        instant = Instant(
            configuration,
            start,
            tally.place if configuration.device.shards == 1 else self.grid.locate(start),
            fluid_atoms(field, relative.velocity, potential),
            relative.external,
            net_force=step.internal if self.width or self.by_balance(field) else None,
            multipliers=step.multipliers,
            frame=tally.frame,
        )
        sample = self._sampler.sums
        if self.width is not None:  # a branch keeps its residuals in every step, taken or not
            sample = jax.checkpoint(sample, prevent_cse=False)
        return tally.including(*sample(instant))

    def sample_of(self, step: Motion, frame: GridFrame | None) -> tuple[Tables, Array]:
        """Return the tables of the configuration before a step, and its longest segment."""
        tally = self.start(step.configuration.field, step.start, frame)
        tally = self.add_sample(tally, step)
        return tally.sampled, tally.longest

    def count_crossings(self, tally: Tally, step: Motion) -> Tally:
        """Count the crossings of a step, and take no sample."""
        start = in_frame(step.start, tally.frame)
        relative, frame = self.seen_from_grid(step, tally.frame)
        crossings, place = self._add_crossings(tally, step, relative.flight, start, frame)
        place, frame = tree_where(step.live, (place, frame), (tally.place, tally.frame))
        return tally._replace(crossings=crossings, place=place, frame=frame)

    def next_frame(self, step: Motion, frame: GridFrame | None) -> GridFrame | None:
        """Return the frame of a moving grid after a step that is not measured."""
        return self.seen_from_grid(step, frame)[1]

    def seen_from_grid(
        self, step: Motion, old: GridFrame | None
    ) -> tuple[Motion, GridFrame | None]:
        """Return a step with velocities and forces in a moving grid, and the grid's next frame."""
        if old is None or (follow := self.following) is None:
            return step, old
        field = step.configuration.field
        dt = step.timestep
        if self.is_led:
            follow = follow._replace(what="solid")
        lead = old
        if follow.what == "solid" and step.carrier is not None:
            lead = old._replace(velocity=drift(follow, *step.carrier))
        new = track(lead, field.box, follow, step.end, step.flight, field.fluid_mass, dt)
        relative = step._replace(
            flight=step.flight - new.velocity,
            velocity=step.velocity - (old.velocity + new.velocity) / 2,
            external=step.external - field.fluid_mass * (new.velocity - old.velocity) / dt,
        )
        return relative, new

    def _add_crossings(
        self,
        tally: Tally,
        step: Motion,
        flight: Float[Array, "3 atoms"],
        start: Float[Array, "3 atoms"],
        frame: GridFrame | None,
    ) -> tuple[list[Array], Place]:
        """Return the crossings with this step's, and where the atoms are then.

        `flight` and `start` are relative to the grid, and `frame` is the grid's at the step's end.
        """
        field = step.configuration.field
        potential = step.potential
        if self.energy and potential is None:
            potential = self.potential(_halfway(step))
        movers = fluid_atoms(field, flight, potential)
        if self.width is not None:
            species = len(field.fluids)
            new = smooth.crossing_sums(self.grid, self.width, start, movers, step.timestep, species)
            return jax.tree.map(jnp.add, tally.crossings, new), tally.place
        share = step.configuration.device.share(field.fluid_atoms)
        place = self.grid.locate(not_differentiable(in_frame(share.of(step.end), frame)))
        crossings = sharp.add_crossings(
            tally.crossings,
            self.grid,
            tally.place,
            place,
            share.of(movers),
            share.live & step.live,
            None if self.bounds is None else self.bounds[0],
            step.timestep,
            field.strain,
        )
        return crossings, place

    def content(self, position: Array, atoms: Atoms, frame: GridFrame | None) -> Array:
        """Return what each cell holds."""
        place = self.grid.locate(in_frame(position, frame))
        columns = content_columns(atoms, partial(self.grid.components, place))
        return sharp.cell_sums(self.grid, place, columns)

    def shaped(self, tables: Tables) -> Tables:
        """Return flat tables as arrays on the grid, as `Sums` has them."""
        sums = {}
        for key, table in tables.items():
            entry = entry_of(key)
            if not entry.is_on_grid:
                sums[key] = table
                continue
            leading = (-1,) if entry.declaration.by_species else ()
            shape = (*leading, *self.grid.shape, table.shape[-1])
            sums[key] = table[:-SPARE_ROWS].reshape(shape)
        return sums

    def named(self, crossings: list[Array]) -> Tables:
        tables = {}
        columns = CrossingSums.width(self.energy)
        for k, table in zip(self.grid.families, crossings, strict=True):
            tables[crossing_key(k)] = table[:, :columns]
            if table.shape[1] > columns:
                tables[carried_key(k)] = table[:, columns:]
        return tables

    def finish(
        self,
        tally: Tally,
        field: ForceField,
        steps: Array | int,
        timestep: Array,
        device: Device | None = None,
    ) -> Tables:
        samples = jnp.asarray((steps + self.every - 1) // self.every, field.masses.dtype)
        counters = {"time": steps * timestep, "samples": samples}
        return counters | self.completed(tally.sampled | self.named(tally.crossings), device)

    def completed(self, own: Tables, device: Device | None = None) -> Tables:
        """Return the sums of all devices' tables, with the whole force on each face."""
        tables = dict(zip(own, (device or Device()).totals(*own.values()), strict=True))
        if "cells" in tables:
            tables = with_total_forces(self.grid, tables)
        return self.shaped(tables)


def in_frame(position: Array, frame: GridFrame | None) -> Array:
    """Return positions relative to a grid that may have moved."""
    return position if frame is None else position - frame.shift


def _halfway(step: Motion) -> Configuration:
    """Return the configuration in the middle of the step, when the atoms fly through faces."""
    field, lists, (coarse, fine), *_ = step.configuration
    flight = (
        step.flight
        if field.strain is None
        else field.box.shortest(step.start, step.end) / step.timestep
    )
    flight = jnp.pad(flight, ((0, 0), (0, fine.shape[1] - field.fluid_atoms)))
    return Configuration.of(field, lists, Coordinates(coarse, fine + step.timestep / 2 * flight))


@jax.custom_jvp
def not_differentiable(position: Array) -> Array:
    """Return the positions, and raise if they are differentiated on their way to sharp faces."""
    return position


@not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Sums on sharp faces cannot be differentiated: the gradient would lack the terms for atoms "
        "that move from one face to another. Pass face_width (in nm) to rollout for smooth faces, "
        "or measure=False if only the final state is needed. Give a Meter its positions through "
        "jax.lax.stop_gradient."
    )
