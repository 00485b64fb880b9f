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
    surfaces = np.array([heights.min(), heights.max()]) if heights.size else None
    grid = sampling.grid(box, surfaces, np.asarray(states[0].position))
    for k in grid.open_normals if heights.size else ():
        z = np.array([state.position[grid.cartesian(k)] for state in states])
        grid = grid.with_axis(k, grid.axes[k].covering(z.min(), z.max(), SPARE_CELLS))
    return grid
