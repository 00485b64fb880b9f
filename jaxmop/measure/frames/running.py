"""The work of `FrameObserver` as pure functions, for frames that come within a compiled loop.

A frame's velocity may need the flight that leaves it. So each frame waits until the next one has
come. Nothing can grow or raise here: whatever is wrong is flagged as a `Trouble`.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmop.arrays import INT, Scalar, tree_where
from jaxmop.forces.field import ForceField
from jaxmop.measure.frames import flights
from jaxmop.measure.frames.flights import Fit, Flight
from jaxmop.measure.frames.programs import End, Given, Sample, cross_interval, sample_frame
from jaxmop.measure.frames.velocities import Velocities
from jaxmop.measure.instant import Tables
from jaxmop.measure.probe import Probe
from jaxmop.measure.walls import Walls, wall_places
from jaxmop.mop.sums import Sums
from jaxmop.space import precision
from jaxmop.space.layout import Layout
from jaxmop.space.surfaces import Surfaces

Vectors = Float[Array, "3 atoms"]


class Trouble(IntEnum):
    """Of several at one frame, the first counts."""

    NONE = 0
    NOT_FINITE = 1
    OVERFLOW = 2
    OUTSIDE = 3
    JUMP = 4
    STRAYS = 5
    SPARSE = 6
    FORCES_DIFFER = 7


@dataclass(frozen=True)
class Setup:
    """All that is fixed. The `key` stands for the field and the walls in comparisons."""

    probe: Probe
    layout: Layout
    steps: int  # between frames
    timestep: float
    key: object
    forces: ForceField = field(compare=False, repr=False)
    walls: Walls | None = field(compare=False, repr=False)

    @property
    def interval(self) -> float:
        return self.steps * self.timestep

    @property
    def frames_per_sample(self) -> int:
        return -(-self.probe.every // self.steps)


class Frame(NamedTuple):
    position: Vectors
    velocity: Vectors | None


class Running(NamedTuple):
    """What one frame hands to the next."""

    waiting: Frame  # the newest one, which is not yet in the sums
    arriving: Vectors  # the velocity of the flight to it
    last: End  # the fluid in the frame before it
    counted: Int[Array, ""]  # the frames before it
    acceleration: Scalar  # root mean square, at the last sample
    sums: Tables
    remainders: Tables | None  # what single precision has rounded off the sums
    trouble: Int[Array, ""]  # the first `Trouble`


class _Reading(NamedTuple):
    """What a frame gives that is sampled, or whose energies are needed."""

    sums: Tables
    force: Float[Array, "3 fluid_atoms"]
    potential: Float[Array, " fluid_atoms"] | None
    is_overflow: Bool[Array, ""]


def _wall_sums(setup: Setup, position: Vectors, velocity: Vectors, sample: Sample) -> Sums:
    if (walls := setup.walls) is None:
        return Sums()
    atoms = setup.forces.fluid_atoms
    sums = wall_places(walls, position[:, atoms:], velocity[:, atoms:])
    if not isinstance(walls, Surfaces):
        return sums
    forces = sample.forces
    return sums | Sums(
        wall_load=walls.load(position[:, :atoms], forces.from_walls, forces.on_walls)
    )


def _read(setup: Setup, position: Vectors, velocity: Vectors) -> _Reading:
    forces = jax.tree.map(jnp.asarray, setup.forces)
    given = Given(velocity[:, : forces.fluid_atoms])
    kind = Velocities.ON_STEP
    sample = sample_frame(setup.probe, setup.layout, kind, forces, position, given, None)
    sums = Sums(sample.sums, steps=1, samples=1) | _wall_sums(setup, position, velocity, sample)
    tables = {key: jnp.asarray(array, position.dtype) for key, array in sums.items()}
    return _Reading(
        tables, sample.total, sample.potential, (sample.need > setup.layout.capacity).any()
    )


def _crossings(setup: Setup, start: End, end: End, flight: Vectors, time: Scalar) -> Tables:
    forces = jax.tree.map(jnp.asarray, setup.forces)
    tables = cross_interval(setup.probe, forces, start, end, flight[:, : forces.fluid_atoms], time)
    return tables | {"time": time}


def _zeros(shapes: object) -> object:
    return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)


def _blank_reading(setup: Setup, position: Vectors) -> _Reading:
    blank = _zeros(jax.eval_shape(lambda: _read(setup, position, position)))
    assert isinstance(blank, _Reading)
    return blank


def first(setup: Setup, frame: Frame) -> Running:
    """Return the state in which this frame waits, and nothing has been counted."""
    position = frame.position
    fluid = position[:, : setup.forces.fluid_atoms]
    at_rest = jnp.zeros_like(position)
    zero = jnp.zeros((), position.dtype)
    reading = _blank_reading(setup, position)
    last = End(fluid, jnp.zeros_like(fluid), reading.potential)
    crossings = _zeros(jax.eval_shape(lambda: _crossings(setup, last, last, at_rest, zero)))
    assert isinstance(crossings, dict)
    sums = reading.sums | crossings
    remainders = sums if setup.forces.precision == "single" else None
    return Running(frame, at_rest, last, INT(0), zero, sums, remainders, INT(Trouble.NONE))


def emptied(running: Running) -> Running:
    sums, remainders = jax.tree.map(jnp.zeros_like, (running.sums, running.remainders))
    return running._replace(sums=sums, remainders=remainders)


def _flagged(running: Running, conditions: dict[Trouble, Bool[Array, ""]]) -> Running:
    troubles = sorted(conditions)
    new = jnp.select([conditions[each] for each in troubles], [INT(each) for each in troubles])
    return running._replace(trouble=jnp.where(running.trouble == 0, new, running.trouble))


def _added(running: Running, more: Tables) -> Running:
    if running.remainders is None:
        return running._replace(sums=jax.tree.map(jnp.add, running.sums, more))
    sums = {}
    remainders = {}
    for key, change in more.items():
        sums[key], remainder = precision.add(running.sums[key], running.remainders[key], change)
        assert remainder is not None
        remainders[key] = remainder
    return running._replace(sums=sums, remainders=remainders)


def _is_outside(setup: Setup, fluid: Vectors) -> Bool[Array, ""]:
    """Return whether an atom is in the first or the last cell of an open axis, or beyond them."""
    grid = setup.probe.grid
    is_outside = jnp.array(False)
    for k in grid.open_normals:
        along = fluid[grid.cartesian(k)]
        faces = grid.axes[k].faces
        is_outside |= (along.min() < faces[1]) | (along.max() >= faces[-1])
    return is_outside


def _velocity(running: Running, leaving: Vectors | None) -> Vectors:
    """Return the waiting frame's own velocity, or else the mean of the flights to and from it."""
    if running.waiting.velocity is not None:
        return running.waiting.velocity
    if leaving is None:
        return running.arriving
    return jnp.where(running.counted > 0, (running.arriving + leaving) / 2, leaving)


