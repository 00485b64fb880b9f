"""Which faces a straight segment crosses.

The number of planes crossed comes from the integer cells of the two ends, and the crossings are
ordered by one formula for their time. A segment's faces therefore always form a connected path
from its first cell to its last, whatever the rounding, and budgets close.

A segment through an edge is treated as if moved by (ε, ε², ε³): the limit that makes cells
half-open, and the same for either direction of travel.
"""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import Array, lax

from jaxmop.arrays import INT, add_at, iota

if TYPE_CHECKING:
    from jaxmop.mop.grid import Axis, Grid, Place

# Unused slots are added to spare rows. Several rows, so that the additions do not queue.
SPARE_ROWS = 64


class Span(NamedTuple):
    """Segments along one axis, in units of the spacing."""

    cell: Array  # of the start
    planes: Array  # crossed, negative when going down
    lead: Array  # distance to the first plane
    length: Array


def span(axis: Axis, start: Place, end: Place, row: int, live: Array) -> Span:
    fraction = start.fraction[row]
    planes, rest = end.cell[row] - start.cell[row], end.fraction[row] - fraction
    if axis.periodic:
        planes -= axis.cells * jnp.round((planes + rest) * (1 / axis.cells)).astype(INT)
    lead = jnp.where(planes > 0, 1 - fraction, fraction)
    length = jnp.maximum(jnp.abs(planes + rest), 1e-30)
    return Span(start.cell[row], jnp.where(live, planes, 0), lead, length)


def spans(grid: Grid, start: Place, end: Place, live: Array) -> list[Span]:
    """The shortest segments from `start` to `end`. Those not `live` cross nothing."""
    return [span(grid.axes[k], start, end, row, live) for row, k in enumerate(grid.normals)]


def _face(grid: Grid, segments: list[Span], row: int, number: Array) -> Array:
    """The flat index of the face in which each segment meets its `number`th plane."""
    own = segments[row]
    distance = own.lead + number.astype(own.lead.dtype)
    cells = []
    for other_row, (k, other) in enumerate(zip(grid.normals, segments, strict=True)):
        if other_row == row:
            cell = own.cell + jnp.where(own.planes > 0, number + 1, -number)
        else:
            last = (jnp.abs(other.planes) - 1).astype(distance.dtype)
            guess = jnp.round(distance * (other.length / own.length) - other.lead)
            nearest = jnp.minimum(jnp.maximum(guess, 0), last)
            if len(segments) == 2:  # products are faster, but could order three axes in a cycle
                time, its_time = distance * other.length, (other.lead + nearest) * own.length
            else:
                time, its_time = distance / own.length, (other.lead + nearest) / other.length
            wins_tie = other.planes > 0 if other_row < row else own.planes < 0
            before = (its_time < time) | ((its_time == time) & wins_tie)
            cell = other.cell + jnp.sign(other.planes) * (nearest.astype(INT) + before)
        size = grid.axes[k].cells
        cells.append(cell + jnp.where(cell < 0, size, 0) - jnp.where(cell >= size, size, 0))
    return grid.flatten(cells)


def add_where(table: Array, face: Array, crossed: Array, weights: Array, drop: bool) -> Array:
    if drop:
        return table.at[jnp.where(crossed, face, len(table))].add(weights, mode="drop")
    spare = table.shape[0] - 1 - (iota(face.size) & (SPARE_ROWS - 1))
    return add_at(table, jnp.where(crossed, face, spare), weights)


def extent(grid: Grid, segments: list[Span]) -> Array:
    """How far each segment reaches along an axis whose planes it crosses, in nm."""
    lengths = [
        jnp.where(span.planes != 0, span.length * grid.axes[k].spacing, 0)
        for k, span in zip(grid.normals, segments, strict=True)
    ]
    return reduce(jnp.maximum, lengths).astype(jnp.float32)


def deposit(
    table: Array,
    grid: Grid,
    segments: list[Span],
    row: int,
    weights: Array,
    base: Array | int = 0,
    longest: float | None = None,
) -> Array:
    """Add each segment's row of `weights` to `table[base + face]` for every face it crosses.

    With `longest`, which no `extent` may pass, the number of planes visited is fixed.
    """
    count = jnp.abs(segments[row].planes)

    def plane(number: Array, table: Array) -> Array:
        face = base + _face(grid, segments, row, number)
        return add_where(table, face, number < count, weights, longest is not None)

    if longest is None:
        return lax.fori_loop(INT(0), unvmap_max(count.max()), plane, table)
    planes = int(1.001 * longest / grid.axes[grid.normals[row]].spacing) + 1
    if planes == 1:
        return plane(INT(0), table)
    return lax.scan(lambda table, number: (plane(number, table), None), table, iota(planes))[0]


def deposit_on_boundary(
    table: Array, grid: Grid, segments: list[Span], row: int, weights: Array, drop: bool
) -> Array:
    """As `deposit`, for the faces in the periodic boundary alone."""
    own = segments[row]
    size = grid.axes[grid.normals[row]].cells
    number = jnp.where(own.planes > 0, size - 1 - own.cell, own.cell)
    face = _face(grid, segments, row, number)
    return add_where(table, face, number < jnp.abs(own.planes), weights, drop)


class Crossed(NamedTuple):
    """The plane faces that some segments cross. `row` counts the grid's families of faces."""

    grid: Grid
    segments: list[Span]

    def direction(self, row: int) -> Array:
        """1 along the faces' normal, -1 against it, and 0 for a segment that crosses none."""
        return jnp.sign(self.segments[row].planes)

    def deposit(
        self, table: Array, row: int, weights: Array, base: Array | int, longest: float | None
    ) -> Array:
        return deposit(table, self.grid, self.segments, row, weights, base, longest)

    def deposit_on_boundary(self, table: Array, row: int, weights: Array, drop: bool) -> Array:
        return deposit_on_boundary(table, self.grid, self.segments, row, weights, drop)

    @property
    def extent(self) -> Array:
        return extent(self.grid, self.segments)
