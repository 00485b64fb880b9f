"""Neighbour lists in which each group of eight atoms shares one list, with each pair once.

A build sorts the atoms into `columns`, lets `search` find those within reach of each group, and
then marks which pairs count. The reach is the cutoff plus a skin, so the lists stay valid until an
atom has moved half of that skin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxmop.arrays import (
    INT,
    Scalar,
    ceil_div,
    iota,
    materialize,
    take,
)
from jaxmop.device import Device
from jaxmop.space import partners, search
from jaxmop.space.columns import SortedAtoms, cut_into_groups, sort_into_columns
from jaxmop.space.layout import GROUP, Layout, require_indexable
from jaxmop.space.partners import CENTRAL, SLOT_BITS
from jaxmop.space.points import Coordinates, PointSet, Species
from jaxmop.space.precision import force_dtype

# A list entry is a sorted slot, with its periodic image above it.
MAX_ATOMS = 1 << SLOT_BITS

Points = Float[Array, "3 points"]


class Rows(NamedTuple):
    """The list of one interaction. Positions are those at the build, local to each group."""

    i: Int[Array, "strips GROUP lanes"]  # each lane of a strip is a row, and these are its group
    j: Int[Array, "strips ROW lanes"]
    mask: Int[Array, "strips ROW lanes"]  # bit k is set if j pairs with member k of i
    position_i: Float[Array, "strips 3 GROUP lanes"]
    position_j: Float[Array, "strips 3 ROW lanes"]
    filled: Int[Array, ""] | None = None  # the strips in use, if the rest are to be skipped


class Neighbours(NamedTuple):
    """The lists of all interactions."""

    anchor: Points  # all positions at the build
    lists: tuple[PyTree, ...]  # each is `Rows`, `partners.Table` or `partners.Edges`
    need: Int[Array, "2 lists"]  # as `Layout.capacity`. The lists are whole only if they fit.
    device: Device

    def trimmed(self) -> "Neighbours":
        """Return the lists with their empty strips marked, so that the forces skip them.

        The loop over strips then has no fixed length, so `grad` cannot be used.
        """
        lists = list(self.lists)
        for k, (rows, need) in enumerate(zip(self.lists, self.need[1], strict=False)):
            if isinstance(rows, Rows):
                strips, _, lanes = rows.i.shape
                lists[k] = rows._replace(
                    filled=unvmap_max(jnp.minimum(ceil_div(need, lanes), strips))
                )
        return self._replace(lists=tuple(lists))

    def untrimmed(self) -> "Neighbours":
        """Return the lists as they were built, whose loops have the fixed length for `grad`."""
        lists = (
            rows._replace(filled=None) if isinstance(rows, Rows) else rows for rows in self.lists
        )
        return self._replace(lists=tuple(lists))


class _Built(NamedTuple):
    """The list of one interaction, and the room that it needs."""

    listing: Rows | partners.Table | partners.Edges
    need: Int[Array, "2"]  # tiles and rows
    table_need: Int[Array, "2"] | None  # all edges and one atom's, if it lists them by atom


def build(field: PointSet, layout: Layout, coordinates: Coordinates) -> Neighbours:
    """Build the list of every interaction. The caller must check `need` against the capacity."""
    coordinates = field.points(coordinates)
    require_indexable(layout, coordinates.coarse.shape[1])
    anchor, _ = field.box.wrap(lax.stop_gradient(coordinates.coarse + coordinates.fine))
    columns = {s: sort_into_columns(field.box, layout, s, anchor) for s in field.listed}
    built = [_build_one(field, layout, n, anchor, columns) for n in range(len(layout.rows))]
    need = jnp.array([each.need for each in built], INT).reshape(-1, 2).T
    device = layout.device
    if built:
        need = device.shards * device.largest(need)
    if table_needs := [each.table_need for each in built if each.table_need is not None]:
        need = jnp.hstack([need, jnp.stack(table_needs, 1)])
    need = jnp.pad(need, ((0, 0), (0, len(layout.live))))
    lists = Neighbours(anchor, tuple(each.listing for each in built), need, device)
    unmoved = jnp.zeros(anchor.shape, force_dtype(field.precision))
    return lists._replace(need=need_now(field, lists, unmoved))


def need_now(field: PointSet, neighbours: Neighbours, moved: Points) -> Int[Array, "2 lists"]:
    """Return the room that the lists need once the atoms have moved, which changes live edges."""
    live = [
        listing.is_within(moved, interaction.potential.cutoff).sum(dtype=INT)
        for interaction, listing in zip(field.interactions, neighbours.lists, strict=True)
        if interaction.listing == "edges"
    ]
    if not live:
        return neighbours.need
    counts = jnp.stack(live)
    # A few more may be live in the middle of the next step, where energies are evaluated.
    return neighbours.need.at[0, -len(live) :].set(counts + counts // 500 + 8)


def _build_one(
    field: PointSet,
    layout: Layout,
    number: int,
    anchor: Points,
    columns: dict[Species, SortedAtoms],
) -> _Built:
    interaction = field.interactions[number]
    others = columns[interaction.second]
    is_half = interaction.first == interaction.second and interaction.listing == "pairs"
    grouped = columns[interaction.first]
    groups = cut_into_groups(grouped, layout.device)
    runs = search.find_runs(field.box, layout, layout.reach[number], groups, others, is_half)
    entries, group, ranks, need = search.pack_rows(field.box, layout, number, groups, others, runs)

    exists = entries >= 0
    # Spare entries name different atoms, so that their zero reactions do not queue.
    strips, _, lanes = entries.shape
    side_by_side = iota(strips)[:, None, None] if layout.device.accelerator else iota(lanes)
    spare = jnp.minimum(side_by_side, others.atom.size - 1)
    slot = jnp.where(exists, entries & (MAX_ATOMS - 1), spare)
    image = jnp.where(exists, entries >> SLOT_BITS, CENTRAL)
    i = take(grouped.atom, take(groups.slot.ravel(), group * GROUP + iota(GROUP)[:, None]))
    j = take(others.atom, slot)

    paired = take(groups.size, group)  # how many of the group's members each entry pairs with
    if is_half:  # within a group, an atom pairs with those before it
        rank = slot - take(groups.first, group)
        paired = jnp.where((image == CENTRAL) & (rank >= 0), jnp.minimum(rank, paired), paired)
    mask = jnp.where(exists, (1 << paired) - 1, 0)
    if field.excluded is not None and interaction.internal and interaction.has_exclusions:
        # With massless sites, the charges are a second copy of the atoms, numbered after them.
        copy_start = interaction.first.start // field.atoms * field.atoms
        for excluded in field.excluded:
            banned = take(excluded, i - copy_start) + copy_start
            banned = jnp.where(banned < copy_start, -1, banned)
            mask &= ~sum((banned[:, m, None] == j).astype(INT) << m for m in range(GROUP))

    position_i, position_j = _local_positions(field, anchor, i, j, image)
    rows = Rows(i, j, mask, position_i, position_j)
    if interaction.listing == "pairs":
        return _Built(rows, need, None)
    listing, table_need = _list_by_atom(
        field, layout, number, anchor, rows, j | image << SLOT_BITS, ranks
    )
    return _Built(listing, need, table_need)


def _local_positions(
    field: PointSet,
    anchor: Points,
    i: Int[Array, "strips GROUP lanes"],
    j: Int[Array, "strips ROW lanes"],
    image: Int[Array, "strips ROW lanes"],
) -> tuple[Float[Array, "strips 3 GROUP lanes"], Float[Array, "strips 3 ROW lanes"]]:
    """Return the positions of `i` and `j`, from the middle atom of each group.

    These are small, so float32 keeps their digits in a box of any size.
    """
    dtype = force_dtype(field.precision)
    position_i = []
    position_j = []
    for k in range(3):
        members = take(anchor[k], i)
        origin = members[:, GROUP // 2, None]
        position_i.append((members - origin).astype(dtype))
        local = field.box.separation(origin, take(anchor[k], j), partners.turns(image, k), k)
        position_j.append(materialize(local.astype(dtype)))
    return (
        field.real(jnp.stack(position_i)).swapaxes(0, 1),
        field.real(jnp.stack(position_j)).swapaxes(0, 1),
    )


def _list_by_atom(
    field: PointSet,
    layout: Layout,
    number: int,
    anchor: Points,
    rows: Rows,
    entries: Int[Array, "strips ROW lanes"],
    ranks: Int[Array, " rows"],
) -> tuple[partners.Table | partners.Edges, Int[Array, "2"]]:
    """Return each atom's own neighbours, for a many-body energy, and the room that they need."""
    term = field.interactions[number]
    reach = layout.reach[number]
    device = layout.device
    edges, slots = layout.tables[sum(t.listing != "pairs" for t in field.interactions[:number])]
    i = rows.i[:, :, None]
    j = rows.j[:, None]
    square = sum(
        (rows.position_j[:, k, None] - rows.position_i[:, k, :, None]) ** 2 for k in range(3)
    )
    near = (rows.mask[:, None] & (1 << iota(GROUP))[:, None, None] != 0) & (square < reach**2)
    near &= (
        (i != j) & (materialize(take(term.kinds, i)) >= 0) & (materialize(take(term.kinds, j)) >= 0)
    )
    table, counts = partners.by_atom(near, rows.i, entries, ranks, term.first, slots, device)
    listing: partners.Table | partners.Edges
    if term.listing == "table":
        listing = partners.as_table(field.box, anchor, table, term.first, reach, device)
    else:
        room = layout.live[sum(t.listing == "edges" for t in field.interactions[:number])]
        listing = partners.as_edges(
            field.box, anchor, table, counts, term.first, reach, edges, room
        )
    listing = listing._replace(vector=listing.vector.astype(force_dtype(field.precision)))
    edges_needed = counts.sum(dtype=INT) * (term.listing == "edges")  # a table needs none
    return listing, jnp.stack([edges_needed, counts.max()])


