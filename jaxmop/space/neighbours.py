"""Neighbour lists in which each group of eight atoms shares one list, with each pair once.

A build goes from coarse to fine, and every stage is linear in the number of atoms:

1. runs: for each group and nearby column, the consecutive sorted atoms within reach along z;
2. tiles: the runs cut into pieces of `TILE` candidates, which are tested against the group;
3. rows: the survivors, packed `ROW` to a row. A group takes as many rows as it needs.

Only the totals of tiles and rows are bounded, so a half-empty box wastes nothing.
"""

import itertools
import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jax import Array, lax

from jaxmop.arrays import (
    INT,
    count_bits,
    expand,
    iota,
    pack_bits,
    parts,
    place_set_bits,
    starts_of,
    stored,
    take,
)
from jaxmop.device import Device
from jaxmop.space import partners
from jaxmop.space.box import Box
from jaxmop.space.columns import Columns, Groups, cut_into_groups, sort_into_columns
from jaxmop.space.layout import GROUP, ROW, TILE, Layout, require_indexable
from jaxmop.space.partners import CENTRAL, SLOT_BITS
from jaxmop.space.points import Coordinates, PointSet, Species
from jaxmop.space.precision import force_dtype

# A list entry is a sorted slot, with its periodic image above it.
MAX_ATOMS = 1 << SLOT_BITS


class Rows(NamedTuple):
    """The list of one interaction. Positions are those at the build, local to each group."""

    i: Array  # [strips, GROUP, lanes]: each lane of a strip is a row
    j: Array  # [strips, ROW, lanes]
    mask: Array  # as `j`: bit k is set if j pairs with the kth of i
    position_i: Array  # [strips, 3, GROUP, lanes]
    position_j: Array  # [strips, 3, ROW, lanes]
    filled: Array | None = None  # strips, if the rest are to be skipped


class Neighbours(NamedTuple):
    anchor: Array  # all positions at the build
    lists: tuple[Any, ...]  # `Rows`, or one of the forms in `partners`
    need: Array  # as `Layout.capacity`. The lists are whole only if they fit.
    device: Device

    def trimmed(self) -> "Neighbours":
        """Skip empty strips. The loop's length is then not known in advance, as `grad` needs."""
        lists = list(self.lists)
        for k, (rows, need) in enumerate(zip(self.lists, self.need[1], strict=False)):
            if isinstance(rows, Rows):
                strips, _, lanes = rows.i.shape
                lists[k] = rows._replace(filled=unvmap_max(jnp.minimum(parts(need, lanes), strips)))
        return self._replace(lists=tuple(lists))


class _Runs(NamedTuple):
    start: Array  # [groups, offsets]
    stop: Array
    image: Array


def _offsets(box: Box, layout: Layout, reach: float, same: bool) -> np.ndarray:
    """Column steps along x and y and the image along z. A species takes half of its own."""
    limits = [math.ceil(reach * layout.columns[k] / box.length[k]) for k in range(2)]
    limits.append(int(box.periodic[2]))
    steps = itertools.product(*(range(-limit, limit + 1) for limit in limits))
    return np.array([step for step in steps if not same or step >= (0, 0, 0)], np.int32)


def _find_runs(
    box: Box, layout: Layout, reach: float, groups: Groups, others: Columns, same: bool
) -> _Runs:
    offsets = _offsets(box, layout, reach, same)
    members = [groups.position[..., k : k + 1] for k in range(GROUP)]
    low, high = reduce(jnp.minimum, members), reduce(jnp.maximum, members)
    own = jnp.divmod(groups.column[:, None], layout.columns[1])
    exists = groups.size[:, None] > 0
    room = jnp.float32(reach**2)
    column, image = INT(0), jnp.asarray((offsets[:, 2] + 1) << 4)
    for k, count in enumerate(layout.columns):
        width = box.length[k] / count
        index = own[k] + offsets[:, k]
        edge = index.astype(jnp.float32) * width
        room -= jnp.maximum(jnp.maximum(edge - high[k], low[k] - edge - width), 0) ** 2
        turns = (index >= count).astype(INT) - (index < 0)
        index -= turns * count
        exists &= (index >= 0) & (index < count) & (box.periodic[k] | (turns == 0))
        column = column * count + jnp.clip(index, 0, count - 1)
        image |= (turns + 1) << 2 * k

    half = jnp.sqrt(jnp.maximum(room, 0))
    shift = (offsets[:, 2] * box.length[2]).astype(np.float32)
    lowest = jnp.maximum(others.bin_of(low[2] - half - shift), 0)
    highest = jnp.minimum(others.bin_of(high[2] + half - shift) + 1, others.bins)
    start = take(others.first, column * others.bins + lowest)
    stop = take(others.first, column * others.bins + highest)
    if same:
        start = jnp.where((offsets == 0).all(axis=1), groups.first[:, None] + 1, start)
    return _Runs(start, jnp.where(exists & (room > 0), jnp.maximum(stop, start), start), image)


