"""Sums on faces of zero width: the paper's method.

Tables are flat, `[species × cell + spare rows, column]`. By default work is compacted and done in
batches whose number is known only at run time, so nothing can overflow. Given the `longest`
segment, all shapes and trip counts are fixed instead; the caller must then check the extent.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from jaxmop.arrays import (
    INT,
    AnyArray,
    Flag,
    Scalar,
    add_at,
    ceil_div,
    compact,
    iota,
    materialize,
    pick,
    take,
)
from jaxmop.mop import layers, shell_segments
from jaxmop.mop.grid import Grid, Place
from jaxmop.mop.layer_tiles import Tile, add_tile
from jaxmop.mop.quantities import ForceSums
from jaxmop.mop.rows import Atoms, crossing_columns
from jaxmop.mop.segments import SPARE_ROWS, Strain, SumTable
from jaxmop.mop.shells import Shells

T = TypeVar("T")
_PAIR_BATCH = 2048

Slots = Int[Array, " slots"]  # flat indices of some of the candidate pairs


class Pairs(NamedTuple):
    """Candidate pairs, whose forces are computed only when they are fetched.

    `fetch(slots)` gives the atoms `i` and `j` and the force on `j`. `power(slots, velocity)` gives
    the power that passes from `i` to `j`, if that is not `F·(v_i + v_j)/2`.
    """

    active: Bool[Array, "..."]  # which of the candidates exert a force
    fetch: Callable[[Slots], tuple[Slots, Slots, Float[Array, "3 slots"]]]
    power: Callable[[Slots, Float[Array, "3 points"]], Float[Array, " slots"]] | None = None
    tile: Tile | None = None  # the same candidates, if they are a strip of a neighbour list


class Segments(NamedTuple):
    """The segments of one force term: `Pairs` in `pieces` of one shape."""

    piece: Callable[[AnyArray], Pairs]  # from the piece's number
    pieces: int = 1
    filled: Int[Array, ""] | None = None  # how many pieces hold any pair, if not all
    # The power that each point gains besides that of the segments. It adds up to zero.
    unplaced: Float[Array, " points"] | None = None

    @classmethod
    def listed(
        cls,
        i: Int[Array, " segments"],
        j: Int[Array, " segments"],
        force: Float[Array, "3 segments"],
        live: Flag = True,
    ) -> "Segments":
        """Return the segments of a plain list. `force` acts on `j`, and its opposite on `i`."""
        i = jnp.asarray(i)
        j = jnp.asarray(j)
        pairs = Pairs(jnp.broadcast_to(live, i.shape), lambda slots: pick((i, j, force), slots))
        return cls(lambda _: pairs)


def empty_table(grid: Grid, columns: int, dtype: DTypeLike, species: int = 1) -> SumTable:
    return jnp.zeros((species * grid.size + SPARE_ROWS, columns), dtype)


def as_table(grid: Grid, sums: Float[Array, "x y z columns"]) -> SumTable:
    """Return sums that lie on the grid as a flat table."""
    return jnp.pad(sums.reshape(grid.size, -1), ((0, SPARE_ROWS), (0, 0)))


def _over_true_entries(
    mask: Bool[Array, "..."],
    batch: int | None,
    work: Callable[[Slots, Bool[Array, " slots"], T], T],
    carry: T,
) -> T:
    """Apply `work(slots, live, carry)` to the true entries of `mask`, a batch at a time.

    Without a `batch`, it gets all entries at once, and `live` is the mask.
    """
    if batch is None:
        return work(iota(mask.size), mask.ravel(), carry)
    index, count = compact(mask, batch)

    def one_batch(number: Int[Array, ""], carry: T) -> T:
        slots = lax.dynamic_slice_in_dim(index, number * batch, batch)
        return work(slots, number * batch + iota(batch) < count, carry)

    return lax.fori_loop(INT(0), unvmap_max(ceil_div(count, batch)), one_batch, carry)


def add_crossings(
    tables: list[SumTable],
    grid: Grid,
    start: Place,
    end: Place,
    atoms: Atoms,
    live: Flag = True,
    longest: float | None = None,
    interval: Float[AnyArray, ""] = None,
    strain: Strain | None = None,
) -> list[SumTable]:
    """Add the atoms that flew from `start` to `end` to one table for each family of faces.

    Each atom adds its `crossing_columns` to every face that its flight crosses. Faces at every
    position also need the `interval` that the flight took, and any `strain` of the box.
    """
    is_fixed = longest is not None
    if isinstance(grid, Shells):
        weights = shell_segments.of_atoms(grid, atoms, interval, strain)
        base = atoms.species * grid.size
        tables, _ = shell_segments.deposit(grid, tables, start, end, live, weights, base, longest)
        return tables

    single = tables[: len(grid.normals)]
    averaged = tables[len(grid.normals) :]
    if averaged:
        averaged = layers.add_flights(
            averaged, grid, start, end, atoms, interval, live, is_fixed, strain
        )

    def add_movers(
        index: Slots, live: Bool[Array, " slots"], tables: list[SumTable]
    ) -> list[SumTable]:
        flights = start, end, atoms
        departure, arrival, movers = flights if is_fixed else pick(flights, index)
        crossed = grid.crossed(departure, arrival, live)
        added = []
        for row, k in enumerate(grid.normals):
            speed = jnp.abs(movers.velocity[k])
            slowness = jnp.where(speed > 0, 1 / speed, 0)
            weights = crossing_columns(movers, slowness, crossed.direction(row))
            base = movers.species * grid.size
            added.append(crossed.deposit(tables[row], row, weights, base, longest))
        return added

    # Few atoms change their cell in one step, and only those are looked at.
    moved = grid.flatten(start.cell) != grid.flatten(end.cell)
    for row, k in enumerate(grid.normals):
        if grid.axes[k].cells == 1:  # an atom leaves such a cell only to enter it again
            moved |= jnp.abs(end.fraction[row] - start.fraction[row]) > 0.5
    batch = None if is_fixed else 32 * (1 + moved.size // 2048)
    return _over_true_entries(moved & live, batch, add_movers, single) + averaged


def cell_sums(
    grid: Grid,
    place: Place,
    columns: Float[Array, "atoms columns"],
    species: Int[Array, " atoms"] | int = 0,
    count: int = 1,
) -> SumTable:
    """Return a table of `count` species, with each atom's row of `columns` added to its cell."""
    table = empty_table(grid, columns.shape[-1], columns.dtype, count)
    return add_at(table, species * grid.size + grid.flatten(place.cell), columns)


