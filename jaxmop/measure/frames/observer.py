"""From stored frames to the recorder.

Crossings come from the intervals between frames, and all else from a frame every few steps. Where
the frames prove too sparse for crossings, the atoms in thin cells about the faces stand in.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmop.constants import AXES
from jaxmop.errors import InputError
from jaxmop.forces.configuration import Forces
from jaxmop.forces.field import ForceField
from jaxmop.measure import regrid
from jaxmop.measure.boxes import box_shear, box_sizes
from jaxmop.measure.follow import GridFrame, drift
from jaxmop.measure.frames import rounding, sparse
from jaxmop.measure.frames.checks import Findings, FrameChecks
from jaxmop.measure.frames.flights import Flight, StoredFrame, Visit
from jaxmop.measure.frames.programs import (
    End,
    Given,
    Sample,
    count_in_cells,
    cross_interval,
    sample_frame,
)
from jaxmop.measure.frames.velocities import Storage, Velocities
from jaxmop.measure.lists import Lists
from jaxmop.measure.programs import compiled
from jaxmop.measure.recorder import Recorder
from jaxmop.measure.supercell import Supercell
from jaxmop.measure.walls import layer_sums
from jaxmop.mop.grid import Grid
from jaxmop.mop.shells import Shells
from jaxmop.mop.sums import Sums
from jaxmop.space.precision import number_format
from jaxmop.space.round_walls import RoundWall
from jaxmop.space.surfaces import Surfaces

# From a frame to all forces on its fluid, for a force field that lacks the walls.
AllForces = Callable[[StoredFrame], Float[np.ndarray, "3 fluid_atoms"]]


class Bookmark(NamedTuple):
    """What an observer needs in order to go on after a frame, besides the recorder's blocks."""

    findings: Findings
    next_sample: float
    closed_at: int | None
    fluid: End