def displacement(field: PointSet, neighbours: Neighbours, coordinates: Coordinates) -> Points:
    """Return how far each point has moved since the build."""
    coordinates = field.points(coordinates)
    moved = field.box.shortest(neighbours.anchor, coordinates.coarse) + coordinates.fine
    return field.real(moved).astype(force_dtype(field.precision))


def travel(moved: Points) -> Float[Array, " points"]:
    """Return the square of each atom's displacement."""
    return moved[0] ** 2 + moved[1] ** 2 + moved[2] ** 2


def allowance(field: PointSet, layout: Layout) -> Scalar:
    """Return the square of half the skin.

    While no `travel` reaches this, no pair can have come within its cutoff unlisted.
    """
    skins = [r - i.potential.cutoff for r, i in zip(layout.reach, field.interactions, strict=True)]
    rounding = 1e-6 * max(field.box.length)  # of the build's float32 distances
    half = jnp.maximum(jnp.array([*skins, min(field.box.length)]).min() - rounding, 0) / 2
    return (half**2).astype(force_dtype(field.precision))


def is_fresh(field: PointSet, layout: Layout, lists: Neighbours, moved: Points) -> Bool[Array, ""]:
    """Return whether the lists still hold every pair. It is false too if anything is NaN."""
    is_near = ~(~(travel(moved) < allowance(field, layout))).any()
    if not layout.live:
        return is_near
    return is_near & (need_now(field, lists, moved) <= layout.capacity).all()
