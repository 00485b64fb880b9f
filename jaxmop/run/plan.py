"""What a run is to do: its stages, and the grid to measure on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxmop.constants import AXES
from jaxmop.errors import InputError
from jaxmop.md.box import Box
from jaxmop.md.system import State, System
from jaxmop.mop.grid import Axis, Grid
from jaxmop.run.probe import Probe

MAX_CELLS = 4_000_000
SPARE_CELLS = 3  # beyond each wall's surface


@dataclass(frozen=True)
class Sampling:
    """For each axis a spacing (float), a number of cells (int), or None for no faces."""

    divisions: tuple[float | int | None, ...]
    every: int
    energy: bool = False
    follow: int | None = None

    def grid(self, box: Box, surfaces: np.ndarray | None = None) -> Grid:
        """`surfaces` are the heights of the two walls, which then replace the box's extent in z."""
        axes = []
        for k, division in enumerate(self.divisions):
            low, length = box.lower[k], box.length[k]
            if k == 2 and surfaces is not None:
                low, length = float(surfaces[0]), float(surfaces[1] - surfaces[0])
            if division is None:
                # The volume of a channel is set from its mean gap afterwards.
                axes.append(Axis(box.lower[k], box.length[k], 1, box.periodic[k], resolved=False))
            elif box.periodic[k]:
                cells = division if isinstance(division, int) else max(1, round(length / division))
                axes.append(Axis(low, length / cells, cells, True))
            else:
                counted = isinstance(division, int)
                axis = Axis(
                    low if counted else 0.0, length / division if counted else division, 0, False
                )
                axes.append(axis.covering(low, low + length, SPARE_CELLS))
        grid = Grid(tuple(axes))
        if grid.size > MAX_CELLS:
            shape = " × ".join(f"{grid.shape[k]:,} along {AXES[k]}" for k in grid.normals)
            raise InputError(
                f"grid: {shape} is {grid.size:,} cells; the limit is {MAX_CELLS:,}. "
                "Use a larger spacing or leave an axis out."
            )
        return grid

    def grid_around(self, box: Box, states: Sequence[State]) -> Grid:
        """One grid that holds the fluid and the gap of all these states."""
        heights = np.array([s.walls.origin[2] for s in states if s.walls is not None])
        if not heights.size:
            return self.grid(box)
        grid = self.grid(box, np.array([heights.min(), heights.max()]))
        if not grid.open_normals:
            return grid
        z = np.array([state.position[2] for state in states])
        return grid.with_axis(2, grid.axes[2].covering(z.min(), z.max(), SPARE_CELLS))

    def probe(self, grid: Grid) -> Probe:
        return Probe(grid, self.every, self.energy, self.follow)


@dataclass(frozen=True)
class Stage:
    name: str
    steps: int
    system: System
    measure: bool = False
    record_every: int = 0

    @property
    def has_piston(self) -> bool:
        return self.system.walls is not None and bool(self.system.walls.piston)


@dataclass(frozen=True)
class Plan:
    """Stages have at least one step, and only the last may measure."""

    stages: tuple[Stage, ...]
    sampling: Sampling | None
    skin: float  # of the neighbour lists
    checkpoint_every: int

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    @property
    def shortest_block(self) -> int:
        every = self.sampling.every if self.sampling else 1
        return every * math.ceil(10 / every)