def _pack_rows(
    box: Box, layout: Layout, number: int, groups: Groups, others: Columns, runs: _Runs
) -> tuple[Array, Array, Array, Array]:
    """The entries (-1 if spare), each row's group and rank in it, and the sizes needed."""
    per_group = runs.start.shape[1]
    tiles = expand(parts(runs.stop - runs.start, TILE).ravel(), layout.own_tiles(number))
    owners = lax.broadcasted_iota(INT, runs.start.shape, 0)
    records = stored(jnp.stack([*runs, owners], axis=-1).reshape(-1, 4))
    start, stop, image, group = take(records, tiles.owner).T
    start = jnp.where(tiles.live, start + tiles.rank * TILE, 0)
    count = jnp.where(tiles.live, stop - start, 0)

    whole = layout.device.accelerator  # a TPU would loop over the windows one by one
    window = jax.vmap(lambda row, at: lax.dynamic_slice_in_dim(row, at, TILE), (None, 0))
    candidates = [
        take(part, start[:, None] + iota(TILE)) if whole else window(part, start)
        for part in others.position
    ]
    shifts = [partners.turns(image, k) * np.float32(box.length[k]) for k in range(3)]
    members = [stored(take(groups.position[k], group) - shifts[k][:, None]) for k in range(3)]
    distances = [
        sum((candidates[k] - members[k][:, m, None]) ** 2 for k in range(3)) for m in range(GROUP)
    ]
    near = reduce(jnp.minimum, distances) < layout.reach[number] ** 2
    words = pack_bits(near & (iota(TILE) < count[:, None]))

    before = starts_of(count_bits(words))
    group_before = take(before, jnp.minimum(tiles.starts[::per_group], layout.own_tiles(number)))
    strips, lanes = layout.strips(number)
    rows = expand(parts(jnp.diff(group_before), ROW), strips * lanes)
    destination = before[:-1] + take(rows.starts * ROW - group_before, group)
    values = (start | image << SLOT_BITS)[:, None] + iota(TILE)
    entries = place_set_bits(words, destination, values, strips * lanes * ROW, -1, whole)
    return (
        stored(entries.reshape(strips, lanes, ROW).swapaxes(1, 2)),
        rows.owner.reshape(strips, 1, lanes),
        rows.rank,
        jnp.stack([tiles.starts[-1], rows.starts[-1]]),
    )


