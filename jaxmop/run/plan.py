"""What a run is to do: its stages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxmop.md.system import State, System
from jaxmop.measure.sampling import SPARE_CELLS, Sampling
from jaxmop.mop.grid import Grid
from jaxmop.space.box import Box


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
    skin: float | None  # of the neighbour lists, if not the device's choice
    checkpoint_every: int

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    @property
    def shortest_block(self) -> int:
        every = self.sampling.every if self.sampling else 1
        return every * math.ceil(10 / every)


def grid_around(sampling: Sampling, box: Box, states: Sequence[State]) -> Grid:
    """One grid that holds the fluid and the gap of all these states."""
    heights = np.array([s.walls.origin[2] for s in states if s.walls is not None])
    if not heights.size:
        return sampling.grid(box)
    grid = sampling.grid(box, np.array([heights.min(), heights.max()]))
    if not grid.open_normals:
        return grid
    z = np.array([state.position[2] for state in states])
    return grid.with_axis(2, grid.axes[2].covering(z.min(), z.max(), SPARE_CELLS))
