"""Shells from a Cartesian grid that a user has set across a round shape.

Each shell takes the mean of the cells whose centres lie in it, so it is blurred by one cell.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from jaxmop.analysis.columns import is_on_grid
from jaxmop.analysis.measurement import Measurement
from jaxmop.measure.blocks import Block
from jaxmop.mop.grid import Axis, Grid
from jaxmop.mop.shells import RADIAL, Shells
from jaxmop.mop.sums import crossing_key, pair_key

_FEWEST_CELLS = 8  # along each axis across the shape


def _offsets(grid: Grid, mass: np.ndarray, across: list[int], is_void: bool) -> np.ndarray:
    """`[3, cells]`: of each cell from the centre."""
    lines = []
    for k, axis in enumerate(grid.axes):
        line, cells = mass.sum(tuple(n for n in range(3) if n != k)), np.arange(axis.cells)
        offset = cells - line @ cells / line.sum()
        if axis.periodic:
            phase = line @ np.exp(2j * np.pi * cells / axis.cells) * (-1 if is_void else 1)
            offset = (cells - np.angle(phase) / (2 * np.pi) * axis.cells) / axis.cells
            offset = (offset - offset.round()) * axis.cells
        lines.append(offset * axis.spacing * (k in across))
    return np.reshape(np.meshgrid(*lines, indexing="ij"), (3, -1))


def _in_shells(block: Block, grid: Grid, shells: Shells, is_void: bool) -> Block:
    across, radial = list(shells.across), shells.axes[RADIAL]
    offsets = _offsets(grid, block["cells"][..., 1].sum(0), across, is_void)
    radius = np.linalg.norm(offsets, axis=0)
    unit = offsets / np.maximum(radius, 1e-12)
    axial = np.eye(3)[shells.order[0]][:, None] * (shells.around is not None) + 0 * unit
    basis = np.array([axial, np.cross(axial, unit, axis=0), unit])

    def mean(values: np.ndarray, lead: float) -> np.ndarray:
        """From `[species, cells, columns]`."""
        shell = np.minimum(radius / radial.spacing + lead, radial.cells - 1).astype(int)
        weight = 1 / np.bincount(shell)[shell]
        shape = radial.cells, shell.size
        matrix = sparse.csr_array((weight, (shell, np.arange(shell.size))), shape=shape)
        return np.array([matrix @ each for each in values])[:, None, None]

    def turned(values: np.ndarray, *starts: int) -> np.ndarray:
        values = values.copy()
        for at in starts:
            values[..., at : at + 3] = np.einsum("nkc,sck->scn", basis, values[..., at : at + 3])
        return values

    def per_area(key: str, k: int) -> np.ndarray:
        """In the middle of each cell."""
        sums = (block[key] + np.roll(block[key], -1, k - 4)) / (2 * grid.face_area(k))
        return sums.reshape(-1, grid.size, sums.shape[-1])

    found = {key: sums for key, sums in block.items() if not is_on_grid(key)}
    cells = block["cells"].reshape(-1, grid.size, block["cells"].shape[-1]) / grid.cell_volume
    found["cells"] = mean(turned(cells, 2, 6), 0) * shells.cell_volume
    area = shells.face_area(RADIAL)
    pairs = sum(per_area(pair_key(k), k) * unit[k][:, None] for k in across)
    found[pair_key(RADIAL)] = mean(turned(np.asarray(pairs), 0), 0.5)[0] * area
    if crossing_key(across[0]) in block:
        each = [per_area(crossing_key(k), k) for k in across]
        directed = np.isin(np.arange(each[0].shape[-1]), [4, 5, 6, 8])
        through = sum(sums * unit[k][:, None] for k, sums in zip(across, each, strict=True))
        crossings = np.where(directed, through, np.mean(each, axis=0))
        found[crossing_key(RADIAL)] = mean(turned(crossings, 1, 4), 0.5) * area
    return found


def as_shells(measurement: Measurement, around: int | None, is_void: bool) -> Measurement | None:
    """None unless the grid has faces along every axis across the shape."""
    across = [k for k in range(3) if k != around]
    if any(measurement.grid.axes[k].cells < _FEWEST_CELLS for k in across):
        return None
    flat = measurement.keeping(*across)
    grid, whole = flat.grid, Axis(0.0, 1.0, 1, True, resolved=False)
    spacing = max(grid.axes[k].spacing for k in across)
    reach = min(grid.axes[k].spacing * grid.axes[k].cells for k in across) / 2
    axial = whole if around is None else replace(whole, spacing=grid.axes[around].spacing)
    radial = Axis(0.0, spacing, int(reach / spacing) + 1, False)
    shells = Shells((axial, whole, radial), around, (0, 0, 0), (0, 0, 0), grid.volume)
    blocks = [_in_shells(block, grid, shells, is_void) for block in flat.blocks]
    return replace(
        flat, blocks=blocks, grid=shells, order=(0, 1, 2), names=shells.names, part_of=flat
    )
