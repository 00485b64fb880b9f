"""The compiled programs that measure a window, from the positions at each of its steps.

There are three, so that they compile side by side: `list_pairs`, `take_sample` and `follow_steps`.

Flights are differences of positions. The external force is what changes an atom's momentum, less
the forces within the fluid. So nothing need be known of walls, thermostats or integrators.

A *kick* is a change of momentum that no force of the integrator explains, as when velocities are
rescaled or reflected. Kicks can be rare and large, so they are summed at every step.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmop.arrays import INT, add_at, iota
from jaxmop.device import Device
from jaxmop.forces.configuration import Configuration
from jaxmop.forces.field import ForceField
from jaxmop.measure.follow import GridFrame
from jaxmop.measure.instant import Tables
from jaxmop.measure.probe import Motion, Probe, Tally, fluid_atoms
from jaxmop.mop import sharp
from jaxmop.mop.quantities import PushSums
from jaxmop.space import neighbours
from jaxmop.space.layout import Layout
from jaxmop.space.points import Coordinates
from jaxmop.space.precision import force_dtype

# These tuples are filled with NumPy arrays on the host, and have JAX arrays within the program.
Vectors = Float[Any, "3 atoms"]
VectorsByFrame = Float[Any, "frames atoms 3"]


class ConstraintData(NamedTuple):
    """What tells the constraints' forces from the external ones, at the sample."""

    force: Vectors  # all that the integrator knew of before it applied the constraints
    virial: Float[Any, "3 3 clusters"]  # of constraint forces that are among those already