def _build_one(
    field: PointSet, layout: Layout, number: int, anchor: Array, columns: dict[Species, Columns]
) -> tuple[Any, Array, Array | None]:
    """The list, and the sizes that its rows need, and that its atoms' own neighbours do."""
    interaction, box = field.interactions[number], field.box
    own, others = columns[interaction.first], columns[interaction.second]
    same = interaction.first == interaction.second and interaction.listing == "pairs"
    groups = cut_into_groups(own, layout.device)
    runs = _find_runs(box, layout, layout.reach[number], groups, others, same)
    entries, group, ranks, need = _pack_rows(box, layout, number, groups, others, runs)

    real = entries >= 0
    # Spare entries name different atoms, so that their zero reactions do not queue.
    spare = jnp.minimum(iota(entries.shape[-1]), others.atom.size - 1)
    slot = jnp.where(real, entries & (MAX_ATOMS - 1), spare)
    image = jnp.where(real, entries >> SLOT_BITS, CENTRAL)
    i = take(own.atom, take(groups.slot.ravel(), group * GROUP + iota(GROUP)[:, None]))
    j = take(others.atom, slot)

    paired = take(groups.size, group)
    if same:  # within a group, an atom pairs with those before it
        rank = slot - take(groups.first, group)
        paired = jnp.where((image == CENTRAL) & (rank >= 0), jnp.minimum(rank, paired), paired)
    mask = jnp.where(real, (1 << paired) - 1, 0)
    if field.excluded is not None and interaction.internal and interaction.has_exclusions:
        copy = (
            interaction.first.start // field.atoms * field.atoms
        )  # where sites have moved charges
        for excluded in field.excluded:
            banned = take(excluded, i - copy) + copy
            banned = jnp.where(banned < copy, -1, banned)
            mask &= ~sum((banned[:, m, None] == j).astype(INT) << m for m in range(GROUP))

    dtype = force_dtype(field.precision)
    position_i, position_j = [], []
    for k in range(3):
        members = take(anchor[k], i)
        origin = members[:, GROUP // 2, None]
        position_i.append((members - origin).astype(dtype))
        local = box.separation(origin, take(anchor[k], j), partners.turns(image, k), k)
        position_j.append(stored(local.astype(dtype)))
    ends = (field.real(jnp.stack(rows)).swapaxes(0, 1) for rows in (position_i, position_j))
    rows = Rows(i, j, mask, *ends)
    if interaction.listing == "pairs":
        return rows, need, None
    found, size = _own_neighbours(
        field, layout, number, anchor, rows, j | image << SLOT_BITS, ranks
    )
    return found, need, size


def _own_neighbours(
    field: PointSet,
    layout: Layout,
    number: int,
    anchor: Array,
    rows: Rows,
    entries: Array,
    ranks: Array,
) -> tuple[Any, Array]:
    term, reach, device = field.interactions[number], layout.reach[number], layout.device
    edges, slots = layout.tables[sum(t.listing != "pairs" for t in field.interactions[:number])]
    i, j = rows.i[:, :, None], rows.j[:, None]
    square = sum(
        (rows.position_j[:, k, None] - rows.position_i[:, k, :, None]) ** 2 for k in range(3)
    )
    near = (rows.mask[:, None] & (1 << iota(GROUP))[:, None, None] != 0) & (square < reach**2)
    near &= (i != j) & (stored(take(term.kinds, i)) >= 0) & (stored(take(term.kinds, j)) >= 0)
    table, counts = partners.by_atom(near, rows.i, entries, ranks, term.first, slots, device)
    if term.listing == "table":
        found: Any = partners.as_table(field.box, anchor, table, term.first, reach, device)
    else:
        found = partners.as_edges(field.box, anchor, table, counts, term.first, reach, edges)
    found = found._replace(vector=found.vector.astype(force_dtype(field.precision)))
    return found, jnp.stack([counts.sum(dtype=INT) * (term.listing == "edges"), counts.max()])


def build(field: PointSet, layout: Layout, coordinates: Coordinates) -> Neighbours:
    coordinates = field.points(coordinates)
    require_indexable(layout, coordinates.coarse.shape[1])
    anchor, _ = field.box.wrap(lax.stop_gradient(coordinates.coarse + coordinates.fine))
    columns = {s: sort_into_columns(field.box, layout, s, anchor) for s in field.listed}
    built = [_build_one(field, layout, n, anchor, columns) for n in range(len(layout.rows))]
    need = jnp.array([need for _, need, _ in built], INT).reshape(-1, 2).T
    device = layout.device
    need = device.shards * device.largest(need) if built else need
    if sizes := [size for _, _, size in built if size is not None]:
        need = jnp.hstack([need, jnp.stack(sizes, 1)])
    return Neighbours(anchor, tuple(rows for rows, _, _ in built), need, device)


def displacement(field: PointSet, neighbours: Neighbours, coordinates: Coordinates) -> Array:
    """How far each point has moved since the build."""
    coordinates = field.points(coordinates)
    moved = field.box.shortest(neighbours.anchor, coordinates.coarse) + coordinates.fine
    return field.real(moved).astype(force_dtype(field.precision))


def travel(moved: Array) -> Array:
    """The square of each atom's displacement."""
    return moved[0] ** 2 + moved[1] ** 2 + moved[2] ** 2


def allowance(field: PointSet, layout: Layout) -> Array:
    """While no `travel` reaches this, no pair can have come within its cutoff unlisted."""
    skins = [r - i.potential.cutoff for r, i in zip(layout.reach, field.interactions, strict=True)]
    rounding = 1e-6 * max(field.box.length)  # of the build's float32 distances
    half = jnp.maximum(jnp.array([*skins, min(field.box.length)]).min() - rounding, 0) / 2
    return (half**2).astype(force_dtype(field.precision))


def is_fresh(field: PointSet, layout: Layout, moved: Array) -> Array:
    """False also if anything is NaN."""
    return ~(~(travel(moved) < allowance(field, layout))).any()
