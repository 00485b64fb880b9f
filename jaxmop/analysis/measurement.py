"""Block sums with their grid, and the ways of averaging them before anything is divided."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from jaxmop.analysis.errors import Key, jackknife
from jaxmop.measure import regrid
from jaxmop.measure.blocks import Block, total
from jaxmop.mop.fields import Fields, derive
from jaxmop.mop.grid import Axis, Grid
from jaxmop.mop.sums import crossing_key, is_spatial, pair_key


@dataclass(frozen=True)
class Channel:
    """What is known of the walls, in internal units."""

    floor: float  # z of the bottom wall's surface
    area: float
    wall_speed: float
    forced: bool  # by a body force along x


def _is_on_faces(key: str, normal: int) -> bool:
    return key in (crossing_key(normal), pair_key(normal))


@dataclass(frozen=True)
class Measurement:
    blocks: Sequence[Block]
    grid: Grid
    species: tuple[str, ...]  # of the fluid
    channel: Channel | None = None
    confined: bool = False  # by wall atoms of which nothing more is known
    replicas: Sequence[Block] = ()  # if pooled: the total of each

    @cached_property
    def total(self) -> Block:
        return total(self.blocks)

    @property
    def gap(self) -> float:
        return float(self.total["gap"] / self.total["steps"])

    @cached_property
    def fields(self) -> Fields:
        return derive(self.total, self.grid)

    def estimate(
        self, function: Callable[[Block], Mapping[Key, Any]]
    ) -> tuple[dict[Key, Any], dict[Key, Any]]:
        """Values and errors. A pooled error is at least that of the replicas' scatter."""
        values, errors = jackknife(function, self.blocks)
        if len(self.replicas) > 1:
            _, scatter = jackknife(function, self.replicas)
            errors = {key: np.fmax(errors[key], scatter[key]) for key in errors}
        return values, errors

    def centres(self, axis: int) -> np.ndarray:
        return self.grid.axes[axis].faces + self.grid.axes[axis].spacing / 2

    def window(self, axis: int) -> slice:
        """The cells worth showing: along an open axis, the gap and all that was visited."""
        along = self.grid.axes[axis]
        if axis not in self.grid.open_normals:
            return slice(0, along.cells)
        used: Any = (
            np.moveaxis(self.total["cells"][..., 0], axis + 1, 0).reshape(along.cells, -1).any(1)
        )
        if crossing_key(axis) in self.total:
            crossed = np.moveaxis(self.total[crossing_key(axis)][..., 0], axis + 1, 0)
            planes = crossed.reshape(along.cells, -1).any(1)
            used |= planes | np.roll(planes, -1)
        if self.channel is not None and axis == 2:
            height = along.faces - self.channel.floor
            used |= (height > 1e-6 - along.spacing) & (height < self.gap - 1e-6)
        else:
            used |= np.roll(used, 1) | np.roll(used, -1)
        index = np.flatnonzero(used[:-1])
        return slice(int(index[0]), int(index[-1]) + 1)

    def transformed(
        self, function: Callable[[str, np.ndarray], np.ndarray], grid: Grid | None = None
    ) -> "Measurement":
        """With `function(key, array)` applied to every array that lies on the grid."""

        def apply(blocks: Sequence[Block]) -> list[Block]:
            return [
                {k: function(k, v) if is_spatial(k) else v for k, v in b.items()} for b in blocks
            ]

        return replace(
            self, blocks=apply(self.blocks), replicas=apply(self.replicas), grid=grid or self.grid
        )

    def merged(self, axis: int, chosen: np.ndarray | None = None) -> "Measurement":
        """The `chosen` cells along an axis (a mask; by default the window) as one wide cell."""
        old = self.grid.axes[axis]
        index = np.arange(old.cells)[self.window(axis) if chosen is None else chosen]

        def merge(key: str, sums: np.ndarray) -> np.ndarray:
            merged = sums.take(index, axis - 4).sum(axis - 4, keepdims=True)
            return merged / index.size if _is_on_faces(key, axis) else merged

        wide = Axis(float(old.faces[index[0]]), old.spacing * index.size, 1, True, old.resolved)
        return self.transformed(merge, self.grid.with_axis(axis, wide))

    def keeping(self, *axes: int) -> "Measurement":
        """Averaged along every other axis."""
        result = self
        for axis in self.grid.normals:
            if axis not in axes and result.grid.axes[axis].cells > 1:
                result = result.merged(axis)
        return result

    def smoothed(self, cells: Sequence[int]) -> "Measurement":
        """A running mean over this many cells (an odd number) along each axis."""

        def smooth(_: str, sums: np.ndarray) -> np.ndarray:
            mean = partial(uniform_filter, size=cells, mode="wrap", axes=(-4, -3, -2))
            # The filter's running sum leaves dust where nothing was counted.
            return np.where(mean((sums != 0).astype(float)) > 1e-6, mean(sums), 0)

        return self.transformed(smooth)

    def symmetrised(self) -> "Measurement":
        """Averaged with its half turn about the y axis through the middle of the channel.

        The grid must be symmetric: z cells that divide the gap, and x centred on the fluid.
        """
        z = self.grid.axes[2]
        rows = round(self.gap / z.spacing) - 1 - 2 * z.first
        flip = np.array([-1, 1, -1])

        def turn(key: str, sums: np.ndarray) -> np.ndarray:
            normal = next((k for k in range(3) if _is_on_faces(key, k)), None)
            outward = 1 if normal is None else flip[normal]
            if key.startswith("crossing_"):
                signs = [1, *flip, *(outward * flip), 1, outward]
            elif key.startswith("pair_"):
                signs = [*(outward * flip), outward]
            else:
                signs = [1, 1, *flip, 1, *flip, 1, 1] if key == "cells" else [1, *flip, 1]
            x = (normal == 0) - 1 - np.arange(sums.shape[-4])
            turned = sums.take(x, -4, mode="wrap")
            turned = turned.take((normal == 2) + rows - np.arange(z.cells), -2, mode="clip")
            return (sums + turned * signs[: sums.shape[-1]]) / 2

        return self.transformed(turn)


def pool(measurements: Sequence[Measurement]) -> Measurement:
    """Replicas as one measurement. Each gives a few long blocks, for at least 20 in all."""
    first = measurements[0]
    grid = first.grid
    for k in grid.open_normals:
        ends = np.concatenate([m.centres(k)[[0, -1]] for m in measurements])
        grid = grid.with_axis(k, grid.axes[k].covering(ends.min(), ends.max(), 0))
    if first.channel is not None and not grid.axes[2].resolved:
        gap = float(np.mean([m.gap for m in measurements]))
        grid = grid.with_axis(2, replace(grid.axes[2], spacing=gap))
    blocks, totals = [], []
    for m in measurements:
        count = min(-(-20 // len(measurements)), len(m.blocks))
        parts = [
            total(m.blocks[k] for k in part) for part in np.array_split(range(len(m.blocks)), count)
        ]
        parts = [regrid.moved_to(part, m.grid, grid) for part in parts]
        blocks += parts
        totals.append(total(parts))
    return replace(first, blocks=blocks, grid=grid, replicas=totals)
