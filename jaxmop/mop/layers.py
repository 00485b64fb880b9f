"""Faces at every position along the layers of a profile.

Averaged over where it stands, a face normal to `k` is crossed by a segment `r` with the chance
`r_k / L_k`. So each layer takes `F r_k / L_k`, in proportion to the segment's length within it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from jaxmop.arrays import INT, Flag, Scalar
from jaxmop.mop.grid import Grid, Place
from jaxmop.mop.quantities import ForceSums
from jaxmop.mop.rows import Atoms, crossing_columns
from jaxmop.mop.segments import SPARE_ROWS, Span, Strain, SumTable, add_where, span


def empty_table(grid: Grid, dtype: DTypeLike) -> SumTable:
    """Return the table in which `add_segments` gathers all averaged families.

    A segment may pass many layers, but writes only to those of its two ends. The first half of the
    columns is what ends add to their own layer. The second half is the change, from the layer
    before, in what whole passages add, which `finished` turns into a running sum. One extra row
    starts that sum, for the segments that pass the periodic boundary.
    """
    width = 2 * ForceSums.width(with_energy=True) * len(grid.averaged)
    return jnp.zeros((grid.size + 1 + SPARE_ROWS, width), dtype)


def _lines(
    grid: Grid, start: Place, end: Place, strain: Strain | None
) -> list[Float[Array, " segments"]]:
    """Return the components of the shortest vectors from `start` to `end`, with any shear."""
    assert start.point is not None and end.point is not None
    line = list(end.point - start.point)
    for k, axis in enumerate(grid.axes):
        if axis.periodic:
            period = axis.spacing * axis.cells
            line[k] -= period * jnp.round(line[k] / period)
    if strain is not None:
        for k in range(2):
            line[k] += sum(
                (strain[k, m] / strain[k, k]).astype(line[k].dtype) * line[m]
                for m in range(k + 1, 3)
            )
    return line


class Shares(NamedTuple):
    """What segments write to the layers of their two ends, as shares of their whole."""

    in_first: Float[Array, "..."]
    in_last: Float[Array, "..."]
    change: Float[Array, "..."]  # of the running sum in the first, and minus that in the last


def shares_of(along: Span) -> Shares:
    # These are the segment's shares in its first layer, in each that it passes, and in its last.
    count = jnp.abs(along.planes)
    rising = along.planes > 0
    first = jnp.where(count > 0, jnp.minimum(along.lead / along.length, 1), 1)
    # Only a segment that is longer than a layer passes one whole, so this quotient is small.
    whole = jnp.where(count > 1, 1 / along.length, 0)
    last = 1 - first - whole * (count - 1).astype(whole.dtype)
    # A layer is in the running sum from the lower end's own layer on, so that end takes it off.
    return Shares(
        in_first=first - jnp.where(rising, whole, 0),
        in_last=last - jnp.where(rising, 0, whole),
        change=jnp.where(rising, whole, -whole),
    )


def add_segments(
    table: SumTable,
    grid: Grid,
    start: Place,
    end: Place,
    live: Bool[Array, " segments"],
    columns: Float[Array, "segments 4"],
    drop: bool,
    strain: Strain | None,
) -> SumTable:
    """Add segments to the table. `columns` are the force on the end and the power towards it."""
    axis = grid.axes[grid.normals[0]]
    along = span(axis, start, end, 0, live)
    line = _lines(grid, start, end, strain)
    chances = [line[k] / grid.axes[k].spacing for k in grid.averaged]
    rows = jnp.concatenate([columns * chance[:, None] for chance in chances], axis=-1)

    shares = shares_of(along)
    ends = (
        (start.cell[0], shares.in_first, shares.change),
        (end.cell[0], shares.in_last, -shares.change),
    )
    for cell, in_layer, change in ends:
        both = jnp.concatenate([rows * in_layer[:, None], rows * change[:, None]], axis=-1)
        table = add_where(table, cell, live, both.astype(table.dtype), drop)
    if axis.periodic:
        wraps = live & (start.cell[0] + along.planes != end.cell[0])
        around = (rows * jnp.where(wraps, jnp.abs(shares.change), 0)[:, None]).sum(0)
        table = table.at[grid.size, rows.shape[1] :].add(around.astype(table.dtype))
    return table


def finished(grid: Grid, table: SumTable) -> list[SumTable]:
    """Return a table like those of single faces, for each averaged family."""
    ends, changes = jnp.split(table[: grid.size + 1], 2, axis=1)
    sums = ends[:-1] + jnp.cumsum(changes[:-1], axis=0) + changes[-1]
    return jnp.split(jnp.pad(sums, ((0, SPARE_ROWS), (0, 0))), len(grid.averaged), axis=1)


def add_flights(
    tables: list[SumTable],
    grid: Grid,
    start: Place,
    end: Place,
    atoms: Atoms,
    interval: Scalar,
    live: Flag,
    drop: bool,
    strain: Strain | None,
) -> list[SumTable]:
    """Add each flight to the layer in which it is halfway, in one table for each averaged family.

    A flight crosses a face with the chance `|v_k| Δt / L_k`, so `Δt / L_k` takes the place of the
    `1 / |v_k|` of a single face.
    """
    axis = grid.axes[grid.normals[0]]
    live = jnp.broadcast_to(live, atoms.mass.shape)
    along = span(axis, start, end, 0, live)
    passed = jnp.ceil(along.length / 2 - along.lead).astype(INT)  # planes, before it is halfway
    passed = jnp.clip(passed, 0, jnp.abs(along.planes))
    base = atoms.species * grid.size
    index = base + (along.cell + jnp.sign(along.planes) * passed) % axis.cells
    added = []
    for k, table in zip(grid.averaged, tables, strict=True):
        slowness = interval * np.asarray(1 / grid.axes[k].spacing, table.dtype)
        slowness /= 1 if strain is None else strain[k, k]
        rows = crossing_columns(atoms, slowness, slowness * atoms.velocity[k])
        added.append(add_where(table, index, live, rows, drop))
    return added
