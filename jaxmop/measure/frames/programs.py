"""The compiled work on stored frames: one sample, and what crosses the faces."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmop.forces.configuration import Configuration, Forces
from jaxmop.forces.field import ForceField
from jaxmop.forces.virtual_sites import VirtualSites
from jaxmop.measure.follow import GridFrame
from jaxmop.measure.frames.velocities import Velocities, moving
from jaxmop.measure.instant import Tables
from jaxmop.measure.probe import Probe, fluid_atoms
from jaxmop.mop import face_cells, sharp
from jaxmop.mop.rows import content_columns
from jaxmop.mop.sums import carried_key, crossing_key, face_key
from jaxmop.space import neighbours
from jaxmop.space.layout import Layout
from jaxmop.space.points import Coordinates

# For each sum over crossings, the key of the one from cells that may stand in for it.
AS_PASSING = {crossing_key(k): face_key("passing", k) for k in range(3)}
AS_PASSING |= {carried_key(k): face_key("passing_charges", k) for k in range(3)}


class Given(NamedTuple):
    """What a frame tells of the fluid, besides where it is."""

    velocity: Float[Any, "3 fluid_atoms"]
    all_forces: Float[Any, "3 fluid_atoms"] = None  # for a field that lacks the walls
    external: Float[Any, "3 fluid_atoms"] = None  # or else any that act besides the field's


class Sample(NamedTuple):
    """What one frame gives."""

    sums: Any
    forces: Forces
    total: Float[Any, "3 fluid_atoms"]  # the whole force, with that of the constraints
    flights: Float[Any, "flights 3 fluid_atoms"]  # whose mean is the velocity on the step
    potential: Float[Any, " fluid_atoms"] | None  # if energy is measured
    need: Any  # the sizes that the neighbour lists needed


class End(NamedTuple):
    """The fluid at one end of an interval."""

    position: Float[Any, "3 fluid_atoms"]
    velocity: Float[Any, "3 fluid_atoms"]
    potential: Float[Any, " fluid_atoms"] | None


def sample_frame(
    probe: Probe,
    layout: Layout,
    kind: Velocities,
    field: ForceField,
    position: Float[Array, "3 atoms"],
    given: Given,
    frame: GridFrame | None,
    timestep: Array | None = None,
) -> Sample:
    """Return the sums of one frame. Velocities that are `BEHIND` need the `timestep`."""
    where = Coordinates(position, jnp.zeros_like(position))
    lists = neighbours.build(field, layout, where).trimmed()
    configuration = Configuration.of(field, lists, where)
    forces = _with_given_forces(configuration, given)
    potential = probe.potential(configuration)
    motion = moving(
        kind, configuration, given.velocity, forces.internal + forces.from_walls, timestep
    )
    fluid = position[:, : field.fluid_atoms]
    velocity = motion.velocity
    if frame is not None:
        fluid = fluid - frame.shift
        velocity = velocity - frame.velocity
    sums = probe.sample(
        configuration,
        fluid,
        probe.grid.locate(fluid),
        fluid_atoms(field, velocity, potential),
        external=forces.from_walls,
        net_force=motion.force - forces.from_walls if probe.by_balance(field) else None,
        multipliers=motion.multipliers,
        frame=frame,
    )
    if kind is Velocities.BEHIND and "virial" in sums:  # the constraints' part is that of flights
        excess = (motion.flights**2).mean(0) - motion.velocity**2
        sums["virial"] += (field.fluid_mass * excess).sum(1)
    need = configuration.neighbours.need
    return Sample(probe.shaped(sums), forces, motion.force, motion.flights, potential, need)


def _with_given_forces(at: Configuration, given: Given) -> Forces:
    forces = at.forces()
    if given.all_forces is not None:
        return forces._replace(from_walls=given.all_forces - forces.internal)
    if (external := given.external) is None:
        return forces
    for term in at.field.terms:
        if isinstance(term, VirtualSites) and not term.internal:
            external = term.add_forces(at, external)
    return forces._replace(from_walls=forces.from_walls + external)


def count_in_cells(
    probe: Probe,
    field: ForceField,
    position: Float[Array, "3 fluid_atoms"],
    flights: Float[Array, "flights 3 fluid_atoms"],
    potential: Float[Array, " fluid_atoms"] | None,
) -> Tables:
    """Return what passes the faces in unit time, as the mean over these velocities."""
    place = probe.grid.locate(position)
    tables = probe.empty_crossings(field)
    for velocity in flights:
        atoms = fluid_atoms(field, velocity, potential)
        tables = face_cells.add_passing(tables, probe.grid, place, atoms, field.strain)
    named = probe.named([table / len(flights) for table in tables])
    return probe.shaped({AS_PASSING[key]: table for key, table in named.items()})


def cross_interval(
    probe: Probe,
    field: ForceField,
    start: End,
    end: End,
    flight: Float[Array, "3 fluid_atoms"],
    time: Array,
) -> Tables:
    """Return the crossings of atoms that fly straight for this time, and what the cells gain."""
    grid = probe.grid
    places = []
    contents = []
    for position, velocity, energy in (start, end):
        place = grid.locate(position)
        rows = content_columns(
            fluid_atoms(field, velocity, energy), partial(grid.components, place)
        )
        places.append(place)
        contents.append(sharp.cell_sums(grid, place, rows))
    potential = None
    if start.potential is not None and end.potential is not None:
        potential = jnp.asarray(start.potential + end.potential) / 2
    atoms = fluid_atoms(field, flight, potential)
    tables = sharp.add_crossings(
        probe.empty_crossings(field),
        grid,
        places[0],
        places[1],
        atoms,
        interval=time,
        strain=field.strain,
    )
    return probe.shaped(probe.named(tables) | {"gain": contents[1] - contents[0]})