class FrameObserver:
    """Takes each frame with the flights to and from it.

    Where the box is too thin for `field`, `tiled` has that of several copies of it. `complete` is
    applied to the sums of each block.
    """

    def __init__(
        self,
        recorder: Recorder,
        field: ForceField,
        tiled: tuple[ForceField, Supercell] | None,
        checks: FrameChecks,
        storage: Storage,
        all_forces: AllForces | None,
        complete: Callable[[Sums], Sums],
    ) -> None:
        self.recorder = recorder
        self.field = field
        self.checks = checks
        self.storage = storage
        self.has_velocities = True  # whether every frame so far has had them
        self._wide_field = field if tiled is None else tiled[0]
        self._supercell = None if tiled is None else tiled[1]
        self._all_forces = all_forces
        self._complete = complete
        self._mass = np.asarray(field.masses)[field.atom_species[: field.fluid_atoms]]
        self._lists: Lists | None = None
        with number_format(field.precision):
            self._field_on_device = jax.device_put(field)
        self._next_sample = -math.inf  # the step from which one is due
        self._closed_at: int | None = None  # the step with which the last block ended
        self._last: tuple[StoredFrame, End] | None = None
        self._no_crossings: tuple[Grid, Sums] | None = None  # the zeros of an interval on that grid
        self._is_strained = False  # whether any frame's box has been other than the reference

    def add(self, visit: Visit) -> None:
        frame = visit.frame
        atoms = self._mass.size
        velocity = visit.velocity
        self.has_velocities &= frame.velocity is not None
        self._check_box(frame)
        self._cover(frame)
        grid_frame = self._centre(frame.position, velocity)
        is_sampled = frame.step >= self._next_sample and not frame.repeat
        here = End(frame.position[:, :atoms], velocity[:, :atoms], None)
        if is_sampled or self.recorder.probe.energy:
            sample = self._sample(visit, here.velocity, grid_frame)
            here = End(here.position, sample.flights.mean(0), sample.potential)
        if self.storage.shows_motion:
            self._add_interval(visit, here, grid_frame)
        if is_sampled:
            self.recorder.add(self._passing(frame, sample, grid_frame))
            self.checks.compare_forces(visit, sample.total)
            strain = np.eye(3) if frame.strain is None else frame.strain
            sizes = box_sizes(self.field.box, strain[None])
            self.recorder.add(Sums(sample.sums, steps=1, samples=1, box_sizes=sizes))
            self.recorder.add(self._wall_sums(frame, velocity, sample))
            self._close_at(frame)
            self._next_sample = frame.step + self.recorder.probe.every
        self._last = frame, here
        self.checks.end_frame()

    def close_block(self) -> None:
        """Let the intervals after the last sample join its block."""
        if self._last is not None:
            self._close_at(self._last[0])

    def _close_at(self, frame: StoredFrame) -> None:
        """Close the block that ends with this frame."""
        steps = 0 if self._closed_at is None else max(frame.step - self._closed_at, 0)
        windows = self.recorder.blocks.windows
        if windows is not None and steps > windows.steps_left:
            raise self.checks.error(
                frame,
                f"the {steps:,} steps since the last sample pass the end of a window of time. "
                f"grid.window has {windows.steps:,} steps, and must be a whole multiple of those "
                "between the samples.",
            )
        self.recorder.close_block(self._complete, steps)
        self._closed_at = frame.step

    def bookmark(self) -> Bookmark:
        assert self._last is not None
        return Bookmark(self.checks.findings, self._next_sample, self._closed_at, self._last[1])

    def pass_over(self, frame: StoredFrame, bookmark: Bookmark) -> None:
        """Take note of a frame that had been measured when the bookmark was made."""
        self.checks.findings, self._next_sample, self._closed_at, fluid = bookmark
        self.has_velocities &= frame.velocity is not None
        self._is_strained |= frame.strain is not None
        self._last = frame, fluid

    def known_part(self, sums: Sums, interval: float) -> Sums:
        """Return a block without what the frames cannot give. Samples are `interval` ps apart."""
        if not self._is_strained:
            sums = sums.without("box_sizes", "box_shear")
        if self.checks.has_crossings:
            return sums.without("passing", "passing_charges")
        kind = self.storage.velocities if self.has_velocities else Velocities.UNKNOWN
        return sparse.known_part(sums, kind, interval, self.field.constraints is not None)

    def forces(self, frame: StoredFrame) -> Forces:
        """Return the forces in a frame, from the very program that measures."""
        at_rest = np.zeros((3, self._mass.size), self._mass.dtype)
        self._cover(frame)
        grid_frame = self.recorder.probe.following and GridFrame.at_rest(at_rest.dtype)
        given = self._given(frame, at_rest, None if self._all_forces is None else at_rest)
        return self._evaluate(frame, given, grid_frame).forces

    def internal_forces(
        self, position: Float[np.ndarray, "3 atoms"], strain: Float[np.ndarray, "3 3"] | None
    ) -> Float[np.ndarray, "3 atoms"]:
        """Return the forces of a field without walls."""
        frame = StoredFrame(0, position.astype(self._mass.dtype), None, strain=strain)
        return np.asarray(self.forces(frame).internal, float)

    def _given(
        self, frame: StoredFrame, velocity: np.ndarray, all_forces: np.ndarray | None
    ) -> Given:
        external = None if frame.external is None else frame.external[:, : self._mass.size]
        return Given(velocity, all_forces, external)

    def _check_box(self, frame: StoredFrame) -> None:
        """Refuse a box whose faces would lean, or in which a pair could have two images."""
        if (strain := frame.strain) is None:
            return
        self._is_strained = True
        grid = self.recorder.grid
        for k in np.flatnonzero(abs(np.triu(strain, 1)).max(1) > 1e-12).tolist():
            if isinstance(grid, Shells) or grid.axes[k].resolved:
                raise self.checks.error(
                    frame,
                    f"the box is tilted, and so is any face along {AXES[k]}. Give --set "
                    f"grid.{AXES[k]}=all, and use plane faces along an axis that stays upright.",
                )
        field = self._wide_field
        cutoff = max((float(each.potential.cutoff) for each in field.interactions), default=0.0)
        widths = np.array(field.box.length) / np.linalg.norm(np.linalg.inv(strain), axis=1)
        for k in range(field.dimensions):
            if field.box.periodic[k] and widths[k] < 2 * cutoff * (1 - 1e-7):
                raise self.checks.error(
                    frame,
                    f"the box has become narrower than two cutoffs along {AXES[k]}. Analyse the "
                    "frames from this one on by themselves.",
                )

    def _cover(self, frame: StoredFrame) -> None:
        grid = regrid.covering(self.recorder.grid, frame.position[:, : self._mass.size])
        try:
            self.recorder.grow(grid)
        except InputError:
            raise self.checks.error(frame, "an atom is too far outside the box to grid") from None

    def _centre(self, position: np.ndarray, velocity: np.ndarray) -> GridFrame | None:
        """Return the frame of a moving grid.

        It is centred anew each time, and in between moves as the matter does.
        """
        if (follow := self.recorder.probe.following) is None:
            return None
        atoms = self._mass.size
        layer = atoms + self.recorder.layer_atoms
        shift = self.recorder.grid_shift(self.field, position[:, :atoms], position[:, layer])
        if isinstance(wall := self.recorder.walls, RoundWall) and follow.what == "solid":
            speed = drift(follow, velocity[:, layer], wall.mass)
        else:
            speed = drift(follow, velocity[:, :atoms], self._mass)
        return GridFrame(shift.astype(position.dtype), speed.astype(position.dtype))

    def _evaluate(self, frame: StoredFrame, given: Given, grid_frame: GridFrame | None) -> Sample:
        probe = self.recorder.probe
        position = frame.position[:, : self.field.atoms]
        dtype = position.dtype
        if (cell := self._supercell) is not None:
            probe = replace(probe, grid=cell.grid(probe.grid))
            position = cell.frames(position.T[None])[0].T.astype(dtype)
            given = cell.repeated(given)
        lists = self._lists = self._lists or Lists(self._wide_field, position)
        lists.widen(position, frame.strain)
        strain = None if frame.strain is None else frame.strain.astype(dtype)
        field = replace(lists.field_on_device, strain=strain)
        program = compiled(sample_frame, 3)
        arguments = field, position, given, grid_frame, np.asarray(self.checks.timestep, dtype)
        kind = self.storage.velocities
        sample: Sample = lists.submit(lambda layout: program(probe, layout, kind, *arguments))()
        if cell is None:
            return sample
        sums = cell.folded(Sums(sample.sums), self.recorder.grid)
        return cell.first_copy(sample._replace(sums=None, need=None))._replace(sums=sums)

    def _sample(self, visit: Visit, velocity: np.ndarray, grid_frame: GridFrame | None) -> Sample:
        frame = visit.frame
        flights = [flight for flight in (visit.arriving, visit.leaving) if flight is not None]
        has_next_step = any(flight.steps == 1 and not flight.jump for flight in flights)
        if self.field.constraints is not None and frame.velocity is None and not has_next_step:
            raise self.checks.error(frame, "the constraints' forces need vx vy vz, or every step")
        all_forces = None
        if self._all_forces is not None:
            all_forces = self._all_forces(frame).astype(velocity.dtype)
        given = self._given(frame, velocity, all_forces)
        sample = self._evaluate(frame, given, grid_frame)
        self.checks.note_forces(frame, sample.total)
        if not (step := self.storage.rounding):
            return sample
        rougher = self._evaluate(rounding.shaken(frame, step), given, grid_frame)
        if objection := rounding.objection(sample, rougher, step):
            raise self.checks.error(frame, objection)
        return rounding.corrected(sample, rougher)

    def _passing(self, frame: StoredFrame, sample: Sample, grid_frame: GridFrame | None) -> Sums:
        """Return what would pass the faces in unit time, by the atoms in cells about them."""
        position = frame.position[:, : self._mass.size]
        flights = sample.flights
        if grid_frame is not None:
            position = position - grid_frame.shift
            flights = flights - grid_frame.velocity
        strain = None if frame.strain is None else frame.strain.astype(position.dtype)
        field = replace(self._field_on_device, strain=strain)
        with number_format(self.field.precision):
            program = compiled(count_in_cells, 1)
            tables = program(self.recorder.probe, field, position, flights, sample.potential)
        return Sums(jax.device_get(tables))

    def _add_interval(self, visit: Visit, here: End, grid_frame: GridFrame | None) -> None:
        """Add the crossings on the way to this frame. Where there are none, add zeros."""
        frame = visit.frame
        flight = visit.arriving
        if self._last is not None and flight is not None:
            last_frame, start = self._last
            if self.checks.is_followed(last_frame, frame, flight, start.velocity):
                self.recorder.add(self._crossings(start, here, flight, grid_frame))
                return
        strains = None if frame.strain is None else np.array([frame.strain] * 2)
        at_rest = Flight(here.velocity, steps=0, time=0.0, strains=strains)
        if self._no_crossings is None or self._no_crossings[0] != self.recorder.grid:
            zeros = self._crossings(here, here, at_rest, grid_frame)
            self._no_crossings = self.recorder.grid, zeros
        self.recorder.add(self._no_crossings[1])

    def _crossings(
        self, start: End, end: End, flight: Flight, grid_frame: GridFrame | None
    ) -> Sums:
        velocity = flight.velocity[:, : self._mass.size]
        dtype = end.position.dtype
        time = flight.time
        strain = None
        shear = np.zeros((3, 3))
        if flight.strains is not None:
            strain = flight.strains.mean(0).astype(dtype)
            shear = box_shear(flight.strains)
            if flight.has_flipped:  # the start was given among other images of the box
                line = np.linalg.solve(strain, velocity * time)
                start = start._replace(position=(end.position - line).astype(dtype))
        if grid_frame is not None:
            shift, speed = grid_frame
            start = End(
                start.position - shift + speed * time, start.velocity - speed, start.potential
            )
            end = End(end.position - shift, end.velocity - speed, end.potential)
            velocity = velocity - speed
        field = replace(self._field_on_device, strain=strain)
        with number_format(self.field.precision):
            tables = compiled(cross_interval, 1)(
                self.recorder.probe, field, start, end, velocity, np.asarray(time, dtype)
            )
        return Sums(jax.device_get(tables), time=time, box_shear=shear)

    def _wall_sums(self, frame: StoredFrame, velocity: np.ndarray, sample: Sample) -> Sums:
        if (walls := self.recorder.walls) is None:
            return Sums()
        atoms = self._mass.size
        layer = atoms + self.recorder.layer_atoms
        sums = layer_sums(walls, frame.position[:, layer], velocity[:, layer])
        if not isinstance(walls, Surfaces):
            return sums
        from_walls = np.asarray(sample.forces.from_walls)
        on_walls = np.asarray(sample.forces.on_walls)
        return sums | Sums(wall_load=walls.load(frame.position[:, :atoms], from_walls, on_walls))
