"""Block sums with their grid, and the ways of averaging them before anything is divided."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeVar, cast

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import uniform_filter

from jaxmop.analysis import noise, scales
from jaxmop.analysis.advice import Command
from jaxmop.analysis.layers import LAYERED, merged_along, molecular_size
from jaxmop.analysis.outline import Outline
from jaxmop.analysis.response import slope_of
from jaxmop.analysis.walls import PlaneWalls, mean_gap
from jaxmop.constants import AXES, BOLTZMANN
from jaxmop.measure.blocks import total
from jaxmop.mop.fields import Fields, derive
from jaxmop.mop.grid import Grid
from jaxmop.mop.quantities import GRID_AXES
from jaxmop.mop.shells import RADIAL, Shells
from jaxmop.mop.sums import Entry, Sums
from jaxmop.statistics.drift import ThermalDrift
from jaxmop.statistics.errors import THERMAL, Assessment, Key, Value, assess
from jaxmop.statistics.heat import Heat, heat_content, temperatures
from jaxmop.statistics.spectrum import FEWEST_BLOCKS, Modes, modes_of
from jaxmop.topology.conditions import Drive

T = TypeVar("T")


class Fork(NamedTuple):
    """Consecutive replicas with a common start."""

    replicas: int
    unmeasured: float  # ps for which each ran on its own before it measured


class Timing(Enum):
    """What a measurement is a mean over."""

    STEADY = "steady"  # time, under constant conditions
    CHANGING = "changing"  # time, under a drive that changes
    WINDOW = "window"  # replicas and cycles, within one window of time


@dataclass(frozen=True)
class Measurement:
    """The sums of each block of time, and what is known of the system that gave them."""

    blocks: Sequence[Sums]
    grid: Grid
    species: tuple[str, ...]  # of the fluid
    walls: PlaneWalls | None = None
    confined: bool = False  # by walls, whether or not they are known
    cooling: tuple[float, ...] = (0, 0)  # ps between which the fluid's heat is known to relax
    drive: Drive = "none"
    # The grid's axes along the flow, across it, and normal to the walls or to the film.
    order: tuple[int, ...] = (0, 1, 2)
    names: tuple[str, ...] = AXES  # what the user calls each axis of the grid
    uneven: tuple[int, ...] = ()  # axes without faces along which the fluid is not spread evenly
    runs: tuple[int, ...] = ()  # if pooled: the number of blocks from each replica
    forks: tuple[Fork, ...] = ()  # of all those replicas in turn, if any had a common start
    together: Sequence[Sums] = ()  # if pooled: the replicas' `course`, added up
    part_of: "Measurement | None" = None  # the whole fluid, whose heat this part shares
    dimensions: int = 3
    outline: Outline = field(default_factory=Outline)
    masses: tuple[float, ...] = ()  # of the species
    is_dragged: bool = False  # whether more than its walls changes the fluid's whole momentum
    drag_in_wall_force: bool = False  # whether the force recorded for the walls holds that too
    # The species that make up a sheet normal to x, y or z, if any do.
    sheets: tuple[int | list[int] | None, ...] = (None,) * 3
    includes_walls: bool = False  # whether their forces are part of the stress
    is_debiased: bool = True  # or else advection keeps its noise, as in older results
    omitted: int | None = None  # a block that estimates leave out, for an outer jackknife
    command: Command = Command.RUN  # that made it, and whose words any advice uses
    timing: Timing = Timing.STEADY
    slope_in: str | None = None  # a parameter: `assess` then gives slopes in place of values
    _results: dict[object, object] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        """Accept bare mappings of arrays as blocks too."""
        object.__setattr__(self, "blocks", [Sums(block) for block in self.blocks])

    def remembered(self, function: Callable[["Measurement"], T]) -> T:
        """Return `function(self)`, which is computed only the first time."""
        if function not in self._results:
            self._results[function] = function(self)
        return cast(T, self._results[function])

    @cached_property
    def plain(self) -> "Measurement":
        """The measurement that decides what is given, with every block and without slopes."""
        if self.omitted is None and self.slope_in is None:
            return self
        return replace(self, omitted=None, slope_in=None)

    @cached_property
    def total(self) -> Sums:
        return total(self.blocks)

    @property
    def has_shells(self) -> bool:
        return isinstance(self.grid, Shells)

    @property
    def has_kinetic_stress_of_cells(self) -> bool:
        """Whether the atoms in cells have stood in for crossings, which sparse frames lack."""
        has_kinetic_stress = self.total.crossings(self.grid.families[0]) is not None
        return has_kinetic_stress and self.total.gain is None

    @property
    def spanned_axes(self) -> list[int]:
        """The grid's axes along which the atoms move: all three, or two in a plane."""
        return [k for k in range(3) if self.dimensions == 3 or self.names[k] != "z"]

    @property
    def gap(self) -> float:
        return mean_gap(self.total)

    @property
    def area(self) -> float:
        """The area of one wall, in nm²."""
        first, second = (self.grid.axes[k] for k in self.order[:2])
        return first.spacing * first.cells * second.spacing * second.cells

    @cached_property
    def fields(self) -> Fields:
        return derive(self._sums(None), self.grid)

    @property
    def _is_ensemble(self) -> bool:
        """Whether each block is the same window of time in another replica."""
        return self.timing is Timing.WINDOW and len(self.blocks) == len(self.runs)

    @property
    def tells_flow_from_noise(self) -> bool:
        """Whether there are enough blocks to take the thermal noise out of the advection."""
        fewest = noise.FEWEST_REPLICAS if self._is_ensemble else noise.FEWEST_BLOCKS
        return self.is_debiased and len(self.blocks) >= fewest

    @cached_property
    def _noise(self) -> noise.Noise | None:
        if not self.tells_flow_from_noise:
            return None
        return noise.Noise(self.blocks, self.total, self.grid.families, not self._is_ensemble)

    def _sums(self, omitted: int | None) -> Sums:
        """Return the total of all blocks, or all but one, with the noise in its velocities."""
        sums = self.total if omitted is None else self.total - self.blocks[omitted]
        return sums if self._noise is None else sums | self._noise.sums(omitted)

    @cached_property
    def size(self) -> float:
        """The molecular size in nm: the cube root of the liquid's volume for each molecule.

        Three degrees of freedom count as one molecule. In a plane, it is a square root.
        """
        depth = self.grid.axes[self.names.index("z")].spacing if self.dimensions == 2 else 1
        return float(molecular_size(self.total, self.grid, self.dimensions, depth))

    @property
    def nanometre(self) -> float:
        """The length in nm that is to this fluid what 1 nm is to a liquid of small molecules."""
        return scales.nanometre(self.size)

    @property
    def picosecond(self) -> float:
        """The time in ps that is to this run what 1 ps is to a run of molecules."""
        return scales.picosecond(float(self.total.time / self.total.steps))

    @property
    def layered(self) -> float:
        """How far from a wall the liquid has layers, in nm."""
        return LAYERED * self.size

    @property
    def modes(self) -> Modes:
        steps = np.array([block.steps for block in self.blocks], float)
        forks = tuple((count, ps / self.run_length) for count, ps in self.forks)
        return modes_of(tuple(steps / steps.sum()), self.runs or (steps.size,), forks)

    @property
    def replicas(self) -> int:
        return len(self.runs) or 1

    @property
    def blocks_by_replica(self) -> list[Sequence[Sums]]:
        bounds = accumulate(self.runs or (len(self.blocks),), initial=0)
        return [self.blocks[start:stop] for start, stop in pairwise(bounds)]

    @property
    def run_length(self) -> float:
        """The time that each replica has measured, in ps."""
        return float(self.total.time) / self.replicas

    @property
    def atoms(self) -> float:
        return float(self.total.cells.atoms.sum() / self.total.samples) * 3 / self.dimensions

    @cached_property
    def temperatures(self) -> Float[np.ndarray, " blocks"]:
        return temperatures(self.blocks, self.total)

    @cached_property
    def thermal_energy(self) -> float:
        """The fluid's kT, in kJ/mol."""
        return float(BOLTZMANN * np.fmax(temperatures([self.total], self.total)[0], 0))

    @property
    def course(self) -> Sequence[Sums]:
        """The sums over the whole system through time, with the temperature of its cells."""
        return self.together or [
            block.of_whole_system() | Sums(fluid_temperature=temperature * block.steps)
            for block, temperature in zip(self.blocks, self.temperatures, strict=True)
        ]

    @cached_property
    def heat(self) -> Heat | None:
        """The slow wandering of the fluid's heat content, if the blocks show it."""
        if self.part_of is not None:
            return self.part_of.heat
        if len(self.blocks) < FEWEST_BLOCKS or self.timing is Timing.WINDOW:
            return None
        within = [time / self.run_length for time in self.cooling] if self.run_length else (0, 0)
        return heat_content(self.modes, self.temperatures, self.atoms, within)

    def assess(
        self,
        function: Callable[[Sums], Mapping[Key, Value]],
        thermal: Mapping[str, bool] = THERMAL,
        pinned: Mapping[Key, Value] | None = None,
        drifts: Mapping[Key, ThermalDrift] | None = None,
    ) -> Assessment[Key]:
        """Return a function of the sums with its errors, as `statistics.errors.assess` does."""
        if self.slope_in is not None:  # what is known of a value's noise is not true of its slope
            function = slope_of(function, self.slope_in)
            thermal = {}
            pinned = drifts = None

        def leaving_out(k: int) -> Mapping[Key, Value]:
            return function(self._sums(k))

        if self.omitted is not None:
            return assess(leaving_out(self.omitted), leaving_out, modes_of((1.0,), (1,)))
        values = function(self._sums(None))
        return assess(values, leaving_out, self.modes, self.heat, thermal, pinned, drifts)

    def estimate(
        self, function: Callable[[Sums], Mapping[Key, Value]]
    ) -> tuple[dict[Key, Value], dict[Key, Value]]:
        """Return the values of a function of the sums, and their standard errors."""
        assessment = self.assess(function)
        return assessment.values, assessment.errors

    def centres(self, axis: int) -> Float[np.ndarray, " layers"]:
        return self.grid.axes[axis].faces + self.grid.axes[axis].spacing / 2

    def mass_along(self, axis: int) -> Float[np.ndarray, " layers"]:
        """Return the summed mass in each layer of cells."""
        mass = self.total.cells.mass.sum(0)
        return np.asarray(mass.sum(tuple(k for k in range(3) if k != axis)))

    def window(self, axis: int) -> slice:
        """Return the cells worth showing: along an open axis, the gap and all that was visited."""
        along = self.grid.axes[axis]
        if self.has_shells and axis == RADIAL:
            outermost = np.flatnonzero(self.mass_along(axis)).max(initial=0)
            return slice(0, min(int(outermost) + 2, along.cells - 1) or 1)
        if axis not in self.grid.open_normals:
            return slice(0, along.cells)
        used = np.asarray(self.mass_along(axis) != 0)
        if (crossings := self.total.crossings(axis)) is not None:
            crossed = np.moveaxis(crossings.mass, axis + 1, 0).reshape(along.cells, -1).any(1)
            used |= crossed | np.roll(crossed, -1)
        if self.walls is not None and axis == self.order[2]:
            height = along.faces - self.walls.floor
            slack = 1e-5 * along.spacing
            used |= (height > slack - along.spacing) & (height < self.gap - slack)
        else:
            used |= np.roll(used, 1) | np.roll(used, -1)
        index = np.flatnonzero(used[:-1])
        return slice(int(index[0]), int(index[-1]) + 1)

    def transformed(
        self, function: Callable[[Entry, np.ndarray], np.ndarray], grid: Grid | None = None
    ) -> "Measurement":
        """Apply `function(entry, array)` to every array that lies on the grid."""
        blocks = [block.map_on_grid(function) for block in self.blocks]
        return replace(self, blocks=blocks, grid=grid or self.grid)

    def merged(self, axis: int, chosen: Bool[np.ndarray, " layers"] | None = None) -> "Measurement":
        """Make the `chosen` cells along an axis, by default its window, one wide cell."""
        every_cell = np.arange(self.grid.axes[axis].cells)
        index = every_cell[self.window(axis) if chosen is None else chosen]
        return self.transformed(*merged_along(self.grid, axis, index))

    def keeping(self, *axes: int) -> "Measurement":
        """Average along every axis but these."""
        result = self
        for axis in self.grid.normals:
            if axis not in axes and result.grid.axes[axis].cells > 1:
                result = result.merged(axis)
        return result

    def smoothed(self, cells: Sequence[int]) -> "Measurement":
        """Take a running mean over this many cells (an odd number) along each axis."""
        modes = ["wrap" if axis.periodic else "constant" for axis in self.grid.axes]
        mean = partial(uniform_filter, size=cells, mode=modes, axes=GRID_AXES)

        def smooth(_: Entry, array: np.ndarray) -> np.ndarray:
            # The filter's running sum leaves round-off where nothing was counted.
            return np.where(mean((array != 0).astype(float)) > 1e-6, mean(array), 0)

        return self.transformed(smooth)

    def upright(self) -> "Measurement":
        """Put the flow along axis 0 and the normal along axis 2, as every analysis assumes.

        Fluid between walls is also made one piece, if it lay across a periodic boundary.
        """
        if self.has_shells:
            return self
        order = self.order
        if order == (0, 1, 2):
            return self._in_one_piece()
        turned = replace(
            self,
            blocks=[block.exchanged(order) for block in self.blocks],
            grid=Grid(tuple(self.grid.axes[k] for k in order)),
            order=(0, 1, 2),
            names=tuple(self.names[k] for k in order),
            uneven=tuple(order.index(k) for k in self.uneven),
        )
        return turned._in_one_piece()

    def _in_one_piece(self) -> "Measurement":
        """Move the start of a periodic axis 2 into the walls."""
        axis = self.grid.axes[2]
        if not (self.confined and axis.periodic and axis.cells > 1) or self.outline.membrane:
            return self
        if self.walls is not None:
            in_solid = self.walls.floor - (axis.spacing * axis.cells - self.gap) / 2
            first = round((in_solid - axis.origin) / axis.spacing)
        else:
            empty = self.mass_along(2) == 0
            first = 0 if empty[0] or empty[-1] else int(empty.argmax())
        moved = self.grid.with_axis(2, replace(axis, origin=axis.origin + first * axis.spacing))
        return self.transformed(lambda _, array: np.roll(array, -first, GRID_AXES[2]), moved)

    def symmetrised(self) -> "Measurement":
        """Average with the half turn about the y axis through the middle of the channel.

        The grid must be symmetric: z cells that divide the gap, and x centred on the fluid.
        """
        x, _, z = self.grid.axes
        rows = round(self.gap / z.spacing) - 1 - 2 * z.first

        def average(entry: Entry, array: np.ndarray) -> np.ndarray:
            # A cell owns its lower face, which the turn makes the upper one.
            mirrored_x = (entry.normal == 0) - 1 - np.arange(x.cells)
            mirrored_z = (entry.normal == 2) + rows - np.arange(z.cells)
            turned = array.take(mirrored_x, GRID_AXES[0], mode="wrap")
            turned = turned.take(mirrored_z, GRID_AXES[2], mode="clip")
            signs = entry.columns(array).signs((-1, 1, -1), entry.normal)
            return np.asarray((array + turned * signs) / 2)

        return self.transformed(average)