def _derived_row(grid: Grid) -> int:
    """Return the family that `by_force_balance` solves for: an open axis if there is one."""
    return grid.normals.index((grid.open_normals or grid.normals)[-1])


def _force_columns(
    pairs: Pairs,
    slots: Slots,
    i: Slots,
    j: Slots,
    force: Float[Array, "3 slots"],
    velocity: Float[Array, "3 points"] | None,
) -> Float[Array, "slots 4"]:
    """Return the segments' rows of `ForceSums`: the force on `j`, and the power from `i` to `j`."""
    if velocity is None:
        power = jnp.zeros_like(force[0])
    elif pairs.power is not None:
        power = pairs.power(slots, velocity)
    else:
        power = (force * (pick(velocity, i) + pick(velocity, j))).sum(0) / 2
    return jnp.stack([*force, materialize(power.astype(force.dtype))], axis=-1)


def _worth_fetching(
    grid: Grid, place: Place, pairs: Pairs, derived_row: int | None
) -> Bool[Array, "..."]:
    """Return the active candidates, less those that are sure to cross no face that is counted."""
    if pairs.tile is None or isinstance(grid, Shells) or grid.averaged:
        return pairs.active
    may_count = jnp.zeros((), bool)
    ends = pairs.tile.i[:, None], pairs.tile.j
    for row, k in enumerate(grid.normals):
        axis = grid.axes[k]
        first, second = (materialize(take(place.cell[row], end)) for end in ends)
        if row != derived_row:
            may_count |= first != second
        if axis.periodic:  # only those can pass the boundary
            may_count |= 2 * (jnp.abs(first - second) + 1) >= axis.cells
    return materialize((pairs.active & may_count).astype(INT)) != 0