class Window(NamedTuple):
    """`length` steps of the fluid. `frames[1]` is their start, and `frames[0]` a step earlier."""

    frames: VectorsByFrame
    length: Any
    sample: Any = None  # the step at which forces are sampled
    held: ConstraintData | None = None
    flights: VectorsByFrame = None  # to each frame, if that is not the line from the one before
    forces: VectorsByFrame = None  # the integrator's, if there may be kicks
    velocity: Vectors = None  # at the sample, if that is not the mean of its two flights
    centre: GridFrame | None = None  # at the start, where the source leads a moving grid
    strain: Float[Any, "3 3"] = None  # as in `ForceField`
    internal: Vectors = None  # at the sample: forces within the fluid that the field lacks
    potential: Float[Any, "2 atoms"] = None  # likewise the energies, before the window and in it

    def anchor(self, with_energy: bool) -> Float[Any, "atoms 3"]:
        """Return the positions at which the lists are built. Energies need them in every step."""
        if with_energy or self.sample is None:
            return self.frames[1 + self.length // 2]
        return self.frames[1 + self.sample]


class WindowOutcome(NamedTuple):
    """What a window gives. The vectors exist only if it has a sample, or may have kicks."""

    sums: Mapping[str, Any]
    internal: Vectors = None  # the force within the fluid, without that of the constraints
    external: Vectors = None  # all other forces, without the kicks
    velocity: Vectors = None
    kicks: Vectors = None  # summed over the window, as forces
    need: Any = None  # the sizes that the neighbour lists needed


class _Kicks(NamedTuple):
    """The kicks so far."""

    in_cells: Float[Array, "cells 4"]
    on_atoms: Float[Array, "3 atoms"]


def _kick(field: ForceField, position: Vectors, unexplained: Vectors) -> Vectors:
    """Return an unexplained force without its part along the constraints."""
    if field.freedoms is not None:  # a rigid body's own forces are unexplained too
        unexplained *= field.freedoms == 3
    if (constraints := field.constraints) is None:
        return unexplained
    mass = field.fluid_mass
    lines = field.real(constraints.lines(field.box, position, 0 * position))
    multipliers = constraints.nearest(lines, unexplained, mass)
    return unexplained - constraints.forces(multipliers, lines, mass.size)


def _measure_sample(
    probe: Probe,
    window: Window,
    step: Motion,
    flights: Float[Array, "2 3 atoms"],
    frame: GridFrame | None,
) -> WindowOutcome:
    """Return the sums and the forces of the sampled step.

    The `flights` to and from the sample come from the host, which has double precision.
    """
    field = step.configuration.field
    mass = field.fluid_mass
    total = mass * (flights[1] - flights[0]) / step.timestep
    unconstrained = step.configuration.forces().internal
    internal = unconstrained
    multipliers = None
    if (constraints := field.constraints) is not None:
        assert window.held is not None
        lines = field.real(constraints.lines(field.box, *step.configuration.coordinates))
        multipliers = constraints.nearest(lines, total - window.held.force, mass)
        multipliers += constraints.of_virial(lines, window.held.virial)
        internal = unconstrained + constraints.forces(multipliers, lines, mass.size)
    if window.velocity is None:
        velocity = (flights[0] + flights[1]) / 2
    else:
        velocity = field.real(window.velocity)
    external = total - internal - (0 if window.internal is None else window.internal)
    if window.forces is not None:
        external -= _kick(field, step.start, total - window.forces[window.sample + 1].T)
    step = step._replace(
        velocity=velocity, internal=internal, external=external, multipliers=multipliers
    )
    tables, _ = probe.sample_of(step, frame)
    return WindowOutcome(tables, unconstrained, external, velocity)


class _WindowSteps(NamedTuple):
    """The steps of one window, which share the neighbour lists of one of them."""

    probe: Probe
    field: ForceField
    window: Window
    lists: neighbours.Neighbours
    timestep: Array
    # If energies are wanted: each atom's in the middle of the step before the window and of each
    # step in it, and then at the sample.
    potentials: Float[Array, "frames atoms"] | None = None

    def with_potentials(self) -> "_WindowSteps":
        """Return these steps with their energies. One loop finds all, so they compile once."""
        window = self.window
        slots = len(window.frames)
        if window.potential is not None:
            return self._replace(potentials=window.potential[jnp.minimum(iota(slots), 1)])
        if not self.probe.energy:
            return self
        sample = 0 if window.sample is None else window.sample

        def evaluate(row: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            potentials, need = so_far
            is_sample = row > window.length
            step = self.motion(jnp.where(is_sample, sample, row - 1))
            halfway = self.field.box.shortest(step.start, step.end) / 2
            where = Coordinates(step.start, jnp.where(is_sample, 0, halfway))
            at = Configuration.of(self.field, self.lists, where)
            need = jnp.maximum(need, neighbours.need_now(self.field, self.lists, at.moved))
            return potentials.at[row].set(at.internal_energies()), need

        rows = window.length + 1 + (window.sample is not None)
        empty = jnp.zeros((slots, self.field.fluid_atoms), force_dtype(self.field.precision))
        potentials, need = lax.fori_loop(INT(0), rows, evaluate, (empty, self.lists.need))
        return self._replace(potentials=potentials, lists=self.lists._replace(need=need))

    def sampled(self) -> Motion:
        """Return the sampled step, with a configuration that has forces, and its energies."""
        step = self.motion(self.window.sample)
        where = step.configuration.coordinates
        step = step._replace(configuration=Configuration.of(self.field, self.lists, where))
        if self.potentials is None:
            return step
        return step._replace(potential=self.potentials[self.window.length + 1])

    def motion(self, number: Array | int) -> Motion:
        """Return the flight of this step, without its forces."""
        window = self.window
        start = window.frames[number + 1].T
        end = window.frames[number + 2].T
        nothing = jnp.zeros_like(start)
        where = Coordinates(start, nothing)
        configuration = Configuration(self.field, self.lists, where, nothing)  # see `sampled`
        if window.flights is None:
            flight = self.field.box.shortest(start, end) / self.timestep
        else:
            flight = window.flights[number + 2].T
            end = start + flight * self.timestep
        return Motion(
            configuration,
            start,
            end,
            flight=self.field.real(flight),
            velocity=nothing,
            internal=nothing,
            external=nothing,
            timestep=self.timestep,
            potential=None if self.potentials is None else self.potentials[number + 1],
        )

    def content(self, number: Array, frame: GridFrame | None) -> Array:
        """Return what the cells hold after this step, with its middle's velocity and energy."""
        window = self.window
        step = self.motion(number)
        velocity = step.flight - (0 if frame is None else frame.velocity)
        atoms = fluid_atoms(self.field, velocity, step.potential)
        return self.probe.content(window.frames[number + 2].T, atoms, frame)

    def _with_kick(self, kicks: _Kicks, number: Array, step: Motion, tally: Tally) -> _Kicks:
        grid = self.probe.grid
        arriving = self.motion(number - 1).flight
        total = self.field.fluid_mass * (step.flight - arriving) / self.timestep
        kick = _kick(self.field, step.start, total - self.window.forces[number + 1].T)
        grid_velocity = 0 if tally.frame is None else tally.frame.velocity
        power = sum(kick * ((arriving + step.flight) / 2 - grid_velocity))
        rows = jnp.stack([*grid.components(tally.place, kick), power], axis=-1)
        in_cells = add_at(kicks.in_cells, grid.flatten(tally.place.cell), rows)
        return _Kicks(in_cells, kicks.on_atoms + kick)

    def cross(
        self, number: Array, so_far: tuple[Tally, _Kicks | None]
    ) -> tuple[Tally, _Kicks | None]:
        """Count the crossings and the kicks of this step."""
        tally, kicks = so_far
        step = self.motion(number)
        if self.window.flights is not None:  # a step need not start where the last one ended
            place = self.probe.start(self.field, step.start, tally.frame).place
            tally = tally._replace(place=place)
        if kicks is not None:
            kicks = self._with_kick(kicks, number, step, tally)
        return self.probe.count_crossings(tally, step), kicks


class Listed(NamedTuple):
    """The neighbour lists of a window, and the energies of `_WindowSteps` if they are wanted."""

    lists: neighbours.Neighbours
    potentials: Float[Array, "frames atoms"] | None


def list_pairs(
    probe: Probe, layout: Layout, field: ForceField, window: Window, timestep: Array
) -> Listed:
    """Return the lists that serve all steps of a window."""
    field = replace(field, strain=window.strain)
    anchor = window.anchor(probe.energy).T
    lists = neighbours.build(field, layout, Coordinates(anchor, jnp.zeros_like(anchor))).trimmed()
    steps = _WindowSteps(probe, field, window, lists, timestep).with_potentials()
    return Listed(steps.lists, steps.potentials)


def take_sample(
    probe: Probe,
    field: ForceField,
    window: Window,
    timestep: Array,
    listed: Listed,
    flights: Float[Array, "2 3 atoms"],
    frame: GridFrame | None,
) -> WindowOutcome:
    """Return the flat tables and the forces of a window's sample."""
    field = replace(field, strain=window.strain)
    steps = _WindowSteps(probe, field, window, listed.lists, timestep, listed.potentials)
    return _measure_sample(probe, window, steps.sampled(), flights, frame)


def follow_steps(
    probe: Probe,
    field: ForceField,
    window: Window,
    timestep: Array,
    potentials: Float[Array, "frames atoms"] | None,
    sampled: Tables | None,
    first_frame: GridFrame | None,
) -> WindowOutcome:
    """Return the sums of a window, with those of any sample, and its kicks."""
    field = replace(field, strain=window.strain)
    start = window.frames[1].T
    no_lists = neighbours.Neighbours(start, (), jnp.zeros((2, 0), INT), Device())
    steps = _WindowSteps(probe, field, window, no_lists, timestep, potentials)
    tally = probe.start(field, start, first_frame)
    if sampled is not None:
        tally = tally._replace(sampled=sampled)
    kicks = None
    if window.forces is not None:
        table = sharp.empty_table(probe.grid, PushSums.width(with_energy=True), start.dtype)
        kicks = _Kicks(table, jnp.zeros_like(start))
    tally, kicks = lax.fori_loop(0, window.length, lambda *at: steps.cross(*at), (tally, kicks))

    # The content is mapped over the window's two ends, so that it is compiled once.
    ends = jax.tree.map(
        lambda *both: jnp.stack(both), (-1, first_frame), (window.length - 1, tally.frame)
    )
    before, after = lax.map(lambda end: steps.content(*end), ends)
    in_cells = {"gain": after - before}
    if kicks is not None:
        in_cells["kicks"] = kicks.in_cells
    return WindowOutcome(
        sums=probe.finish(tally, field, window.length, timestep) | probe.shaped(in_cells),
        kicks=None if kicks is None else kicks.on_atoms,
    )