def counting(setup: Setup, running: Running, leaving: Vectors | None = None) -> Running:
    """Return the state with the waiting frame, and the interval before it, in the sums."""
    atoms = setup.forces.fluid_atoms
    mass = setup.forces.fluid_mass
    position = running.waiting.position
    velocity = _velocity(running, leaving)
    has_interval = running.counted > 0
    is_sampled = running.counted % setup.frames_per_sample == 0
    if setup.probe.energy or setup.frames_per_sample == 1:
        reading = _read(setup, position, velocity)
    else:
        reading = lax.cond(
            unvmap_any(is_sampled),
            lambda: _read(setup, position, velocity),
            lambda: _blank_reading(setup, position),
        )
    here = End(position[:, :atoms], velocity[:, :atoms], reading.potential)
    start = tree_where(has_interval, running.last, here)
    time = (has_interval * setup.interval).astype(position.dtype)
    sampled = {key: jnp.where(is_sampled, array, 0) for key, array in reading.sums.items()}
    running = _added(running, sampled | _crossings(setup, start, here, running.arriving, time))

    acceleration = jnp.sqrt(((reading.force / mass) ** 2).mean()).astype(position.dtype)
    troubles = {
        Trouble.NOT_FINITE: ~jnp.isfinite(acceleration + position.sum() + velocity.sum()),
        Trouble.OVERFLOW: reading.is_overflow,
        Trouble.OUTSIDE: _is_outside(setup, here.position),
    }
    if leaving is not None and setup.steps == 1:
        push = mass * (leaving - running.arriving)[:, :atoms] / setup.interval
        differs = Fit.of(push, reading.force).contradicts()
        troubles[Trouble.FORCES_DIFFER] = has_interval & is_sampled & differs
    return _flagged(running, troubles)._replace(
        last=here,
        counted=running.counted + 1,
        acceleration=jnp.where(is_sampled, acceleration, running.acceleration),
    )


def _troubles_of_flight(
    setup: Setup, running: Running, flight: Flight, end: Frame
) -> dict[Trouble, Bool[Array, ""]]:
    """Check the flight from the frame that has just been counted."""
    atoms = setup.forces.fluid_atoms
    start = running.waiting
    crosses = flights.crosses_the_box(setup.forces.box, flight, running.last.velocity)
    troubles = {Trouble.SPARSE: crosses | flights.curves(flight, atoms, running.acceleration)}
    if start.velocity is None or end.velocity is None:
        return troubles | {
            Trouble.JUMP: flights.outruns(flight.velocity, [running.arriving], atoms)
        }
    mean = (start.velocity + end.velocity)[:, :atoms] / 2
    return troubles | {
        Trouble.JUMP: flights.outruns(flight.velocity, [start.velocity, end.velocity], atoms),
        Trouble.STRAYS: flights.strays(flight.velocity[:, :atoms], mean),
    }


def with_frame(setup: Setup, running: Running, frame: Frame) -> Running:
    """Count the waiting frame, and let this one wait."""
    line = setup.forces.box.shortest(running.waiting.position, frame.position)
    flight = Flight(line / np.asarray(setup.interval, line.dtype), setup.steps, setup.interval)
    running = counting(setup, running, flight.velocity)
    running = _flagged(running, _troubles_of_flight(setup, running, flight, frame))
    return running._replace(waiting=frame, arriving=flight.velocity)