def segment_sums(
    grid: Grid,
    place: Place,
    sources: Iterable[Segments],
    velocity: Float[Array, "3 points"] | None = None,
    spare_last: bool = False,
    longest: float | None = None,
    strain: Strain | None = None,
) -> tuple[list[SumTable], Scalar]:
    """Return one sample of the forces through each family of faces.

    A segment `r` from `i` to `j` adds `F sign(r_k)` to every face of normal `k` that it crosses,
    where `F` is its force on `j`. If `velocity` is given, it adds its power likewise. The tables
    have the columns of `ForceSums` and the dtype of `place`.

    With `spare_last`, one family is left to `by_force_balance`. That halves the work on a plane
    grid, and whole planes between walls then need no segments at all.

    The second result is the largest extent of a segment if `longest` is given, and otherwise zero.
    """
    dtype = place.fraction.dtype
    is_fixed = longest is not None
    derived_row = _derived_row(grid) if spare_last else None
    # The averaged families of a plane grid share one last table, until `layers.finished`.
    has_layers = bool(grid.averaged) and not isinstance(grid, Shells)
    takes_tiles = has_layers and spare_last and velocity is None and not is_fixed
    Carry = tuple[list[SumTable], Scalar]

    def add_pairs(pairs: Pairs, slots: Slots, live: Bool[Array, " slots"], carry: Carry) -> Carry:
        tables, extent = carry
        i, j, force = pairs.fetch(slots)
        start = pick(place, i)
        end = pick(place, j)
        columns = _force_columns(pairs, slots, i, j, force, velocity).astype(dtype)
        if isinstance(grid, Shells):
            weights = shell_segments.of_forces(grid, force.astype(dtype), ForceSums(columns).power)
            tables, lengths = shell_segments.deposit(
                grid, tables, start, end, live, weights, 0, longest
            )
            return tables, jnp.maximum(extent, lengths.max()) if is_fixed else extent

        tables = list(tables)
        if has_layers:
            tables[-1] = layers.add_segments(
                tables[-1], grid, start, end, live, columns, is_fixed, strain
            )
        crossed = grid.crossed(start, end, live)
        for row, k in enumerate(grid.normals):
            signed = columns * crossed.direction(row)[:, None]
            if row != derived_row:
                tables[row] = crossed.deposit(tables[row], row, signed, 0, longest)
            elif grid.axes[k].periodic:  # the force balance needs one plane to start from
                tables[row] = crossed.deposit_on_boundary(tables[row], row, signed, is_fixed)
        return tables, jnp.maximum(extent, crossed.extent.max()) if is_fixed else extent

    def add_piece(source: Segments, number: Int[Array, ""] | int, carry: Carry) -> Carry:
        pairs = source.piece(number)
        if takes_tiles and pairs.tile is not None:
            (planes, averaged), extent = carry
            return list(add_tile(planes, averaged, grid, place, pairs.tile, strain)), extent
        batch = None if is_fixed else min(_PAIR_BATCH, 256 * (1 + pairs.active.size // 2048))
        wanted = pairs.active if is_fixed else _worth_fetching(grid, place, pairs, derived_row)
        return _over_true_entries(wanted, batch, partial(add_pairs, pairs), carry)

    width = ForceSums.width(with_energy=True)
    tables = [
        empty_table(grid, width, dtype) for _ in (grid.normals if has_layers else grid.families)
    ]
    if has_layers:
        tables.append(layers.empty_table(grid, dtype))
    carry = tables, jnp.float32(0)

    needs_no_segments = spare_last and len(grid.families) == 1 and bool(grid.open_normals)
    if not needs_no_segments:
        for source in sources:
            if source.pieces == 1:
                carry = add_piece(source, 0, carry)
            else:
                filled = INT(source.pieces) if source.filled is None else source.filled
                carry = lax.fori_loop(INT(0), filled, partial(add_piece, source), carry)

    tables, extent = carry
    if has_layers:
        tables = tables[:-1] + layers.finished(grid, tables[-1])
    return tables, extent


def by_force_balance(grid: Grid, tables: list[SumTable], net: SumTable) -> list[SumTable]:
    """Return the tables with the family that `segment_sums` has spared.

    What enters a cell through its faces is the `net` force on its atoms:

        Σ_k (lower face − upper face)_k = net.

    So each face of one family follows from the one below it, by a running sum.
    """

    def shaped(table: SumTable) -> Float[Array, "x y z columns"]:
        return table[: grid.size].reshape(*grid.shape, -1)

    derived_row = _derived_row(grid)
    rise = -shaped(net)  # from the lower face to the upper, in the derived family
    for row, k in enumerate(grid.normals):
        if row != derived_row:
            rise += shaped(tables[row]) - jnp.roll(shaped(tables[row]), -1, axis=k)
    k = grid.normals[derived_row]
    boundary = lax.slice_in_dim(shaped(tables[derived_row]), 0, 1, axis=k)
    faces = boundary + jnp.cumsum(rise, axis=k) - rise
    return [*tables[:derived_row], as_table(grid, faces), *tables[derived_row + 1 :]]
