"""Sums on faces of zero width: the paper's method.

Tables are flat, `[species × cell + spare rows, column]`. Work is compacted and done in batches
whose number is known only at run time, so there is no buffer here that can overflow.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import Array, lax

from jaxmop.arrays import INT, add_at, compact, iota, parts, take
from jaxmop.mop.grid import Grid, Place
from jaxmop.mop.segments import SPARE_ROWS, deposit, deposit_on_boundary, spans
from jaxmop.mop.sums import Atoms, crossing_columns

T = TypeVar("T")
_PAIR_BATCH = 16384


class Pairs(NamedTuple):
    """Candidate pairs. `fetch(slots)` gives `i`, `j` and the force `[3, slots]` on `j`."""

    active: Array
    fetch: Callable[[Array], tuple[Array, Array, Array]]


def empty_table(grid: Grid, columns: int, dtype: Any, species: int = 1) -> Array:
    return jnp.zeros((species * grid.size + SPARE_ROWS, columns), dtype)


def _pick(tree: T, index: Array) -> T:
    """The entries `index` along the last dimension of every array."""

    def pick(values: Array) -> Array:
        if values.ndim == 1:
            return take(values, index)
        return jnp.stack([take(row, index) for row in values])

    return jax.tree.map(pick, tree)


def _in_batches(mask: Array, batch: int, work: Callable[[Array, Array, T], T], carry: T) -> T:
    index, count = compact(mask, batch)

    def one(number: Array, carry: T) -> T:
        slots = lax.dynamic_slice_in_dim(index, number * batch, batch)
        return work(slots, number * batch + iota(batch) < count, carry)

    return lax.fori_loop(INT(0), unvmap_max(parts(count, batch)), one, carry)


def add_crossings(
    tables: list[Array], grid: Grid, start: Place, end: Place, atoms: Atoms
) -> list[Array]:
    """Add the atoms that moved from `start` to `end` to one table for each family of faces."""

    def work(index: Array, live: Array, tables: list[Array]) -> list[Array]:
        segments = spans(grid, _pick(start, index), _pick(end, index), live)
        movers = _pick(atoms, index)
        result = []
        for row, k in enumerate(grid.normals):
            speed = jnp.abs(movers.velocity[k])
            slowness = jnp.where(speed > 0, 1 / speed, 0)
            weights = crossing_columns(movers, slowness, jnp.sign(segments[row].planes))
            base = movers.species * grid.size
            result.append(deposit(tables[row], grid, segments, row, weights, base))
        return result

    moved = grid.flatten(start.cell) != grid.flatten(end.cell)
    for row, k in enumerate(grid.normals):
        if grid.axes[k].cells == 1:  # an atom leaves such a cell only to enter it again
            moved |= jnp.abs(end.fraction[row] - start.fraction[row]) > 0.5
    return _in_batches(moved, 32 * (1 + moved.size // 2048), work, tables)


def cell_sums(
    grid: Grid, place: Place, columns: Array, species: Array | int = 0, count: int = 1
) -> Array:
    """A table with each atom's row of `columns` added to its cell."""
    table = empty_table(grid, columns.shape[-1], columns.dtype, count)
    return add_at(table, species * grid.size + grid.flatten(place.cell), columns)


def _last_row(grid: Grid) -> int:
    """The family to get from a running sum: an open axis if there is one."""
    return grid.normals.index((grid.open_normals or grid.normals)[-1])


def pair_sums(
    grid: Grid,
    place: Place,
    sources: Iterable[Pairs],
    velocity: Array | None = None,
    net_force: Array | None = None,
) -> list[Array]:
    """One sample of the pair forces through each family of faces, in the dtype of `place`.

    The fourth column is the power if `velocity` is given, and otherwise zero.

    With `net_force`, each atom's total pair force, one family follows from the others by the
    force balance of each cell. That halves the work on a plane grid, and whole planes between
    walls then need no pairs at all.
    """
    dtype = place.fraction.dtype
    derived = None if net_force is None else _last_row(grid)

    def work(pairs: Pairs, slots: Array, live: Array, tables: list[Array]) -> list[Array]:
        i, j, force = pairs.fetch(slots)
        segments = spans(grid, _pick(place, i), _pick(place, j), live)
        power = jnp.zeros_like(force[0])
        if velocity is not None:
            power = (force * (_pick(velocity, i) + _pick(velocity, j))).sum(0) / 2
        columns = jnp.stack([*force, power], axis=-1).astype(dtype)
        tables = list(tables)
        for row, k in enumerate(grid.normals):
            weights = columns * jnp.sign(segments[row].planes)[:, None]
            if row != derived:
                tables[row] = deposit(tables[row], grid, segments, row, weights)
            elif grid.axes[k].periodic:
                tables[row] = deposit_on_boundary(tables[row], grid, segments, row, weights)
        return tables

    tables = [empty_table(grid, 4, dtype) for _ in grid.normals]
    if derived is None or len(grid.normals) > 1 or not grid.open_normals:
        for pairs in sources:
            batch = min(_PAIR_BATCH, 256 * (1 + pairs.active.size // 2048))
            tables = _in_batches(pairs.active, batch, partial(work, pairs), tables)
    if derived is not None and net_force is not None:
        net = cell_sums(grid, place, jnp.pad(net_force.astype(dtype).T, ((0, 0), (0, 1))))
        tables[derived] = _by_force_balance(grid, tables, derived, net)
    return tables


def _by_force_balance(grid: Grid, tables: list[Array], derived: int, net: Array) -> Array:
    """What enters a cell through its faces is the net force on its atoms: solve for one family."""

    def shaped(table: Array) -> Array:
        return table[: grid.size].reshape(*grid.shape, -1)

    rise = -shaped(net)
    for row, k in enumerate(grid.normals):
        if row != derived:
            rise += shaped(tables[row]) - jnp.roll(shaped(tables[row]), -1, axis=k)
    k = grid.normals[derived]
    boundary = lax.slice_in_dim(shaped(tables[derived]), 0, 1, axis=k)
    faces = boundary + jnp.cumsum(rise, axis=k) - rise
    return jnp.pad(faces.reshape(grid.size, -1), ((0, SPARE_ROWS), (0, 0)))
