"""The sums of a run, taken from stored frames instead of live steps."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmop.device import compiler_options
from jaxmop.errors import InputError
from jaxmop.forces import neighbours
from jaxmop.forces.configuration import Configuration, Forces
from jaxmop.forces.field import Coordinates, ForceField
from jaxmop.forces.layout import Layout, choose_layout
from jaxmop.forces.precision import number_format
from jaxmop.measure import regrid
from jaxmop.measure.blocks import ERROR_BLOCKS, Block, Blocks, total
from jaxmop.measure.flights import Fit, Flight, Snapshot, Visit, too_sparse, visits
from jaxmop.measure.probe import Probe, fluid_atoms
from jaxmop.measure.sampling import MAX_CELLS, SPARE_CELLS
from jaxmop.measure.surfaces import Surfaces
from jaxmop.mop import sharp
from jaxmop.mop.grid import Grid
from jaxmop.mop.sums import content_columns


class _Sample(NamedTuple):
    sums: Block
    forces: Forces
    potential: np.ndarray | None
    need: np.ndarray


class _End(NamedTuple):
    """The fluid at one end of an interval."""

    position: np.ndarray
    velocity: np.ndarray
    potential: np.ndarray | None


def _sample(
    probe: Probe, layout: Layout, field: ForceField, position: Array, velocity: Array
) -> _Sample:
    where = Coordinates(position, jnp.zeros_like(position))
    configuration = Configuration.of(field, neighbours.build(field, layout, where), where)
    forces, potential = configuration.forces(), probe.potential(configuration)
    fluid = position[:, : field.fluid_atoms]
    place, atoms = probe.grid.locate(fluid), fluid_atoms(field, velocity, potential)
    sums = probe.shaped(probe.sample(configuration, fluid, place, atoms, forces.from_walls, None))
    return _Sample(sums, forces, potential, configuration.neighbours.need)  # type: ignore[arg-type]


def _cross(probe: Probe, field: ForceField, start: _End, end: _End, flight: Array) -> Block:
    grid, potential = probe.grid, None
    if start.potential is not None and end.potential is not None:
        potential = jnp.asarray(start.potential + end.potential) / 2
    places, contents = [], []
    for position, velocity, energy in (start, end):
        places.append(grid.locate(position))  # type: ignore[arg-type]
        columns = content_columns(fluid_atoms(field, velocity, energy))  # type: ignore[arg-type]
        contents.append(sharp.cell_sums(grid, places[-1], columns))
    atoms = fluid_atoms(field, flight, potential)
    tables = sharp.add_crossings(probe.empty_crossings(field), grid, places[0], places[1], atoms)
    return probe.shaped(probe.named(tables) | {"gain": contents[1] - contents[0]})  # type: ignore[return-value]


@cache
def _compiled(function: Any, static: int) -> Any:
    return jax.jit(function, static_argnums=range(static), compiler_options=compiler_options())


def covering(grid: Grid, position: np.ndarray) -> Grid:
    """`grid`, grown if the fluid at `position[..., 3, atoms]` has reached its ends."""
    for k in grid.open_normals:
        axis, low, high = grid.axes[k], position[..., k, :].min(), position[..., k, :].max()
        if axis.covering(low, high, 2) != axis:
            grid = grid.with_axis(k, axis.covering(low, high, 3 * SPARE_CELLS))
    return grid


class FrameAnalyser:
    """Crossings come from the intervals, and all else from a frame every `probe.every` steps.

    `remedy` says which settings would fit frames that are so many times as far apart in time.
    """

    def __init__(
        self,
        field: ForceField,
        timestep: float,
        probe: Probe,
        source: str,
        remedy: Callable[[float], str],
    ) -> None:
        self.field, self.probe, self.source = field, probe, source
        self.timestep, self.remedy = timestep, remedy
        self.mass = np.asarray(field.masses)[field.atom_species[: field.fluid_atoms]]
        self._sample = _compiled(_sample, 2)
        self._cross = _compiled(_cross, 1)
        self.blocks = Blocks(1, ERROR_BLOCKS)
        self.layout: Layout | None = None
        self.surfaces: Surfaces | None = None
        self.frames = 0
        self.last: Snapshot | None = None
        self._pending: Block = {}  # since the last sample
        self._acceleration = 0.0  # root mean square, at the last sample
        self._followed: Counter[int] = Counter()  # intervals, by their number of steps
        self._sparse: Counter[int] = Counter()
        self._reason = ""  # why they were too sparse
        self._jumps = 0
        self._first_jump = 0
        self._force_misfit = 0.0
        self._lacks_velocities = False

    def _error(self, frame: Snapshot, message: str) -> InputError:
        return InputError(f"{self.source}, frame {self.frames + 1} (step {frame.step}): {message}")

    def _cover(self, frame: Snapshot) -> None:
        old = self.probe.grid
        grid = covering(old, frame.position[:, : self.mass.size])
        if grid.size > MAX_CELLS:
            raise self._error(frame, "an atom is too far outside the box to grid")
        if grid != old:
            move = partial(regrid.moved_to, old=old, new=grid)
            self.probe = replace(self.probe, grid=grid)
            self.blocks, self._pending = self.blocks.map(move), move(self._pending)

    def _measure(self, frame: Snapshot, velocity: np.ndarray) -> _Sample:
        if self.layout is None:
            cutoffs = np.array([i.potential.cutoff for i in self.field.interactions], float)
            reach = cutoffs + 1e-5 * (1 + max(self.field.box.length))
            self.layout = choose_layout(self.field, frame.position, reach)
            parts = np.hsplit(frame.position, [self.mass.size])
            self.surfaces = Surfaces.find(self.field.box, *parts)
        while True:
            sample: _Sample = jax.device_get(
                self._sample(self.probe, self.layout, self._on_device, frame.position, velocity)
            )
            if (sample.need <= self.layout.capacity).all():
                break
            self.layout = self.layout.grown(sample.need)
        force = np.asarray(sample.forces.internal + sample.forces.from_walls, float)
        self._acceleration = math.sqrt(((force / self.mass) ** 2).mean())
        if not math.isfinite(self._acceleration):
            raise self._error(
                frame,
                "the forces are not finite. Atoms coincide or a bond is overstretched; check the "
                "units and the potentials.",
            )
        return sample

    def _check_forces(self, visit: Visit, forces: Forces) -> None:
        """Against those in the frame, and against the bending of the atoms' paths."""
        frame, atoms = visit.frame, self.mass.size
        ours = np.asarray(forces.internal + forces.from_walls)
        if frame.force is not None and (theirs := frame.force[:, :atoms]).any():
            if (fit := Fit.of(theirs, ours)).contradicts():
                raise self._error(
                    frame,
                    f"its forces are {fit.ratio:.4g} times those that the settings give. Check the "
                    "pairs, the bonds and the units.",
                )
            misfit = np.linalg.norm(theirs - ours) / np.linalg.norm(theirs)
            self._force_misfit = max(self._force_misfit, float(misfit))
        if (acceleration := visit.acceleration) is not None:
            fit = Fit.of(acceleration[:, :atoms] * self.mass, ours)
            if fit.contradicts():
                cause = "Check the masses and the pairs."
                if frame.velocity is None:
                    cause = f"{self.remedy(math.sqrt(fit.ratio))} Or else, c{cause[1:]}"
                raise self._error(
                    frame,
                    f"the atoms accelerate {fit.ratio:.4g} times as much as the settings' forces "
                    f"would make them. {cause}",
                )

    def _is_followed(self, start: Snapshot, end: Snapshot, flight: Flight, was: np.ndarray) -> bool:
        """Whether the fluid, whose velocity `was` this, went in straight lines."""
        line, strays = flight.velocity[:, : self.mass.size], False
        if start.velocity is not None and end.velocity is not None:
            mean = (start.velocity + end.velocity)[:, : self.mass.size] / 2
            fit = Fit.of(line, mean)
            if fit.contradicts() and not self._followed:
                turn = self._acceleration * flight.time * min(fit.ratio, 1) / abs(mean).mean()
                if fit.contradicts(turn**2 / 6):  # which the curving of the paths cannot explain
                    raise self._error(
                        end,
                        f"the atoms have moved {fit.ratio:.4g} times as far as their velocities "
                        f"carry them in {flight.steps} step(s) of {self.timestep:g} ps. "
                        f"{self.remedy(fit.ratio)}",
                    )
            strays = np.linalg.norm(line - mean) > 0.5 * np.linalg.norm(mean) or fit.contradicts(
                0.05
            )
        reason = "" if flight.jump else too_sparse(self.field.box, flight, was, self._acceleration)
        if reason:
            self._reason = reason
            self._sparse[flight.steps] += 1
        elif flight.jump or strays:
            self._first_jump = self._first_jump or end.step
            self._jumps += 1
        else:
            self._followed[flight.steps] += 1
            return True
        return False

    def _interval(self, start: _End, end: _End, flight: np.ndarray, time: float) -> Block:
        sums: Block = jax.device_get(self._cross(self.probe, self._on_device, start, end, flight))
        return sums | {"time": np.asarray(time)}

    def _walls(self, frame: Snapshot, velocity: np.ndarray, forces: Forces) -> Block:
        if self.surfaces is None:
            return {}
        fluid, walls = np.hsplit(frame.position, [self.mass.size])
        load = self.surfaces.load(fluid, *map(np.asarray, forces[1:]))
        return self.surfaces.sample(walls, velocity[:, self.mass.size :]) | {"wall_load": load}

    def consume(self, frames: Iterable[Snapshot]) -> None:
        atoms, due = self.mass.size, -math.inf
        before: _End | None = None
        with number_format(self.field.precision):
            self._on_device = jax.device_put(self.field)
            for visit in visits(frames, self.field.box, self.timestep, atoms):
                frame, flight, velocity = visit.frame, visit.arriving, visit.velocity
                self._lacks_velocities |= frame.velocity is None
                self._cover(frame)
                sampled = frame.step >= due and not frame.repeat
                here = _End(frame.position[:, :atoms], velocity[:, :atoms], None)
                if sampled or self.probe.energy:
                    sample = self._measure(frame, here.velocity)
                    here = here._replace(potential=sample.potential)
                if self.last is None or before is None:
                    self._pending = self._interval(here, here, here.velocity, 0.0)
                elif flight and self._is_followed(self.last, frame, flight, before.velocity):
                    sums = self._interval(before, here, flight.velocity[:, :atoms], flight.time)
                    self._pending = total([self._pending, sums])
                if sampled:
                    self._check_forces(visit, sample.forces)
                    counters = {"steps": np.ones(()), "samples": np.ones(())}
                    walls = self._walls(frame, velocity, sample.forces)
                    block = counters | sample.sums | walls | self._pending
                    self.blocks = self.blocks.add(block)
                    self._pending = {key: np.zeros_like(v) for key, v in self._pending.items()}
                    due = frame.step + self.probe.every
                self.frames, self.last, before = self.frames + 1, frame, here

    def _doubts(self, intervals: int) -> list[str]:
        doubts = []
        if jumps := self._jumps:
            doubts.append(
                f"{self.source}: crossings were left out for {jumps} of {intervals} intervals, in "
                "which the positions jump and do not follow the velocities, as where runs are "
                f"joined. The first ends at step {self._first_jump}."
            )
        if self._force_misfit > 0.01:
            doubts.append(
                f"{self.source}: its forces differ from those of the settings by up to "
                f"{self._force_misfit:.0%} (root mean square). Unless a thermostat, a fix or atoms "
                "that it lacks explain that, the stress is wrong: check the pairs and the bonds."
            )
        return doubts

    def finish(self) -> tuple[Blocks, list[str]]:
        """The sums, without those that the frames cannot give, and warnings that say so."""
        blocks, skipped = self.blocks, self._sparse.total()
        last = blocks.filling or blocks.full[-1]  # the intervals after the last sample join it
        blocks = blocks.map(lambda b: b | total([b, self._pending]) if b is last else b)
        intervals = skipped + self._followed.total() + self._jumps
        doubts = self._doubts(intervals)
        # Leaving out a pause between runs is harmless. Leaving out the fastest motion is not.
        longest = max(self._followed, default=0)
        chosen = sum(count for steps, count in self._sparse.items() if steps <= longest)
        if self._followed and chosen <= intervals // 10:
            gaps = (
                f"Crossings were left out for {skipped} of {intervals} intervals: {self._reason}."
            )
            return blocks, doubts + [gaps] * bool(skipped)

        def without_crossings(block: Block) -> Block:
            kept = {k: v for k, v in block.items() if not k.startswith(("crossing_", "gain"))}
            if self._lacks_velocities:
                unknown = np.isin(np.arange(kept["cells"].shape[-1]), [2, 3, 4, 5, 9, 10])
                kept["cells"] = np.where(unknown, np.nan, kept["cells"])
                kept.pop("virial", None)
                if "wall_velocity" in kept:
                    kept["wall_velocity"] = np.full((3, 2), np.nan)
            return kept

        reason = "No interval can be followed" if intervals else "There is only one frame"
        if skipped:
            reason = f"The frames are too sparse to follow crossings: {self._reason}"
        more = " Without velocities in the frames, velocity and temperature are NaN."
        doubts.append(
            f"{reason}. Only pair terms and volume averages are given."
            + more * self._lacks_velocities
        )
        return blocks.map(without_crossings), doubts
