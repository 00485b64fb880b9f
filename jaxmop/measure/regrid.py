"""Growing the grid along an open axis when the fluid reaches its end."""

import numpy as np

from jaxmop.measure.blocks import Block
from jaxmop.mop.grid import Grid
from jaxmop.mop.sums import crossing_key, is_spatial

_GROWTH = 8  # cells


def grown_to_fit(grid: Grid, sums: Block) -> Grid:
    """`grid` itself, unless an atom has been in one of its guard cells."""
    for k in grid.open_normals:
        axis = grid.axes[k]
        visits = np.moveaxis(sums["cells"][..., 0], k + 1, 0)
        below, above = visits[0].any(), visits[-1].any()
        if crossing_key(k) in sums:
            crossed = np.moveaxis(sums[crossing_key(k)][..., 0], k + 1, 0)
            below, above = below or crossed[1].any(), above or crossed[-1].any()
        growth = max(_GROWTH, axis.cells // 8) * axis.spacing
        low, high = axis.faces[[0, -1]] + axis.spacing / 2
        grid = grid.with_axis(k, axis.covering(low - below * growth, high + above * growth, 0))
    return grid


def moved_to(block: Block, old: Grid, new: Grid) -> Block:
    """The same sums on a grid that contains the old one."""
    pads = [
        (a.first - b.first, b.first + b.cells - a.first - a.cells)
        for a, b in zip(old.axes, new.axes, strict=True)
    ]
    return {
        key: np.pad(v, [(0, 0)] * (v.ndim - 4) + pads + [(0, 0)]) if is_spatial(key) else v
        for key, v in block.items()
    }
