"""What a run is to do: its stages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxmop.engines.native.md.system import State, System
from jaxmop.measure.blocks import ERROR_BLOCKS, fork_blocks
from jaxmop.measure.follow import GridFrame
from jaxmop.measure.probe import Probe
from jaxmop.measure.recorder import Recorder
from jaxmop.measure.sampling import SPARE_CELLS, Sampling
from jaxmop.mop.grid import Grid
from jaxmop.space.box import Box
from jaxmop.space.round_walls import RoundWall
from jaxmop.space.surfaces import Surfaces


@dataclass(frozen=True)
class Stage:
    name: str
    steps: int
    system: System
    measure: bool = False
    record_every: int = 0
    slopes: tuple[str, ...] = ()  # parameters in which the free energy's slope is measured
    responses: tuple[str, ...] = ()  # those of them in which the slopes of all means are too
    branch_steps: int = 0  # of the short trajectories that give the slope of the friction
    may_end_early: bool = False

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
    surfaces: Surfaces | RoundWall | None = None  # that the solids show to the fluid
    forks: int = 1  # the replicas of one run, if it is one of them

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    @property
    def shortest_block(self) -> int:
        every = self.sampling.every if self.sampling else 1
        return every * math.ceil(10 / every)

    @property
    def error_blocks(self) -> int:
        """The most that a member keeps. Many replicas need few each."""
        return min(2 * fork_blocks(self.forks), ERROR_BLOCKS)

    def window_steps(self, stage: Stage) -> int | None:
        """Return the steps in a window of time, if this stage measures in windows."""
        windows = self.sampling.windows if self.sampling and stage.measure else None
        return None if windows is None else windows[0]

    def first_frame(self, probe: Probe, state: State) -> GridFrame:
        """Return the frame of a grid that follows the fluid, or a particle in it."""
        recorder = Recorder(probe, self.surfaces)
        solids = np.zeros((3, 0)) if state.solids is None else np.asarray(state.solids.position)
        fluid = np.asarray(state.position)
        shift = recorder.grid_shift(self.stages[-1].system, fluid, solids[:, recorder.layer_atoms])
        return GridFrame(shift.astype(fluid.dtype), np.zeros_like(shift, fluid.dtype))


def grid_around(sampling: Sampling, box: Box, states: Sequence[State]) -> Grid:
    """Return one grid that holds the fluid and the gap of all these states."""
    heights = np.array([s.walls.origin[2] for s in states if s.walls is not None])
    surfaces = np.array([heights.min(), heights.max()]) if heights.size else None
    grid = sampling.grid(box, surfaces, np.asarray(states[0].position))
    for k in grid.open_normals if heights.size or states[0].solids else ():
        z = np.array([state.position[grid.cartesian(k)] for state in states])
        grid = grid.with_axis(k, grid.axes[k].covering(z.min(), z.max(), SPARE_CELLS))
    return grid
