"""What to measure, and the grid that follows from it."""

from dataclasses import dataclass

import numpy as np

from jaxmop.constants import AXES
from jaxmop.errors import InputError
from jaxmop.measure.probe import Probe
from jaxmop.mop.grid import Axis, Grid
from jaxmop.space.box import Box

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

    def probe(self, grid: Grid) -> Probe:
        return Probe(grid, self.every, self.energy, self.follow)
