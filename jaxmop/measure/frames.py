"""The sums of a run, taken from stored frames instead of live steps."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmop.errors import InputError
from jaxmop.forces import neighbours
from jaxmop.forces.configuration import Configuration
from jaxmop.forces.field import Coordinates, ForceField
from jaxmop.forces.layout import Layout, choose_layout
from jaxmop.forces.precision import number_format
from jaxmop.measure import regrid
from jaxmop.measure.blocks import ERROR_BLOCKS, Block, Blocks
from jaxmop.measure.probe import Probe, fluid_atoms
from jaxmop.measure.sampling import MAX_CELLS, SPARE_CELLS
from jaxmop.mop import sharp
from jaxmop.mop.grid import Grid
from jaxmop.mop.sums import content_columns

# A chord misses (ΩΔt)²/12 of the kinetic stress, where Ω is rms acceleration over rms velocity.
# This keeps that under half a percent.
MAX_TURN = 0.25
MAX_BEND = 0.002  # nm: acceleration × Δt², which no stable time step reaches


class Snapshot(NamedTuple):
    """All atoms in the system's order, `[3, atoms]`, in nm and nm/ps."""

    step: int
    position: np.ndarray
    velocity: np.ndarray | None


class _Sample(NamedTuple):
    sums: Block
    content: np.ndarray
    potential: np.ndarray | None
    acceleration: np.ndarray  # root mean square
    need: np.ndarray


@partial(jax.jit, static_argnums=(0, 1))
def _sample(
    probe: Probe, layout: Layout, field: ForceField, position: Array, velocity: Array
) -> _Sample:
    where = Coordinates(position, jnp.zeros_like(position))
    configuration = Configuration.of(field, neighbours.build(field, layout, where), where)
    forces, potential = configuration.forces(), probe.potential(configuration)
    fluid = position[:, : field.fluid_atoms]
    place, atoms = probe.grid.locate(fluid), fluid_atoms(field, velocity, potential)
    sums = probe.shaped(probe.sample(configuration, fluid, place, atoms, forces.from_walls, None))
    content = probe.shaped({"gain": sharp.cell_sums(probe.grid, place, content_columns(atoms))})
    acceleration = jnp.sqrt((((forces.internal + forces.from_walls) / atoms.mass) ** 2).mean())
    return _Sample(sums, content["gain"], potential, acceleration, configuration.neighbours.need)  # type: ignore[arg-type]


@partial(jax.jit, static_argnums=0)
def _cross(
    probe: Probe,
    field: ForceField,
    start: Array,
    end: Array,
    flight: Array,
    potential: Array | None,
) -> Block:
    grid, atoms = probe.grid, fluid_atoms(field, flight, potential)
    tables = sharp.add_crossings(
        probe.empty_crossings(field), grid, grid.locate(start), grid.locate(end), atoms
    )
    return probe.shaped(probe.named(tables))  # type: ignore[return-value]


class FrameAnalyser:
    """Pair terms and volume averages come from every frame, crossings from the intervals."""

    def __init__(self, field: ForceField, timestep: float, probe: Probe, source: str) -> None:
        self.field, self.probe, self.source = field, probe, source
        self.timestep = timestep
        self.blocks = Blocks(1, ERROR_BLOCKS)
        self.layout: Layout | None = None
        self.frames = self.skipped = 0
        self.reason = ""  # why an interval was skipped
        self.lacks_velocities = False
        self.last: Snapshot | None = None

    def _flight(self, start: Snapshot, end: Snapshot) -> tuple[np.ndarray, float]:
        """The fluid's straight-line velocity between two frames, and the time between them."""
        atoms, time = self.field.fluid_atoms, (end.step - start.step) * self.timestep
        return self.field.box.shortest_on_host(
            end.position[:, :atoms] - start.position[:, :atoms]
        ) / time, time

    def _with_velocities(self, frames: Iterable[Snapshot]) -> Iterator[Snapshot]:
        """Frames without velocities get the mean of the flights before and after them."""
        current = None
        arriving: list[tuple[np.ndarray, float]] = []
        for following in frames:
            if current is not None:
                leaving = [self._flight(current, following)]
                yield self._fill(current, arriving + leaving)
                arriving = leaving
            current = following
        if current is not None:
            yield self._fill(current, arriving)

    def _fill(self, frame: Snapshot, flights: list[tuple[np.ndarray, float]]) -> Snapshot:
        atoms = self.field.fluid_atoms
        if frame.velocity is not None:
            return frame._replace(velocity=frame.velocity[:, :atoms])
        self.lacks_velocities = True
        shortest = min((time for _, time in flights), default=0)
        usable = [velocity for velocity, time in flights if time == shortest]
        return frame._replace(velocity=np.mean(usable or [np.zeros((3, atoms))], axis=0))

    def _objection(self, start: Snapshot, end: Snapshot, acceleration: float) -> str:
        """Why atoms cannot be followed from one frame to the next; empty if they can."""
        flight, time = self._flight(start, end)
        period = self.field.box.period
        fastest = np.abs([flight, np.asarray(start.velocity)]).max(axis=(0, 2))[:, None] * time
        # One step of the integrator is straight, unless the "step" is really many of them.
        single = end.step - start.step == 1
        if ((fastest > period * (0.45 if single else 0.25)) & (period > 0)).any():
            return f"in the {time:.3g} ps between frames, atoms cross much of the box"
        speed = float(np.sqrt(flight.var(axis=1).mean()))
        if acceleration * time > (MAX_BEND / time if single else MAX_TURN * speed):
            speed = max(speed, float(np.sqrt(np.var(np.asarray(start.velocity), axis=1).mean())))
            return (
                f"paths curve in the {time:.3g} ps between frames; write one at least every "
                f"{0.9 * MAX_TURN * speed / acceleration:.2g} ps"
            )
        return ""

    def _cover(self, position: np.ndarray) -> Grid:
        """Grow the grid if the fluid has reached its ends. Returns the grid as it was."""
        old = grid = self.probe.grid
        for k in grid.open_normals:
            x, axis = position[k, : self.field.fluid_atoms], grid.axes[k]
            if axis.covering(x.min(), x.max(), 2) != axis:
                grid = grid.with_axis(k, axis.covering(x.min(), x.max(), 3 * SPARE_CELLS))
        if grid.size > MAX_CELLS:
            raise InputError(
                f"{self.source}, frame {self.frames + 1}: an atom is too far outside the box to "
                "grid"
            )
        if grid != old:
            self.probe = replace(self.probe, grid=grid)
            self.blocks = self.blocks.map(partial(regrid.moved_to, old=old, new=grid))
        return old

    def _measure(self, frame: Snapshot) -> _Sample:
        if self.layout is None:
            cutoffs = np.array([i.potential.cutoff for i in self.field.interactions], float)
            reach = cutoffs + 1e-5 * (1 + max(self.field.box.length))
            self.layout = choose_layout(self.field, frame.position, reach)
        while True:
            sample = jax.device_get(
                _sample(self.probe, self.layout, self.field, frame.position, frame.velocity)
            )
            if (sample.need <= self.layout.capacity).all():
                break
            self.layout = self.layout.grown(sample.need)
        if not np.isfinite(sample.acceleration):
            raise InputError(
                f"{self.source}, frame {self.frames + 1} (step {frame.step}): the forces are not "
                "finite. "
                "Atoms coincide or a bond is overstretched; check the units and the potentials."
            )
        return sample  # type: ignore[no-any-return]

    def _interval(self, start: Snapshot, end: Snapshot, before: _Sample, after: _Sample) -> Block:
        flight, time = self._flight(start, end)
        atoms = self.field.fluid_atoms
        potential = None
        if before.potential is not None and after.potential is not None:
            potential = (before.potential + after.potential) / 2
        sums = _cross(
            self.probe,
            self.field,
            start.position[:, :atoms],
            end.position[:, :atoms],
            flight,
            potential,
        )
        return jax.device_get(sums) | {
            "time": np.asarray(time),
            "gain": after.content - before.content,
        }  # type: ignore[no-any-return]

    def consume(self, frames: Iterable[Snapshot]) -> None:
        before, nothing = None, None
        with number_format(self.field.precision):
            for frame in self._with_velocities(frames):
                regridded = self._cover(frame.position) != self.probe.grid
                if regridded and self.last is not None:
                    before = self._measure(self.last)
                sample = self._measure(frame)
                if regridded or nothing is None:
                    later = frame._replace(step=frame.step + 1)
                    nothing = self._interval(frame, later, sample, sample) | {"time": np.zeros(())}
                crossings = nothing
                if self.last is not None and before is not None:
                    objection = self._objection(self.last, frame, float(before.acceleration))
                    self.skipped += bool(objection)
                    self.reason = objection or self.reason
                    if not objection:
                        crossings = self._interval(self.last, frame, before, sample)
                counters = {"steps": np.ones(()), "samples": np.ones(())}
                self.blocks = self.blocks.add(counters | sample.sums | crossings)
                self.frames, self.last, before = self.frames + 1, frame, sample

    def finish(self) -> tuple[Blocks, list[str]]:
        """The sums, without those that the frames cannot give, and warnings that say so."""
        intervals = self.frames - 1
        if intervals and self.skipped <= intervals // 10:
            gaps = (
                f"Crossings were left out for {self.skipped} of {intervals} intervals: "
                f"{self.reason}."
            )
            return self.blocks, [gaps] if self.skipped else []

        def without_crossings(block: Block) -> Block:
            kept = {k: v for k, v in block.items() if not k.startswith(("crossing_", "gain"))}
            if self.lacks_velocities:
                unknown = np.isin(np.arange(kept["cells"].shape[-1]), [2, 3, 4, 5, 9, 10])
                kept["cells"] = np.where(unknown, np.nan, kept["cells"])
                kept.pop("virial", None)
            return kept

        reason = (
            f"The frames are too sparse to follow crossings: {self.reason}"
            if intervals
            else "There is only one frame"
        )
        more = (
            " Without velocities in the frames, velocity and temperature are NaN."
            * self.lacks_velocities
        )
        return self.blocks.map(without_crossings), [
            f"{reason}. Only pair terms and volume averages are given.{more}"
        ]
